"""Each part of the fleet, against a case worked by hand or another implementation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge as PeerRidge

from cofilter import FleetCoFilter
from cofilter.fleet.core import targets
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.step import drive
from cofilter.fleet.drivers.pools import BatchPool
from cofilter.fleet.forecast.ridge import ONES, REGRESSORS, RESIDUAL, Ridge
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.fleet.traffic import neighbours, waves
from cofilter.fleet.traffic.probes import Pace, Probe, reports_of, take_probes
from cofilter.predictors.clock import BLOCK_BITS, BlockClock, before_each_block
from cofilter.predictors.filtering import contact as contacts
from cofilter.predictors.filtering.arrivals import NEVER, Measured, Timing, steps_to_arrive
from cofilter.predictors.filtering.spans import whole_tracks

NAN = np.nan


def test_a_message_is_there_from_its_arrival_until_its_step_settles():
    values, ages = np.arange(10.0, 16)[:, None], np.array([0, 3, 2, 4, 0, 0])
    known = Measured(np.array([0, 6]), values, values, ages=ages).delivered(Timing(1, 3, 0.1))
    expected = [
        [NAN] * 3,
        [NAN, NAN, 10],
        [NAN, 10, NAN],
        [10, NAN, NAN],
        [11, 12, NAN],
        [12, NAN, 14],
    ]
    assert_array_equal(known.external[..., 0], expected)
    assert steps_to_arrive(np.array([0, 0.01, 0.3, 0.31, NAN]), 0.1).tolist() == [0, 1, 3, 4, NEVER]


def test_no_message_reaches_the_next_track():
    values = np.arange(4.0)[:, None]
    known = Measured(np.array([0, 2, 4]), values, values).delivered(Timing(1, 1, 0.1))
    assert_array_equal(known.external.ravel(), [NAN, 0, NAN, 2])


def test_a_block_knows_only_earlier_blocks_of_its_road():
    keys = np.array([1, 2, 5, (1 << BLOCK_BITS) + 1])
    assert before_each_block(keys, np.array([1.0, 2, 4, 8]), 100).tolist() == [100, 101, 103, 100]
    assert np.diff(BlockClock().keys(np.array([0, 0.4, 0.5, 0.9, 1.0]))).tolist() == [0, 1, 0, 1]


def test_a_training_row_falls_in_the_block_in_which_its_target_settles():
    design = Design(3, (1, 10), 0.1)
    block_of, spans = np.arange(90) // 7, whole_tracks(np.array([0, 50, 90]))
    due = targets.due(spans, block_of, targets.Waits(design.waits, 20, 2**30))
    found = {(x["out"] + i, x["horizon"], x["block"]) for x in due for i in range(x["count"])}
    assert found == {
        (row, h, (row + wait) // 7)
        for first, stop in ((0, 50), (50, 90))
        for h, wait in enumerate((4, 13))
        for row in range(first + 20, stop - wait)
    }


def test_the_ridge_is_scikit_learns_with_a_penalty_for_each_feature():
    random, design = np.random.default_rng(0), Design(1, (10,), 0.1)
    features = random.normal(size=(5000, 4)) * [1, 3, 0.1, 1]
    miss = features @ [1, -2, 3, 0] + random.normal(size=5000)
    table = np.ones((5000, REGRESSORS.start + 4))
    table[:, RESIDUAL], table[:, REGRESSORS] = miss, features
    sums = (table.T @ table)[None]
    weights, left = Ridge().weights(design, sums)
    scale = Ridge().penalty(design, sums[:, REGRESSORS, REGRESSORS], sums[:, ONES, ONES])[0] ** 0.5
    expected = PeerRidge(1, fit_intercept=False).fit(features / scale, miss).coef_ / scale
    assert_allclose(weights[0, -4:], expected)
    assert left[0] == pytest.approx(((miss - features @ expected) ** 2).sum())


def probes(*places, tick=0, speed=10.0, track=0):
    made = Probe.zeros(len(places))
    made["y"], made["y_speed"], made["tick"], made["arrival"] = places, speed, tick, tick + 1
    made["weight"], made["direction"], made["north"], made["track"] = 1, 1, 1, track
    made["passed_m"] = made["y"] + waves.WAVE_M_S * (tick - 5) / 10
    return made


@pytest.mark.parametrize("medium", [waves.Waves, neighbours.Neighbours])
def test_a_jam_is_heard_from_ahead_and_comes_upstream(medium):
    def heard(at_m, tick):
        jam, listener = probes(at_m, speed=2.0, track=1), probes(100.0, tick=tick)
        return waves.Window.of(medium(0.1).listen(jam, listener, listener["tick"]))[0, 0]

    assert heard(130, 1)["speed"] == pytest.approx(2 * heard(130, 1)["share"])
    assert heard(130, 1)["share"] > 0.5
    assert heard(130, 0)["share"] == 0  # The report has not arrived.
    assert heard(80, 1)["share"] == 0
    # The first window ends 63 m ahead. In 3.5 s, the jam comes 17 m nearer.
    assert heard(170, 1)["share"] == 0 < heard(170, 35)["share"]


def test_a_probe_is_a_line_through_the_last_second_and_its_report_takes_the_delay():
    t = np.arange(31) / 10
    taken = take_probes(whole_tracks(np.array([0, 31])), 0 * t, 3 * t + t**2, Pace.at(0.1))
    assert (taken[-1]["y_speed"], taken[-1]["y_acceleration"]) == pytest.approx((8, 2))
    ages = np.array([0, 0, 0, 0, 0, 4, 9])
    assert reports_of(taken, ages, Timing(2, 5, 0.1))["arrival"].tolist() == [22, 29]
    assert reports_of(taken, 0, Timing(0, 0, 0.1))["arrival"].tolist() == [21, 26, 31]


def test_a_leader_is_forgotten_after_two_silent_seconds():
    after_step = contacts.after_step.py_func
    contact = after_step(contacts.Contact(0, 0.0, False, False), 30.0, 7, 0.5)
    assert contact.is_new
    assert not after_step(contact, 30.0, 7, 0.5).is_new
    assert after_step(contact, 30.0, 8, 0.5).is_new
    present = [(contact := after_step(contact, NAN, 0, 0.5)).is_present for _ in range(5)]
    assert present == [True] * 4 + [False]


def leader_features(gaps, senders):
    design, bounds = Design(3, (1,), 0.1, leaders=1), np.array([0, len(gaps)])
    own = np.outer(np.arange(len(gaps)), [0.0, 1.0])
    measured = Measured(bounds, own, own, (own[:, 1] + gaps)[:, None, None], senders[:, None])
    blocks = design.clock.blocks(np.arange(len(gaps)) / 10)
    rows = Rows(design, measured.delivered(design.timing), whole_tracks(bounds), blocks, None)
    drive(design.chain, rows, BatchPool(design, Knowledge.empty(design, 2), blocks.keys))
    names = design.names(along=True)
    return dict(zip(names, rows.features[1].T[-len(names) :], strict=True))


def test_the_leaders_features_are_the_gap_and_how_fast_it_opens():
    found = leader_features(40 - 0.2 * np.arange(100), np.ones(100, int))
    near = found["leader1_near"][-1] / 3
    assert found["leader1_near_opening_alert"][-1] / near == pytest.approx(-2, abs=0.01)
    assert 5 * found["leader1_near_gap"][-1] / near == pytest.approx(40 - 0.2 * 96, abs=0.01)
    assert near > found["leader1_near"][40] / 3 > 0


@pytest.mark.parametrize("is_named", [True, False])
def test_a_cut_in_is_no_sudden_closing(is_named):
    after = np.arange(100) >= 60
    found = leader_features(40.0 - 22 * after, 1 + after * is_named)
    assert np.abs(found["leader1_far_opening_nervous"][40:]).max() < 0.05


def test_the_order_of_updates_in_an_instant_changes_nothing(paths):
    random, cars = np.random.default_rng(0), [p[:150] for p in paths if len(p) >= 150][10:16]
    seen = np.array(cars) + random.normal(0, 0.3, (2, 6, 150, 2))

    def forecasts(order):
        live, made = FleetCoFilter(0, horizons_s=[3], traffic=True), np.empty((150, 6, 2, 2))
        for k in range(150):
            for car in order:
                live.update(*seen[:, car, k], vehicle=car, time_s=k / 10)
                made[k, car] = live.forecast(car).positions
        return made

    assert_allclose(forecasts([5, 2, 0, 4, 1, 3]), forecasts(range(6)), rtol=0, atol=1e-8)
