import pytest

from cofilter import read_tracks


@pytest.mark.parametrize(
    ("name", "rows", "tracks", "vehicles", "step_s", "largest_y"),
    [
        ("us101_sample.csv", 107_928, 185, 185, 0.1, 632.528),
        ("formats/portal_export.csv", 1000, 105, 80, 0.1, 12.768),
        ("formats/excel_resaved.csv", 1037, 1, 1, 0.1, 489.731),
        ("formats/api_no_frames.csv", 1560, 2, 2, 0.1, 661.530),
        ("formats/reused_id.csv", 2018, 3, 3, 0.1, 660.613),
        ("formats/metres.csv", 521, 1, 1, 0.1, 348.770),
        ("formats/headerless_2hz.csv", 4259, 77, 77, 0.5, 270.479),
    ],
)
def test_real_files(samples, name, rows, tracks, vehicles, step_s, largest_y):
    found = read_tracks(samples / name)
    manifest = found.attrs["manifest"]
    assert (len(found), found.track_id.nunique()) == (rows, tracks)
    assert (manifest["vehicles"], manifest["step_s"]) == (vehicles, step_s)
    assert found.y_m.max() == pytest.approx(largest_y, abs=1e-3)


def test_a_metric_headway_is_not_taken_for_feet(samples):
    tracks = read_tracks(samples / "formats/reused_id.csv")
    implied = tracks.space_headway_m / tracks.time_headway_s
    assert (implied / (tracks.groupby("track_id").y_m.diff() * 10)).median() == pytest.approx(
        1, abs=0.02
    )


def test_a_file_without_a_lateral_position_says_so(samples):
    tracks = read_tracks(samples / "formats/no_lateral.csv", units="metres")
    assert (tracks.x_m == 0).all()
    assert "lateral" in " ".join(tracks.attrs["manifest"]["notes"])
