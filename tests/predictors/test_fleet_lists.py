"""A fleet with several external sensors, and with a unit that is wrong for every vehicle."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cofilter import FleetCoFilter, Forecast
from cofilter.fleet.guard.fallback import move_modes
from cofilter.fleet.several.hat import slow_variances
from helpers import sensor_error
from ring import course

CARS, STEPS = 10, 900
# On one ring, a rotation or a scale would be the same as a lever arm. So each car has its own.
_RINGS = np.array([[60 * (car % 3), 40 * (car % 4)] for car in range(CARS)])
TRUTH = np.stack([course(np.arange(STEPS) / 10 + 9 * car) for car in range(CARS)])
TRUTH += (_RINGS - _RINGS.mean(axis=0))[:, None]
SPEEDS = np.diff(TRUTH, axis=1, prepend=np.nan) * 10
LISTED = [{"name": "a"}, {"name": "b", "delay": 3}, {"name": "radar", "measures": "velocity"}]


def noisy(values, seed, *errors):
    random = np.random.default_rng(seed)
    return values + [sensor_error(random, (STEPS, 2), *errors) for _ in values]


def rmse(fleet, local, external, cars=slice(None), since=0):
    made = np.stack([one.positions[:-1, 0] for one in fleet.forecast_many(local, external)])
    return np.nanmean(((made - TRUTH[:, 1:])[cars, since:] ** 2).sum(axis=-1)) ** 0.5


def fleet(delay=1, **more):
    return FleetCoFilter(delay, road="any", modes=1, **more)


def moved(positions, shift=0, frame=1, since=0):
    z = positions[..., 0] + 1j * positions[..., 1]
    z[:, since:] = shift + frame * z[:, since:]
    return np.stack([z.real, z.imag], axis=-1)


def ticked(live, local, external, delays, steps):
    made = []
    for k in steps:
        sent = [external[:, k - d, n] * (1 if k >= d else np.nan) for n, d in enumerate(delays)]
        made.append(live.tick(range(CARS), local[:, k], np.stack(sent, 1), time_s=k / 10).positions)
    return made


@pytest.mark.parametrize(("listed", "delays"), [(LISTED, [1, 3, 1]), ((), [1])])
def test_a_live_fleet_is_the_batch_one_also_once_pickled(listed, delays, tmp_path):
    local, steps = noisy(TRUTH, 0, 0.1), 300
    sensors = [
        moved(noisy(TRUTH, 1, 0.1), 3, np.exp(0.02j)),
        noisy(TRUTH, 2, 0.05),
        noisy(SPEEDS, 3, 0.01),
    ]
    external = np.stack(sensors[: len(delays)], axis=2)
    live = fleet(externals=listed)
    batch = live.forecast_many(local[:, :steps], external[:, :steps].reshape(CARS, steps, -1))
    made = ticked(live, local, external, delays, range(133))
    live = pickle.loads(pickle.dumps(live))
    made += ticked(live, local, external, delays, range(133, steps))
    assert_allclose(np.stack(made, axis=1), [one.positions for one in batch], atol=1e-5)
    live.save(tmp_path / "fleet.npz")
    found = FleetCoFilter.load(tmp_path / "fleet.npz").registration
    assert (found["a"] if listed else found)["rotation_deg"] == pytest.approx(1.146, abs=0.05)
    assert not listed or found["b"] is None


@pytest.fixture(scope="module")
def drifting():
    local, external = noisy(TRUTH, 0, 0.01, 2, 30), noisy(TRUTH, 1, 0.04)
    return local, external, rmse(fleet(), local, external, since=500)


@pytest.mark.parametrize(
    ("fault", "right"),
    [
        ({"shift": 6 + 8j}, {"x_m": 6, "y_m": 8, "rotation_deg": 0, "scale": 1}),
        ({"frame": np.exp(1j * np.radians(2))}, {"rotation_deg": 2}),
        ({"frame": 1.03}, {"scale": 1.03}),
        ({"shift": 5, "since": 400}, {"x_m": 5, "y_m": 0, "has_changed": True}),
        ({"shift": 5, "since": 150}, {"x_m": 5, "y_m": 0, "has_changed": True}),
    ],
)
def test_vehicles_survey_a_unit(fault, right, drifting):
    local, external, sound_m = drifting
    wrong = moved(external, **fault)
    found = fleet().fit(local, wrong).registration
    reach = {"x_m": 0.9, "y_m": 0.9, "rotation_deg": 0.25, "scale": 0.004, "has_changed": 0}
    assert {name: found[name] for name in right} == {
        n: pytest.approx(v, abs=reach[n]) for n, v in right.items()
    }
    # Ten receivers that drift by 2 m place a unit to within 2 m over the root of ten.
    assert rmse(fleet(), local, wrong, since=600) < np.hypot(sound_m, 2 / CARS**0.5)


def test_a_sound_unit_is_left_alone_also_beside_one_broken_vehicle(drifting):
    local, external, _ = drifting
    broken = external.copy()
    broken[0, 300:] += np.linspace(0, 40, STEPS - 300)[:, None]
    assert (
        fleet().fit(local, external).registration is fleet().fit(local, broken).registration is None
    )
    others = {"cars": slice(1, None), "since": 300}
    assert rmse(fleet(), local, broken, **others) < 1.1 * rmse(fleet(), local, external, **others)


@pytest.mark.parametrize("scale", [3.6, -1])
def test_a_velocity_in_another_unit_does_no_harm(scale):
    local, radar = noisy(TRUTH, 0, 0.1), noisy(SPEEDS, 3, 0.01)
    alone, listed = rmse(fleet(None), local, None), fleet(externals=LISTED[2:])
    assert rmse(listed, local, scale * radar) < 1.05 * alone
    assert rmse(listed, local, radar) < 0.8 * alone


@pytest.mark.parametrize("wrong", [0, 1])
def test_the_sensor_that_goes_wrong_is_the_one_outvoted(wrong):
    """Its fault is within the guard's allowance, so only the vote can leave it out."""
    local, sensors = noisy(TRUTH, 0, 0.1), [noisy(TRUTH, seed, 0.02) for seed in (1, 2)]
    listed = fleet(externals=[{"name": "a"}, {"name": "b"}])
    sound_m = rmse(listed, local, np.dstack(sensors), cars=0, since=800)
    sensors[wrong][0, 750:] += np.minimum(np.arange(150) / 40, 0.8)[:, None]
    assert rmse(listed, local, np.dstack(sensors), cars=0, since=800) < 1.6 * sound_m


def test_the_three_cornered_hat_gives_each_sensor_its_own_variance():
    slow, white = np.array([1.0, 0.5, 3.0]), np.array([0.1, 0.2, 0.3])
    squares = np.triu(np.add.outer(slow + white, slow + white), 1)
    sums = 1e6 * np.dstack([squares > 0, squares > 0, squares])
    assert_allclose(slow_variances(sums, white, np.array([2.0, 1.5, 2.0]), 0.1), slow, rtol=0.25)


def test_modes_fall_back_on_the_rows_that_are_held_back():
    def forecast(at):
        positions, modes = (
            np.full((4, 1, 2), at),
            np.full((4, 2, 1, 2), at) + np.array([[[1]], [[-1]]]),
        )
        covariances = np.tile(np.eye(2), (4, 2, 1, 1, 1))
        return Forecast(
            (0.1,),
            positions,
            np.ones((4, 1, 2)),
            None,
            np.tile([at, 1 - at], (4, 1)),
            modes,
            covariances,
        )

    fused, protected, held = forecast(0.9), forecast(0.2), np.array([0, 0, 1, 0.25])
    before = fused.positions.copy(), fused.semi_axes.copy()
    fused.positions[:] -= 0.7 * held[:, None, None]
    fused.semi_axes[held > 0] = 2
    move_modes(fused, protected, before, held, 1.0)
    assert_allclose(fused.weights[:, 0], [0.9, 0.9, 0.2, 0.9])
    assert_allclose(fused.means.mean(axis=1), fused.positions)


def test_on_a_straight_road_no_vehicles_own_offset_becomes_anothers_lever_arm():
    t, random = np.arange(400) / 10, np.random.default_rng(0)
    truth = np.stack([np.c_[0 * t, 12 * t + 9 * np.sin(t / 5 + car)] for car in range(24)])
    local, external = truth + random.normal(0, 0.3, (2, *truth.shape))
    external += random.normal(0, 10, (24, 1, 2))

    def error(delay, sent):
        made = FleetCoFilter(delay).forecast_many(local, sent, start_times_s=5.0 * np.arange(24))
        errors = np.stack([one.positions[:-1, 0] for one in made]) - truth[:, 1:]
        return np.nanstd(errors[3:])  # The first three make no fleet yet.

    assert error(1, external) < 1.05 * error(None, None)
