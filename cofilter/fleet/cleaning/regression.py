"""The one regression of the two sensors' disagreement on what the vehicle does, and where it is.

Time is cut into windows. In each, a line through the local samples gives the position and velocity,
and the external samples' mean distance from that line gives the disagreement. With u the heading,
r the direction to the right of it and M a matrix, the model is

    external - local = offset - lag * velocity + forward * u + right * r + M position

A fleet's registration and alignment fit the terms that they can undo, and a log's diagnosis all.
 Drift makes neighbouring
windows alike, so the residual is taken to be autoregressive, and the sums hold each window beside
the one before it.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.predictors.filtering.alignment import MOVING_M_S
from cofilter.support.compiled import Floats, Ints, Records, inlined, kernel
from cofilter.support.geometry import fit_line, onto_map, value_at

# A window is long enough for a steady velocity, and short enough for a straight line.
_WINDOW_S, _FEWEST_WINDOW_STEPS = 2.0, 3
# The local samples must reach this far to each side of the external ones' middle, and about evenly.
_LEAST_REACH_S, _OFF_CENTRE_S = 0.35, 0.15
# These are the correlations of neighbouring residuals, and their standard deviations in metres.
_MEMORIES = np.array([0, 0.3, 0.55, 0.75, 0.86, 0.93, 0.97])
_SIZES_M = np.geomspace(0.02, 20, 32)
# No real residual is exactly autoregressive, so the evidence counts as at most this many windows.
_MOST_WINDOWS = 1000
# The columns are the disagreement, three faults and an offset for each axis. Four for M may follow:
# a scale, a clockwise turn, and the two parts of a mirror image.
APART, LAG, FORWARD, RIGHT, OFFSETS = range(5)
# Until this many windows are in, nothing is concluded.
FEWEST_WINDOWS = 5


def window_steps(step_s: float) -> int:
    return max(_FEWEST_WINDOW_STEPS, round(_WINDOW_S / step_s))


def no_windows(columns: int, *leading: int) -> Floats:
    """The sums are two Gram matrices: of each window beside the one before it, and of those that
    have none before them.
    """
    return np.zeros((*leading, 2, 2 * columns, 2 * columns))


def count_windows(sums: Floats) -> Floats:
    return sums[..., OFFSETS, OFFSETS].sum(axis=-1)


def mean_square_left(sums: Floats, faults: Floats) -> Floats:
    """Of the disagreement in each of these sums, once its row of lag and arm is undone."""
    weights, gram = np.c_[np.ones(len(faults)), -faults], sums[..., :OFFSETS, :OFFSETS].sum(axis=1)
    return np.einsum("ba,bac,bc->b", weights, gram, weights) / count_windows(sums)


def square_of_mean_left(sums: Floats, faults: Floats) -> Floats:
    """The part of `mean_square_left` that one offset would explain."""
    weights, columns = np.c_[np.ones(len(faults)), -faults], sums.shape[-1] // 2
    totals = np.einsum("ba,bac->bc", weights, sums[..., :OFFSETS, OFFSETS:columns].sum(axis=1))
    return (totals**2).sum(axis=1) / count_windows(sums) ** 2


class WindowedStreams(NamedTuple):
    local: Floats  # (rows, axes)
    external: Floats  # (rows, axes): of the step that settles at each row
    max_age: int
    steps: int  # in a window
    step_s: float
    # A window is left out if the disagreement changes by more than the first, plus a second's worth
    # of the change in velocity, or is larger than the second.
    largest_m: tuple[float, float] = (math.inf, math.inf)


class SettledWindows(NamedTuple):
    values: Floats  # (n, axes, 2 * columns): each beside the one before it, or beside zeros
    rows: Ints  # (n,): where it settled
    vehicles: Ints  # (n,)


def list_windows(spans: Records, streams: WindowedStreams, earlier: Floats) -> SettledWindows:
    """`earlier` is (tracks, axes, columns), and holds each track's last window or zeros."""
    most, (axes, columns) = (
        ((spans["stop"] - spans["first"]) // streams.steps + 1).sum(),
        earlier.shape[1:],
    )
    found = SettledWindows(np.zeros((most, axes, 2 * columns)), *np.zeros((2, most), np.int64))
    count = _list_windows(spans, streams, earlier, found)
    return SettledWindows._make(values[:count] for values in found)


@kernel
def _list_windows(
    spans: Records, streams: WindowedStreams, earlier: Floats, into: SettledWindows
) -> int:
    (axes, columns), count = earlier.shape[1:], 0
    for span in spans:
        before = earlier[span.track]
        for row in range(span.first, span.stop):
            settled_steps = span.step + row - span.first - streams.max_age + 1
            if settled_steps <= 0 or settled_steps % streams.steps:
                continue
            window = into.values[count, :, :columns]
            if not _describe(streams, row, before, window):
                before[:] = 0.0
                continue
            size = change = speeding = 0.0
            for axis in range(axes):
                size = math.hypot(size, window[axis, APART])
                change = math.hypot(change, window[axis, APART] - before[axis, APART])
                speeding = math.hypot(speeding, window[axis, LAG] - before[axis, LAG])
            is_steady = before[0, OFFSETS] == 0 or change < streams.largest_m[0] + speeding
            for axis, a in np.ndindex(axes, columns):
                into.values[count, axis, columns + a] = before[axis, a]
                before[axis, a] = window[axis, a]
            into.rows[count], into.vehicles[count] = row, span.vehicle
            count += is_steady and size < streams.largest_m[1]
    return count


@kernel
def add_windows(windows: Floats, cells: Ints, sums: Floats) -> None:
    """Add each to its cell of `sums`, which are (cells, *those of `no_windows`)."""
    axes, width = windows.shape[1:]
    for window, cell in zip(windows, cells):  # noqa: B905  (numba has no strict)
        into = sums[cell, int(window[0, width // 2 + OFFSETS] == 0)]
        for axis, a, b in np.ndindex(axes, width, width):
            into[a, b] += window[axis, a] * window[axis, b]


def summed(windows: Floats) -> Floats:
    """The sums of all of these, with a leading axis of one."""
    width = windows.shape[-1]
    is_first = windows[:, 0, width // 2 + OFFSETS] == 0
    both = (windows[which].reshape(-1, width) for which in (~is_first, is_first))
    return np.array([[rows.T @ rows for rows in both]])


@inlined
def _describe(streams: WindowedStreams, last: int, before: Floats, window: Floats) -> bool:
    """Fill the window that settles at this row. Returns whether it has samples enough."""
    axes, speed, x, y = len(window), 0.0, 0.0, 0.0
    for axis in range(axes):
        other = fit_line(streams.external[:, axis], last, 0, streams.steps - 1)
        # The line's error would pass for a lag, unless it is read at the middle of its samples.
        middle = other.mean_age
        reach = min(middle, streams.steps - 1 - middle)
        if not (other.samples and reach * streams.step_s > _LEAST_REACH_S):
            return False
        ages = round(middle - reach), round(middle + reach)
        own = fit_line(streams.local[:, axis], last - streams.max_age, *ages)
        if not (own.samples > 1 and abs(own.mean_age - middle) * streams.step_s < _OFF_CENTRE_S):
            return False
        velocity, x, y = own.slope / streams.step_s, y, value_at(own, middle)
        window[axis, APART] = other.mean - y
        window[axis, LAG], window[axis, OFFSETS + axis] = -velocity, 1.0
        speed = math.hypot(speed, velocity)
    for axis in range(axes):
        window[axis, FORWARD] = (
            -window[axis, LAG] / speed if speed > MOVING_M_S else before[axis, FORWARD]
        )
    if axes == 2:
        window[0, RIGHT], window[1, RIGHT] = onto_map(
            1.0, 0.0, window[0, FORWARD], window[1, FORWARD]
        )
        terms = (x, y), (y, -x), (x, -y), (y, x)
        for term in range(window.shape[1] - OFFSETS - axes):
            window[0, OFFSETS + axes + term], window[1, OFFSETS + axes + term] = terms[term]
    return True


def fit_disagreement(
    sums: Floats, axes: int, known: Floats, usual: Floats
) -> tuple[Floats, Floats]:
    """A Bayesian linear regression, averaged over the residual's memory and size.

    `known` and `usual` are each term's mean and standard deviation before any data, for each of the
    `sums` or for all. Returns each one's log evidence, and the terms' mean sizes.
    """
    columns = sums.shape[-1] // 2
    # The columns become the disagreement less what is known, and regressors of unit prior.
    mixing = np.tile(np.eye(columns), (len(sums), 1, 1))
    mixing[:, LAG:, LAG:] *= usual[..., None]
    mixing[:, APART, LAG:] = -known
    whitening = np.concatenate(
        np.broadcast_arrays(mixing[:, None], -_MEMORIES[:, None, None] * mixing[:, None]), axis=-1
    )
    kept = (1 - _MEMORIES**2)[:, None, None]
    windows = sums[:, :, OFFSETS, OFFSETS] * axes
    worth = np.minimum(1, _MOST_WINDOWS / windows.sum(axis=1))
    following, first = (whitening @ sums[:, i, None] @ whitening.swapaxes(-1, -2) for i in range(2))
    gram = worth[:, None, None, None] * (following / kept + first)

    values, vectors = np.linalg.eigh(gram[..., 1:, 1:])
    cross = gram[..., :1, 1:] @ vectors  # (blocks, memories, 1, regressors)
    variances, values = _SIZES_M[:, None] ** 2, np.maximum(values, 0)[..., None, :]
    means = cross / (values + variances)
    left = gram[..., :1, 0] - (means * cross).sum(axis=-1)
    pairs = (worth * windows[:, 0])[:, None, None]
    count = (worth * windows.sum(axis=1))[:, None, None]
    volume = count * np.log(variances[:, 0]) + pairs * np.log(kept[..., 0])
    logs = -0.5 * (left / variances[:, 0] + volume + np.log1p(values / variances).sum(axis=-1))
    top = logs.max(axis=(1, 2))
    weights = np.exp(logs - top[:, None, None])
    total = weights.sum(axis=(1, 2))
    mean = (weights[..., None] * means).sum(axis=2)
    sizes = np.einsum("bmk,bmrk->br", mean, vectors) / total[:, None]
    return top + np.log(total), known + sizes * usual
