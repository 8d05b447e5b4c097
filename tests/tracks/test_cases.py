"""The files that people bring, and the faults that such files have."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cofilter import InputError, read_tracks

STEP, CAR = np.tile(np.arange(40), 3), np.repeat([1, 2, 3], 40)
ROWS = pd.DataFrame({"id": CAR, "t": STEP / 10, "x": 3.5 * CAR, "y": 200 - 30.0 * CAR + 1.6 * STEP})
VISSIM = "$VISION\n* a comment\n$VEHICLE:SIMSEC;NO;COORDFRONT\n" + "".join(
    f"{r.t};{r.id};{r.x} {r.y} 0.0\n" for r in ROWS.itertuples()
)
_WIDE = ROWS.rename(columns={"x": "E", "y": "N", "t": "Time"}).pivot(index="Time", columns="id")
OPENACC = "Vehicle_order,A,B,C\n" + _WIDE.set_axis([f"{a}{n}" for a, n in _WIDE], axis=1).to_csv()
I24 = json.dumps(
    [
        {"_id": {"$oid": f"a{car}"}, "timestamp": list(r.t + 1.67e9)}
        | {"x_position": list(r.y / 0.3048), "y_position": list(r.x / 0.3048)}
        for car, r in ROWS.groupby("id")
    ]
)
SUMO = "<fcd-export>{}</fcd-export>".format(
    "".join(
        f'<timestep time="{r.t}">'
        f'<vehicle id="{r.id}" x="{r.x}" y="{r.y}" type="background"/></timestep>'
        for r in ROWS.itertuples()
    )
)


def under(*names):
    return ROWS.set_axis(names, axis=1).to_csv(index=False)


def read(text, folder, **flags):
    (folder / "file").write_text(text)
    return read_tracks(folder / "file", **flags)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (VISSIM, {}),
        (OPENACC, {}),
        (I24, {}),
        (SUMO, {}),
        (under("ID", "time", "xloc_kf", "yloc_kf"), {}),
        (under("Vehicle ID", "Time (s)", "Position X (m)", "Position Y (m)"), {}),
        (under(*ROWS) + "Total,234,840,20544\n", {"units": "metres"}),
        ("A title\n" * 200 + under(*ROWS), {"units": "metres"}),
        (
            ROWS.assign(t=STEP).to_csv(),
            {"units": "metres", "column": {"time": "t"}, "frame_rate": 10},
        ),
    ],
    ids=["vissim", "openacc", "i24", "sumo", "tgsim", "spaces", "total", "titles", "frames"],
)
def test_each_form_gives_the_same_tracks(text, flags, tmp_path):
    tracks = read(text, tmp_path, **flags).sort_values(["x_m", "time_s"])
    assert (tracks.track_id.nunique(), tracks.attrs["manifest"]["step_s"]) == (3, 0.1)
    assert_allclose(tracks[["x_m", "y_m"]], ROWS[["x", "y"]], atol=1e-6)


@given(st.sampled_from([VISSIM, OPENACC, I24]), st.floats(0, 1), st.text(',;"{[ \n9x', max_size=3))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, text, where, noise):
    at = int(where * len(text))
    try:
        assert len(read(text[:at] + noise + text[at + 2 :], tmp_path_factory.mktemp("any"))) <= 120
    except InputError as error:
        assert "file" in str(error)


def test_runs_and_leaders_are_used(tmp_path):
    assert read_tracks(ROWS.assign(run=CAR), units="metres").recording.nunique() == 3
    for tracks in (
        read_tracks(ROWS.assign(Leader_ID=CAR - 1), units="metres"),
        read(OPENACC, tmp_path),
    ):
        assert tracks.groupby("vehicle_id").preceding.max().tolist()[1:] == [1, 2]


def test_a_platoon_in_degrees_has_its_gaps_counted(tmp_path):
    wide = (45 + _WIDE / 111_000).set_axis(
        [f"{a}{n}" for a in ("Lon", "Lat") for n in "123"], axis=1
    )
    wide.iloc[-2:, 0] = np.nan
    found = read("Vehicle_order,A,B,C\n" + wide.to_csv(), tmp_path).attrs["manifest"]
    assert (found["tracks"], found["rows_dropped"]) == (3, {"empty_time_step": 2})


def test_refusals_name_the_cause():
    with pytest.raises(InputError, match="--column time=frame"):
        read_tracks(ROWS.rename(columns={"t": "frame"}), units="metres")
    with pytest.raises(InputError, match="TrackID changes"):
        read_tracks(
            ROWS[:40].assign(id=STEP[:40] // 6).rename(columns={"id": "TrackID"}), units="metres"
        )


def test_only_highd_has_its_boxes_centred(tmp_path):
    rows = ROWS.assign(frame=STEP, width=4, height=2, xVelocity=1).drop(columns="t")
    rows.to_csv(tmp_path / "01_tracks.csv", index=False)
    (tmp_path / "01_recordingMeta.csv.gz").write_bytes(gzip.compress(b"id,frameRate\n1,25\n"))
    tracks = read_tracks(tmp_path / "01_tracks.csv")
    assert (tracks.x_m.min(), tracks.attrs["manifest"]["step_s"]) == (5.5, 0.04)
    assert read_tracks(rows.assign(orientation=0), frame_rate=30, units="metres").x_m.min() == 3.5


def test_a_parquet_bomb_is_refused(tmp_path):
    block = pa.table(dict.fromkeys(ROWS, pa.repeat(pa.scalar(1, pa.int8()), 8_000_000)))
    with pq.ParquetWriter(tmp_path / "a.parquet", block.schema, max_rows_per_page=10**7) as writer:
        for _ in range(3):
            writer.write_table(block)
    with pytest.raises(InputError, match="expands"):
        read_tracks(tmp_path / "a.parquet", units="metres")


@pytest.mark.parametrize(
    ("name", "tracks", "recordings", "step_s"),
    [
        ("tgsim.csv", 12, 3, 0.1),
        ("vissim.fzp", 4, 1, 0.1),
        ("openacc_wide.csv", 3, 1, 0.1),
        ("i24_motion.json", 4, 1, 0.04),
        ("sumo_type_names.xml", 3, 1, 0.1),
        ("spaced_names.csv", 4, 1, 0.1),
    ],
)
def test_the_known_cases(name, tracks, recordings, step_s, real):
    found = read_tracks(real.parent / "cases" / "tracks" / name).attrs["manifest"]
    assert (found["tracks"], found["recordings"], found["step_s"]) == (tracks, recordings, step_s)
