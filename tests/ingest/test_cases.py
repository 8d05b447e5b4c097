"""The files that people bring, and the faults that such files have."""

import gzip
import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cofilter import InputError, read_tracks
from cofilter.ingest.tables.times import parse_times
from helpers import stored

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


@given(
    st.sampled_from([VISSIM, OPENACC, I24, SUMO, under(*ROWS)]),
    st.floats(0, 1),
    st.text(',;"{[ \n9x', max_size=3),
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, text, where, noise):
    at = int(where * len(text))
    damaged, folder = text[:at] + noise + text[at + 2 :], tmp_path_factory.mktemp("any")
    try:
        assert len(read(damaged, folder, units="metres" if text[0] == "i" else None)) <= 120
    except InputError as error:
        assert "file" in str(error)


@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2090, 1, 1)),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%Y/%m/%d %H:%M:%S.%f", "%d %b %Y %I:%M:%S.%f %p"]),
    st.integers(-48, 56),
)
def test_a_written_time_is_the_one_that_python_wrote(moment, form, quarters):
    zone = timezone(timedelta(minutes=15 * quarters)) if "%z" in form else UTC
    moment = moment.replace(tzinfo=zone)
    found = parse_times(pa.array([moment.strftime(form)]))[0].as_py()
    assert found == pytest.approx(moment.timestamp(), abs=1e-5, rel=0)


@given(
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.lists(st.text('é ,;"|x\t', max_size=5), min_size=3, max_size=3),
)
def test_any_dialect_that_pandas_writes_is_read(tmp_path_factory, sep, end, encoding, remarks):
    path = tmp_path_factory.mktemp("any") / "file.csv"
    rows = ROWS.assign(remark=np.repeat(remarks, 40))
    rows.to_csv(path, sep=sep, lineterminator=end, encoding=encoding, index=False)
    assert_allclose(read_tracks(path, units="metres")[["x_m", "y_m"]], ROWS[["x", "y"]])


def test_runs_and_leaders_are_used(tmp_path):
    for name in ("run", "Trial", "episode_id", "Sim Run No"):
        assert read_tracks(ROWS.assign(**{name: CAR}), units="metres").recording.nunique() == 3
    twice = "$VISION\n$VEHICLE:SIMRUN;SIMSEC;NO;COORDFRONT\n" + "".join(
        f"{run};{line}\n" for run in "12" for line in VISSIM.splitlines()[3:]
    )
    assert read(twice, tmp_path).track_id.nunique() == 6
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
    with pytest.raises(InputError, match="--column site=scenario"):
        read_tracks(ROWS.assign(run=1, scenario=CAR), units="metres")


ONE, TARGET = ROWS[:40].drop(columns="id"), np.random.default_rng(0).integers(0, 50, 120)


@pytest.mark.parametrize(
    ("rows", "column", "said"),
    [
        (ONE.assign(TrackID=STEP[:40] // 6), {}, "TrackID changes"),
        (pd.concat(ONE.assign(TrackID=STEP[:40] // 9 + 9 * k) for k in range(3)), {}, "TrackID"),
        (ONE.assign(target=TARGET[:40]), {"id": "target"}, "target changes"),
        (ROWS.assign(id=TARGET, car=CAR), {}, "--column id=car"),
        (ROWS.assign(id=range(120), car=CAR), {}, "--column id=car"),
        (ROWS.assign(id=CAR % 2, car=CAR), {}, "--column id=car"),
        (ONE.assign(TrackID=np.where(STEP[:40] < 9, np.nan, 3)), {}, "TrackID is no vehicle's id"),
    ],
)
def test_a_wrong_id_is_named_and_the_times_are_not_blamed(rows, column, said):
    with pytest.raises(InputError, match=said) as refused:
        read_tracks(rows, units="metres", column=column)
    assert "--step" not in str(refused.value)


@pytest.mark.parametrize(
    ("rows", "flag"),
    [
        (ROWS, {"frame_rate": 25}),
        (ROWS, {"date_order": "day-first"}),
        (ROWS, {"encoding": "gbk"}),
        (ROWS.assign(site="bridge"), {"site": "tunnel"}),
        (ROWS.assign(t=pd.to_datetime(ROWS.t, unit="s")), {"time_unit": "ms"}),
    ],
)
def test_a_flag_that_the_file_leaves_idle_is_said(rows, flag):
    notes = read_tracks(rows, units="metres", **flag).attrs["manifest"]["notes"]
    (idle,) = [note for note in notes if "is not used" in note]
    assert next(iter(flag)).replace("_", "-") in idle


def test_ingested_tracks_take_no_other_reading_flag(tmp_path):
    folder = stored(ROWS, tmp_path, units="metres").folder
    assert len(read_tracks(folder, units="metres")) == 120
    with pytest.raises(InputError, match="--step"):
        read_tracks(folder, step=0.2)


def test_ngsims_other_spellings_keep_their_roles(few):
    other = {"Preceding": "Preceding_Veh", "Following": "Following_Veh", "v_Class": "Veh_Class"}
    other |= {"v_Vel": "Veh_Velocity", "O_Zone": "Org_Zone", "D_Zone": "Dest_Zone"}
    other |= {"Int_ID": "Intersection", "Section_ID": "Section", "Time_Headway": "Headway"}
    pd.testing.assert_frame_equal(read_tracks(few.rename(columns=other)), read_tracks(few))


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


@pytest.mark.parametrize("encoding", ["dictionary", "DELTA_BYTE_ARRAY"])
def test_so_is_one_of_text_that_repeats(encoding, tmp_path):
    is_coded, path = encoding == "dictionary", tmp_path / "a.parquet"
    how = (
        {"dictionary_pagesize_limit": 1 << 30}
        if is_coded
        else {"column_encoding": {"t2": encoding}}
    )
    for length, blocks in ((9, 1), (10**6, 1 if is_coded else 4)):
        rows = pa.Table.from_pandas(
            pd.concat([ROWS] * (100 if is_coded and length > 9 else blocks))
        )
        text = pa.DictionaryArray.from_arrays(np.zeros(len(rows), "i4"), ["x" * length])
        rows = rows.append_column("t2", text if is_coded else text.dictionary_decode())
        pq.write_table(rows, path, use_dictionary=is_coded, store_schema=False, **how)
        if length == 9:
            assert len(read_tracks(path, units="metres")) == 120
    with pytest.raises(InputError, match="expands"):
        read_tracks(path, units="metres")
