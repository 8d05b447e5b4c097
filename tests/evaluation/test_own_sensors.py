import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cofilter import CoFilter, InputError
from cofilter.evaluation.own_sensors import forecast_sensors, read_sensors
from cofilter.settings import PredictSettings
from cofilter.systems.examples import EXAMPLE_1
from helpers import cli, cli_json, refusal

COLUMNS = {"local": "own", "external": ["far", "other"], "delay": 1, "group": "car"}


@pytest.fixture
def log():
    """Two cars, row by row in turn."""
    parts = []
    for seed, name in enumerate(["=A1", "Zoë"]):
        _, local, external = EXAMPLE_1.simulate(4000, seed)
        parts.append(
            pd.DataFrame({"car": name, "own": local[:, 0], "far": external[:, 0], "other": 1.0})
        )
    rows = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    return rows.assign(far=rows.far.where(rows.index % 50 != 7))


def test_forecasts_come_out_with_the_measured_gain(log, tmp_path):
    log.to_csv(tmp_path / "log.csv", sep=";", decimal=",", index=False)
    flags = ["--local", "own", "--external", "far,other", "--delay", 1, "--group", "car"]
    found = cli_json("predict", tmp_path / "log.csv", *flags, "--workspace", tmp_path)
    out, own = pd.read_csv(found["output"]), log[log.car == "Zoë"]
    assert out.car[:2].tolist() == ["'=A1", "Zoë"]
    assert_allclose(
        out.forecast_own[own.index], CoFilter(1).run(own.own, own[["far", "other"]])[:, 0]
    )
    mse, alone = (
        ((out[name] - out.own) ** 2).mean() for name in ("forecast_own", "local_forecast_own")
    )
    assert found["gain"] == pytest.approx(1 - np.sqrt(mse / alone))
    assert found["gain_low"] < found["gain"] < found["gain_high"]
    assert found["lost_messages"] == 160
    assert "input itself" in refusal(
        cli("predict", tmp_path / "log.csv", *flags, "--output", tmp_path / "log.csv")
    )


def test_a_log_of_arrivals_gives_the_same_forecasts(log):
    arrivals = log.assign(**log.groupby("car")[["far", "other"]].shift(1))
    received = forecast_sensors(arrivals, PredictSettings(**COLUMNS, as_received=True))[0]
    assert_allclose(
        received.forecast_own, forecast_sensors(log, PredictSettings(**COLUMNS))[0].forecast_own
    )


def test_bad_logs_are_explained(log, tmp_path):
    settings, path = PredictSettings(**COLUMNS), tmp_path / "log.parquet"
    log.assign(own=log.own.where(log.index != 4)).to_parquet(path)
    with pytest.raises(InputError, match="row 5, column own: the value is missing"):
        read_sensors(path, settings)
    log.drop(columns="far").to_parquet(path)
    with pytest.raises(InputError, match="Give --external one of: car, own, other"):
        read_sensors(path, settings)
    with pytest.raises(InputError, match="needs 22 rows"):
        forecast_sensors(log[:30], settings)
