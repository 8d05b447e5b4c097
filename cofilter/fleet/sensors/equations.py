"""The means of `moments` as linear equations in the unknown variances, each with its own doubt."""

from typing import NamedTuple

import numpy as np

from cofilter.fleet.sensors.moments import BEND_LAGS, SHIFT_LAGS, Moments, mean
from cofilter.fleet.sensors.unknowns import TINY, UNKNOWNS, Shares
from cofilter.support.compiled import Floats

# A mean of fewer terms than this is left out.
FEWEST_TERMS = 3
# No real sensor follows the model exactly, so no amount of data makes a mean surer than this.
_TOLERANCE = 0.02
# Before any data a sensor is good to a lane, in m^2. The guess is so loose that any data beat it.
_USUAL_NOISE_VAR, _USUAL_NOISE_DOUBT = 0.1, 25.0
# However alike a mean's terms are, they count as this many independent ones.
_FEWEST_INDEPENDENT = 0.7
# Of a sensor's own bends, at least this share is taken for its error.
_LEAST_ERROR_SHARE = 0.1
# Even a sensor with none of the error has this share of the tolerance.
_LEAST_SLACK = 0.01
# In m^2, this is below any sensor's noise.
_LEAST_VAR = 1e-9
_BENDS = slice(len(BEND_LAGS))


class Equations(NamedTuple):
    """shares @ unknowns = means, for each block and axis."""

    shares: Floats  # (..., equations, unknowns)
    means: Floats  # (..., equations), like the next
    variances: Floats


class _Disagreement(NamedTuple):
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

    `motion` is the vehicles' share in each mean square bend, and `expected` an earlier estimate.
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


def _disagreement(sums: Moments, shares: Shares, expected: Floats | None) -> _Disagreement:
    pairs = np.concatenate([sums.bends["pairs"], sums.shifts["pairs"]], axis=-1)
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
    density = paired / np.maximum(sums.bends["locals"][..., :1], paired + 1)
    repeats = np.array([*BEND_LAGS, *SHIFT_LAGS, SHIFT_LAGS[-1]]) * density
    repeats = np.minimum(repeats, paired / np.maximum(sums.tracks[..., None], 1))
    independent = np.maximum(pairs / (2 + lasting * repeats), _FEWEST_INDEPENDENT)
    independent = np.where(is_usable, independent, TINY)
    return _Disagreement(seen, size * per_white, independent, repeats, is_usable)


def _both_errors(apart: _Disagreement, shares: Shares, drifting: Floats) -> Equations:
    """The disagreement holds the sum of the two errors."""
    misshapen = (drifting @ (shares.misfit * shares.apart).T) ** 2
    variances = apart.size**2 * (2 / apart.independent + _TOLERANCE**2) + misshapen
    return Equations(shares.apart, apart.seen, np.where(apart.is_usable, variances, np.inf))


def _whose_error(
    sums: Moments, apart: _Disagreement, shares: Shares, motion: Floats, drifting: Floats
) -> Equations:
    """The local sensor's part is the slope of Y on Y - E, whose residual is the motion."""
    seen, size, independent, repeats, is_usable = (values[..., _BENDS] for values in apart)
    product, own = mean(sums.bends, "local_apart"), mean(sums.bends, "local_paired_squares")
    both = seen + TINY
    slope = np.clip(product / both, 0, 1)
    residual = np.maximum(own - 2 * slope * product + slope**2 * both, 0)
    # A few terms can be fitted too well, so the residual starts from what is expected.
    residual += (motion + _LEAST_ERROR_SHARE * size) / (1 + independent)
    # A vehicle's manoeuvre lasts for many terms, as a drift does.
    manoeuvres = sums.bends["pairs"] / (2 + repeats * motion / (motion + size)) + TINY
    slack = (_TOLERANCE * size * (slope * (1 - slope) + _LEAST_SLACK)) ** 2
    for weight, own_shares in ((1 - slope, shares.local), (slope, shares.external)):
        slack += (weight * (drifting @ (shares.misfit[_BENDS] * own_shares).T)) ** 2
    variances = residual * size / np.minimum(independent, manoeuvres) + slack
    return Equations(
        shares.local - slope[..., None] * shares.apart[_BENDS],
        product - slope * both,
        np.where(is_usable, variances, np.inf),
    )


def _one_sensor(sums: Moments, sensor: str, shares: Floats, motion: Floats) -> Equations:
    """At a sensor's shortest lag the motion is slight. Without pairs, nothing else is known."""
    terms, seen = sums.bends[f"{sensor}s"], mean(sums.bends, f"{sensor}_squares", f"{sensor}s")
    is_shortest = (np.cumsum(terms >= FEWEST_TERMS, axis=-1) == 1) & (terms >= FEWEST_TERMS)
    variances = (seen + _LEAST_VAR) ** 2 * (4 / np.maximum(terms, 1) + _TOLERANCE**2) + motion**2
    error = np.maximum(seen - motion, _LEAST_ERROR_SHARE * seen)
    return Equations(shares, error, np.where(is_shortest, variances, 1 / TINY))
