"""Small tables from anywhere: their clocks, degrees, ids and scenes."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyproj import Geod

import cofilter
from cofilter import InputError, read_tracks

ROLES = {"id": "id", "time": "t", "x": "x", "y": "y"}


def table(step_s=0.1, steps=200, cars=2):
    car, k = np.divmod(np.arange(cars * steps), steps)
    t = k * step_s
    return pd.DataFrame({"id": car + 1, "t": t, "x": 1.8 + 3.5 * car, "y": 30 * car + 15 * t})


@pytest.fixture
def read(tmp_path):
    def run(rows, column=ROLES, **flags):
        path = tmp_path / "rows.csv"
        text = rows if isinstance(rows, str) else rows.to_csv(index=False)
        path.write_text(text, encoding="utf-8")
        return read_tracks(path, column=column, **{"units": "metres"} | flags)

    return run


def shape(tracks):
    return tracks.groupby("track_id").size().tolist(), tracks.attrs["manifest"]["step_s"]


def followed(attempt):
    """The result, once the flags that its refusal names have been added."""
    with pytest.raises(InputError) as refused:
        attempt()
    flags = {}
    for name, value in re.findall(r"--([a-z-]+) ([\w=.-]*\w)", str(refused.value)):
        if name == "column":
            flags.setdefault(name, {}).update([value.split("=")])
        else:
            flags.setdefault(name.replace("-", "_"), float(value) if value[0].isdigit() else value)
    return attempt(**flags)


@pytest.mark.parametrize("jitter_s", [0.02, 0.03])
def test_jitter_neither_shatters_tracks_nor_shrinks_the_step(jitter_s, read):
    rows = table()
    rows["t"] += 5 + np.random.default_rng(0).uniform(-jitter_s, jitter_s, len(rows))
    lengths, step_s = shape(read(rows))
    assert (lengths, step_s) == (pytest.approx([200, 200], abs=2), 0.1)


def test_a_step_interpolates_and_bridges_short_gaps_only(read):
    tracks = read(table(0.04).drop([*range(50, 58), *range(300, 320)]), step=0.1)
    assert shape(tracks) == ([80, 40, 32], 0.1)
    assert_allclose(tracks.y_m, 15 * tracks.time_s + 30 * (tracks.vehicle_id - 1), atol=1e-6)
    assert tracks.attrs["manifest"]["rows_interpolated"] > 70


def test_files_of_different_steps_are_joined_by_the_flag_that_is_named(tmp_path):
    for name, step_s in (("a", 0.1), ("b", 0.103)):
        table(step_s).to_csv(tmp_path / f"{name}.csv", index=False)
    tracks = followed(lambda **more: read_tracks(tmp_path, column=ROLES, units="metres", **more))
    assert shape(tracks) == (pytest.approx([200, 200, 205, 205], abs=1), 0.1)


@pytest.mark.parametrize(
    "style",
    [
        "%H:%M:%S.%f", "%Y/%m/%d %H:%M:%S.%f", "%d/%m/%Y %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%Y %I:%M:%S.%f %p", "%d %b %Y %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%f+02:00", "%H%M%S%f",
    ],
)  # fmt: skip
def test_times_are_read_as_people_write_them(style, read):
    rows = table()
    when = pd.Timestamp("2024-03-25 12:59:50") + pd.to_timedelta(rows.t.round(1), "s")
    written = when.dt.strftime(style)
    assert shape(read(rows.assign(t=written if ":" in style else written.str[:-3]))) == (
        [200, 200], 0.1,
    )  # fmt: skip


def test_a_date_whose_order_matters_and_is_unclear_gets_a_message(read):
    rows = table(1.0)
    when = pd.Timestamp("2024-03-04 23:59:00") + pd.to_timedelta(rows.t, "s")
    rows["t"] = when.dt.strftime("%d/%m/%Y %H:%M:%S")
    with pytest.raises(InputError, match="--date-order"):
        read(rows)
    assert shape(read(rows, date_order="day-first")) == ([200, 200], 1)


def test_slow_and_odd_clocks(read):
    slow, serial = table(5.0, 40), table(1.0, 40)
    slow["t"] = (pd.Timestamp("2024-03-25") + pd.to_timedelta(slow.t, "s")).map(
        pd.Timestamp.isoformat
    )
    assert shape(read(slow)) == ([40, 40], 5)
    assert shape(read(serial.eval("t = 45376.5 + t / 86400"))) == ([40, 40], 1)
    frames = {"id": "id", "frame": "t", "x": "x", "y": "y"}
    video = read(table(1, 40).eval("y = y / 30"), frames, frame_rate=29.97)
    assert shape(video) == ([40, 40], pytest.approx(1 / 29.97, rel=1e-5))


@pytest.mark.parametrize("longitude", [-83.7, 11.999, 179.999], ids=["city", "zone", "date line"])
def test_degrees_become_metres(longitude, read):
    rows, ones = table(), np.ones(400)
    lon, lat, _ = Geod(ellps="WGS84").fwd(longitude * ones, 48 + rows.x / 1e5, 80 * ones, rows.y)
    named = read(
        rows[["id", "t"]].assign(latitude=lat, longitude=lon), {"id": "id", "time": "t"}, units=None
    )
    hidden = rows.assign(x=lon, y=lat).rename(columns={"x": "east", "y": "north"})

    def attempt(column=None):
        return read(hidden, {"id": "id", "time": "t"} | (column or {"x": "east", "y": "north"}))

    for tracks in (named, followed(attempt)):
        moves = tracks.groupby("track_id")[["x_m", "y_m"]].diff().dropna()
        assert_allclose(np.hypot(moves.x_m, moves.y_m), np.full(398, 1.5), rtol=1e-3)


def test_scenes_are_not_mixed(read):
    rows = pd.concat(table(steps=40).assign(take=n).eval(f"y = y + 2 * {n}") for n in range(5))
    tracks = followed(lambda column=(): read(rows, ROLES | dict(column)))
    assert shape(tracks) == ([40] * 10, 0.1)


@pytest.mark.parametrize(("ids", "none"), [((1, 0), -1), (("v1", "v0"), "")])
def test_a_leader_may_be_vehicle_0_or_have_a_name(ids, none, tmp_path):
    rows = table().assign(id=np.repeat(ids, 200), lead=np.repeat([ids[1], none], 200))
    given = {"column": ROLES | {"preceding": "lead"}, "units": "metres"}
    tracks = read_tracks(rows, **given)
    assert set(tracks.preceding[tracks.vehicle_id == ids[0]]) == {ids[1]}
    run = cofilter.evaluate(
        rows, predictor="fleet-leader", delay=1, workspace=tmp_path, report=False, **given
    )
    gaps = run.streams().eval("leader1_y_m - y_m").dropna()
    assert (len(gaps), gaps.mean()) == (200, pytest.approx(30, abs=0.1))


def test_a_table_may_lack_ids_a_lateral_column_or_a_header(read):
    rows = table()
    assert shape(read(rows[:200].drop(columns="id"), {"time": "t", "x": "x", "y": "y"}))[0] == [200]
    straight = read(rows.drop(columns="x"), {"id": "id", "time": "t", "y": "y"})
    assert "lateral" in " ".join(straight.attrs["manifest"]["notes"])
    bare = rows.to_csv(index=False, header=False, sep=" ")
    with pytest.raises(InputError, match="--column"):
        read(bare, {})
    assert shape(read(bare, dict(zip(ROLES, "1234", strict=True)))) == ([200, 200], 0.1)


def test_units_under_the_header_and_no_break_spaces(read):
    rows = table().assign(id=np.repeat(["a", "a\u00a0", "b"], [100, 100, 200]))
    written = (rows.y + 1000).map("{:,.2f}".format).str.translate({44: "\u00a0", 46: ","})
    lines = rows.assign(y=written).to_csv(index=False, sep=";", decimal=",").splitlines(True)
    tracks = read("".join([lines[0], "-;s;m;m\n", *lines[1:]]))
    assert shape(tracks) == ([200, 200], 0.1)
    assert_allclose(tracks.y_m, rows.y + 1000, atol=0.01)


def test_a_row_for_each_vehicle_is_refused_as_such(read):
    points = "; ".join(f"{k / 10}; 1.8; {1.5 * k}" for k in range(50))
    with pytest.raises(InputError, match="row for each vehicle is not supported"):
        read(f"id; t; x; y\n1; {points}\n2; {points}\n")


def straight(**more):
    step = np.arange(30)
    return pd.DataFrame({"id": "car 1", "time": step / 10, "x": 1.8, "y": 1.5 * step} | more)


@pytest.mark.parametrize("day", ["1899-12-30", "1900-01-01", "12/30/1899", "31.12.1969"])
def test_a_stamp_before_1970_is_a_time_like_any_other(day):
    rows = straight(time=[f"{day} 08:00:{step / 10:04.1f}" for step in range(30)])
    tracks = read_tracks(rows, units="metres")
    assert tracks[["time_s", "y_m"]].diff()[1:].to_numpy() == pytest.approx(
        np.tile([0.1, 1.5], (29, 1)), abs=1e-5
    )


@pytest.mark.parametrize("head", ["% Columns: id time x y", "# id time x y", "//cols=id time x y"])
def test_a_header_in_a_comment_and_ids_that_look_alike(head, tmp_path):
    rows = straight(id=["7", "7\u200b", "\ufeff7"] * 10).to_csv(sep=" ", index=False, header=False)
    (tmp_path / "a.txt").write_text(f"{head}\n{rows}", encoding="utf-8")
    for source in (tmp_path / "a.txt", straight(id=["car 1", "car\u00a01", "car\u202f1"] * 10)):
        assert read_tracks(source, units="metres").groupby("track_id").size().tolist() == [30]


@pytest.mark.parametrize("more", [{"time": 1.7e9 + np.arange(30) / 10}, {"recording": 1}])
def test_files_with_one_id_in_two_places_are_scenes_and_copies_are_not(more, tmp_path):
    for name, x in (("run.1", 1.8), ("run.2", 5.4)):
        straight(x=x, **more).to_csv(tmp_path / f"{name}.csv", index=False)
    tracks = read_tracks(tmp_path, units="metres")
    assert [name[:5] for name in tracks.groupby("x_m").recording.first()] == ["run.1", "run.2"]
    straight(**more)[10:].to_csv(tmp_path / "run.2.csv", index=False)
    assert len(read_tracks(tmp_path, units="metres")) == 30


@pytest.mark.parametrize("content", [b"PAR1" + bytes(range(256)) + b"\x10\0\0\0PAR1", b"junk\n"])
def test_junk_that_is_called_parquet_gets_a_plain_message(content, tmp_path):
    (tmp_path / "a.parquet").write_bytes(content)
    with pytest.raises(InputError, match=r"a.parquet is damaged, or is no Parquet file\. Get"):
        read_tracks(tmp_path / "a.parquet")
