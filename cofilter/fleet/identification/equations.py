"""The means of `moments` as linear equations in the unknown variances, each with its own weight.

The unknowns are two white noises, a constant offset, and each sensor's drift of each shape. Most
drifts are Gauss-Markov. A receiver that filters its own fixes drifts more smoothly, and without
such shapes its drift would be charged to the sensor whose white noise can hide it.
"""

from typing import NamedTuple

import numpy as np

from cofilter.fleet.identification.moments import DIFFERENCE_LAGS, SHIFT_LAGS, Moments, mean
from cofilter.support.compiled import Floats

# Measured sensors drift over 2 to 30 s. The prior is log-normal, around this time and this wide.
_USUAL_S, _DECADES = 15.0, 0.52
_BELL = np.inf
# Each family has a prior, a time over which it is smoothed, and its members' times, in seconds.
_FAMILIES = (
    (0.6, 0.0, (0.3, 0.6, 1, 1.8, 3.2, 5.6, 9, 13, 18, 24, 32, 45, 65, 100)),
    *((0.09, smoothing_s, (6, 15, 40, 100)) for smoothing_s in (0.5, 1.5, 4)),
    (0.09, _BELL, (2.5, 4.5, 8, 15, 30)),
)
# A real drift misses the nearest shape by this share. A smooth one misses by far more at short
# lags, where its share is tiny: by this much over one plus the lag in seconds.
_MISFIT, _SMOOTH_MISFIT = 0.04, 3.0
# This keeps a division by zero away.
TINY = 1e-12

# A mean of fewer terms than this is left out.
FEWEST_TERMS = 3
# No real sensor follows the model exactly, so no amount of data makes a mean surer than this.
_TOLERANCE = 0.02
# Before any data a sensor is good to a lane, in m^2. The guess is so loose that any data beat it.
_USUAL_NOISE_VAR, _USUAL_NOISE_DOUBT = 0.1, 25.0
# However alike a mean's terms are, they count as this many independent ones.
_FEWEST_INDEPENDENT = 0.7
# Of a sensor's own differences, at least this share is taken for its error.
_LEAST_ERROR_SHARE = 0.1
# Even a sensor with none of the error has this share of the tolerance.
_LEAST_SLACK = 0.01
# In m^2, this is below any sensor's noise.
_LEAST_VAR = 1e-9
_DIFFERENCES = slice(len(DIFFERENCE_LAGS))


class Shapes(NamedTuple):
    time_s: Floats
    smoothing_s: Floats
    prior: Floats


def _shapes() -> Shapes:
    columns = []
    for prior, smoothing_s, times_s in _FAMILIES:
        decades = np.log10(np.array(times_s) / _USUAL_S)
        likely = np.exp(-0.5 * (decades / _DECADES) ** 2) * np.gradient(decades)
        columns.append(np.broadcast_arrays(times_s, smoothing_s, prior * likely / likely.sum()))
    return Shapes(*np.hstack(columns))


SHAPES = _shapes()
LOCAL_WHITE, EXTERNAL_WHITE, OFFSET, FIRST_LOCAL_DRIFT = range(4)
FIRST_EXTERNAL_DRIFT = FIRST_LOCAL_DRIFT + len(SHAPES.time_s)
UNKNOWNS = FIRST_EXTERNAL_DRIFT + len(SHAPES.time_s)
LOCAL_DRIFTS = slice(FIRST_LOCAL_DRIFT, FIRST_EXTERNAL_DRIFT)
EXTERNAL_DRIFTS = slice(FIRST_EXTERNAL_DRIFT, UNKNOWNS)


class Shares(NamedTuple):
    """Each unknown's share in a mean square, (means, unknowns)."""

    local: Floats  # of the local sensor's differences
    external: Floats
    apart: Floats  # of the disagreement's differences, then of its shifts, and last of itself
    misfit: Floats  # the part of `apart` by which a real drift may differ


def shares_at(step_s: float) -> Shares:
    bend_s, shift_s = np.array(DIFFERENCE_LAGS) * step_s, np.array(SHIFT_LAGS) * step_s
    local, external = np.zeros((2, len(DIFFERENCE_LAGS), UNKNOWNS))
    local[:, LOCAL_WHITE] = external[:, EXTERNAL_WHITE] = 6
    drifting = 6 - 8 * _correlations(bend_s) + 2 * _correlations(2 * bend_s)
    local[:, LOCAL_DRIFTS] = external[:, EXTERNAL_DRIFTS] = drifting
    shifts = np.zeros((len(SHIFT_LAGS), UNKNOWNS))
    shifts[:, [LOCAL_WHITE, EXTERNAL_WHITE]] = 2
    shifts[:, LOCAL_DRIFTS] = shifts[:, EXTERNAL_DRIFTS] = 2 - 2 * _correlations(shift_s)
    apart = np.vstack([local + external, shifts, np.ones(UNKNOWNS)])
    lags_s, misfit = np.r_[bend_s, shift_s, np.inf][:, None], np.zeros(apart.shape)
    loose = _MISFIT + (SHAPES.smoothing_s > 0) * _SMOOTH_MISFIT / (1 + lags_s)
    misfit[:, LOCAL_DRIFTS] = misfit[:, EXTERNAL_DRIFTS] = loose
    return Shares(local, external, apart, misfit)


def _correlations(lags_s: Floats) -> Floats:
    """Shape (lags, shapes). A smooth drift is a Gauss-Markov one through a first-order lag."""
    lags_s, slow_s, is_bell = lags_s[:, None], SHAPES.time_s, SHAPES.smoothing_s == _BELL
    quick_s = np.where(is_bell, 0, SHAPES.smoothing_s) + TINY
    lagged = slow_s * np.exp(-lags_s / slow_s) - quick_s * np.exp(-lags_s / quick_s)
    return np.where(is_bell, np.exp(-((lags_s / slow_s) ** 2)), lagged / (slow_s - quick_s))


class Equations(NamedTuple):
    """shares @ unknowns = means, for each block and axis."""

    shares: Floats  # (..., equations, unknowns)
    means: Floats  # (..., equations), like the next
    variances: Floats


class _MeanSquares(NamedTuple):
    """For each mean square of the disagreement, (..., means)."""

    seen: Floats
    size: Floats  # This is what it is expected to be, which is steadier than what was seen.
    independent: Floats  # Its terms are worth this many independent ones.
    repeats: Floats  # A lasting error is repeated in this many terms.
    is_usable: np.ndarray


def normal_equations(
    sums: Moments, shares: Shares, motion: Floats, expected: Floats | None
) -> tuple[Floats, Floats]:
    """The weighted Gram matrices (..., unknowns, unknowns), and their right-hand sides.

    `motion` is the vehicles' share in each mean square difference, and `expected` an earlier
    estimate.
    """
    apart, leading = _disagreement(sums, shares, expected), sums.tracks.shape
    drifting = np.zeros((*leading, UNKNOWNS)) if expected is None else expected
    usual = np.full((*leading, 2), _USUAL_NOISE_VAR)
    parts = [
        _both_errors(apart, shares, drifting),
        _whose_error(sums, apart, shares, motion, drifting),
        _one_sensor(sums, "local", shares.local, motion),
        _one_sensor(sums, "external", shares.external, motion),
        Equations(np.eye(2, UNKNOWNS), usual, np.full_like(usual, _USUAL_NOISE_DOUBT)),
    ]
    rows = [np.broadcast_to(part.shares, (*part.means.shape, UNKNOWNS)) for part in parts]
    stacked = np.concatenate(rows, axis=-2)
    means, variances = (np.concatenate([part[i] for part in parts], axis=-1) for i in (1, 2))
    weighted = stacked / variances[..., None]
    return weighted.swapaxes(-1, -2) @ stacked, (weighted * means[..., None]).sum(axis=-2)


def _disagreement(sums: Moments, shares: Shares, expected: Floats | None) -> _MeanSquares:
    pairs = np.concatenate([sums.differences["pairs"], sums.shifts["pairs"]], axis=-1)
    seen = np.concatenate([mean(part, "apart_squares") for part in sums[:2]], axis=-1)
    is_usable, per_white = pairs >= FEWEST_TERMS, shares.apart[:, 0]
    size = np.where(is_usable, seen, 0) / per_white
    if expected is None:  # In units of white noise, no error gets smaller with the lag.
        size[..., :-1] = np.maximum.accumulate(size[..., :-1], axis=-1)
    else:
        size = 0.5 * size + 0.5 * (expected @ shares.apart.T) / per_white
    size += _LEAST_VAR
    white = np.where(is_usable, size, np.inf).min(axis=-1, keepdims=True)
    lasting = np.clip(1 - white / size, 0, 1) ** 2
    paired = pairs[..., -1:]
    density = paired / np.maximum(sums.differences["locals"][..., :1], paired + 1)
    repeats = np.array([*DIFFERENCE_LAGS, *SHIFT_LAGS, SHIFT_LAGS[-1]]) * density
    repeats = np.minimum(repeats, paired / np.maximum(sums.tracks[..., None], 1))
    independent = np.maximum(pairs / (2 + lasting * repeats), _FEWEST_INDEPENDENT)
    independent = np.where(is_usable, independent, TINY)
    return _MeanSquares(seen, size * per_white, independent, repeats, is_usable)


def _both_errors(apart: _MeanSquares, shares: Shares, drifting: Floats) -> Equations:
    """The disagreement holds the sum of the two errors."""
    misshapen = (drifting @ (shares.misfit * shares.apart).T) ** 2
    variances = apart.size**2 * (2 / apart.independent + _TOLERANCE**2) + misshapen
    return Equations(shares.apart, apart.seen, np.where(apart.is_usable, variances, np.inf))


def _whose_error(
    sums: Moments, apart: _MeanSquares, shares: Shares, motion: Floats, drifting: Floats
) -> Equations:
    """The local sensor's part is the slope of Y on Y - E, whose residual is the motion."""
    seen, size, independent, repeats, is_usable = (values[..., _DIFFERENCES] for values in apart)
    product = mean(sums.differences, "local_apart")
    own = mean(sums.differences, "local_paired_squares")
    both = seen + TINY
    slope = np.clip(product / both, 0, 1)
    residual = np.maximum(own - 2 * slope * product + slope**2 * both, 0)
    # A few terms can be fitted too well, so the residual starts from what is expected.
    residual += (motion + _LEAST_ERROR_SHARE * size) / (1 + independent)
    # A vehicle's manoeuvre lasts for many terms, as a drift does.
    manoeuvres = sums.differences["pairs"] / (2 + repeats * motion / (motion + size)) + TINY
    slack = (_TOLERANCE * size * (slope * (1 - slope) + _LEAST_SLACK)) ** 2
    for weight, own_shares in ((1 - slope, shares.local), (slope, shares.external)):
        slack += (weight * (drifting @ (shares.misfit[_DIFFERENCES] * own_shares).T)) ** 2
    variances = residual * size / np.minimum(independent, manoeuvres) + slack
    return Equations(
        shares.local - slope[..., None] * shares.apart[_DIFFERENCES],
        product - slope * both,
        np.where(is_usable, variances, np.inf),
    )


def _one_sensor(sums: Moments, sensor: str, shares: Floats, motion: Floats) -> Equations:
    """At a sensor's shortest lag the motion is slight. Without pairs, nothing else is known."""
    terms = sums.differences[f"{sensor}s"]
    seen = mean(sums.differences, f"{sensor}_squares", f"{sensor}s")
    is_shortest = (np.cumsum(terms >= FEWEST_TERMS, axis=-1) == 1) & (terms >= FEWEST_TERMS)
    variances = (seen + _LEAST_VAR) ** 2 * (4 / np.maximum(terms, 1) + _TOLERANCE**2) + motion**2
    error = np.maximum(seen - motion, _LEAST_ERROR_SHARE * seen)
    return Equations(shares, error, np.where(is_shortest, variances, 1 / TINY))
