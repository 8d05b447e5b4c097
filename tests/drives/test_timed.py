"""Logs as they are recorded."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyproj import Geod
from scipy.interpolate import CubicSpline

from cofilter import InputError
from helpers import command, sensor_error

SENSORS = ["--local", "gx,gy", "--external", "rx,ry", "--group", "car", "--time", "t"]
FLAGS = [*SENSORS, "--arrival", "arrived", "--truth", "tx,ty"]


@pytest.fixture(scope="module")
def log(paths):
    """A drifting GPS that drops samples, and a late 5 Hz sensor, on a road that runs north-east."""
    random, parts = np.random.default_rng(1), []
    for car, path in enumerate(paths[10:50]):
        t, start_s = np.arange(len(path)) / 10, 1_700_000_000 + 3 * car
        where = CubicSpline(t, path @ np.array([[0.8, -0.6], [0.6, 0.8]]))
        own = np.hstack([where(t), where(t) + sensor_error(random, path.shape, 0.01, 4, 30)])
        own = pd.DataFrame(own, columns=["tx", "ty", "gx", "gy"]).assign(t=start_s + t, car=car)
        at = np.arange(random.uniform(0, 0.2), t[-1], 0.2)
        other = pd.DataFrame(where(at) + random.normal(0, 0.2, (len(at), 2)), columns=["rx", "ry"])
        other = other.assign(t=start_s + at, car=car)
        other["arrived"] = other.t + random.uniform(0.05, 0.3, len(at))
        parts += [own[random.random(len(own)) > 0.01], other]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0, ignore_index=True)


def test_the_estimated_answer_is_the_true_one(log, predict):
    found, out = predict(log, *FLAGS, "--horizon", 2)
    miss = np.hypot(out.forecast_gx - out.tx, out.forecast_gy - out.ty).dropna()
    assert found["truth"]["rmse_m"] == pytest.approx(np.mean(miss**2) ** 0.5)
    assert found["truth"]["rmse_m"] < 0.45
    assert found["rmse_m"] == pytest.approx(found["truth"]["rmse_m"], rel=0.15)
    assert found["gain"] == pytest.approx(found["truth"]["gain"], abs=0.03)
    assert found["gain_low"] < found["gain"] < found["gain_high"] < found["gain_low"] + 0.1
    assert 0.85 < found["horizons"][1]["truth"]["coverage_90"] < 0.95
    assert found["worse_sensor"] == "local"
    assert found["latency_s"]["median"] == pytest.approx(0.175, abs=0.01)
    assert found["road_heading_deg"] == pytest.approx(37, abs=1)
    assert Path(found["report"]).read_text().count("<img") == 3


def test_no_forecast_rests_on_the_truth_or_on_what_had_not_arrived(log, predict):
    log = log[log.car < 4].reset_index(drop=True)
    instant, changed = log.t.min() + 14.03, log.assign(tx=0.0)
    changed.loc[log.t > instant, "gx"] += 0.3
    changed.loc[log.arrived > instant, "rx"] -= 0.3
    before, after = (predict(rows, *FLAGS)[1].forecast_gx for rows in (log, changed))
    assert_allclose(after[log.t < instant], before[log.t < instant], rtol=0, atol=1e-9)
    assert (after - before)[log.t > instant + 1].abs().max() > 0.1


def test_the_external_sensor_may_have_a_file_of_its_own(log, predict, tmp_path):
    log = log[log.car < 4]
    log.dropna(subset="rx")[["car", "t", "arrived", "rx", "ry"]].to_csv(tmp_path / "far.csv")
    own = log.dropna(subset="gx").drop(columns=["arrived", "rx", "ry"])
    apart, _ = predict(own, *FLAGS, "--external-file", tmp_path / "far.csv")
    assert apart["truth"]["rmse_m"] == pytest.approx(predict(log, *FLAGS)[0]["truth"]["rmse_m"])


@pytest.mark.parametrize(("trust", "off_m"), [("local", 0), ("external", 3)])
def test_a_constant_offset_goes_to_the_sensor_that_is_not_trusted(trust, off_m, drive, predict):
    rows = drive().eval("rx = rx + 3")
    _, out = predict(rows, *SENSORS, "--delay", 1, "--trust", trust)
    assert (out.forecast_gx - out.tx).median() == pytest.approx(off_m, abs=0.3)


def test_dropped_rows_hardly_change_the_result(drive, predict):
    flags = [*SENSORS, "--delay", 1, "--truth", "tx,ty"]
    whole, dropped = (
        predict(rows, *flags)[0]["truth"]
        for rows in (drive(), drive().sample(frac=0.95, random_state=0))
    )
    assert dropped["gain"] == pytest.approx(whole["gain"], abs=0.02)
    assert dropped["rmse_m"] == pytest.approx(whole["rmse_m"], rel=0.07)


def test_mixed_vehicles_and_clocks_are_refused(log, drive, predict):
    with pytest.raises(InputError, match="--group"):
        predict(drive().assign(car=1), *SENSORS, "--delay", 1)
    with pytest.raises(InputError, match="one clock"):
        predict(log.eval("arrived = arrived - 5"), *FLAGS)


def test_an_empty_arrival_column_is_named(log, predict):
    with pytest.raises(InputError, match="arrived is empty"):
        predict(log.assign(arrived=None), *FLAGS)


def test_a_real_log_in_degrees(real, tmp_path):
    sensors = ["--local", "roadside_lat,roadside_lon", "--external", "gps_lat,gps_lon"]
    said = command(
        "predict", real / "mcity_log.csv", *sensors, "--time", "t", "--group", "trial",
        "--delay", 1, "--output", tmp_path / "out.csv",
    )  # fmt: skip
    assert "The local sensor (" in said
    out = pd.read_csv(tmp_path / "out.csv")
    out = out[out.t > out.groupby("trial").t.transform("min") + 10]
    apart_m = Geod(ellps="WGS84").inv(
        out.forecast_roadside_lon, out.forecast_roadside_lat, out.gps_lon, out.gps_lat
    )[2]
    assert np.isfinite(apart_m).sum() > 500
    assert np.sqrt(np.nanmean(apart_m**2)) < 0.3
