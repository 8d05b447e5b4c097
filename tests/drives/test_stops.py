"""A standing vehicle stands, and one vehicle's fault stays its own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cofilter import FleetCoFilter
from cofilter.fleet.drivers.batch import run_fleet
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.predictors.filtering.arrivals import Measured
from helpers import command_json, sensor_error
from ring import FLAGS, OTHER, OWN, TRUE, T, drive

RECEIVERS = ("holds", "flickers", "wanders")


def city(receiver, every=1, wander_var=0.0):
    """A simulated drive that stands for a third of its time."""
    random, speed = np.random.default_rng(1), np.clip(6 + 14 * np.sin(T / 9), 0, 12)
    along = np.cumsum(speed) / 10
    truth = 150 * np.c_[np.cos(along / 150), np.sin(along / 150)]
    own = pd.DataFrame(truth + sensor_error(random, truth.shape, 0.01, 1.5, 30))
    if receiver != "wanders":
        own = own.where(pd.Series(speed > 0.3), axis=0).ffill()
    if receiver == "flickers":
        own += 0.01 * (random.random(own.shape) < 0.2)
    other = truth + sensor_error(random, truth.shape, 0.04, wander_var, 40)
    rows = pd.DataFrame(np.hstack([own, other, truth]), columns=OWN + OTHER + TRUE)
    return rows.assign(t=T, got=T + 0.1)[::every]


@pytest.mark.parametrize("every", [1, 10])
@pytest.mark.parametrize("receiver", RECEIVERS)
def test_a_receiver_at_a_red_light_is_not_blamed(receiver, every, predict):
    for wander_var, most in ((150, 1.1), (0, 1.0)):
        found, _ = predict(city(receiver, every, wander_var), *FLAGS)
        assert found["truth"]["rmse_m"] < most * found["truth"]["rmse_local_m"]
        assert [one for one in found["findings"] if one["sensor"] == "local"] == []


@examples(max_examples=12)
@given(st.integers(0, 2**31), st.sampled_from(RECEIVERS))
def test_no_external_sample_reaches_the_protected_solution_or_the_allowance(seed, receiver):
    random, rows = np.random.default_rng(seed), city(receiver)[:900]
    local, sound = rows[OWN].to_numpy().copy(), rows[OTHER].to_numpy()
    local[100:160] = local[100]  # It freezes at speed too.
    wrong = sound * random.choice([0, 1, 1.1]) + sensor_error(
        random, sound.shape, 1, 10 ** random.uniform(0, 4)
    )
    wrong[random.random(len(wrong)) < random.random()] = np.nan
    design = FleetCoFilter(1, road="any", modes=1, cautious=True).design
    # The one vehicle's log has three tracks, which make no fleet.
    tracks = np.array([0, 300, 600, 900]), np.array([0.0, 30, 60])
    first, second = (
        run_fleet(
            design,
            Measured(tracks[0], local, sent),
            tracks[1],
            Knowledge.empty(design, 2),
            np.zeros(3, int),
        )
        for sent in (sound, wrong)
    )
    assert_array_equal(first.protected.forecast.positions, second.protected.forecast.positions)
    for name in ("allowed_m", "lasting_m", "reach_m"):
        assert_array_equal(first.guard.allowances[name], second.guard.allowances[name])


def test_the_shared_red_light_and_the_real_stops(real, predict):
    found, _ = predict(pd.read_csv(real.parent / "cases/harder/red_light.csv.gz"), *FLAGS)
    assert found["truth"]["rmse_m"] <= 1.1 * found["truth"]["rmse_local_m"]
    assert "local" not in {one["sensor"] for one in found["findings"]}
    files = real / "stops_ublox.nmea", "--external-file", real / "stops_reference.nmea"
    kinds = {one["kind"] for one in command_json("predict", *files, "--delay", 1)["findings"]}
    assert not kinds & {"frozen", "repeated_fixes"}


@pytest.mark.parametrize("lagging", [0, 2])
def test_one_cars_lag_is_its_own(lagging, predict):
    cars = [drive(lag_s=0.3 * (car == lagging)).assign(car=car) for car in range(3)]
    for car, rows in enumerate(cars):
        rows[["t", "got"]] += 300 * car
        rows[OWN] = rows[TRUE].to_numpy() + sensor_error(
            np.random.default_rng(car), (len(T), 2), 0.01, 1.5, 30
        )
    found, _ = predict(pd.concat(cars), *FLAGS, "--group", "car")
    assert {one["group"] for one in found["findings"]} == {str(lagging)}
    (lag,) = (one for one in found["findings"] if one["kind"] == "lag")
    assert lag["size"] == pytest.approx(0.3, abs=0.06)
    # The first car has to find its lag alone, and is corrected only late.
    gains = [row["truth"]["gain"] for row in found["vehicles"]]
    assert gains.pop(lagging) > 0 and min(gains) > 0.4


def test_a_small_lead_of_an_equal_sensor_is_named_and_left_alone(predict):
    rows, random = drive(lag_s=-0.1), np.random.default_rng(0)
    rows[OWN] = rows[TRUE].to_numpy() + random.normal(0, 0.2, (len(T), 2))
    (finding,) = predict(rows, *FLAGS)[0]["findings"]
    assert (finding["kind"], finding["size"]) == ("lag", pytest.approx(0.1, abs=0.02))
    assert "left alone" in finding["text"]
