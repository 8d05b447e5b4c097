"""Sources by name. NGSIM's are with the tests of its portal."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cofilter
from cofilter import InputError, read_tracks
from cofilter.settings import Settings, load_settings
from helpers import score


@pytest.mark.parametrize(
    ("name", "message"),
    [("ngsim:a-7", "us-101"), ("ngsim:i-80/9-3", "such as 1-100"), ("dlr:town", "dlr:junction")],
)
def test_a_wrong_name_is_explained(name, message):
    with pytest.raises(InputError, match=message):
        read_tracks(name)


def test_a_name_in_a_settings_file_is_no_path(tmp_path):
    (tmp_path / "a.toml").write_text('source = ["ngsim:i-80/1-100", "simulated", "b.csv"]')
    expected = (Path("ngsim:i-80/1-100"), Path("simulated"), tmp_path / "b.csv")
    assert load_settings(Settings, tmp_path / "a.toml", {}).source == expected


def test_without_the_extra_the_message_installs_it(monkeypatch):
    monkeypatch.setattr("cofilter.ingest.datasets.named.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install .*\[dlr\]"):
        read_tracks("dlr:junction")


def test_dlrs_layout_keeps_motor_vehicles():
    kinds = {1: (0.8, 0.1, 0.1), 2: (0.2, 0.7, 0.1), 3: (0.3, 0.3, 0.4)}
    times = pd.date_range("2023-09-24 12:00", periods=40, freq="50ms", tz="UTC").astype(str)
    rows = pd.concat(
        pd.DataFrame({"timestamp": times, "center_easting": 6e5 + np.arange(40) / 4}).assign(
            id=n, center_northing=5.7e6 + n, classifications_car=car,
            classifications_bicycle=bicycle, classifications_motorbike=motorbike,
        )
        for n, (car, bicycle, motorbike) in kinds.items()
    )  # fmt: skip
    tracks = read_tracks(rows)
    assert set(tracks.vehicle_id.astype(int)) == {1, 3}
    assert tracks.attrs["manifest"]["rows_dropped"] == {"cyclist": 40}


@pytest.mark.slow
def test_dlrs_highway_runs_by_name_with_its_credit(tmp_path):
    run = cofilter.evaluate("dlr:highway", predictor="kalman", delay=1, workspace=tmp_path)
    assert (run.about["name"], run.about["data"]["step_s"]) == ("dlr:highway", 0.1)
    assert score(run, "kalman", 1).gain > 0.05
    assert "CC BY-NC-SA" in run.report.read_text()
