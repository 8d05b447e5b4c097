"""The step that finds the external sensor's lag and lever arm, and undoes them.

Time is cut into windows. In each, a line through the local samples gives the velocity, and the
external samples' mean distance from that line gives the disagreement. This is regressed on the
terms of `filtering.alignment`. Drift makes neighbouring windows alike, so the residual is taken to
be autoregressive, and the sums hold each window beside the one before it.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from cofilter.filtering import alignment, fusion
from cofilter.filtering.alignment import MOVING_M_S, Alignment, is_local_lag
from cofilter.filtering.gate import PATIENCE_S
from cofilter.filtering.outliers import Screening, screened
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import Arrays, LearningStep
from cofilter.support.compiled import Floats, Ints, Records, allocating_kernel, inlined
from cofilter.support.geometry import fit_line, value_at

# A window is long enough for a steady velocity, and short enough for a straight line.
_WINDOW_S, _FEWEST_WINDOW_STEPS = 2.0, 3
# The local samples must reach this far to each side of the external ones' middle, and about evenly.
_LEAST_REACH_S, _OFF_CENTRE_S = 0.35, 0.15
# A disagreement that changes by more than this, plus a second's worth of the change in velocity,
# is a burst of wild fixes.
_BURST_M = 4.0
# The regression's columns are the disagreement, the three faults, and an offset for each axis.
_APART, _LAG, _FORWARD, _RIGHT, _OFFSETS = range(5)
# Before any data, a fault or an offset is about this large, in s and m.
_USUAL_SIZES, _USUAL_OFFSET_M = (0.4, 2.0, 1.0), 1.0
# One sensor in ten is taken to lag, and as many to have a lever arm.
_FAULT_PRIOR = 0.1
# Moving the local sensor wrongly is worse than having no second one, so its lag needs long odds.
# So does an estimate of up to twice that size, which may yet turn out to be one.
_LOCAL_LAG_PRIOR = 1e-4
# A fault is undone once it is this likely, and this large: below that it moves a sample by under
# half a metre. Until this many windows are in, nothing is concluded.
_SURE, _LEAST_LAG_S, _LEAST_ARM_M, _FEWEST_WINDOWS = 0.95, 0.04, 0.4, 5
# These are the correlations of neighbouring residuals, and their standard deviations in metres.
_MEMORIES = np.array([0, 0.3, 0.55, 0.75, 0.86, 0.93, 0.97])
_SIZES_M = np.geomspace(0.02, 20, 32)
# No real residual is exactly autoregressive, so the evidence counts as at most this many windows.
_MOST_WINDOWS = 1000

# In m^2. A sensor with this noise counts little unless the other is slow or silent.
_OTHERS_VAR = 2.0


def window_steps(step_s: float) -> int:
    return max(_FEWEST_WINDOW_STEPS, round(_WINDOW_S / step_s))


def no_windows(axes: int) -> Floats:
    """The sums are two Gram matrices: of each window beside the one before it, and of those that
    have none before them.
    """
    return np.zeros((2, 2 * (_OFFSETS + axes), 2 * (_OFFSETS + axes)))


class WindowedStreams(NamedTuple):
    local: Floats  # (rows, axes)
    external: Floats  # (rows, axes): of the step that settles at each row
    max_age: int
    steps: int  # in a window
    step_s: float


@allocating_kernel
def add_windows(
    spans: Records, streams: WindowedStreams, block_of: Ints, earlier: Floats, sums: Floats
) -> None:
    """`earlier` (tracks, axes, columns) holds each track's last window, or zeros."""
    axes, columns = earlier.shape[1:]
    window = np.zeros((axes, columns))
    for span in spans:
        before = earlier[span.track]
        for row in range(span.first, span.stop):
            settled_steps = span.step + row - span.first - streams.max_age + 1
            if settled_steps <= 0 or settled_steps % streams.steps:
                continue
            if not _describe(streams, row, before, window):
                before[:] = 0.0
                continue
            change = speeding = 0.0
            for axis in range(axes):
                change = math.hypot(change, window[axis, _APART] - before[axis, _APART])
                speeding = math.hypot(speeding, window[axis, _LAG] - before[axis, _LAG])
            is_first = before[0, _OFFSETS] == 0
            if is_first or change < _BURST_M + speeding:
                into = sums[block_of[row], int(is_first)]
                for axis, a, b in np.ndindex(axes, columns, columns):
                    into[a, b] += window[axis, a] * window[axis, b]
                    into[a, columns + b] += window[axis, a] * before[axis, b]
                    into[columns + b, a] += window[axis, a] * before[axis, b]
                    into[columns + a, columns + b] += before[axis, a] * before[axis, b]
            for axis, a in np.ndindex(axes, columns):
                before[axis, a] = window[axis, a]


@inlined
def _describe(streams: WindowedStreams, last: int, before: Floats, window: Floats) -> bool:
    """Fill the window that settles at this row. Returns whether it has samples enough."""
    speed = 0.0
    for axis in range(len(window)):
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
        velocity = own.slope / streams.step_s
        window[axis, _APART] = other.mean - value_at(own, middle)
        window[axis, _LAG], window[axis, _OFFSETS + axis] = -velocity, 1.0
        speed = math.hypot(speed, velocity)
    for axis in range(len(window)):
        is_moving = speed > MOVING_M_S
        window[axis, _FORWARD] = (
            -window[axis, _LAG] / speed if is_moving else before[axis, _FORWARD]
        )
    if len(window) == 2:
        window[0, _RIGHT], window[1, _RIGHT] = window[1, _FORWARD], -window[0, _FORWARD]
    return True


def misalignment(sums: Floats, lag_s: float | None, arm_m: tuple[float, ...] | None) -> Records:
    """The `Alignment` of each block, from its sums. What is stated is taken as it is."""
    stated = np.array([lag_s or 0.0, *(arm_m or (0.0, 0.0))])
    found = np.tile(stated, (len(sums), 1))
    ready = sums[:, :, _OFFSETS, _OFFSETS].sum(axis=1) >= _FEWEST_WINDOWS
    if ready.any() and (lag_s is None or arm_m is None):
        cases = list(product([0, 1][: 1 + (lag_s is None)], [0, 1][: 1 + (arm_m is None)]))
        fits = [_fit(sums[ready], stated, np.array([lag, arm, arm])) for lag, arm in cases]
        evidence, sizes = (np.stack(part) for part in zip(*fits, strict=True))
        evidence += np.log(_FAULT_PRIOR) * np.sum(cases, axis=1)[:, None]
        evidence += np.log(_LOCAL_LAG_PRIOR) * is_local_lag(sizes[..., 0] / 2)
        likely = np.exp(evidence - evidence.max(axis=0))
        sizes = sizes[evidence.argmax(axis=0), np.arange(ready.sum())]
        sizes[likely[0] > (1 - _SURE) * likely.sum(axis=0)] = 0
        sizes[np.abs(sizes[:, 0]) < _LEAST_LAG_S, 0] = 0
        sizes[np.hypot(*sizes[:, 1:].T) < _LEAST_ARM_M, 1:] = 0
        found[ready] += sizes
    return Alignment.of(found)


def _fit(sums: Floats, stated: Floats, is_free: Floats) -> tuple[Floats, Floats]:
    """A Bayesian linear regression, averaged over the residual's memory and size. Returns each
    block's log evidence, and its faults' mean sizes beyond the stated ones.
    """
    columns = sums.shape[-1] // 2
    usual = np.r_[is_free * _USUAL_SIZES, [_USUAL_OFFSET_M] * (columns - _OFFSETS)]
    # The columns become the disagreement less what is stated, and regressors of unit prior.
    mixing = np.diag(np.r_[1.0, usual])
    mixing[_APART, _LAG:_OFFSETS] = -stated
    whitening = np.stack([np.hstack([mixing, -memory * mixing]) for memory in _MEMORIES])
    kept = (1 - _MEMORIES**2)[:, None, None]
    windows = sums[:, :, _OFFSETS, _OFFSETS] * (columns - _OFFSETS)
    worth = np.minimum(1, _MOST_WINDOWS / windows.sum(axis=1))
    following, first = (whitening @ sums[:, i, None] @ whitening.swapaxes(1, 2) for i in range(2))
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
    sizes = np.einsum("bms,bmsk,bmrk->br", weights, means, vectors) / total[:, None]
    return top + np.log(total), (sizes * usual)[:, : _OFFSETS - _LAG]


class Aligning(LearningStep):
    name = "alignment"

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        return {"windows": no_windows(axes)}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        timing, (local, external, *_) = rows.design.timing, rows.fresh
        steps = window_steps(timing.step_s)
        both, how = (local, external[:, 0]), Screening(timing.step_s, PATIENCE_S)
        own, other = (
            screened(rows.spans, v, how, rows.memory, f"unaligned{n}") for n, v in enumerate(both)
        )
        streams = WindowedStreams(own, other, timing.max_age, steps, timing.step_s)
        earlier = rows.memory.by_track("window", float, rows.axes, sums["windows"].shape[-1] // 2)
        add_windows(rows.spans, streams, rows.blocks.of_row, earlier, sums["windows"])

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        found = misalignment(before["windows"], design.lag_s, design.lever_arm_m)
        return {"alignment": found}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        by_block, memory, timing = fitted["alignment"], rows.memory, rows.design.timing
        arrays, fresh = memory.by_row.arrays, rows.fresh
        rows.alignment = by_block.view(float).reshape(len(by_block), -1)
        if "shifts" not in arrays:
            if not np.count_nonzero(rows.alignment):
                return
            # The next windows need the samples as they came, so the moved ones are kept apart.
            arrays |= {
                "aligned_local": fresh.local.copy(),
                "aligned_external": fresh.external.copy(),
            }
        by_row = memory.by_row("shifts", float, 2, rows.axes)
        shifts = alignment.Shifts(
            by_row,
            memory.by_track("direction", float, 2, rows.axes),
            memory.by_track("in_use", float, alignment.Alignment.width()),
        )
        velocities = _velocities(rows, by_block["lag_s"])
        alignment.find_shifts(
            rows.spans, velocities, by_block, rows.blocks.of_row, timing.step_s, shifts
        )
        rows.arrivals = fresh._replace(
            local=arrays["aligned_local"], external=arrays["aligned_external"]
        )
        alignment.shift_samples(rows.spans, by_row, timing.max_age, fresh, rows.arrivals)


def _velocities(rows: Rows, lag_s: Floats) -> Floats:
    """The sensors' errors are learned after this step, so its filter assumes loose ones.

    A lag is undone mostly with the lagging sensor's own velocity. With the other's, that one's
    drift would enter both streams, and be charged to the wrong sensor.
    """
    design, memory = rows.design, rows.memory
    noises = np.tile(alignment.rough_noises(rows.axes), (len(rows.blocks.keys), 1))
    is_local = alignment.is_local_lag(lag_s)
    noises["external_noise_var"][is_local] = _OTHERS_VAR
    noises["noise_var"][(lag_s != 0) & ~is_local] = _OTHERS_VAR
    results = fusion.Results(
        memory.by_track("rough_filter", fusion.Progress, rows.axes),
        memory.by_row("rough_estimates", fusion.Estimate, rows.axes),
        rows.settled[:0],
    )
    fusion.follow(
        rows.arrivals,
        rows.spans,
        design.timing,
        fusion.Schedule(noises, *rows.blocks, design.gate),
        results,
    )
    return results.estimates["speed"]
