"""The step that finds the external sensor's lag and lever arm, and undoes them.

Its sums are kept by fold of vehicles, so that a fold which contradicts the others has its own.
They are also kept with shorter memories, which take over when a fault has changed.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from cofilter.fleet.cleaning.regression import (
    FEWEST_WINDOWS,
    OFFSETS,
    SettledWindows,
    WindowedStreams,
    add_windows,
    count_windows,
    fit_disagreement,
    list_windows,
    mean_square_left,
    no_windows,
    square_of_mean_left,
    window_steps,
)
from cofilter.fleet.core.folds import FOLDS, median_fold, without
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import LearningStep
from cofilter.predictors.filtering import alignment, fusion
from cofilter.predictors.filtering.alignment import Alignment, is_small_lead
from cofilter.predictors.filtering.arrivals import Arrivals
from cofilter.predictors.filtering.gate import PATIENCE_S
from cofilter.predictors.filtering.outliers import Screening, screened
from cofilter.support.compiled import Floats, Ints, Records, kernel
from cofilter.support.storage import Arrays

# In m^2. A sensor with this noise counts little unless the other is slow or silent.
_OTHERS_VAR = 2.0


# Before any data, a fault or an offset is about this large, in s and m.
_USUAL_SIZES, _USUAL_OFFSET_M = (0.4, 2.0, 1.0), 1.0
# One sensor in ten is taken to lag, and as many to have a lever arm.
# A stamp is seldom early, so that is rarer again.
_FAULT_PRIOR, _LEAD_PRIOR = 0.1, 0.01
# Moving the local sensor wrongly is worse than having no second one, so its lag needs long odds.
# So does an estimate of up to twice that size, which may yet turn out to be one.
_LOCAL_LAG_PRIOR = 1e-4
# The external sensor is trusted on time if it is this many times as smooth as the local one.
_SMOOTHER = 2.0
# A fault is undone once it is this likely, and this large: below that it moves a sample by under
# half a metre. The regions allow for one that is likelier than not, and for a share of one undone.
_SURE, _LEAST_LAG_S, _LEAST_ARM_M, _LEFT_UNDONE = 0.95, 0.04, 0.4, 0.25
# An arm is false if undoing it adds this share of its own square to the disagreement, or if
# the disagreement's variance is still this many times that square.
_FALSE_ARM_SHARE, _MOST_SCATTER = 0.6, 4.0
# A disagreement that changes by more than the first is a burst of wild fixes. No lag or lever arm
# that can be undone explains more than the second.
_LARGEST_M = (4.0, 100.0)
# Each memory keeps this share from block to block. A shorter one takes over at these log odds.
_KEPT, _CHANGED = np.array([1.0, 0.7, 0.3]), 3.0
# Beyond this many windows they grow in proportion, as a smooth drift's evidence does.
_FEW_WINDOWS = 50
# A fold dissents if its faults move a sample this far from the median fold's, at a usual speed.
_DISSENT_M = 0.8
# A fold's own fault leaves at most this share of what sets it apart. One sound vehicle beside one
# faulty leaves a half.
_MOST_UNEXPLAINED = 1 / 3
# One vehicle may have an offset this large. Until it turns, that must not pass for a lever arm.
_OWN_OFFSET_M = 10.0
_METRES = np.array([15.0, 1.0, 1.0])


class _Estimate(NamedTuple):
    """Each has a row for each of the sums. A fault is a lag, and an arm forward and right."""

    sure: Floats  # the faults that are to be undone
    likely: Floats  # those that are likelier than not
    possible: Floats  # If any is: all fitted together, since a lag can hide a lever arm.
    evidence: Floats


class Aligning(LearningStep):
    name, is_of_sensors = "alignment", True

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        """`windows` are those of all folds, and `roughness` each sensor's count and sum.

        `registered` are those since a unit was registered. Before, its fault may pass for an arm.
        """
        by_fold = no_windows(OFFSETS + axes, len(_KEPT), FOLDS)
        return {
            "windows": no_windows(OFFSETS + axes),
            "by_fold": by_fold,
            "registered": by_fold.copy(),
            "roughness": np.zeros((2, 2)),
        }

    def kept_per_block(self, name: str) -> Any:
        return _KEPT[:, None, None, None, None] if name in ("by_fold", "registered") else 1.0

    def learn(self, rows: Rows, sums: Arrays) -> None:
        windows, streams = windows_of(rows, rows.registered, OFFSETS + rows.axes)
        added = np.zeros(sums["by_fold"][:, 0].shape)
        cells = rows.blocks.of_row[windows.rows] * FOLDS + windows.vehicles % FOLDS
        add_windows(windows.values, cells, added.reshape(-1, *added.shape[2:]))
        sums["by_fold"] += added[:, None]
        sums["registered"][rows.is_registered] += added[rows.is_registered, None]
        sums["windows"] += added.sum(axis=1)
        for sensor, samples in enumerate(streams[:2]):
            _add_roughness(rows.spans, samples, rows.blocks.of_row, sums["roughness"][:, sensor])

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        if (is_later := before["registered"].any(axis=(1, 2, 3, 4, 5))).any():
            before = before | {name: before[name].copy() for name in ("by_fold", "windows")}
            before["by_fold"][is_later] = later = before["registered"][is_later]
            before["windows"][is_later] = later[:, 0].sum(axis=1)
        counts, totals = np.moveaxis(before["roughness"], -1, 0)
        own, other = (totals / np.maximum(counts, 1)).T
        is_timely = ((counts[:, 1] > 0) & (_SMOOTHER * other < own)) | (design.trust == "external")
        found = _estimate(design, axes, before["windows"], is_timely)
        found = _robust_estimate(design, axes, before, is_timely, found)
        # A small lead may be the local sensor's lag, and undoing it on the other would double the
        # harm. Unless the external sensor is known to be timely, both are fused as they come.
        is_left = is_small_lead(found.sure[:, 0]) & ~is_timely & (design.lag_s is None)
        left_s, found.sure[is_left] = found.sure[:, 0] * is_left, stated(design)
        by_fold = _of_each_fold(design, axes, before["by_fold"][:, 0], is_timely, found.sure)
        is_local = is_timely & is_small_lead(found.sure[:, 0])
        unsure = np.maximum(np.abs(found.likely - found.sure), np.abs(found.possible - found.sure))
        unsure += _LEFT_UNDONE * np.abs(found.sure - stated(design))
        # The streams cannot tell whose a small lead is, unless the user says whom to trust.
        unsure[:, 0] += np.abs(found.sure[:, 0]) * is_local * (design.trust == "local")
        common = {"alignment": Alignment.of(found.sure), "is_local": is_local, "unsure": unsure}
        return common | {"by_fold": by_fold, "left_s": left_s}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        by_block, memory, timing = fitted["alignment"], rows.memory, rows.design.timing
        fresh = rows.registered
        rows.alignment = by_block.view(float).reshape(len(by_block), -1)
        rows.is_local_lag = fitted.get("is_local", is_small_lead(by_block["lag_s"]))
        rows.unsure_alignment = fitted.get("unsure", rows.unsure_alignment)
        rows.fold_alignment = fitted.get("by_fold", rows.alignment[:, None].repeat(FOLDS, 1))
        if "shifts" not in memory.by_row and not np.count_nonzero(rows.fold_alignment):
            return
        by_row = memory.by_row("shifts", float, 2, rows.axes)
        shifts = alignment.Shifts(
            by_row,
            memory.by_track("direction", float, 2, rows.axes),
            memory.by_track("in_use", float, alignment.Alignment.width()),
        )
        velocities = _velocities(rows, np.abs(rows.fold_alignment[..., 0]).max(axis=1))
        in_force = rows.fold_alignment, rows.is_local_lag, rows.blocks.of_row
        alignment.find_shifts(rows.spans, velocities, in_force, timing.step_s, shifts)
        # The next windows need the samples as they came, so the moved ones are kept apart.
        rows.aligned = rows.arrivals = fresh._replace(
            local=memory.by_row.starting_as("aligned_local", fresh.local),
            external=memory.by_row.starting_as("aligned_external", fresh.external),
        )
        alignment.shift_samples(rows.spans, by_row, timing.max_age, fresh, rows.arrivals)


def windows_of(
    rows: Rows, samples: Arrivals, columns: int, prefix: str = ""
) -> tuple[SettledWindows, WindowedStreams]:
    """Those that settle in these rows. What they need to go on is kept under this prefix."""
    timing, memory = rows.design.timing, rows.memory
    both, how = (samples.local, samples.external[:, 0]), Screening(timing.step_s, PATIENCE_S)
    own, other = (
        screened(rows.spans, v, how, memory, f"{prefix}unaligned{n}") for n, v in enumerate(both)
    )
    steps = window_steps(timing.step_s)
    streams = WindowedStreams(own, other, timing.max_age, steps, timing.step_s, _LARGEST_M)
    earlier = memory.by_track(f"{prefix}window", float, rows.axes, columns)
    return list_windows(rows.spans, streams, earlier), streams


def stated(design: FleetSettings) -> Floats:
    return np.array([design.lag_s or 0.0, *(design.lever_arm_m or (0.0, 0.0))])


def _estimate(
    design: FleetSettings,
    axes: int,
    sums: Floats,
    is_timely: np.ndarray,
    offset_m: float = _USUAL_OFFSET_M,
) -> _Estimate:
    """Of each of these sums. What the design states is taken as it is."""
    sure, likely, possible = np.tile(stated(design), (3, len(sums), 1))
    found = _Estimate(sure, likely, possible, np.zeros(len(sums)))
    ready = count_windows(sums) >= FEWEST_WINDOWS
    if not ready.any():
        return found
    cases = np.array(
        [*product(range(1 + (design.lag_s is None)), range(1 + (design.lever_arm_m is None)))]
    )
    usual = np.c_[cases[:, [0, 1, 1]] * _USUAL_SIZES, np.full((len(cases), axes), offset_m)]
    every = np.tile(sums[ready], (len(cases), 1, 1, 1))
    known = np.append(stated(design), np.zeros(axes))
    evidence, sizes = fit_disagreement(every, axes, known, usual.repeat(ready.sum(), axis=0))
    evidence = evidence.reshape(len(cases), -1) + np.log(_FAULT_PRIOR) * cases.sum(axis=1)[:, None]
    sizes = (sizes - known)[:, :3].reshape(len(cases), -1, 3)
    leads = np.where(
        is_small_lead(sizes[..., 0] / 2) & is_timely[ready], _LOCAL_LAG_PRIOR, _LEAD_PRIOR
    )
    wary = evidence + np.log(leads) * (sizes[..., 0] < 0)
    for into, logs, least in ((sure, wary, _SURE), (likely, evidence, 0.5)):
        best = sizes[logs.argmax(axis=0), np.arange(ready.sum())]
        best[softmax(logs, axis=0)[0] > 1 - least] = 0
        best[np.abs(best[:, 0]) < _LEAST_LAG_S, 0] = 0
        best[np.hypot(*best[:, 1:].T) < _LEAST_ARM_M, 1:] = 0
        # On a straight road an arm and an offset can cancel in the fit, and only the arm is undone.
        with_arm, with_lag = (
            mean_square_left(sums[ready], known[:3] + best * part) for part in (1, [1, 0, 0])
        )
        best[with_arm - with_lag > _FALSE_ARM_SHARE * (best[:, 1:] ** 2).sum(axis=1), 1:] = 0
        # And where each vehicle has a far larger offset of its own, their mean passes for an arm.
        scatter = with_arm - square_of_mean_left(sums[ready], known[:3] + best)
        best[scatter > _MOST_SCATTER * (best[:, 1:] ** 2).sum(axis=1), 1:] = 0
        into[ready] += best
    possible[ready] += sizes[-1] * (likely != stated(design))[ready].any(axis=1, keepdims=True)
    found.evidence[ready] = evidence.max(axis=0)
    return found


def _robust_estimate(
    design: FleetSettings, axes: int, before: Arrays, is_timely: np.ndarray, found: _Estimate
) -> _Estimate:
    """Without dissenting folds, and from the longest memory that the shorter ones bear out."""
    dissents = np.zeros((len(is_timely), FOLDS), bool)  # Short memories are too short to tell.
    for memory, by_fold in enumerate(np.moveaxis(before["by_fold"], 1, 0)):
        sums = by_fold.sum(axis=1) if memory else before["windows"]
        newer = _estimate(design, axes, sums, is_timely) if memory else found
        if (newer.likely != stated(design)).any():
            dissents |= _dissents(design, axes, by_fold, is_timely)
            sums = without(sums, by_fold, dissents)
            newer = _estimate(design, axes, sums, is_timely) if dissents.any() else newer
        has_changed = _takes_over(axes, sums, newer, found.sure) & (memory > 0)
        for into, values in zip(found, newer, strict=True):
            into[has_changed | (memory == 0)] = values[has_changed | (memory == 0)]
    return found


def _takes_over(
    axes: int, sums: Floats, newer: _Estimate, faults: Floats, offset_m: float = _USUAL_OFFSET_M
) -> np.ndarray:
    """Whether each of these sums bears out its `newer` estimate against those faults."""
    differs = (newer.sure != faults).any(axis=1) & (newer.evidence != 0)
    if differs.any():
        known = np.pad(faults[differs], ((0, 0), (0, axes)))
        usual = np.append(np.zeros(3), np.full(axes, offset_m))
        as_before = fit_disagreement(sums[differs], axes, known, usual)[0]
        needed = _CHANGED * np.maximum(count_windows(sums[differs]) / _FEW_WINDOWS, 1)
        differs[differs] = newer.evidence[differs] > as_before + needed
    return differs


def _of_each_fold(
    design: FleetSettings, axes: int, by_fold: Floats, is_timely: np.ndarray, common: Floats
) -> Floats:
    """(blocks, folds, faults). One vehicle's fault stays with its fold, and is not the others'."""
    faults, counts = common[:, None].repeat(FOLDS, 1), count_windows(by_fold)
    is_ready = counts >= FEWEST_WINDOWS
    is_only = is_ready & (counts > 0.5 * counts.sum(axis=1, keepdims=True))
    are_several = is_ready.sum(axis=1, keepdims=True) > 1
    faults[~are_several & is_only.any(axis=1, keepdims=True) & ~is_only] = stated(design)
    if (is_judged := is_ready & are_several).any():
        sums, before = by_fold[is_judged], faults[is_judged]
        own = _estimate(design, axes, sums, is_timely[np.nonzero(is_judged)[0]], _OWN_OFFSET_M)
        is_apart = np.linalg.norm((own.sure - before) * _METRES, axis=1) > _DISSENT_M
        is_own = is_apart & ~is_small_lead(own.sure[:, 0])
        is_own &= _takes_over(axes, sums, own, before, _OWN_OFFSET_M)
        # A wandering sensor fits some fault too, and so do two vehicles of which one is sound.
        left = np.zeros(counts.shape)
        left[is_judged] = mean_square_left(sums, before)
        usual = np.broadcast_to(median_fold(left, left, is_ready), left.shape)[is_judged]
        unexplained, excess = mean_square_left(sums, own.sure) - usual, left[is_judged] - usual
        is_own &= (excess <= 0) | (unexplained < _MOST_UNEXPLAINED * excess)
        faults[is_judged] = np.where(is_own[:, None], own.sure, before)
    return faults


def _dissents(
    design: FleetSettings, axes: int, by_fold: Floats, is_timely: np.ndarray
) -> np.ndarray:
    """(blocks, folds): which contradict the median fold, or have too few windows to be judged."""
    is_ready = count_windows(by_fold) >= FEWEST_WINDOWS
    if is_ready.sum(axis=1).max() < 2:
        return np.zeros_like(is_ready)
    each = _estimate(design, axes, by_fold.reshape(-1, *by_fold.shape[2:]), is_timely.repeat(FOLDS))
    shifts_m = (each.likely - stated(design)).reshape(*is_ready.shape, 3) * _METRES
    sizes_m = np.linalg.norm(shifts_m, axis=-1, keepdims=True)
    median_m = median_fold(shifts_m, sizes_m, is_ready[..., None])
    is_apart = np.linalg.norm(shifts_m - median_m, axis=-1) > _DISSENT_M
    return np.where(is_ready, is_apart, is_ready.sum(axis=1, keepdims=True) > 1)


@kernel
def _add_roughness(spans: Records, samples: Floats, block_of: Ints, sums: Floats) -> None:
    """Count and sum the sizes of second differences, over two steps for a half-rate sensor."""
    for span in spans:
        for row in range(span.first + max(0, 4 - span.step), span.stop):
            size = abs(samples[row, 0] - 2 * samples[row - 2, 0] + samples[row - 4, 0])
            if not math.isnan(size):
                sums[block_of[row], 0] += 1
                sums[block_of[row], 1] += size


def _velocities(rows: Rows, lag_s: Floats) -> Floats:
    """The sensors' errors are learned after this step, so its filter assumes loose ones.

    A lag is undone mostly with the lagging sensor's own velocity. With the other's, that one's
    drift would enter both streams, and be charged to the wrong sensor.
    """
    design, memory = rows.design, rows.memory
    noises = np.tile(alignment.rough_noises(rows.axes), (len(rows.blocks.keys), 1))
    is_local = rows.is_local_lag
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
