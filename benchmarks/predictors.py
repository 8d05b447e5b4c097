"""The predictors against other libraries, on one core."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import padasip
import psutil
import simdkalman
from filterpy.kalman import KalmanFilter
from statsmodels.regression.recursive_ls import RecursiveLS
from threadpoolctl import threadpool_limits

from cofilter import CoFilter, ConstantVelocityKalman

_TRACKS, _STEPS, _DELAY, _STEP_S = 640, 600, 1, 0.1
_LONG_STREAM = 10_000_000


def measure(quick: bool) -> Iterator[str]:
    random = np.random.default_rng(0)
    speeds = np.array([0.0, 1.0]) + np.cumsum(random.normal(0, 0.02, (_TRACKS, _STEPS, 2)), axis=1)
    local, external = np.cumsum(speeds, axis=1) + random.normal(0, 0.3, (2, *speeds.shape))
    with threadpool_limits(1):
        yield from _least_squares(local, external)
        yield from _kalman(local)
    yield _long_stream(_LONG_STREAM // (20 if quick else 1))


def _microseconds(work: Callable[[], object], updates: int) -> float:
    """The best of five, after a first call that may compile."""
    times = []
    for _ in range(6):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return 1e6 * min(times[1:]) / updates


def _least_squares(local: np.ndarray, external: np.ndarray) -> Iterator[str]:
    """The peers get the last epoch's regression, ready made, and refit nothing."""
    y, e, lags = local[0], external[0], 6
    rows = np.array(
        [
            np.r_[y[t - _DELAY - lags : t].ravel(), e[t - _DELAY - lags : t - _DELAY].ravel()]
            for t in range(lags + _DELAY, _STEPS)
        ]
    )
    targets, width = y[lags + _DELAY :], rows.shape[1]

    def with_padasip() -> None:
        for target in targets.T:
            rls = padasip.filters.FilterRLS(width, mu=1.0, eps=1.0, w="zeros")
            for row, value in zip(rows, target, strict=True):
                rls.adapt(value, row)

    def with_numpy() -> None:
        inverse, weights = np.eye(width), np.zeros((width, 2))
        for row, target in zip(rows, targets, strict=True):
            spread = inverse @ row
            gain = spread / (1 + row @ spread)
            weights += np.outer(gain, target - row @ weights)
            inverse -= np.outer(gain, spread)

    def live() -> None:
        predictor = CoFilter(_DELAY)
        for k in range(_STEPS):
            predictor.predict()
            predictor.update(y[k], e[k - _DELAY] if k >= _DELAY else None)

    peer = _microseconds(with_padasip, len(rows))
    yield f"padasip RLS, {width} weights and 2 outputs: {peer:.1f} us per update"
    for name, work, updates in (
        (
            "statsmodels RecursiveLS",
            lambda: [RecursiveLS(t, rows).fit() for t in targets.T],
            len(rows),
        ),
        ("NumPy loop", with_numpy, len(rows)),
        ("CoFilter.predict and update", live, _STEPS),
        (
            "CoFilter.run_many",
            lambda: CoFilter(_DELAY).run_many(local, external),
            _TRACKS * (_STEPS - lags - _DELAY),
        ),
    ):
        own = _microseconds(work, updates)
        yield f"  {name}: {own:.3g} us; {peer / own:.3g} times padasip's speed"


def _kalman(local: np.ndarray) -> Iterator[str]:
    """The local filter, which the peers can express, on both axes."""
    A, C = np.array([[1, _STEP_S], [0, 1]]), np.array([[1.0, 0.0]])
    Q = np.array([[_STEP_S**3 / 3, _STEP_S**2 / 2], [_STEP_S**2 / 2, _STEP_S]])

    def with_filterpy() -> None:
        peer = KalmanFilter(dim_x=4, dim_z=2)
        peer.F, peer.H, peer.Q = (np.kron(np.eye(2), matrix) for matrix in (A, C, Q))
        peer.R = 0.1 * np.eye(2)
        for sample in local[0]:
            peer.update(sample)
            peer.predict()

    def with_simdkalman() -> None:
        series = local.transpose(0, 2, 1).reshape(-1, _STEPS)
        peer = simdkalman.KalmanFilter(A, Q, C, 0.1)
        peer.compute(
            series, 0, filtered=True, smoothed=False, covariances=False, observations=False
        )

    ours = ConstantVelocityKalman(None, process_noise=(1, 1))
    own = _microseconds(lambda: ours.run_many(local), _TRACKS * _STEPS)
    yield f"ConstantVelocityKalman.run_many: {own:.3g} us per step"
    for name, work, steps in (
        ("filterpy", with_filterpy, _STEPS),
        ("simdkalman", with_simdkalman, _TRACKS * _STEPS),
    ):
        peer = _microseconds(work, steps)
        yield f"  {name}: {peer:.3g} us; ours is {peer / own:.3g} times as fast"


def _long_stream(steps: int) -> str:
    predictor, random, megabytes = CoFilter(0, max_lags=8), np.random.default_rng(0), []
    for _ in range(10):
        for _ in range(steps // 10_000):
            for local, external in random.standard_normal((1000, 2, 2)):
                predictor.update(local, external)
        megabytes.append(psutil.Process().memory_info().rss / 1e6)
    return (
        f"CoFilter(max_lags=8): the process holds {megabytes[0]:.1f} MB after {steps // 10:,} "
        f"steps, and {megabytes[-1]:.1f} MB after {steps:,}"
    )
