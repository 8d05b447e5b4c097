"""Forecasts as collision warnings."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cofilter
from cofilter.evaluation.conflicts import pairing
from cofilter.evaluation.conflicts.collision import near_misses
from cofilter.evaluation.conflicts.episodes import are_false, episodes, leads, on_one_line
from cofilter.evaluation.conflicts.outlines import Outline
from cofilter.evaluation.conflicts.pairing import Flags
from cofilter.evaluation.conflicts.states import STATE
from cofilter.evaluation.engines.kalman import Kalman
from cofilter.pipeline.tracking.metrics import Metrics
from cofilter.reports import answer
from cofilter.reports.export import export
from cofilter.reports.sweep import sweep_study
from helpers import braking, evaluate

HOW = {"predictor": "kalman", "delay": 1, "horizon": 1, "conflicts": True}


def time_to_collision(*states, sizes=((4.5, 1.8), (4.5, 1.8))):
    outlines = Outline.of(np.c_[sizes, np.zeros((2, 2))])
    found = near_misses(np.zeros(2, int), np.array(list(states), STATE), outlines, 10.0)[0]
    return found[0, 2] if len(found) else np.inf


@pytest.mark.parametrize(
    ("other", "seconds"),
    [
        ((24.5j, 5j, 1j), 4),  # rear-end
        ((24.5j, 0, 1j), 2),  # standing
        ((44.5j, -10j, -1j), 2),  # oncoming
        ((3.5 + 44.5j, -10j, -1j), np.inf),  # oncoming in its own lane
        ((3.5 + 10j, 5j, 1j), np.inf),  # in the next lane
        ((-23.15 + 20j, 10, 1), 2),  # crossing
        ((-40 + 20j, 10, 1), np.inf),  # crossing behind
        ((5j, 9.5j, 1j), np.inf),  # hardly closing
    ],
)
def test_cases_worked_by_hand(other, seconds):
    assert time_to_collision((0, 10j, 1j), other) == pytest.approx(seconds)


@given(st.integers(0, 2**31))
def test_the_time_is_that_of_a_sweep_of_rectangles(seed):
    random, times = np.random.default_rng(seed), np.arange(0, 10, 0.004)
    sizes, headings = random.uniform([1, 0.5], [12, 2.5], (2, 2)), np.exp(7j * random.random(2))
    velocities = headings * random.uniform(3, 12, 2)
    places = -velocities * random.uniform(1.5, 2.4, 2) + random.normal(0, 1.5, 2)
    edge = np.linspace(-0.5, 0.5, 60)
    rim = np.concatenate([edge + 0.5j, edge - 0.5j, 0.5 + 1j * edge, -0.5 + 1j * edge])
    is_touching = np.zeros(len(times), bool)
    for a, b in ((0, 1), (1, 0)):
        points = (rim.real * sizes[a, 0] + 1j * rim.imag * sizes[a, 1]) * headings[a]
        apart = places[a] - places[b] + (velocities[a] - velocities[b]) * times
        inside = (apart[:, None] + points) / headings[b]
        is_touching |= (
            (abs(inside.real) <= sizes[b, 0] / 2) & (abs(inside.imag) <= sizes[b, 1] / 2)
        ).any(axis=1)
    is_judged = is_touching.any() and abs(velocities[0] - velocities[1]) >= 1
    found = time_to_collision(*zip(places, velocities, headings, strict=True), sizes=sizes)
    assert found == pytest.approx(times[is_touching.argmax()] if is_judged else np.inf, abs=0.005)


def test_episodes_warnings_and_false_alarms():
    def flags(*spells):
        rows = [(0, other, tick, ttc) for other, ticks, ttc in spells for tick in ticks]
        return Flags(*map(np.array, zip(*rows, strict=True)))

    recorded = flags(
        (1, [50, 51, 60], 1.0), (2, [50, 51], 1.0), (3, range(50, 55), 1.0), (4, [90], 3.5)
    )
    forecast = flags(
        (1, range(35, 41), 2.0),
        (3, range(51, 60), 2.0),
        (4, range(70, 81), 2.0),
        (5, range(3), 2.0),
    )
    unsafe, line = on_one_line(recorded, forecast, 10)
    alarms = episodes(line, 2.5, 10)
    np.testing.assert_array_equal(leads(episodes(unsafe, 2, 10), alarms, 10), [15, np.nan])
    assert are_false(alarms, unsafe, 10).tolist() == [False, False, False, True]


def test_the_recorded_future_warns_of_every_conflict_with_no_false_alarm(tmp_path, monkeypatch):
    def recorded(self, variant, fitted, scene):
        truth = self.plan.store.positions(scene.partition)[:, scene.rows]
        return np.stack([np.roll(truth, -steps, axis=1) for steps in self.plan.horizon_steps])

    monkeypatch.setattr(Kalman, "positions", recorded)
    monkeypatch.setattr(pairing, "STRETCH_ROWS", 333)
    run = evaluate(braking(25), tmp_path, partition_rows=1000, **HOW)
    assert run.about["data"]["partitions"] > 2
    found = run.conflicts[["conflicts", "warned", "false_alarms_per_hour"]]
    assert found.to_numpy().tolist() == [[25, 1, 0]] * 2
    events = run.conflict_events()
    assert (events.vehicle_b.astype(int) - events.vehicle_a.astype(int)).abs().eq(1000).all()
    assert events[["speed_a_m_s", "speed_b_m_s"]].max(axis=1).to_numpy() == pytest.approx(
        12, abs=0.3
    )


def test_neither_partitions_nor_stretches_change_a_result(traffic, tmp_path, monkeypatch):
    given = HOW | {"sensors": "gnss-roadside"}
    whole = evaluate(traffic, tmp_path / "a", **given).conflicts
    monkeypatch.setattr(pairing, "STRETCH_ROWS", 2500)
    pd.testing.assert_frame_equal(evaluate(traffic, tmp_path / "b", 7000, **given).conflicts, whole)
    own = whole.iloc[1]
    assert (
        own.false_alarms_per_hour_low < own.false_alarms_per_hour < own.false_alarms_per_hour_high
    )
    assert own.false_alarms_saved == pytest.approx(1 - own.false_alarms / whole.false_alarms[0])
    assert own.hours == pytest.approx(len(traffic) / 36_000)


def test_few_conflicts_get_counts_everywhere(tmp_path):
    runs = [evaluate(braking(4), tmp_path, message_rate=rate, **HOW) for rate in (2, 10)]
    page = answer.overview(runs[0])
    assert "4 conflicts, which is too few for a percentage" in " ".join(page.answer)
    assert page.tables[1].rows[0][3].endswith(" of 4")
    assert runs[0].conflicts.warned_low.isna().all()
    assert ("conflicts/conflicts", 4, 0) in Metrics(runs[0]).of_parent()
    export(runs[0].folder, tmp_path / "paper")
    assert len(pd.read_csv(tmp_path / "paper" / "conflict_events.csv")) == 4
    slow, quick = (run.externals.messages_per_s[0] for run in runs)
    assert (slow, quick) == pytest.approx((192 / 51, 960 / 51))
    study = sweep_study(runs)
    assert {row["message_rate"] for row in study.findings["conflicts"]} == {2, 10}
    loads = next(c for c in study.page.charts if c.name == "benefit_by_load").panels[0].series[0].x
    assert loads.tolist() == pytest.approx(
        [(121 * 2 + 35 * slow) / 125, (121 * 10 + 35 * quick) / 125]
    )


def test_each_road_user_has_its_own_size(tmp_path):
    rows, counts = braking(2), []
    rows = rows.assign(x_m=rows.x_m + 1.5 * (rows.id >= 1000))
    for more in (
        {},
        {"category": np.where(rows.id >= 1000, "pedestrian", "car")},
        {"length": 4, "width": 1.0},
    ):
        table = rows.assign(**more).rename(columns={"x_m": "x", "y_m": "y"})
        run = cofilter.evaluate(
            table, units="metres", keep_all=True, workspace=tmp_path, report=False, **HOW
        )
        counts.append(run.conflicts.conflicts[0])
    assert counts == [2, 0, 0]


def test_data_that_cannot_show_conflicts_say_so(tmp_path):
    lonely = braking(2).query("id < 1000").drop(columns="x_m")
    said = " ".join(evaluate(lonely, tmp_path, **HOW).about["warnings"])
    assert "no lateral position" in said
    assert "No two vehicles come within 60 m" in said
    with pytest.raises(cofilter.InputError, match="looks seconds ahead"):
        evaluate(lonely, tmp_path, **HOW | {"predictor": "cofilter-pooled"})


def test_a_second_unit_stands_where_the_first_does_not_see(platoon, tmp_path):
    given = {
        "predictor": "kalman",
        "delay": 1,
        "horizon": 1,
        "workspace": tmp_path,
        "report": False,
    }
    run = cofilter.evaluate(platoon, external=[{"range": 30}] * 2, **given)
    seen = run.streams().filter(regex="external_.*_x_m").notna()
    assert seen.all(axis=1).sum() < 0.2 * seen.sum().min()
    again = cofilter.evaluate(platoon[platoon.Local_Y > 900], like=run, **given)
    assert again.externals[["x", "y"]].equals(run.externals[["x", "y"]])


def conflicts_of(table, folder, units="metres"):
    table = table.rename(columns={"x_m": "x", "y_m": "y"})
    how = {"units": units, "keep_all": True, "workspace": folder, "report": False}
    return cofilter.evaluate(table, **how, **HOW).conflict_events()


def test_a_conflict_lies_on_the_files_own_axes_whichever_way_the_road_runs(tmp_path):
    rows = braking(2)
    turned = (rows.x_m + 1j * rows.y_m) * np.exp(1j)
    both = rows, rows.assign(x_m=np.real(turned), y_m=np.imag(turned))
    plain, other = (conflicts_of(table, tmp_path) for table in both)
    places = [(found.x_m + 1j * found.y_m).to_numpy() for found in (plain, other)]
    np.testing.assert_allclose(places[1], places[0] * np.exp(1j), atol=0.01)


def test_sizes_are_in_the_files_own_unit(tmp_path):
    rows = braking(2).assign(length=4.0, width=2.0)
    in_feet = rows.assign(**rows[["x_m", "y_m", "length", "width"]] / 0.3048)
    metres, feet = conflicts_of(rows, tmp_path), conflicts_of(in_feet, tmp_path, "feet")
    assert len(metres) == 2
    np.testing.assert_allclose(feet.ttc_s, metres.ttc_s, atol=1e-3)


def test_two_pedestrians_have_no_conflict(tmp_path):
    rows = braking(2, gap_m=-1.0)
    assert len(conflicts_of(rows.assign(category="cyclist"), tmp_path)) == 2
    assert len(conflicts_of(rows.assign(category="pedestrian"), tmp_path)) == 0


def test_ngsims_position_is_a_vehicles_front(tmp_path):
    rows = braking(2)
    centres = rows.assign(length=np.where(rows.id < 1000, 4.0, 6.0), width=2.0)
    fronts = centres.assign(y_m=centres.y_m + centres.length / 2, Location="us-101")
    found = [conflicts_of(table, tmp_path).ttc_s for table in (centres, fronts)]
    assert len(found[0]) == 2
    np.testing.assert_allclose(*found, atol=1e-3)


def test_a_lost_message_has_loaded_the_channel(tmp_path):
    whole, lossy = (evaluate(braking(8), tmp_path, loss=loss, **HOW) for loss in (0, 0.5))
    assert lossy.externals.messages_per_s[0] == pytest.approx(
        whole.externals.messages_per_s[0], rel=0.1
    )
