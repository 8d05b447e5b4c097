"""The live fleet respects time."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cofilter import FleetCoFilter, InputError, evaluate
from cofilter.pipeline.tracking.model import _pyfunc_files, saved_model

CARS, STEPS = 6, 200


@pytest.fixture(scope="module")
def road(paths):
    """True, local and external positions: (3, steps, cars, 2)."""
    truth = np.stack([path[:STEPS] for path in paths if len(path) >= STEPS][10 : 10 + CARS], axis=1)
    return truth + np.random.default_rng(0).normal(size=(3, *truth.shape)) * [
        [[[0]]], [[[0.3]]], [[[0.3]]],
    ]  # fmt: skip


def fleet(**more):
    return FleetCoFilter(0, horizons_s=[5], **more)


def ticked(road, steps=range(STEPS)):
    live = fleet(traffic=True)
    return {k: live.tick(range(CARS), *road[1:, k], time_s=k / 10) for k in steps}


def test_a_tick_is_update_and_forecast_for_each_vehicle(road):
    together, live = ticked(road), fleet(traffic=True)
    for k in range(STEPS):
        for car in range(CARS):
            live.update(*road[1:, k, car], vehicle=car, time_s=k / 10)
            assert_allclose(live.forecast(car).positions, together[k].positions[car], atol=1e-9)
            assert_allclose(live.forecast(car).semi_axes, together[k].semi_axes[car], atol=1e-9)
    with pytest.raises(InputError, match="twice"):
        live.tick([1, 1], road[1, 0, :2])


@pytest.mark.parametrize(
    "steps", [[*range(140), *range(150, STEPS)], range(0, STEPS, 2)], ids=["gap", "5 Hz"]
)
def test_it_coasts_over_what_is_missing(steps, road):
    whole, holed = ticked(road), ticked(road, steps)
    assert np.abs(holed[152].positions - whole[152].positions).max() < 6


@pytest.mark.parametrize("pause_s", [0, 10])
def test_an_id_used_again_starts_afresh_and_harms_nobody(pause_s, road):
    def errors(name):
        live, misses = fleet(), []
        for k in range(STEPS - 1):
            # The first vehicle leaves at step 40, and another appears far behind it.
            present = list(range(40 <= k < 40 + 10 * pause_s, CARS))
            names = [name if k >= 40 and not car else car for car in present]
            sensors = road[1:, k, present] - 900 * (k >= 40) * np.equal(present, 0)[:, None]
            made = live.tick(names, *sensors, time_s=k / 10).positions[:, 0]
            misses.append(made[1 - CARS :] - road[0, k + 1, 1:])
        assert_allclose(made[0], road[0, -1, 0] - 900, atol=1)
        return np.sqrt(np.mean(np.square(misses[20:])))

    assert errors(0) == pytest.approx(errors("another"), rel=0.01)


def test_a_vehicle_that_falls_silent_is_freed():
    live = fleet()
    for k in range(400):
        live.tick(["stays", "leaves"][: 1 + (k < 30)], [[0, k]] * (1 + (k < 30)))
        assert np.isfinite(live.predict("leaves")).all() == (k >= 20) or k > 300
    assert np.isnan(live.predict("leaves")).all()


def test_late_messages_live_are_those_of_a_batch(road):
    local, external = road[1:, :, 0]
    ages = np.random.default_rng(0).integers(0, 8, STEPS)
    (batch,) = fleet(max_age_s=0.5).forecast_many([local], [external], latencies_s=[ages / 10])
    live = fleet(max_age_s=0.5)
    for k in range(STEPS):
        for sent in np.flatnonzero((np.arange(STEPS) + ages == k) & (ages > 0)):
            live.receive(external[sent], int(ages[sent]))
        live.update(local[k], None if ages[k] else external[k])
        assert_allclose(live.forecast().positions, batch.positions[k], atol=1e-7)


def test_the_mlflow_model_takes_rows_as_they_come(road, tmp_path, tmp_path_factory):
    from mlflow import pyfunc
    from mlflow.models import Model

    fleet(leaders=1).fit(*road[1:].swapaxes(1, 2)).save(tmp_path / "fleet.npz")
    for place, file in _pyfunc_files(
        tmp_path / "fleet.npz", tmp_path_factory.mktemp("draft"), Model()
    ).items():
        (tmp_path / "model" / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, tmp_path / "model" / place)
    names = ["local_x_m", "local_y_m", "external_x_m", "external_y_m"]
    rows = pd.DataFrame(np.hstack(road[1:, :, 0]), columns=names)
    rows = rows.assign(track_id=7, time_s=rows.index / 10, leader1_y_m=road[0, :, 0, 1] + 30)
    model = pyfunc.load_model(str(tmp_path / "model"))
    whole = model.predict(rows.assign(leader1_sender=3))
    assert_allclose(model.predict(rows.sample(frac=1, random_state=0)).sort_index(), whole)
    lost = rows.assign(local_x_m=rows.local_x_m.where(rows.index % 9 != 7))
    for changed in (rows.drop(range(140, 150)), rows[::2], lost):
        assert (model.predict(changed).y_m_5s - whole.y_m_5s).loc[150:].abs().max() < 6
    with pytest.raises(InputError, match="track_id"):
        saved_model(tmp_path / "fleet.npz").predict(pd.concat([rows, rows]))


def one_step_errors(road, sensors):
    live = fleet()
    made = [live.tick(range(CARS), *sensors[:, k]).positions[:, 0] for k in range(STEPS - 1)]
    return np.linalg.norm(made - road[0, 1:], axis=-1)[20:]


@pytest.mark.parametrize("sensor", [0, 1], ids=["local", "external"])
def test_fixes_of_zero_among_map_coordinates_are_skipped(sensor, road):
    road = road + np.array([365_000, 4_000_000])
    sensors = road[1:].copy()
    sensors[sensor, 100:102, 0] = 0
    assert one_step_errors(road, sensors).max() < 2


def test_a_tracker_that_swaps_two_vehicles_is_not_followed(road):
    sensors = road[1:].copy()
    sensors[1, 80:, [0, -1]] = sensors[1, 80:, [-1, 0]]
    sound, swapped = (one_step_errors(road, given) for given in (road[1:], sensors))
    assert swapped.max() < 2
    assert swapped[:, 1:-1].mean() < 1.1 * sound[:, 1:-1].mean()


@pytest.mark.parametrize("stamp_s", [60, 1.7e9])
def test_a_stamp_from_the_future_is_refused_and_changes_nothing(stamp_s, road):
    live = fleet(traffic=True)
    for k in range(STEPS):
        if k == 100:
            with pytest.raises(InputError, match="Nothing was changed"):
                live.tick(range(CARS), *road[1:, k], time_s=stamp_s)
        made = live.tick(range(CARS), *road[1:, k], time_s=k / 10)
    assert_allclose(made.positions, ticked(road)[STEPS - 1].positions, atol=1e-9)


def test_threads_may_share_a_fleet(road):
    def last_forecasts(each):
        live = fleet()
        for k in range(60):

            def update(car, k=k):
                live.update(*road[1:, k, car % CARS], vehicle=car, time_s=k / 10)

            list(each(update, range(8 * CARS)))
        return [live.forecast(car).positions for car in range(8 * CARS)]

    with ThreadPoolExecutor(4) as threads:
        assert_allclose(last_forecasts(threads.map), last_forecasts(map), atol=0.05)


def test_parked_vehicles_are_forecast_better_than_by_the_tuned_kalman_filter(tmp_path):
    seconds = np.arange(400) / 10
    rows = pd.concat(pd.DataFrame({"id": i, "time": seconds, "x": 0, "y": 8 * i}) for i in range(9))
    how = {"predictor": ["kalman", "fleet"], "delay": 1, "report": False, "workspace": tmp_path}
    errors = evaluate(rows, units="metres", **how).summary.groupby("predictor").rmse_m
    assert (errors.get_group("fleet").to_numpy() < errors.get_group("kalman").to_numpy()).all()
