"""Online ridge regression by square-root-free Givens rotations.

The factor holds V = U' D U, with U unit upper triangular, and the right-hand sides beside it.
Its row i is D[i], then U[i, i+1:], then the m right-hand sides. Propagating the inverse of V
instead loses millimetres, or everything, at map coordinates of 2e6 m.

Samples are rows of [local, external]. Regressor j of step t is the number at flat index
``t * columns + offsets[j]``. The arrays' shapes are the same in every function:

    factor (entries, lanes)   samples (steps, columns, lanes)   offsets (regressors,)
    out (steps, m, lanes)     forecast (m,)
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cofilter.paper.lanes import load, ones, store
from cofilter.support.compiled import Floats, Ints, helper, kernel

LANES = 16
Vector = Any  # one number in each lane; its type exists only in compiled code
Rotation = tuple[Vector, Vector, Vector]


class Steps(NamedTuple):
    first_learned: int
    first_forecast: int
    stop: int


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line; a vector that straddles two costs double."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    start = (-raw.ctypes.data % 64) // 8
    return raw[start : start + size].reshape(shape)


def new_factor(regressors: int, outputs: int, ridge: float | Floats, lanes: int) -> np.ndarray:
    """The factor of ridge * I, followed by room for one working row."""
    factor = aligned_zeros(regressors * (regressors + 3) // 2 + outputs * (regressors + 1), lanes)
    factor[_diagonal(regressors, outputs)] = ridge
    return factor


@cache
def _diagonal(regressors: int, outputs: int) -> np.ndarray:
    lengths = regressors + outputs - np.arange(regressors)
    return np.cumsum(lengths) - lengths


@helper
def _rotation(
    factor: Floats, at: int, pivot: Vector, weight: Vector, one: Vector
) -> tuple[Rotation, Vector]:
    """Grow the diagonal entry at `at`. Returns the rotation, and the new row's remaining weight."""
    diagonal = load(factor, at, one)
    grown = diagonal + weight * pivot * pivot
    inverse = one / grown
    store(factor, at, grown)
    return (pivot, diagonal * inverse, weight * pivot * inverse), weight * (diagonal * inverse)


@helper
def _rotate(
    factor: Floats, at: int, rotation: Rotation, z: Vector, incoming: Vector, one: Vector
) -> Vector:
    """Fold `incoming` into the entry at `at`, and return what is left of z."""
    pivot, keep, take = rotation
    u = load(factor, at, one)
    store(factor, at, keep * u + take * incoming)
    return z - pivot * u


@helper
def _load_row(factor: Floats, samples: Floats, offsets: Ints, t: int, m: int, one: Vector) -> int:
    n = len(offsets)
    row = len(factor) - n - m
    for j in range(n):
        store(factor, row + j, load(samples, t * samples.shape[1] + offsets[j], one))
    for j in range(m):
        store(factor, row + n + j, one - one)
    return row


@helper
def _sweep(factor: Floats, samples: Floats, offsets: Ints, t: int, m: int, one: Vector) -> int:
    """Learn step t, and return where minus its forecast was left.

    The target enters the factor only, so the forecast cannot depend on it even by rounding.
    Stores limit the speed, so each pass over the new row serves two rows of the factor.
    """
    n, row = len(offsets), _load_row(factor, samples, offsets, t, m, one)
    target, weight, upper = t * samples.shape[1] - n, one, 0
    for i in range(0, n, 2):
        # Column j of factor rows i and i + 1 is at upper + j and lower + j.
        lower, paired = upper + n + m - i - 1, i + 1 < n
        first, weight = _rotation(factor, upper + i, load(factor, row + i, one), weight, one)
        second = first
        if paired:
            z = load(factor, row + i + 1, one)
            z = _rotate(factor, upper + i + 1, first, z, z, one)
            second, weight = _rotation(factor, lower + i + 1, z, weight, one)
        for j in range(i + 2, n):
            z = load(factor, row + j, one)
            z = _rotate(factor, upper + j, first, z, z, one)
            store(factor, row + j, _rotate(factor, lower + j, second, z, z, one))
        for j in range(n, n + m):
            z, y = load(factor, row + j, one), load(samples, target + j, one)
            z = _rotate(factor, upper + j, first, z, z + y, one)
            store(
                factor, row + j, _rotate(factor, lower + j, second, z, z + y, one) if paired else z
            )
        upper = lower + n + m - i - 2
    return row + n


@helper
def _learn(
    factor: Floats, samples: Floats, offsets: Ints, span: Steps, out: Floats, one: Vector
) -> None:
    first, first_forecast, stop = span
    m = out.shape[1]
    for t in range(first, stop):
        at = _sweep(factor, samples, offsets, t, m, one)
        if t >= first_forecast:
            for j in range(m):
                store(out, t * m + j, one - one - load(factor, at + j, one))


@kernel
def learn_side_by_side(
    factor: Floats, samples: Floats, offsets: Ints, span: Steps, out: Floats
) -> None:
    """Learn and forecast these steps of LANES tracks."""
    _learn(factor, samples, offsets, span, out, ones(LANES))


@kernel
def learn_alone(factor: Floats, samples: Floats, offsets: Ints, span: Steps, out: Floats) -> None:
    """`learn_side_by_side` for one track."""
    _learn(factor, samples, offsets, span, out, ones(1))


@kernel
def learn_and_forecast(
    factor: Floats, samples: Floats, offsets: Ints, first: int, stop: int, forecast: Floats
) -> None:
    """Learn steps first..stop-1 of one track, then forecast step `stop`."""
    n, m = len(offsets), len(forecast)
    for t in range(first, stop):
        _sweep(factor, samples, offsets, t, m, ones(1))
    row, at = _load_row(factor, samples, offsets, stop, m, ones(1)), 0
    for i in range(n):
        for j in range(i + 1, n + m):
            factor[row + j, 0] -= factor[row + i, 0] * factor[at + j - i, 0]
        at += n + m - i
    for j in range(m):
        forecast[j] = -factor[row + n + j, 0]
