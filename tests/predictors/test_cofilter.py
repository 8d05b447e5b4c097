import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cofilter import CoFilter, EnsembleCoFilter
from cofilter.paper.algorithm1 import algorithm_1

K = np.arange(100)
LOCAL = np.c_[0.1 * K + np.sin(K), 1.5 * K + np.cos(2 * K)]
EXTERNAL = np.c_[0.1 * K + np.cos(3 * K), 1.5 * K + np.sin(5 * K)]


def regression(local, external, k, delay, beta=1.0, warmup=20):
    """The paper's rows for step k: past regressors, past targets, and the new regressor."""
    start = warmup + 1
    while 2 * start - 1 <= k:
        start = 2 * start - 1
    p, d = math.ceil(beta * math.log(start)), delay or 0

    def row(t):
        heard = [] if delay is None else external[t - d - p : t - d].ravel()
        return np.r_[local[t - d - p : t].ravel(), heard]

    return np.array([row(t) for t in range(p + d, k)]), local[p + d : k], row(k)


def ridge_forecast(rows, targets, newest, ridge):
    stacked = np.vstack([rows, np.sqrt(ridge) * np.eye(len(newest))])
    padded = np.vstack([targets, np.zeros((len(newest), targets.shape[1]))])
    return newest @ np.linalg.lstsq(stacked, padded)[0]


@pytest.mark.parametrize(
    ("delay", "known"),
    [
        (None, [[2.899573, 31.254192], [3.957102, 62.408363], [8.912394, 147.520040]]),
        (0, [[2.863110, 31.269271], [3.954830, 62.356106], [8.912291, 147.522808]]),
        (1, [[2.834977, 31.256339], [3.949305, 62.451211], [8.909629, 147.528065]]),
        (3, [[2.837446, 31.149217], [3.944451, 62.438214], [8.907107, 147.508253]]),
    ],
)
def test_known_values(delay, known):
    forecasts = CoFilter(delay).run(LOCAL, EXTERNAL)
    assert np.isnan(forecasts[:21]).all()
    assert_allclose(forecasts[[21, 41, 99]], known, atol=1e-6, rtol=0)


@given(
    st.integers(1, 3), st.integers(1, 3), st.sampled_from([None, 0, 1, 4]),
    st.floats(0.3, 2.5), st.floats(0.01, 10), st.integers(12, 25),
)  # fmt: skip
def test_every_step_is_the_ridge_regression(m, m_ext, delay, beta, ridge, warmup):
    walk = np.cumsum(np.random.default_rng(0).normal(size=(110, m + m_ext)), axis=0)
    local, external = walk[:, :m], walk[:, m:]
    expected = [
        ridge_forecast(*regression(local, external, k, delay, beta, warmup), ridge)
        for k in range(warmup + 1, len(walk))
    ]
    forecasts = CoFilter(delay, beta, ridge, warmup).run(local, external)
    assert_allclose(forecasts[warmup + 1 :], expected, atol=1e-6, rtol=0)


def test_map_coordinates_lose_nothing():
    local, external = LOCAL + 2e6, EXTERNAL + 2e6
    alone = CoFilter(1).run(local, external)
    side_by_side = CoFilter(1).run_many([local] * 5, [external] * 5)[3]
    with mpmath.workdps(50):
        for k in (21, 40, 41, 99):
            rows, targets, newest = (
                mpmath.matrix(a.tolist()) for a in regression(local, external, k, 1)
            )
            gain = mpmath.lu_solve(rows.T * rows + mpmath.eye(len(newest)), newest)
            exact = [float(value) for value in targets.T * (rows * gain)]
            assert_allclose([alone[k], side_by_side[k]], [exact, exact], atol=1e-6, rtol=0)


def test_tracks_side_by_side_do_not_disturb_each_other():
    random = np.random.default_rng(1)
    tracks = [np.cumsum(random.normal(size=(n, 4)), axis=0) for n in random.integers(5, 200, 40)]
    together = CoFilter(2).run_many([t[:, :2] for t in tracks], [t[:, 2:] for t in tracks])
    for track, forecasts in zip(tracks, together, strict=True):
        assert_allclose(forecasts, CoFilter(2).run(track[:, :2], track[:, 2:]), atol=1e-9)


@pytest.mark.parametrize("fill", ["auto", "hold"])
def test_a_lost_sample_is_filled_by_the_documented_rule(fill):
    lossy, filled = EXTERNAL.copy(), EXTERNAL.copy()
    lossy[50], filled[50] = np.nan, LOCAL[50] if fill == "auto" else EXTERNAL[49]
    assert_allclose(CoFilter(fill=fill).run(LOCAL, lossy), CoFilter().run(LOCAL, filled))


def test_a_capped_filter_stops_growing():
    def size_after(steps, **cap):
        predictor = CoFilter(0, **cap)
        for local, external in np.random.default_rng(0).normal(size=(steps, 2, 2)):
            predictor.update(local, external)
        return len(pickle.dumps(predictor))

    assert size_after(20_000, max_lags=5) < size_after(1000, max_lags=5) + 100
    assert size_after(20_000) > 10 * size_after(1000)


@pytest.mark.parametrize(
    "bad",
    [{"beta": 0}, {"ridge": -1}, {"warmup": 2.5}, {"delay": 1.5}, {"max_lags": 0}, {"fill": "x"}],
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        CoFilter(**bad)


def test_a_short_warmup_names_the_smallest_that_works():
    with pytest.raises(ValueError, match="smallest warmup that works is 24"):
        CoFilter(delay=20, warmup=23)
    assert CoFilter(delay=20, warmup=24).warmup == 24


def test_the_ensemble_follows_the_least_past_loss():
    betas = (0.5, 2.5, 1.5)
    members = np.array([CoFilter(1, beta).run(LOCAL, EXTERNAL) for beta in betas])
    best = [np.nansum((members - LOCAL)[:, :k] ** 2, axis=(1, 2)).argmin() for k in K]
    ensemble = EnsembleCoFilter(1, betas)
    assert best[21] == 0
    assert len(set(best)) > 1
    assert_allclose(ensemble.run(LOCAL, EXTERNAL), members[best, K])
    assert ensemble.chosen_betas(LOCAL, EXTERNAL).tolist() == [betas[i] for i in best]
    for k in range(99):
        ensemble.update(LOCAL[k], EXTERNAL[k - 1] if k else None)
    assert ensemble.chosen_beta == betas[best[99]]


@pytest.mark.parametrize(("d", "beta", "lam", "T_init"), [(0, 1, 1, 20), (3, 2.5, 0.1, 15)])
def test_the_fast_class_equals_the_plain_algorithm(d, beta, lam, T_init):
    random = np.random.default_rng(0)
    y, y_e = (np.cumsum(random.normal(size=(300, m)), axis=0) for m in (2, 3))
    plain = algorithm_1(y, y_e, d, beta, lam, T_init)
    assert np.isfinite(plain[T_init + 1 :]).all()
    np.testing.assert_allclose(CoFilter(d, beta, lam, T_init).run(y, y_e), plain, atol=1e-8)
