"""Exports and receivers' files with habits of their own, and the cures that messages offer."""

import re
import shlex
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cofilter import InputError, read_tracks
from cofilter.ingest.tables import text as text_tables
from cofilter.ingest.tables.receivers import read_fixes

STEP, CAR = np.tile(np.arange(60), 4), np.repeat([1, 2, 3, 4], 60)
ROWS = pd.DataFrame({"id": CAR, "time": STEP / 10, "x": 1.8, "y": 200 - 30.0 * CAR + 1.5 * STEP})


@pytest.fixture
def read(tmp_path):
    def reading(content, **flags):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "file").write_text(text)
        tracks = read_tracks(tmp_path / "file", **{"units": "metres"} | flags)
        return tracks, tracks.attrs["manifest"]

    return reading


@pytest.fixture
def fixes(tmp_path):
    def reading(lines):
        (tmp_path / "file").write_text("\n".join(lines) + "\n")
        return read_fixes(tmp_path / "file")

    return reading


def sentence(body):
    return f"${body}*{reduce(int.__xor__, body.encode()):02X}"


def gga(second):
    return sentence(
        f"GNGGA,1000{second:02}.00,4800.0006142,N,01100.0000969,E,1,12,0.8,500.0,M,47.0,M,,"
    )


def test_nmea_takes_each_fixs_most_precise_sentence(fixes):
    coarse = sentence("GNRMC,100000.00,A,4800.001,N,01100.000,E,,,141123,,,A")
    for lines in ([coarse, gga(0)], [gga(0), coarse]):
        assert fixes(lines).rows[0, 1] == pytest.approx(48 + 0.0006142 / 60, abs=1e-10)


def test_nmea_needs_checksums_only_if_it_has_any(fixes):
    bare = [gga(second)[:-3] for second in range(5)]
    found = fixes([*bare, gga(5)[:40]])
    assert len(found.rows) == 5
    assert "no checksums" in found.notes[0]
    assert len(fixes([*bare, gga(5)]).rows) == 1


def pos(clock, second, mark=" "):
    row = [
        f"2023/11/14 10:00:{second:02}.000",
        "48.000010237",
        "11.000001615",
        "547.0000",
        "1",
        "12",
    ]
    return [f"%  {clock}{mark}latitude(deg){mark}longitude(deg)", mark.join(row)]


@pytest.mark.parametrize("mark", [" ", ",", "|", "\t"])
def test_each_part_of_a_pos_file_has_its_own_clock(mark, fixes):
    assert np.diff(fixes(pos("GPST", 18, mark) + pos("UTC", 1, mark)).rows[:, 0]) == 1
    bare = fixes(pos("", 18, mark)[1:])
    assert_allclose(bare.rows, fixes(pos("UTC", 0)).rows, rtol=0)
    assert (
        fixes([bare.notes[0].partition("line: ")[2], pos("", 18, mark)[1]]).rows[0, 0]
        == bare.rows[0, 0] + 18
    )


@pytest.mark.parametrize(
    ("counts", "sentences", "taken"),
    [
        ({"GPS": 1, "FLP": 50}, 0, 50),
        ({"GPS": 30, "FLP": 50}, 0, 30),
        ({"NLP": 5}, 40, 40),
        ({"NLP": 9, "FLP": 6}, 0, 6),
    ],
)
def test_gnss_logger_takes_the_best_provider_that_has_enough(counts, sentences, taken, fixes):
    lines = ["# Fix,Provider,LatitudeDegrees,LongitudeDegrees,UnixTimeMillis,MockLocation"]
    lines += [
        f"Fix,{name},48,11,{1000 * n},{int(n == 2)}"
        for name, count in counts.items()
        for n in range(count)
    ]
    found = fixes(lines + [f"NMEA,{gga(n)},1" for n in range(sentences)])
    assert len(found.rows) == taken
    assert ("1 fix(es) as mock" in " ".join(found.notes)) == (not sentences)


@pytest.mark.parametrize("column", ["category", "Class", "object_type"])
def test_a_column_of_kinds_keeps_cones_and_people_out(column, read):
    kinds = np.repeat(["vehicle.car", "motorcycle", "traffic_cone", "human.pedestrian.adult"], 60)
    tracks, manifest = read(ROWS.assign(**{column: kinds}))
    assert (len(tracks), manifest["rows_dropped"]) == (120, {"static_object": 60, "pedestrian": 60})
    assert read(ROWS.assign(**{column: kinds}), keep_all=True)[0].road_user.nunique() == 3


@pytest.mark.parametrize("flags", [{}, {"column": {"time": "header.stamp.sec"}}])
def test_a_stamp_in_two_columns_is_one_time(flags, read):
    stamps = {
        "header.stamp.sec": 1750850624 + STEP // 10,
        "header.stamp.nanosec": STEP % 10 * 10**8,
    }
    tracks, manifest = read(ROWS[["x", "y"]].assign(**stamps)[:60], **flags)
    assert (manifest["tracks"], len(tracks), manifest["step_s"]) == (1, 60, 0.1)


def test_ids_on_first_rows_are_filled_down_across_blocks(read, monkeypatch):
    monkeypatch.setattr(text_tables, "BLOCK_BYTES", 700)
    lines = ["id,time,x,y,leader_id"] + [
        (f"\n{row.id}" if row.time == 0 else "")
        + f",{row.time},{row.x},{row.y}"
        + f",{row.id - 1}" * (row.id > 1)
        for row in ROWS.itertuples()
    ]
    tracks, manifest = read("\n".join(lines))
    assert_allclose(
        tracks.sort_values(["vehicle_id", "time_s"])[["vehicle_id", "y_m"]], ROWS[["id", "y"]]
    )
    assert "filled down" in " ".join(manifest["notes"])


def test_skipping_most_of_a_file_is_neither_advised_nor_done(read):
    mostly_bad = ROWS.assign(y=ROWS.y.astype(str).where(STEP < 20, "?"))
    with pytest.raises(InputError, match="Most rows cannot be read") as refusal:
        read(mostly_bad)
    assert "--skip-bad-rows" not in str(refusal.value)
    with pytest.raises(InputError, match="160 of its 240 rows"):
        read(mostly_bad, skip_bad_rows=True)


@pytest.mark.parametrize(
    ("table", "rows"),
    [
        (ROWS.assign(y=ROWS.y.astype(str).where(ROWS.index != 59, "?")), 239),
        (ROWS.rename(columns={"id": "who"}), 240),
        (ROWS.assign(id=1, take=CAR), 240),
        (ROWS.assign(id=STEP, unit=CAR).assign(y=lambda rows: rows.y + CAR**3), 240),
    ],
)
def test_following_a_cure_gives_the_whole_tracks(table, rows, read):
    with pytest.raises(InputError) as refusal:
        read(table)
    flag, value = re.findall(r"--(skip-bad-rows|column) ?([\w=]*)", str(refusal.value))[0]
    cure = {"column": shlex.split(value)} if flag == "column" else {"skip_bad_rows": True}
    tracks, manifest = read(table, **cure)
    assert (manifest["tracks"], len(tracks)) == (4, rows)


def test_what_read_tracks_gives_is_read_again():
    once = read_tracks(
        ROWS.assign(id=[f"car {n}" for n in CAR], leader_id=[f"car {n - 1}" for n in CAR]),
        units="metres",
    )
    names = ["track_id", "vehicle_id", "time_s", "x_m", "y_m", "preceding"]
    assert read_tracks(once)[names].astype(str).equals(once[names].astype(str))


def test_sumos_columns_may_be_named_after_a_person(read):
    rows = ROWS.assign(type=np.where(CAR == 1, "DEFAULT_PEDTYPE", "DEFAULT_VEHTYPE")).add_prefix(
        "person_"
    )
    manifest = read(rows.rename(columns={"person_time": "timestep_time"}))[1]
    assert (manifest["vehicles"], manifest["rows_dropped"]) == (3, {"pedestrian": 60})


def test_other_xml_gets_no_advice_on_sumo(read):
    with pytest.raises(InputError, match="commonRoad") as refusal:
        read('<?xml version="1.0"?><commonRoad><lanelet/></commonRoad>')
    assert "SUMO" not in str(refusal.value).partition("/file")[2]
