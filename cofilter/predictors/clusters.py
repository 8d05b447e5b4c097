"""Weighted examples of the future become a few modes, by k-means on the longest horizon."""

import math
from typing import NamedTuple

import numpy as np

from cofilter.support.compiled import Floats, allocating_kernel, helper
from cofilter.support.geometry import onto_map

# A covariance is held as these three numbers.
XX, XY, YY = range(3)


class Modes(NamedTuple):
    """On the two axes of the vehicle's frame, and from its mean forecast. Any axes may lead."""

    weights: Floats  # (modes,)
    offsets: Floats  # (modes, horizons, 2)
    spreads: Floats  # (modes, horizons, 3)

    @classmethod
    def zeros(cls, count: int, modes: int, horizons: int) -> "Modes":
        return cls(
            np.zeros((count, modes)), *(np.zeros((count, modes, horizons, n)) for n in (2, 3))
        )


@helper
def cluster(futures: Floats, weights: Floats, rounds: int, into: Modes) -> Floats:
    """`futures` are (examples, horizons, 2). Returns each mode's effective number of examples."""
    (count, horizons, _), modes = futures.shape, len(into.weights)
    x, y = futures[:, -1, 0].copy(), futures[:, -1, 1].copy()
    centres, nearest = np.zeros((modes, 2)), np.zeros(count, np.int64)
    # Each start is the example that most needs a centre: a likely one, far from those so far.
    needs = 1 / (1 + x * x + y * y)
    for k in range(modes):
        at = np.argmax(weights * needs)
        centres[k, 0], centres[k, 1] = x[at], y[at]
        for i in range(count):
            apart = (x[i] - centres[k, 0]) ** 2 + (y[i] - centres[k, 1]) ** 2
            needs[i] = min(needs[i], apart) if k else apart
    for _ in range(rounds):
        sums = np.zeros((modes, 3))
        for i in range(count):
            least = math.inf
            for k in range(modes):
                apart = (x[i] - centres[k, 0]) ** 2 + (y[i] - centres[k, 1]) ** 2
                if apart < least:
                    least, nearest[i] = apart, k
            sums[nearest[i], 0] += weights[i] * x[i]
            sums[nearest[i], 1] += weights[i] * y[i]
            sums[nearest[i], 2] += weights[i]
        for k, axis in np.ndindex(modes, 2):
            centres[k, axis] = sums[k, axis] / sums[k, 2] if sums[k, 2] else centres[k, axis]

    into.weights[:], into.offsets[:], into.spreads[:] = 0.0, 0.0, 0.0
    squares = np.full(modes, 1e-300)
    for i in range(count):
        k, weight = nearest[i], weights[i]
        into.weights[k] += weight
        squares[k] += weight * weight
        for h in range(horizons):
            a, b = futures[i, h, 0], futures[i, h, 1]
            into.offsets[k, h, 0] += weight * a
            into.offsets[k, h, 1] += weight * b
            for place, product in enumerate((a * a, a * b, b * b)):
                into.spreads[k, h, place] += weight * product
    for k, h in np.ndindex(modes, horizons):
        share = 1 / into.weights[k] if into.weights[k] else 0.0
        a, b = share * into.offsets[k, h, 0], share * into.offsets[k, h, 1]
        into.offsets[k, h, 0], into.offsets[k, h, 1] = a, b
        for place, product in enumerate((a * a, a * b, b * b)):
            into.spreads[k, h, place] = share * into.spreads[k, h, place] - product
    effective = into.weights**2 / squares
    into.weights[:] /= into.weights.sum()
    return effective


@allocating_kernel
def clustered(futures: Floats, rounds: int, into: Modes) -> None:
    """Of examples that all count alike."""
    cluster(futures, np.ones(len(futures)), rounds, into)


def on_map(
    modes: Modes, which: np.ndarray, positions: Floats, headings: Floats
) -> dict[str, Floats]:
    """A forecast's arrays of modes. Its row i has the modes `which[i]`, and the likeliest is first.

    `positions` are (rows, horizons, 2), and `headings` (rows, 2) or empty.
    """
    order = np.argsort(-modes.weights, axis=1, kind="stable")
    means = np.empty((len(which), *modes.offsets.shape[1:]))
    covariances = np.empty((*means.shape, 2))
    _place(
        modes, which, order, *map(np.ascontiguousarray, (positions, headings)), means, covariances
    )
    weights = np.take_along_axis(modes.weights, order, axis=1)[which]
    return {"weights": weights, "means": means, "covariances": covariances}


@allocating_kernel
def _place(
    modes: Modes,
    which: np.ndarray,
    order: np.ndarray,
    positions: Floats,
    headings: Floats,
    means: Floats,
    covariances: Floats,
) -> None:
    for row, own in enumerate(which):
        east, north = (headings[row, 0], headings[row, 1]) if len(headings) else (0.0, 1.0)
        for k, h in np.ndindex(means.shape[1:3]):
            mode = order[own, k]
            x, y = onto_map(
                modes.offsets[own, mode, h, 0], modes.offsets[own, mode, h, 1], east, north
            )
            means[row, k, h, 0] = positions[row, h, 0] + x
            means[row, k, h, 1] = positions[row, h, 1] + y
            a, b = onto_map(
                modes.spreads[own, mode, h, XX], modes.spreads[own, mode, h, XY], east, north
            )
            c, d = onto_map(
                modes.spreads[own, mode, h, XY], modes.spreads[own, mode, h, YY], east, north
            )
            xx, xy = onto_map(a, c, east, north)
            covariances[row, k, h, 0, 0] = xx
            covariances[row, k, h, 1, 1] = onto_map(b, d, east, north)[1]
            covariances[row, k, h, 0, 1] = covariances[row, k, h, 1, 0] = xy
