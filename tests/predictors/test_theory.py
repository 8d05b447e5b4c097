"""The paper's theorems, on simulated systems."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_ljungbox

from cofilter import CoFilter, DelayedKalman
from cofilter.paper.examples import EXAMPLE_1, EXAMPLE_2, consensus_system

SYSTEMS = [EXAMPLE_1, consensus_system(0), consensus_system(1, neighbours=1)]


def losses(predictor, data):
    return ((predictor.run(data.local, data.external) - data.local) ** 2).sum(axis=1)[51:]


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.slow
def test_innovations_are_white_with_the_stated_covariance(delay):
    data = EXAMPLE_1.simulate(40_000, seed=4)
    miss = (data.local - DelayedKalman(EXAMPLE_1, delay).run(data.local, data.external))[50:, 0]
    assert miss.var() == pytest.approx(EXAMPLE_1.innovation_covariance(delay)[0, 0], rel=0.02)
    assert acorr_ljungbox(miss, [10]).lb_pvalue.item() > 0.01


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_covariance_rises_to_the_local_one(system):
    covariances = [system.covariance(delay) for delay in range(30)]
    assert all(np.linalg.eigvalsh(b - a)[0] > -1e-10 for a, b in pairwise(covariances))
    assert_allclose(system.covariance(400), system.covariance(None), atol=1e-7)


@pytest.mark.parametrize("system", SYSTEMS)
def test_phi_is_within_its_bound(system):
    for delay in range(1, 25):
        largest = np.linalg.eigvalsh(system.covariance(delay))[-1]
        tau = largest / np.linalg.eigvalsh(system.covariance(0))[0]
        rho = 1 - np.linalg.eigvalsh(system.Q)[0] / largest
        assert np.linalg.norm(system.transition(delay), 2) ** 2 <= tau * rho**delay


def test_learned_weights_approach_the_exact_ones():
    data, learner, distances = EXAMPLE_1.simulate(40_000, seed=0), CoFilter(1, warmup=50), []
    for k in range(len(data.local)):
        learner.update(data.local[k], data.external[k - 1] if k else None)
        if k + 1 in (400, 4000, 40_000):
            lags = (learner.weights.shape[1] - 1) // 2
            distances.append(
                np.linalg.norm(learner.weights - EXAMPLE_1.autoregressive_weights(1, lags))
            )
    assert distances == sorted(distances, reverse=True)
    assert distances[-1] < 0.04


def test_regret_per_step_falls_to_zero_on_a_marginally_stable_system():
    assert max(abs(np.linalg.eigvals(EXAMPLE_1.A))) == pytest.approx(1)
    data = EXAMPLE_1.simulate(50_000, seed=1)
    regret = np.cumsum(
        losses(CoFilter(1, warmup=50), data) - losses(DelayedKalman(EXAMPLE_1, 1), data)
    )
    per_step = [regret[n] / n for n in (500, 5000, 49_000)]
    assert per_step == sorted(per_step, reverse=True)
    assert 0 < per_step[-1] < 0.01


@pytest.mark.parametrize(("system", "helps"), [(EXAMPLE_1, True), (EXAMPLE_2, False)])
def test_regret_against_the_local_filter_is_negative_only_where_the_sensor_helps(system, helps):
    data = system.simulate(50_000, seed=2)
    regret = losses(CoFilter(1, warmup=50), data) - losses(DelayedKalman(system, None), data)
    assert (regret.sum() < 0) == helps
    assert regret.mean() == pytest.approx(
        system.error_variance(1) - system.error_variance(), abs=0.03
    )
