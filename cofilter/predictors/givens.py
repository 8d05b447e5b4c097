"""Online ridge regression by square-root-free Givens rotations.

The factor holds V = U' D U, with U unit upper triangular, and the right-hand sides beside it.
Its row i is D[i], then U[i, i+1:], then the m right-hand sides. Propagating the inverse of V
instead loses millimetres, or everything, at map coordinates of 2e6 m.

Samples are rows of [local, external]. Regressor j of step t is the number at flat index
``t * columns + offsets[j]``.
"""

from typing import Any

import numpy as np

from cofilter.compiled import helper, kernel
from cofilter.predictors.lanes import load, ones, store

LANES = 16


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line; a vector that straddles two costs double."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    start = (-raw.ctypes.data % 64) // 8
    return raw[start : start + size].reshape(shape)


def new_factor(regressors: int, outputs: int, ridge: float, lanes: int) -> np.ndarray:
    """The factor of ridge * I, followed by room for one working row."""
    lengths = regressors + outputs - np.arange(regressors)
    factor = aligned_zeros(lengths.sum() + regressors + outputs, lanes)
    factor[np.cumsum(lengths) - lengths] = ridge
    return factor


@helper
def _sweep(factor: Any, samples: Any, offsets: Any, t: int, m: int, learn: bool, one: Any) -> int:
    """Eliminate the regressor of step t, and return where minus its forecast was left.

    The target enters the factor only, so the forecast cannot depend on it even by rounding.
    """
    n = len(offsets)
    row = len(factor) - n - m
    now = t * samples.shape[1]
    for j in range(n):
        store(factor, row + j, load(samples, now + offsets[j], one))
    for j in range(m):
        store(factor, row + n + j, one - one)
    weight = one
    at = 0
    for i in range(n):
        pivot = load(factor, row + i, one)
        if learn:
            diagonal = load(factor, at, one)
            grown = diagonal + weight * pivot * pivot
            inverse = one / grown
            keep, take = diagonal * inverse, weight * pivot * inverse
            weight = weight * keep
            store(factor, at, grown)
            for j in range(i + 1, n):
                u, z = load(factor, at + j - i, one), load(factor, row + j, one)
                store(factor, row + j, z - pivot * u)
                store(factor, at + j - i, keep * u + take * z)
            for j in range(n, n + m):
                u, z = load(factor, at + j - i, one), load(factor, row + j, one)
                store(factor, row + j, z - pivot * u)
                store(factor, at + j - i, keep * u + take * (z + load(samples, now + j - n, one)))
        else:
            for j in range(i + 1, n + m):
                z = load(factor, row + j, one)
                store(factor, row + j, z - pivot * load(factor, at + j - i, one))
        at += n + m - i
    return row + n


@helper
def _learn(factor: Any, samples: Any, offsets: Any, span: Any, out: Any, one: Any) -> None:
    first, first_forecast, stop = span
    m = out.shape[1]
    for t in range(first, stop):
        at = _sweep(factor, samples, offsets, t, m, True, one)
        if t >= first_forecast:
            for j in range(m):
                store(out, t * m + j, one - one - load(factor, at + j, one))


@kernel
def learn_side_by_side(factor: Any, samples: Any, offsets: Any, span: Any, out: Any) -> None:
    """Learn steps span[0]..span[2]-1 of LANES tracks; keep the forecasts from span[1] on."""
    _learn(factor, samples, offsets, span, out, ones(LANES))


@kernel
def learn_alone(factor: Any, samples: Any, offsets: Any, span: Any, out: Any) -> None:
    """`learn_side_by_side` for one track."""
    _learn(factor, samples, offsets, span, out, ones(1))


@kernel
def learn_and_forecast(
    factor: Any, samples: Any, offsets: Any, first: int, stop: int, forecast: Any
) -> None:
    """Learn steps first..stop-1 of one track, then forecast step `stop`."""
    m = len(forecast)
    at = 0
    for t in range(first, stop + 1):
        at = _sweep(factor, samples, offsets, t, m, t < stop, ones(1))
    for j in range(m):
        forecast[j] = -factor[at + j, 0]
