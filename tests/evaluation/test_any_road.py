"""SecondDifferences and junctions, with no map."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cofilter
from cofilter import FleetCoFilter
from cofilter.ingest.datasets.junction import simulated_junction
from cofilter.pipeline.tracking.model import saved_model
from helpers import evaluate, score

GIVEN = {"delay": 1, "horizon": 5, "predictor": ["kalman", "kalman-turn", "fleet", "fleet-traffic"]}


@pytest.fixture(scope="module")
def junction():
    return simulated_junction(seconds=200).to_pandas()


@pytest.fixture(scope="module")
def run(junction, tmp_path_factory):
    return cofilter.evaluate(junction, workspace=tmp_path_factory.mktemp("junction"), **GIVEN)


def far(run, predictor):
    return score(run, predictor, 1, 5).rmse_m


def test_the_fleet_learns_a_junction(run):
    assert "--road auto chose any" in " ".join(run.about["notes"])
    assert far(run, "fleet-traffic") < far(run, "fleet") < 0.8 * far(run, "kalman-turn")
    assert far(run, "kalman-turn") < far(run, "kalman")
    assert run.summary.query("predictor == 'fleet'").coverage_90.between(0.85, 0.95).all()
    assert "turning" in set(run.situations.situation)
    assert (run.folder / "figures" / "paths.png").exists()


def test_partitions_change_nothing(run, junction, tmp_path):
    parted = evaluate(junction, tmp_path, 6000, **GIVEN)
    pd.testing.assert_frame_equal(parted.summary, run.summary, rtol=1e-6)


def test_paths_carry_over_only_to_their_own_site(run, tmp_path):
    later, given = simulated_junction(60, seed=1).to_pandas(), GIVEN | {"predictor": "fleet"}
    same, moved = (
        evaluate(rows, tmp_path / name, warm_start=run.folder, **given)
        for name, rows in (("same", later), ("moved", later.eval("x_m = x_m + 9")))
    )
    assert "paths fit these tracks" in " ".join(same.about["notes"])
    assert "are left out" in " ".join(moved.about["notes"])
    assert far(same, "fleet") < 0.9 * far(moved, "fleet")


def test_a_logged_model_gives_the_librarys_forecasts(run):
    file, streams = run.folder / "models" / "fleet-traffic-d1.npz", run.streams()
    rows = streams[streams.track_id == streams.dropna().track_id.mode()[0]]
    made = saved_model(file).predict(rows)
    columns = (
        [rows.filter(regex=f"^{n}").to_numpy()]
        for n in ("local", "ext", "leader1_._m", "leader1_s")
    )
    *sensors, leaders, senders = columns
    (expected,) = FleetCoFilter.load(file).forecast_many(*sensors, leaders=leaders, senders=senders)
    assert_allclose(made[["x_m_5s", "y_m_5s"]], expected.positions[:, -1], atol=1e-6)
    assert_allclose(made[["heading_x", "heading_y"]], expected.headings, atol=1e-9)


@pytest.fixture(scope="module")
def tracks(junction):
    groups = [track for _, track in junction.groupby("vehicle_id")]
    truths = [(t.x_m + 1j * t.y_m).to_numpy() for t in groups]
    random = np.random.default_rng(0)
    noisy = [[t + random.normal(0, 0.3, (len(t), 2)) @ [1, 1j] for t in truths] for _ in range(2)]
    return truths, noisy, [t.time_s.iloc[0] for t in groups]


def on_axes(tracks, turn=1, shift=0):
    return [np.c_[(p := t * turn + shift).real, p.imag] for t in tracks]


def fleet():
    return FleetCoFilter(1, horizons_s=[3], road="any", traffic=True)


def test_turning_and_moving_the_map_changes_no_score(tracks):
    truths, noisy, starts = tracks

    def rmse(*how):
        made = fleet().forecast_many(*(on_axes(s, *how) for s in noisy), start_times_s=starts)
        pairs = zip(made, on_axes(truths, *how), strict=True)
        return np.nanmean(np.vstack([m.positions[:-30, 1] - t[30:] for m, t in pairs]) ** 2) ** 0.5

    assert rmse(np.exp(0.9j), 431_007 - 77j) == pytest.approx(rmse(), rel=0.01)


@pytest.mark.parametrize("order", [1, -1])
def test_live_ticks_give_the_batch_forecasts_in_any_order(order, tracks):
    early = np.flatnonzero(np.less(tracks[2], 30))
    local, external = (on_axes([sensor[i] for i in early]) for sensor in tracks[1])
    first = np.rint(np.take(tracks[2], early) * 10).astype(int)
    expected, live = fleet().forecast_many(local, external, start_times_s=first / 10), fleet()
    for tick in range(first.min(), 450):
        steps = {i: tick - f for i, f in enumerate(first) if 0 <= tick - f < len(local[i])}
        now = list(steps.items())[::order]
        late = [external[i][k - 1] if k else [np.nan] * 2 for i, k in now]
        made = live.tick([i for i, _ in now], [local[i][k] for i, k in now], late, time_s=tick / 10)
        assert_allclose(made.positions, [expected[i].positions[k] for i, k in now], atol=1e-6)


def test_leaders_are_found_in_the_lane_and_not_across_it(tmp_path):
    """Cars 1 and 2 follow each other round a ring. Car 3 comes the other way, just outside."""
    t, cars = np.arange(300) / 10, {1: (60, 0, 1), 2: (60, 0.4, 1), 3: (61.5, 2, -1)}
    places = {car: r * np.exp(1j * (start + way * t / 6)) for car, (r, start, way) in cars.items()}
    rows = pd.concat(
        pd.DataFrame({"vehicle_id": car, "time_s": t, "x_m": p.real, "y_m": p.imag})
        for car, p in places.items()
    )
    run = evaluate(rows, tmp_path, predictor="fleet-leader", delay=1, external_noise_var=0.0)
    first, second, third = (track[20:] for _, track in run.streams().groupby("track_id"))
    assert_allclose(first.leader1_x_m + 1j * first.leader1_y_m, places[2][20:], atol=1e-3)
    assert second.leader1_y_m.isna().all()
    assert third.leader1_y_m.isna().all()


@pytest.mark.parametrize(
    ("source", "predictor", "most"),
    [
        ("zalazone_course.parquet", "fleet", 0.45),
        ("tgsim_i294.parquet", "fleet-traffic", 0.83),
        ("dlr:junction", "fleet", 0.67),
    ],
)
def test_real_roads(source, predictor, most, real, tmp_path):
    given = GIVEN | {"predictor": ["kalman", predictor], "report": False, "workspace": tmp_path}
    run = cofilter.evaluate(source if ":" in source else real / source, **given)
    assert far(run, predictor) <= most * far(run, "kalman")
    # Of Gaussian errors, a region with a times the right area holds 1 - 0.1^a. One that is too
    # small misleads, so it may be off by less than one that is too large.
    areas = -np.log10(1 - run.summary.query("predictor == @predictor").coverage_90)
    assert areas.between(0.8, 1.3).all()


@pytest.mark.parametrize("step_s", [1, 3])
@pytest.mark.slow
def test_real_slow_data(step_s, real, tmp_path):
    given = {"predictor": ["kalman", "fleet"], "delay": 1, "report": False, "workspace": tmp_path}
    run = cofilter.evaluate(real / "tgsim_i294.parquet", step=step_s, **given)
    assert score(run, "fleet", 1, step_s).rmse_m <= 1.03 * score(run, "kalman", 1, step_s).rmse_m


def test_a_run_simulates_a_lag_and_a_lever_arm(platoon, tmp_path):
    given = {"predictor": "local", "external_noise_var": 0.0, "lag": 0.3, "lever_arm": (2, 0)}
    streams = evaluate(platoon, tmp_path, **given).streams()
    ahead = streams.external_y_m - streams.groupby("track_id").y_m.shift(3)
    assert ahead.median() == pytest.approx(2, abs=0.02)


def ring(cars=3, seconds=40):
    """Clockwise round a circle of 100 m, at about 10 m/s. The centre is on their right."""
    t = np.arange(10 * seconds) / 10
    angles = ((t + np.sin(t / 3) + 5 * car) / 10 for car in range(cars))
    return pd.concat(
        pd.DataFrame(
            {"vehicle_id": car, "time_s": t, "x_m": 100 * np.sin(a), "y_m": 100 * np.cos(a)}
        )
        for car, a in enumerate(angles)
    )


def test_a_lever_arm_to_the_right_is_simulated_found_and_undone_there(tmp_path):
    given = {"predictor": ["kalman", "fleet"], "delay": 1, "horizon": 0.1}
    run, plain = (evaluate(ring(), tmp_path, lever_arm=arm, **given) for arm in ((0, 2), (0, 0)))
    streams = run.streams()
    assert np.hypot(streams.external_x_m, streams.external_y_m).median() == pytest.approx(
        98, abs=0.1
    )
    assert run.about["fitted"]["fleet-d1"]["right_m"] == pytest.approx(2, abs=0.2)
    # Undone to the wrong side, the arm would be 4 m long.
    assert score(run, "kalman", 1).rmse_m < 1.2 * score(plain, "kalman", 1).rmse_m


class Stays:
    def __init__(self, delay, horizons_s, step_s):
        self.horizons = len(horizons_s)

    def update(self, local, external):
        self.place = local

    def forecast(self):
        return np.tile(self.place, (self.horizons, 1))


def test_an_error_along_a_curve_is_longitudinal_whichever_way_the_road_points(tmp_path):
    run = evaluate(ring(), tmp_path, predictor=Stays, delay=1, horizon=0.1, noise_var=0.0)
    errors = score(run, "Stays", 1)
    assert errors.rmse_longitudinal_m == pytest.approx(1, abs=0.05)
    assert errors.rmse_lateral_m < 0.03


@pytest.mark.slow
def test_what_was_learned_from_a_stretched_unit_is_void_though_it_is_found_late(tmp_path):
    """At this junction the vehicles contradict the survey before it has found the fault."""
    pytest.importorskip("tasi")
    how = {"predictor": "fleet", "delay": 1, "horizon": 1, "modes": 1, "report": False}
    sound = cofilter.evaluate("dlr:junction", sensors="gnss-roadside", workspace=tmp_path, **how)
    rows = sound.streams()
    sent = rows[["external_x_m", "external_y_m"]]
    rows[sent.columns] += 0.03 * (sent - sent.mean())
    run = cofilter.evaluate(rows, workspace=tmp_path, **how)
    assert score(run, "fleet", 1).rmse_m < 1.3 * score(sound, "fleet", 1).rmse_m
    assert run.externals.registration[0]["scale"] == pytest.approx(1.03, abs=0.005)
