"""Each sensor's white noise and drift, and the motion's process noise, from the sums of `sensing`.

Every mean in those sums is linear in the variances, once the drifts' times are fixed. A slow
drift's size and time trade off, so no one pair of times is chosen. Each candidate is fitted, and
they are averaged by their evidence: with or without each drift and an offset, and with the same
sizes on all axes or with sizes of their own.
"""

import math
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from cofilter.predictors.fleet import sensing as s
from cofilter.predictors.fleet.drifts import SHAPES, correlations, tolerances
from cofilter.support.compiled import Floats, Ints, inlined, kernel

# The unknowns: two white noises, an offset, and each sensor's variance of each shape of drift.
_LOCAL, _EXTERNAL, _OFFSET, _LOCAL_DRIFT = range(4)
_SHAPES = len(SHAPES.time_s)
_EXTERNAL_DRIFT, _UNKNOWNS = _LOCAL_DRIFT + _SHAPES, _LOCAL_DRIFT + 2 * _SHAPES

# The start, for any data: a lane-level sensor, and a car that changes speed more than lane.
_USUAL_NOISE_VAR, _UNHEARD_OFFSET_VAR = 0.1, 1.0
_USUAL_ACROSS, _USUAL_ALONG, _USUAL_WORTH_S = 0.15, 1.5, 6.0
# No real sensor follows the model exactly, so no amount of data makes a mean surer than this.
_TOLERANCE = 0.02
_FEWEST = 3
# Of the variance that the filter states, but for the drifts' part.
_LEFT_BY_CORRECTION = 0.72
# What two drifts have in common looks like motion. Two measured lidars correlate by 0.24.
_COMMON = 0.2


def _candidates(plain: Ints, with_offset: Ints) -> tuple[Ints, Floats]:
    """From these shapes: each one's unknowns, with -1 for those it lacks, and its log prior."""
    unknowns, priors = [], []
    for offset, shapes in ((-1, plain), (_OFFSET, with_offset)):
        likely = {-1: 1.0} | dict(
            zip(shapes, SHAPES.prior[shapes] / SHAPES.prior[shapes].sum(), strict=True)
        )
        for own, other in product(likely, repeat=2):
            drifts = [
                -1 if own < 0 else _LOCAL_DRIFT + own,
                -1 if other < 0 else _EXTERNAL_DRIFT + other,
            ]
            unknowns.append([_LOCAL, _EXTERNAL, *drifts, offset])
            # One cause of a lasting disagreement is likelier than two.
            prior = likely[own] * likely[other] * (0.01 if min(offset, max(drifts)) >= 0 else 1)
            if min(drifts) >= 0:  # Two drifts often have like times.
                alike = np.exp(-0.5 * (np.log(SHAPES.time_s[own] / SHAPES.time_s) / 0.3) ** 2)
                prior *= 0.4 + 0.6 * alike[other] / np.average(
                    alike[shapes], weights=SHAPES.prior[shapes]
                )
            priors.append(prior)
        # Two shapes fit any real drift better than one, which is no reason to blame both sensors.
        for one, other in combinations(shapes, 2) if offset < 0 else ():
            for first in (_LOCAL_DRIFT, _EXTERNAL_DRIFT):
                unknowns.append([_LOCAL, _EXTERNAL, first + one, first + other, offset])
                priors.append(likely[one] * likely[other])
    return np.array(unknowns), np.log(priors)


@cache
def _rounds() -> list[tuple[Ints, Floats]]:
    """A mean's variance follows from its size, which a first, coarse round finds."""
    every = np.arange(_SHAPES)
    return [_candidates(every[1::2], every[:0]), _candidates(every, every[1::2])]


class _Equations(NamedTuple):
    """Means and their variances, (..., equations), and the unknowns' shares in them."""

    shares: Floats  # (..., equations, unknowns)
    means: Floats
    variances: Floats


def identify(sums: Floats, step_s: float, offset_is_local: bool = False) -> Floats:
    """From sums of shape (..., axes, *SHAPE), the fields of `Noise`: (..., axes, fields)."""
    shape, axes = sums.shape[:-2], sums.shape[-3]
    sums = sums.reshape(-1, axes, *s.SHAPE)
    bends = _bend_shares(step_s)
    rough = _rough_noise(sums, step_s)
    heard = sums[:, :, s.LEVEL, s.PAIRS].max(axis=1) >= _FEWEST
    expected = None
    for candidates in _rounds():
        found = _equations(sums, step_s, bends, rough, expected)
        weighted = found.shares / found.variances[..., None]
        gram = weighted.swapaxes(-1, -2) @ found.shares
        cross = (weighted * found.means[..., None]).sum(axis=-2)
        expected, chosen = _averaged(gram, cross, heard, *candidates)
    assert expected is not None
    drifts = slice(_LOCAL_DRIFT, _EXTERNAL_DRIFT), slice(_EXTERNAL_DRIFT, None)
    (own, own_s), (other, other_s) = (_one_drift(chosen[..., drift]) for drift in drifts)
    whites = np.maximum(chosen[..., [_LOCAL, _EXTERNAL]], 1e-6)
    offset = np.where(
        heard[:, None], chosen[..., _OFFSET], _UNHEARD_OFFSET_VAR * (not offset_is_local)
    )
    # What cannot matter beside the white noise is dropped, which makes the filter quicker.
    matters = own + other + offset > 0.01 * whites.min(axis=-1)
    # Fusing leaves a part of the drifts, and more of them if they are as large as they may be.
    share = own / (own + other)
    may_be = [_one_drift(expected[..., drift])[0] for drift in drifts]
    lasting = share * other
    doubt = np.maximum((1 - share) ** 2 * may_be[0] + share**2 * may_be[1] - lasting, 0)
    doubt += 2 * share * (1 - share) * _COMMON * np.sqrt(own * other)
    fields = (
        _process_noise(sums, step_s, [expected @ shares.T for shares in bends]),
        whites[..., 0], own * matters, own_s,
        whites[..., 1], other * matters, other_s,
        offset * matters, np.full(own.shape, float(offset_is_local)),
        doubt + (1 - _LEFT_BY_CORRECTION) * lasting, np.full(own.shape, _LEFT_BY_CORRECTION),
    )  # fmt: skip
    return np.stack(fields, axis=-1).reshape(*shape, -1)


def _one_drift(variances: Floats) -> tuple[Floats, Floats]:
    """The drift with the candidates' mean rate of change, and the geometric mean of their times."""
    rates = variances / SHAPES.time_s + 1e-30
    time_s = np.exp(rates @ np.log(SHAPES.time_s) / rates.sum(axis=-1))
    return rates.sum(axis=-1) * time_s, time_s


def _bend_shares(step_s: float) -> tuple[Floats, Floats]:
    """Of each unknown in the mean square second difference of each sensor: (lags, unknowns)."""
    kept = [correlations(np.array(s.BEND_LAGS) * step_s * times) for times in (1, 2)]
    local, external = np.zeros((2, len(s.BEND_LAGS), _UNKNOWNS))
    local[:, _LOCAL] = external[:, _EXTERNAL] = 6
    local[:, _LOCAL_DRIFT:_EXTERNAL_DRIFT] = external[:, _EXTERNAL_DRIFT:] = (
        6 - 8 * kept[0] + 2 * kept[1]
    )
    return local, external


def _motion_shares(step_s: float) -> Floats:
    """Of the process noise in the mean square second difference at each lag."""
    return 2 / 3 * (np.array(s.BEND_LAGS) * step_s) ** 3


def _mean(sums: Floats, total: int, count: int) -> Floats:
    return sums[..., total] / np.maximum(sums[..., count], 1)


def _rough_noise(sums: Floats, step_s: float) -> Floats:
    """A first process noise, which takes each sensor's shortest lag for white noise."""
    bends, errors = sums[..., : s.FIRST_SHIFT, :], []
    for count in (s.LOCALS, s.EXTERNALS):
        shortest = (bends[..., count] >= _FEWEST).argmax(axis=-1)[..., None]
        errors.append(np.take_along_axis(_mean(bends, count + 1, count), shortest, axis=-1))
    return _process_noise(sums, step_s, errors)


def _equations(
    sums: Floats,
    step_s: float,
    bends: tuple[Floats, Floats],
    rough: Floats,
    expected: Floats | None,
) -> _Equations:
    local, external = bends
    shifts = np.zeros((len(s.SHIFT_LAGS) + 1, _UNKNOWNS))
    kept = correlations(np.array(s.SHIFT_LAGS) * step_s)
    shifts[:-1, [_LOCAL, _EXTERNAL]] = 2
    shifts[:-1, _LOCAL_DRIFT:] = np.tile(2 - 2 * kept, 2)
    shifts[-1] = 1
    together = np.vstack([local + external, shifts])

    # Both errors together. Neighbouring terms repeat whatever is not white.
    pairs, seen = sums[..., s.PAIRS], _mean(sums, s.APART_SQUARES, s.PAIRS)
    per_white = together[:, _LOCAL]
    size = np.where(pairs >= _FEWEST, seen, 0) / per_white
    if expected is None:
        size[..., :-1] = np.maximum.accumulate(size[..., :-1], axis=-1)
    else:
        size = 0.5 * size + 0.5 * (expected @ together.T) / per_white
    size += 1e-9
    white = np.where(pairs >= _FEWEST, size, np.inf).min(axis=-1, keepdims=True)
    lasting = np.clip(1 - white / size, 0, 1) ** 2
    level = sums[..., s.LEVEL, :]
    density = level[..., s.PAIRS] / np.maximum(sums[..., 0, s.LOCALS], level[..., s.PAIRS] + 1)
    repeats = np.array([*s.BEND_LAGS, *s.SHIFT_LAGS, s.SHIFT_LAGS[-1]]) * density[..., None]
    repeats = np.minimum(repeats, _mean(level, s.PAIRS, s.TRACKS)[..., None])
    apart = np.where(pairs >= _FEWEST, np.maximum(pairs / (2 + lasting * repeats), 0.7), 1e-12)
    size *= per_white
    drifting = np.zeros((*sums.shape[:2], _UNKNOWNS)) if expected is None else expected
    loose = np.zeros(together.shape)
    lags_s = np.array([*s.BEND_LAGS, *s.SHIFT_LAGS, np.inf]) * step_s
    loose[:, _LOCAL_DRIFT:] = np.tile(tolerances(lags_s), 2)
    misshapen = (drifting @ (loose * together).T) ** 2
    parts = [_Equations(together, seen, size**2 * (2 / apart + _TOLERANCE**2) + misshapen)]

    # The local sensor's part of it: the slope of Y on Y - E, with the motion as the residual.
    bent, n = sums[..., : s.FIRST_SHIFT, :], apart[..., : s.FIRST_SHIFT]
    size, both = size[..., : s.FIRST_SHIFT], seen[..., : s.FIRST_SHIFT] + 1e-12
    product, own = (
        _mean(bent, total, s.PAIRS) for total in (s.LOCAL_APART, s.LOCAL_PAIRED_SQUARES)
    )
    slope = np.clip(product / both, 0, 1)
    motion = rough[..., None] * _motion_shares(step_s)
    residual = np.maximum(own - 2 * slope * product + slope**2 * both, 0)
    residual += (motion + 0.1 * size) / (1 + n)  # A few terms can be fitted too well.
    # A vehicle's manoeuvres last for many terms, and so does a drift at a long lag.
    n = np.minimum(
        n,
        bent[..., s.PAIRS] / (2 + repeats[..., : s.FIRST_SHIFT] * motion / (motion + size)) + 1e-12,
    )
    slack = (_TOLERANCE * size * (slope * (1 - slope) + 0.01)) ** 2
    for weight, shares in ((1 - slope, local), (slope, external)):
        slack += (weight * (drifting @ (loose[: s.FIRST_SHIFT] * shares).T)) ** 2
    shares = local - slope[..., None] * (local + external)
    parts.append(_Equations(shares, product - slope * both, residual * size / n + slack))

    # Each sensor alone, where the motion is slight. Without pairs, this is all that is known.
    for count, shares in ((s.LOCALS, local), (s.EXTERNALS, external)):
        terms, seen = bent[..., count], _mean(bent, count + 1, count)
        shortest = np.cumsum(terms >= _FEWEST, axis=-1) == 1
        n = np.where(shortest & (terms >= _FEWEST), terms / 2, 1e-12)
        variance = (seen + 1e-9) ** 2 * (2 / n + _TOLERANCE**2) + motion**2
        parts.append(
            _Equations(
                shares, np.maximum(seen - motion, 0.1 * seen), np.where(n < 1, 1e12, variance)
            )
        )

    usual = np.full((*sums.shape[:2], 2), _USUAL_NOISE_VAR)
    parts.append(_Equations(np.eye(2, _UNKNOWNS), usual, np.full_like(usual, 25.0)))
    variances = np.concatenate([part.variances for part in parts], axis=-1)
    variances[..., : len(together)][pairs < _FEWEST] = np.inf
    variances[..., len(together) :][..., : s.FIRST_SHIFT][bent[..., s.PAIRS] < _FEWEST] = np.inf
    return _Equations(
        np.concatenate(
            [np.broadcast_to(p.shares, (*p.means.shape, _UNKNOWNS)) for p in parts], axis=-2
        ),
        np.concatenate([part.means for part in parts], axis=-1),
        variances,
    )


def _process_noise(sums: Floats, step_s: float, errors: list[Floats]) -> Floats:
    """What is left of the second differences after the sensors' `errors`, mostly at about 1 s."""
    bent, per_unit = sums[..., : s.FIRST_SHIFT, :], _motion_shares(step_s)
    lags = np.array(s.BEND_LAGS)
    doubt = 0.1 + np.log(lags * step_s) ** 2
    usual = np.array([_USUAL_ACROSS] * (sums.shape[1] - 1) + [_USUAL_ALONG])
    shared = _mean(bent, s.LOCAL_PAIRED_SQUARES, s.PAIRS) - _mean(bent, s.LOCAL_APART, s.PAIRS)
    # Y E is the motion itself. Its terms, their mean, and the two factors' errors:
    sources = [(bent[..., s.PAIRS], shared, errors[0], errors[1], 0.0)]
    for count, error in zip((s.LOCALS, s.EXTERNALS), errors, strict=True):
        sources.append((bent[..., count], _mean(bent, count + 1, count) - error, error, error, 0.1))
    found = np.broadcast_to(usual, sums.shape[:2])
    for _ in range(4):
        motion, total, weight = found[..., None] * per_unit, 0.0, 1e-12
        for terms, seen, one, other, misfit in sources:
            n = terms / (2 + lags * motion / (motion + one + 1e-12)) + 1e-12
            variance = 2 * (motion + one) * (motion + other) / n + (misfit * one) ** 2
            weights = per_unit**2 / (variance + (doubt * motion) ** 2)
            total += (weights * seen / per_unit).sum(axis=-1)
            weight += weights.sum(axis=-1)
        spread = np.minimum(weight**-0.5, usual)
        found = 0.5 * (total / weight + np.hypot(total / weight, spread)) + 1e-6
    seconds = step_s * np.maximum(bent[..., s.LOCALS], bent[..., s.EXTERNALS])[..., 2:].max(axis=-1)
    trust = seconds / (seconds + _USUAL_WORTH_S)
    return found**trust * usual ** (1 - trust)


@inlined
def _fit(
    gram: Floats, cross: Floats, unknowns: Ints, scratch: tuple[Floats, Ints], fitted: Floats
) -> float:
    """Non-negative least squares on a few of the unknowns. Returns the log of their evidence."""
    work, places = scratch
    dropped = 0  # one bit for each unknown that would be negative
    while True:
        n = 0
        for i in range(len(unknowns)):
            places[n] = i
            n += unknowns[i] >= 0 and not dropped >> i & 1
        for i in range(n):
            own = unknowns[places[i]]
            for j in range(n):
                work[i, j] = gram[own, unknowns[places[j]]]
            work[i, i], work[i, n] = work[i, i] * (1 + 1e-9) + 1e-12, cross[own]
        for i in range(n):  # Gauss-Jordan, which leaves the inverse and the solution.
            inverse = 1 / work[i, i]
            work[i, i] = 1.0
            for j in range(n + 1):
                work[i, j] *= inverse
            for other in range(n):
                if other != i:
                    factor, work[other, i] = work[other, i], 0.0
                    for j in range(n + 1):
                        work[other, j] -= factor * work[i, j]
        worst, lowest = -1, 0.0
        for i in range(n):
            if work[i, n] < 0 and work[i, n] ** 2 > lowest * work[i, i]:
                worst, lowest = places[i], work[i, n] ** 2 / work[i, i]
        if worst < 0:
            break
        dropped |= 1 << worst

    explained, room, place = 0.0, 1.0, 0
    for i in range(len(unknowns)):
        fitted[i] = 0.0
        if unknowns[i] < 0:
            continue
        if dropped >> i & 1:
            spread = 1 / math.sqrt(gram[unknowns[i], unknowns[i]])
        else:
            fitted[i], spread = work[place, n], math.sqrt(abs(work[place, place]))
            place += 1
        explained += fitted[i] * cross[unknowns[i]]
        # Each size could have been anything over a few decades.
        room *= 0.5 * spread / (fitted[i] + spread) if spread < math.inf else 0.5
        if unknowns[i] <= _EXTERNAL and spread < 1:  # A sensor is never quite free of noise.
            fitted[i] = 0.5 * (fitted[i] + math.sqrt(fitted[i] ** 2 + 0.25 * spread**2))
    return 0.5 * explained + math.log(room)


@inlined
def _floor(sizes: Floats, unknowns: Ints) -> float:
    """Roughly, the error variance that fusing two such sensors leaves."""
    own, other = 0.3 * sizes[_LOCAL], 0.3 * sizes[_EXTERNAL]
    for i in (2, 3):
        own += sizes[i] * (unknowns[i] < _EXTERNAL_DRIFT)
        other += sizes[i] * (unknowns[i] >= _EXTERNAL_DRIFT)
    return 0.01 + own * other / (own + other + 1e-12)


@kernel
def _averaged(
    grams: Floats,  # (blocks, axes, unknowns, unknowns)
    crosses: Floats,  # (blocks, axes, unknowns)
    heard: np.ndarray,  # (blocks,): whether the sensors have been compared at all
    candidates: Ints,  # (candidates, 5)
    log_priors: Floats,  # (candidates,)
) -> Floats:
    """The unknowns' expected values, and those to filter with: (2, blocks, axes, unknowns).

    The second weighs each candidate's error against the least that it allows, because distrusting
    a good sensor costs far more than overrating one of two poor ones.
    """
    blocks, axes, _ = crosses.shape
    expected, work = np.zeros((2, *crosses.shape)), (np.empty((5, 6)), np.empty(6, np.int64))
    fits = np.empty((len(candidates), 1 + axes, 5))  # for all axes, and then for each
    evidence = np.empty((len(candidates), 2))
    for block in range(blocks):
        gram, cross = grams[block].sum(axis=0), crosses[block].sum(axis=0)
        count = len(candidates) if heard[block] else 1
        for c in range(count):
            evidence[c] = log_priors[c]
            evidence[c, 0] += _fit(gram, cross, candidates[c], work, fits[c, 0])
            for axis in range(axes):
                evidence[c, 1] += _fit(
                    grams[block, axis], crosses[block, axis], candidates[c], work, fits[c, 1 + axis]
                )
        weights = np.exp(evidence[:count] - evidence[:count].max())
        for tilted in range(2):
            weights /= weights.sum()
            for c in range(count):
                for apart in range(2):
                    floor = 0.0
                    for axis in range(axes if weights[c, apart] > 1e-12 else 0):
                        sizes = fits[c, (1 + axis) * apart]
                        floor += _floor(sizes, candidates[c])
                        for i in range(5):
                            expected[tilted, block, axis, candidates[c, i]] += (
                                weights[c, apart] * sizes[i]
                            )
                    weights[c, apart] *= 1 / (floor * math.sqrt(floor)) if floor else 0.0
    return expected
