import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyproj import Geod

from cofilter import CoFilter, InputError
from cofilter.paper.examples import EXAMPLE_1
from helpers import cli, cli_json, refusal

FLAGS = ["--local", "own", "--external", "far,other", "--delay", 1, "--group", "car"]
ALONE = ["--local", "gx", "--external", "rx", "--delay", 3, "--group", "car"]
POSITIONS = ["--local", "gx,gy", "--external", "rx,ry", "--delay", 1]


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
    found = cli_json("predict", tmp_path / "log.csv", *FLAGS, "--workspace", tmp_path)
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
        cli("predict", tmp_path / "log.csv", *FLAGS, "--output", tmp_path / "log.csv")
    )


def test_a_log_of_arrivals_gives_the_same_forecasts(log, predict):
    arrivals = log.assign(**log.groupby("car")[["far", "other"]].shift(1))
    received = predict(arrivals, *FLAGS, "--as-received")[1]
    assert_allclose(received.forecast_own, predict(log, *FLAGS)[1].forecast_own)


def test_bad_logs_are_explained(log, predict):
    with pytest.raises(InputError, match="Give --external one of: car, own, other"):
        predict(log.drop(columns="far"), *FLAGS)
    with pytest.raises(InputError, match="needs 22 rows"):
        predict(log[:30], *FLAGS)


def test_a_constant_column_gains_nothing(drive, predict):
    found, _ = predict(drive().assign(rx=1.0, ry=1.0), *POSITIONS, "--group", "car")
    assert found["gain"] == 0
    assert "never changes" in " ".join(found["warnings"])
    assert predict(drive().assign(rx=np.nan), *ALONE)[0]["gain"] == pytest.approx(0, abs=1e-9)


def test_it_forecasts_through_a_hole_in_the_local_sensor(drive, predict):
    whole, holed = drive(), drive()
    holed.loc[100:102, ["gx", "gy"]] = np.nan
    (clean, _), (found, out) = (predict(r, *POSITIONS, "--group", "car") for r in (whole, holed))
    assert np.hypot(out.forecast_gx - out.tx, out.forecast_gy - out.ty)[100:110].max() < 2
    assert found["mse"] == pytest.approx(clean["mse"], rel=0.02)
    assert not clean["warnings"]


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        (lambda rows: rows.sample(frac=1, random_state=0), "--time"),
        (lambda rows: rows.sample(frac=0.9, random_state=0).sort_index(), "--time"),
        (lambda rows: rows.assign(car=1), "--group"),
        (lambda rows: rows.assign(gx=rows.gx + 2 * np.sin(rows.t / 9)), "disagree persistently"),
        (lambda rows: in_degrees(rows), "--degrees"),
    ],
    ids=["shuffled", "missing", "ungrouped", "drifting", "degrees"],
)
def test_a_result_that_would_mislead_gets_a_warning(fault, cure, drive, predict):
    found, _ = predict(fault(drive()), *POSITIONS, "--group", "car")
    assert cure in " ".join(found["warnings"])


def in_degrees(rows):
    for x, y in (("gx", "gy"), ("rx", "ry")):
        azimuth, metres = np.degrees(np.arctan2(rows[x], rows[y])), np.hypot(rows[x], rows[y])
        origin = np.tile([[-83.7], [42.3]], len(rows))
        rows[x], rows[y], _ = Geod(ellps="WGS84").fwd(*origin, azimuth, metres)
    return rows


def test_degrees_give_the_result_of_metres(drive, predict):
    metres, _ = predict(drive(), *POSITIONS, "--group", "car")
    found, out = predict(in_degrees(drive()), *POSITIONS, "--group", "car", "--degrees")
    assert found["mse"] == pytest.approx(metres["mse"], rel=0.01)
    assert_allclose(out.forecast_gy[21:50], out.gy[21:50], atol=3e-5)


@pytest.mark.parametrize("label", ["car", "t"])
def test_a_row_of_totals_is_counted_and_an_idle_flag_named(label, predict, drive):
    rows = drive().query("car < 2")
    total = pd.DataFrame([rows.sum().to_dict() | {label: "Total"}])
    flags = ["--local", "gx,gy", "--external", "rx,ry", "--delay", 1, "--group", "car"]
    flags += ["--time-unit", "ms"] if label == "car" else ["--time", "t", "--beta", 2]
    found, out = predict(pd.concat([rows, total]), *flags)
    assert len(out) == len(rows)
    assert "Skipped 1 total row(s)." in found["notes"]
    assert f"{flags[-2]} is not used" in " ".join(found["notes"])
