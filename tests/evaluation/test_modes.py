"""Several weighted futures, and the field's metrics."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import cofilter
from cofilter import FleetCoFilter, Forecast, PredictorError
from cofilter.evaluation.mode_metrics import MODE_METRICS, mode_sums
from cofilter.pipeline.tracking.model import saved_model
from helpers import evaluate, score

STEPS, FORK = 130, 100


def fork(count):
    """Vehicles drive north at 10 m/s, and after 10 s, 7 in 10 bear left. With both sensors."""
    random, k = np.random.default_rng(0), np.arange(STEPS)
    sides = np.where(np.arange(count) * 0.618 % 1 < 0.7, -1, 1)
    paths = [np.c_[side * 0.02 * np.maximum(k - FORK, 0) ** 2, k] for side in sides]
    return [[path + random.normal(0, 0.2, path.shape) for path in paths] for _ in range(2)]


@pytest.fixture(scope="module")
def fleet():
    return FleetCoFilter(1, horizons_s=[1, 3], road="any").fit(
        *fork(100), start_times_s=2 * np.arange(100)
    )


def test_before_a_fork_each_branch_has_its_probability(fleet):
    (made,) = fleet.forecast_many(*fork(1))
    weights, aside = made.weights[FORK - 5], made.means[FORK - 5, :, -1, 0]
    assert weights[aside < -8].sum() == pytest.approx(0.7, abs=0.07)
    assert weights[aside > 8].sum() == pytest.approx(0.3, abs=0.07)
    assert made.weights[FORK + 15] @ (made.means[FORK + 15, :, 1, 0] < -5) > 0.9
    assert_allclose(np.einsum("nk,nkha->nha", made.weights, made.means), made.positions, atol=1e-6)
    assert (np.linalg.eigvalsh(made.covariances[20:]) > 0).all()
    assert (np.diff(made.weights[20:]) <= 0).all()


def test_live_saved_and_served_fleets_give_the_modes_of_a_batch(fleet, tmp_path):
    (local,), (external,) = fork(1)
    (batch,) = fleet.forecast_many([local], [external])
    fleet.save(tmp_path / "fleet.npz")
    live = FleetCoFilter.load(tmp_path / "fleet.npz")
    for k in range(STEPS):
        live = pickle.loads(pickle.dumps(live)) if k == 52 else live
        live.update(local[k], external[k - 1] if k else None)
        for name in ("weights", "means", "covariances"):
            assert_allclose(getattr(live.forecast(), name), getattr(batch, name)[k], atol=1e-5)
    names = ["local_x_m", "local_y_m", "external_x_m", "external_y_m"]
    served = saved_model(tmp_path / "fleet.npz").predict(
        pd.DataFrame(np.c_[local, external], columns=names)
    )
    assert_allclose(served["mode2_x_m_3s"], batch.means[:, 1, -1, 0], atol=1e-5)
    assert_allclose(served["mode2_xy_m2_1s"], batch.covariances[:, 1, 1, 0, 1], atol=1e-5)


def test_the_examples_take_memory_by_the_road_and_not_by_the_traffic(fleet):
    before = len(fleet.knowledge.by_step["examples"]["cells"])
    more = pickle.loads(pickle.dumps(fleet)).fit(*fork(300), start_times_s=np.arange(300))
    assert len(more.knowledge.by_step["examples"]["cells"]) < 2 * before


def test_a_plain_forecast_is_one_mode():
    made = Forecast((1.0,), np.array([[3.0, 4.0]]), np.array([[1.0, 2.0]]), np.array([1.0, 0.0]))
    assert (made.weights.tolist(), made.means.tolist()) == ([1], [[[3, 4]]])
    assert_allclose(made.covariances, [[np.diag([4, 1]) / 4.60517]], atol=1e-6)
    assert Forecast((1.0,), made.positions).covariances is None


def test_the_metrics_by_hand():
    """The vehicle drives along y. One mode is nearer on the way, and the other at the end."""
    truth, steps = np.c_[np.zeros(4), np.arange(4.0)], np.array([1, 3])
    means = np.array([[[[0, 1], [4, 3]], [[5, 1], [3, 3]]]], float)
    covariance = np.array([[2.0, 0.5], [0.5, 1.0]])
    made = Forecast(
        (),
        means[:, 0],
        weights=np.array([[0.75, 0.25]]),
        means=means,
        covariances=np.tile(covariance, (1, 2, 2, 1, 1)),
    )
    summed = mode_sums(made, truth, np.zeros(1, int), steps, steps[1:], np.ones(1, bool))
    found = dict(zip(MODE_METRICS, summed.sums[1], strict=True))
    density = sum(
        w * multivariate_normal(m, covariance).pdf([0, 3])
        for w, m in zip(made.weights[0], means[0, :, 1], strict=True)
    )
    expected = {"min_fde_m": 3, "min_ade_m": (5 + 4 + 3) / 3, "min_miss_rate_2m": 1}
    expected |= {"brier_min_fde_m": 3 + 0.75**2, "nll": -np.log(density), "mixture_coverage_90": 0}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert (summed.nearest[2], summed.nearest[7]) == (1, 0)


def test_the_region_of_two_distant_gaussians_is_two_ellipses():
    means = np.array([[[[0, 0]], [[100, 0]]]], float)
    made = Forecast(
        (),
        means[:, 0],
        weights=np.full((1, 2), 0.5),
        means=means,
        covariances=np.tile(np.diag([4.0, 1.0]), (1, 2, 1, 1, 1)),
    )
    for aside, is_inside in ((2.0, 1), (2.4, 0)):
        truth = np.array([[0, 0], [100, aside]], float)
        sums = mode_sums(made, truth, *np.array([[0], [1], [1]]), np.ones(1, bool))[0]
        assert sums[0, -2:].tolist() == [
            is_inside,
            pytest.approx(2 * np.pi * 2 * 4.605, rel=0.03),
        ]


class Either:
    """The vehicle stands, or it moves on by 1 m a step."""

    weights = (0.4, 0.6)

    def __init__(self, delay, horizons_s, step_s):
        self.horizons_s, self.steps = horizons_s, np.array(horizons_s) / step_s

    def update(self, local, external):
        self.means = local + np.array([0 * self.steps, self.steps])[..., None] * [0, 1]

    def forecast(self):
        mean = np.tensordot(self.weights, self.means, 1)
        return Forecast(self.horizons_s, mean, weights=np.array(self.weights), means=self.means)


class Aside:
    def predict(self, windows):
        means = np.zeros((len(windows), 2, 2, 2))
        means[:, 1, :, 0] = 9
        spreads = np.tile(np.eye(2), (*means.shape[:3], 1, 1))
        return Forecast(
            (),
            means.mean(axis=1),
            weights=np.full((len(windows), 2), 0.5),
            means=means,
            covariances=spreads,
        )


def test_a_users_modes_are_scored_and_never_set_beside_another_number(tmp_path):
    rows = pd.concat(
        pd.DataFrame({"id": n, "time": np.arange(80) / 10, "x_m": 4.0 * n, "y_m": np.arange(80.0)})
        for n in range(3)
    )
    how = {"noise_var": 0.0, "delay": 1, "horizon": 1, "modes": 3, "workspace": tmp_path}
    run = cofilter.evaluate(rows, predictor=[Either, Aside, "kalman"], **how)
    own, aside = (score(run, name, 1, 1) for name in ("Either", "Aside"))
    assert own[["modes", "fde_m", "min_fde_m", "brier_min_fde_m"]].tolist() == pytest.approx(
        [2, 4, 0, 0.16], abs=1e-6
    )
    assert aside.nll == pytest.approx(np.log(4 * np.pi))
    assert all(f"The best of {count} futures" in run.report.read_text() for count in (2, 3))
    with pytest.raises(PredictorError, match="sum to 1"):
        cofilter.evaluate(rows, predictor=type("Odd", (Either,), {"weights": (1, 1)}), **how)


def test_one_modes_metrics_follow_from_the_saved_predictions(platoon, tmp_path):
    run = evaluate(platoon, tmp_path, predictor="fleet", delay=1, horizon=1, save_predictions=True)
    rows = pd.read_parquet(run.folder / "predictions").query(
        "predictor == 'fleet' and horizon_s == 1"
    )
    across = (rows.x_m - rows.recorded_x_m) / rows.region_across_m
    squares = across**2 + ((rows.y_m - rows.recorded_y_m) / rows.region_along_m) ** 2
    nll = (
        np.log(2 * np.pi * rows.region_across_m * rows.region_along_m / 4.60517)
        + 4.60517 * squares / 2
    )
    found = score(run, "fleet", 1, 1)
    assert [found.nll, found.coverage_90] == pytest.approx(
        [nll.mean(), (squares < 1).mean()], abs=1e-3
    )
    assert (found.modes, found.min_fde_m, found.min_ade_m) == (1, found.fde_m, found.ade_m)


@pytest.mark.slow
def test_at_a_real_junction_the_fleets_modes_beat_the_kalman_filters(tmp_path):
    pytest.importorskip("tasi")
    how = {"delay": 1, "horizon": 5, "report": False, "workspace": tmp_path}
    run = cofilter.evaluate("dlr:junction", predictor=["fleet", "kalman"], **how)
    own, other = (score(run, name, 1, 5) for name in ("fleet", "kalman"))
    assert own.min_fde_m < min(0.56 * own.fde_m, other.min_fde_m)
    assert other.min_fde_m < 0.6 * other.fde_m
    assert 0.86 < own.mixture_coverage_90 < 0.94
    assert own.mixture_area_m2 < 0.7 * own.region_area_m2
    bins = pd.DataFrame(run.about["calibration"]).query("predictor == 'fleet' and count > 3000")
    assert (bins.probability - bins.nearest).abs().max() < 0.1
