"""Explanations of the sensors' errors, each with a few unknowns, averaged by their evidence.

A slow drift's size and time trade off, so no one explanation is chosen. A candidate has both white
noises, up to two drifts and perhaps an offset, with the same sizes on all axes or with their own.
"""

import math
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from cofilter.fleet.identification.equations import (
    EXTERNAL_WHITE,
    FIRST_EXTERNAL_DRIFT,
    FIRST_LOCAL_DRIFT,
    LOCAL_WHITE,
    OFFSET,
    SHAPES,
    TINY,
    UNKNOWNS,
)
from cofilter.support.compiled import Floats, Ints, inlined, kernel

# A candidate lists two white noises, two drifts and the offset, with this for those it lacks.
_ABSENT, _SLOTS, _DRIFT_SLOTS = -1, 5, slice(2, 4)
# One cause of a lasting disagreement is likelier than both a drift and an offset.
_TWO_CAUSES = 0.01
# This share of pairs of sensors have like drifts, whose times differ by about this log ratio.
_ALIKE, _ALIKE_WIDTH = 0.6, 0.3
# A filter leaves about this share of a white noise, and in m^2, about this much of the motion.
_WHITE_LEFT, _MOTION_LEFT = 0.3, 0.01
# This share is added to the diagonal, so that two like shapes can be fitted together.
_JITTER = 1e-9


class Candidates(NamedTuple):
    unknowns: Ints  # (candidates, slots). The first has white noise alone.
    log_priors: Floats

    def has_smooth(self, drifts: slice) -> np.ndarray:
        """For each candidate, whether one of these unknowns is in it with a smooth shape."""
        is_own = (self.unknowns >= drifts.start) & (self.unknowns < drifts.stop)
        return (is_own & (SHAPES.smoothing_s[(self.unknowns - drifts.start) * is_own] > 0)).any(
            axis=1
        )


def candidates_of(shapes: Ints, shapes_with_offset: Ints) -> Candidates:
    drifts, priors = [], []
    for offset, some in ((_ABSENT, shapes), (OFFSET, shapes_with_offset)):
        shares = SHAPES.prior[some] / SHAPES.prior[some].sum()
        likely = {_ABSENT: 1.0} | dict(zip(some, shares, strict=True))
        for own, other in product(likely, repeat=2):
            local = _ABSENT if own == _ABSENT else FIRST_LOCAL_DRIFT + own
            external = _ABSENT if other == _ABSENT else FIRST_EXTERNAL_DRIFT + other
            prior = likely[own] * likely[other]
            if offset != _ABSENT and max(own, other) != _ABSENT:
                prior *= _TWO_CAUSES
            if min(own, other) != _ABSENT:
                ratios = np.log(SHAPES.time_s[own] / SHAPES.time_s)
                alike = np.exp(-0.5 * (ratios / _ALIKE_WIDTH) ** 2)
                prior *= 1 - _ALIKE + _ALIKE * alike[other] / (alike[some] @ shares)
            drifts.append([local, external, offset])
            priors.append(prior)
        # Two shapes fit any real drift better than one, which is no reason to blame both sensors.
        for one, other in combinations(some, 2) if offset == _ABSENT else ():
            for first in (FIRST_LOCAL_DRIFT, FIRST_EXTERNAL_DRIFT):
                drifts.append([first + one, first + other, offset])
                priors.append(likely[one] * likely[other])
    unknowns = [[LOCAL_WHITE, EXTERNAL_WHITE, *own] for own in drifts]
    return Candidates(np.array(unknowns), np.log(priors))


def fit_each(gram: Floats, cross: Floats, every: Ints, log_priors: Floats) -> tuple[Floats, Floats]:
    """Fit the candidates to one block's equations, which have an axis for the axes.

    Returns their sizes, (count, 1 + axes, slots), for all axes together and then for each; and
    their log evidence, (count, 2), with the same sizes on all axes and with their own.
    """
    axes = len(gram)
    if axes > 1:
        gram, cross = (np.concatenate([part.sum(axis=0)[None], part]) for part in (gram, cross))
    fits, logs = np.empty((len(every), len(gram), _SLOTS)), np.empty((len(every), len(gram)))
    scratch = np.empty((_SLOTS, _SLOTS + 1)), np.empty(_SLOTS + 1, np.int64)
    _fit_all(gram, cross, every, scratch, fits, logs)
    if axes == 1:  # One axis by itself is all axes together.
        fits, logs = fits.repeat(2, axis=1), logs.repeat(2, axis=1)
    return fits, np.c_[logs[:, 0], logs[:, 1:].sum(axis=1)] + log_priors[: len(every), None]


@kernel
def _fit_all(
    gram: Floats,
    cross: Floats,
    every: Ints,
    scratch: tuple[Floats, Ints],
    fits: Floats,
    logs: Floats,
) -> None:
    for c, axis in np.ndindex(logs.shape):
        logs[c, axis] = _fit(gram[axis], cross[axis], every[c], scratch, fits[c, axis])


def averaged(
    grams: Floats,  # (blocks, axes, unknowns, unknowns)
    crosses: Floats,  # (blocks, axes, unknowns)
    were_compared: np.ndarray,  # (blocks,): until they were, only white noise can be seen
    every: Ints,  # (candidates, slots)
    log_priors: Floats,  # (blocks, candidates)
) -> Floats:
    """The unknowns' expected values, and those to filter with: (2, blocks, axes, unknowns).

    The second also weighs each candidate by how small an error it allows, because distrusting a
    good sensor costs far more than overrating one of two poor ones.
    """
    found, axes = np.zeros((2, *crosses.shape)), np.arange(crosses.shape[1])
    for block, gram in enumerate(grams):
        tried = every if were_compared[block] else every[:1]
        fits, evidence = fit_each(gram, crosses[block], tried, log_priors[block])
        weights = np.exp(evidence - evidence.max())
        weights /= weights.sum()
        likely, is_apart = np.nonzero(weights > TINY)
        sizes = fits[likely[:, None], (1 + axes) * is_apart[:, None]]  # (likely, axes, slots)
        unknowns, plain = tried[likely, None], weights[likely, is_apart]
        hopeful = plain * _least_error(sizes, unknowns).sum(axis=1) ** -1.5
        places = (axes[:, None] * UNKNOWNS + np.maximum(unknowns, 0)).ravel()
        for into, shares in zip(found, (plain, hopeful / hopeful.sum()), strict=True):
            amounts = (shares[:, None, None] * sizes).ravel()
            into[block] = np.bincount(places, amounts, into[block].size).reshape(len(axes), -1)
    return found


def _least_error(sizes: Floats, unknowns: Ints) -> Floats:
    """Roughly, the error variance that is left by two such sensors."""
    drifts, is_local = sizes[..., _DRIFT_SLOTS], unknowns[..., _DRIFT_SLOTS] < FIRST_EXTERNAL_DRIFT
    own = _WHITE_LEFT * sizes[..., LOCAL_WHITE] + (drifts * is_local).sum(axis=-1)
    other = _WHITE_LEFT * sizes[..., EXTERNAL_WHITE] + (drifts * ~is_local).sum(axis=-1)
    return _MOTION_LEFT + own * other / (own + other + TINY)


@inlined
def _fit(
    gram: Floats, cross: Floats, unknowns: Ints, scratch: tuple[Floats, Ints], sizes: Floats
) -> float:
    """Non-negative least squares on one candidate's unknowns. Returns the log of its evidence."""
    work, slots = scratch
    dropped = 0  # This has a bit for each slot whose size would be negative.
    while True:
        n = 0
        for slot in range(_SLOTS):
            slots[n] = slot
            n += unknowns[slot] != _ABSENT and not dropped >> slot & 1
        for i in range(n):
            own = unknowns[slots[i]]
            for j in range(n):
                work[i, j] = gram[own, unknowns[slots[j]]]
            work[i, i], work[i, n] = work[i, i] * (1 + _JITTER) + TINY, cross[own]
        _invert_and_solve(work, n)
        worst, lowest = -1, 0.0
        for i in range(n):
            if work[i, n] < 0 and work[i, n] ** 2 > lowest * work[i, i]:
                worst, lowest = slots[i], work[i, n] ** 2 / work[i, i]
        if worst < 0:
            break
        dropped |= 1 << worst

    explained, room, place = 0.0, 1.0, 0
    for slot in range(_SLOTS):
        sizes[slot], unknown = 0.0, unknowns[slot]
        if unknown == _ABSENT:
            continue
        if dropped >> slot & 1:
            spread = 1 / math.sqrt(gram[unknown, unknown])
        else:
            sizes[slot], spread = work[place, n], math.sqrt(abs(work[place, place]))
            place += 1
        explained += sizes[slot] * cross[unknown]
        # Each size could have been anything over a few decades, which is its price in evidence.
        room *= 0.5 * spread / (sizes[slot] + spread) if spread < math.inf else 0.5
        if unknown <= EXTERNAL_WHITE and spread < 1:  # A sensor is never quite free of noise.
            sizes[slot] = 0.5 * (sizes[slot] + math.hypot(sizes[slot], 0.5 * spread))
    return 0.5 * explained + math.log(room)


@inlined
def _invert_and_solve(work: Floats, n: int) -> None:
    """Gauss-Jordan elimination turns [A, b] into [inverse of A, solution] in place."""
    for i in range(n):
        inverse, work[i, i] = 1 / work[i, i], 1.0
        for j in range(n + 1):
            work[i, j] *= inverse
        for other in range(n):
            if other != i:
                factor, work[other, i] = work[other, i], 0.0
                for j in range(n + 1):
                    work[other, j] -= factor * work[i, j]
