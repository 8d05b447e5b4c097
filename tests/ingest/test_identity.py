"""Which rows make a track."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from cofilter import InputError, read_tracks
from cofilter.ingest.tables import text
from cofilter.ingest.tracks import fingerprint, ingest, spill
from helpers import stored


@pytest.fixture
def one(few):
    return few[few.Vehicle_ID == few.Vehicle_ID[0]][:200]


@pytest.fixture
def read(tmp_path):
    def through_csv(*parts, **options):
        pd.concat(parts).sample(frac=1, random_state=0).to_csv(tmp_path / "rows.csv", index=False)
        tracks = read_tracks(tmp_path / "rows.csv", **options)
        return tracks, tracks.attrs["manifest"]

    return through_csv


def lengths(tracks):
    return sorted(tracks.groupby("track_id").size())


def test_an_id_in_another_recording_is_another_track(one, read):
    tracks, manifest = read(one, one.assign(Global_Time=one.Global_Time + 863_100))
    assert lengths(tracks) == [200, 200]
    assert sorted(set(tracks.recording)) == ["1118846978900", "1118847842000"]
    assert not manifest["splits"]


@pytest.mark.parametrize("differing", ["Total_Frames", "v_length", "v_Width"])
def test_two_vehicles_with_one_id_time_and_place_stay_apart(one, read, differing):
    tracks, manifest = read(one, one.assign(**{differing: one[differing] + 1}))
    assert lengths(tracks) == [200, 200]
    assert manifest["splits"] == {"other_vehicle": 1}


def test_a_size_that_is_measured_anew_in_each_frame_splits_nothing(one, read):
    tracks, manifest = read(one.assign(v_length=np.random.default_rng(0).uniform(14, 15, 200)))
    assert lengths(tracks) == [200]
    assert "v_length varies along tracks" in manifest["notes"][0]


def test_a_workspace_gives_its_tracks_or_its_users_files(one, traffic_csv, tmp_path):
    store = stored(traffic_csv, tmp_path)
    assert_frame_equal(read_tracks(tmp_path), store.to_frame())
    one.to_csv(tmp_path / "mine.csv")
    assert stored(tmp_path, tmp_path).manifest["rows_read"] == 200
    with pytest.raises(InputError, match=store.folder.name):
        read_tracks(tmp_path)


def test_two_vehicles_that_only_their_paths_tell_apart(one, read):
    passing = one.assign(Local_X=one.Local_X + 12, Local_Y=one.Local_Y + np.linspace(-30, 30, 200))
    tracks, manifest = read(one, passing)
    assert lengths(tracks) == [200, 200]
    assert tracks.groupby("track_id").x_m.diff().abs().max() < 1
    assert manifest["splits"] == {"same_time": 1}


def test_gaps_and_jumps_split_and_are_counted(one, read):
    jumped = one.assign(Local_Y=one.Local_Y + 177 * (np.arange(200) >= 150))
    tracks, manifest = read(jumped[:40], jumped[41:])
    assert lengths(tracks) == [40, 50, 109]
    assert manifest["splits"] == {"gap": 1, "jump": 1}


def test_the_step_comes_from_the_data(one, read):
    for rows in (
        one[::5],
        one[::5].assign(Frame_ID=range(40)),
        one[::5].drop(columns="Global_Time"),
    ):
        tracks, manifest = read(rows)
        assert (lengths(tracks), manifest["step_s"]) == ([40], 0.5)


def test_a_rounded_clock_gives_way_to_frames(one, read):
    tracks, _ = read(one.assign(Global_Time="1.11885E+12"))
    assert np.allclose(tracks.time_s, one.Frame_ID / 10)
    with pytest.raises(InputError, match="rounded"):
        read(one.assign(Global_Time="1.11885E+12").drop(columns="Frame_ID"))


def test_files_without_a_clock_are_different_recordings(one, tmp_path):
    for name, rows in (("a", one[:100]), ("b", one[100:])):
        rows.drop(columns="Global_Time").to_csv(tmp_path / f"{name}.csv")
    assert lengths(read_tracks(tmp_path)) == [100, 100]


def test_unclear_units_ask_for_the_flag(one, read):
    rows = one[["Vehicle_ID", "Frame_ID", "Local_X", "Local_Y"]].assign(v_length=4.5)
    with pytest.raises(InputError, match="--units"):
        read(rows)
    assert read(rows, units="m")[0].y_m.max() == one.Local_Y.max()


def test_a_table_like_highd(read):
    frames = np.arange(100)
    rows = pd.DataFrame({"frame": frames, "id": 7, "x": 400 - 1.2 * frames, "y": 9.0, "width": 4.5})
    mapping = {"id": "id", "x": "y", "y": "x"}
    with pytest.raises(InputError, match="--frame-rate"):
        read(rows, column=mapping, units="metres")
    with pytest.raises(InputError, match="--units"):
        read(rows, column=mapping, frame_rate=25)
    tracks, manifest = read(rows, column=mapping, units="metres", frame_rate=25)
    assert (lengths(tracks), manifest["step_s"], tracks.y_m[0]) == ([100], 0.04, 400)


def test_a_log_with_names_and_an_uneven_clock(read):
    time_ms = np.rint(np.arange(300) * 1000 / 30 + np.random.default_rng(0).uniform(-3, 3, 300))
    rows = pd.DataFrame({"timestamp_ms": time_ms, "east_m": 0.0, "north_m": time_ms / 100})
    mapping = {"id": "car", "time": "timestamp_ms", "x": "east_m", "y": "north_m"}
    tracks, manifest = read(
        rows.assign(car="Zoë"), rows.assign(car="007"), rows.assign(car="7"), column=mapping
    )
    assert lengths(tracks) == [300] * 3
    assert set(tracks.vehicle_id) == {"Zoë", "007", "7"}
    assert manifest["step_s"] == pytest.approx(1 / 30)


def test_partitioning_and_merging_change_nothing(traffic, tmp_path, monkeypatch):
    path = tmp_path / "shuffled.csv"
    traffic.sample(frac=1, random_state=0).to_csv(path)
    whole = stored(path, tmp_path / "a")
    monkeypatch.setattr(text, "BLOCK_BYTES", 200_000)
    monkeypatch.setattr(spill, "MERGE_BLOCKS", 5)
    monkeypatch.setattr(spill, "MERGED_ROWS", 2500)
    parted = stored(path, tmp_path / "b", 3000)
    assert len(parted.partitions) > 5
    assert_frame_equal(read_tracks(whole.folder), read_tracks(parted.folder))


def test_an_unchanged_source_is_not_read_again(one, tmp_path, monkeypatch):
    path = tmp_path / "rows.csv"
    one.to_csv(path)
    first = stored(path, tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr(ingest, "survey")
        patch.delattr(fingerprint, "hashlib")
        assert stored(path, tmp_path) == first
    one[:50].to_csv(path)
    assert stored(path, tmp_path).manifest["rows_kept"] == 50


def test_an_interrupted_ingest_keeps_its_finished_partitions(traffic_csv, tmp_path, monkeypatch):
    assemble, calls = ingest.assemble, []

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return assemble(*arguments)

    monkeypatch.setattr(ingest, "assemble", stopping)
    with pytest.raises(KeyboardInterrupt):
        stored(traffic_csv, tmp_path, 3000)
    store = stored(traffic_csv, tmp_path, 3000)
    assert len(calls) == len(store.partitions) + 1
    assert_frame_equal(store.to_frame(), read_tracks(traffic_csv))
