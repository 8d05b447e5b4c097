"""From the sums of `moments` to the sensors' noise and the process noise of the Kalman filter."""

from functools import cache
from typing import NamedTuple

import numpy as np

from cofilter.fleet.identification.candidates import Candidates, averaged, candidates_of, fit_each
from cofilter.fleet.identification.equations import (
    EXTERNAL_DRIFTS,
    EXTERNAL_WHITE,
    FEWEST_TERMS,
    LOCAL_DRIFTS,
    LOCAL_WHITE,
    OFFSET,
    SHAPES,
    TINY,
    normal_equations,
    shares_at,
)
from cofilter.fleet.identification.moments import DIFFERENCE_LAGS, Moments, mean
from cofilter.predictors.filtering.fusion import Noise
from cofilter.support.compiled import Floats, Records

# Until the sensors have been compared, they may be a metre apart. No sensor beats a millimetre.
_UNHEARD_OFFSET_VAR, _LEAST_NOISE_VAR = 1.0, 1e-6
# Lasting errors below this share of the white noise are dropped, which makes the filter quicker.
_NEGLIGIBLE = 0.01
# The regression leaves about this share of the variance that the filter states, drifts apart.
_LEFT_BY_CORRECTION = 0.72
# What two drifts have in common looks like motion. Two measured lidars correlate by 0.24.
_COMMON = 0.2
# This rate of drift, in m^2/s, gives a time to a sensor that has none.
_NO_RATE = 1e-30
# A smooth drift leaves no trace of whose it is. Blaming a good local sensor can cost a hundred
# times its error, so a cautious fleet asks for long odds before it does.
_SMOOTH_LOCAL = 3e-4
# A receiver that smooths its drift smooths its noise too. Above this white noise, in m^2, it is
# that much less likely to have done so.
_ROUGH_VAR, _SMOOTH_YET_ROUGH = 0.02, 0.03

# In m^2/s^3, an ordinary car changes its speed more than its lane. This counts as a few seconds.
USUAL_ACROSS, USUAL_ALONG, _USUAL_WORTH_S = 0.15, 1.5, 6.0
# Real acceleration is white only at lags of about 1 s. Even there the model misses by this share.
_MOTION_MISFIT = 0.1
# The weights depend on the answer, and have settled after this many rounds.
_DENSITY_ROUNDS = 4
_LEAST_DENSITY = 1e-6


class Priors(NamedTuple):
    """What the sums are judged by."""

    step_s: float
    usual: Floats  # This is each axis's process noise before any data.
    offset_is_local: bool
    is_cautious: bool  # In doubt about whose a drift is, the local sensor is believed.


class _Found(NamedTuple):
    expected: Floats  # (blocks, axes, unknowns), like the next
    chosen: Floats
    were_compared: np.ndarray
    equations: tuple[Floats, Floats]


def _found(sums: Moments, assumed: Priors) -> _Found:
    shares = shares_at(assumed.step_s)
    were_compared = sums.shifts["pairs"][..., -1].max(axis=1) >= FEWEST_TERMS
    rough = process_noise(
        sums.differences, assumed.step_s, _at_shortest_lag(sums.differences), assumed.usual
    )
    motion, expected = rough[..., None] * motion_shares(assumed.step_s), None
    for candidates in _rounds():
        priors = _log_priors(candidates, sums, assumed.is_cautious)
        equations = normal_equations(sums, shares, motion, expected)
        expected, chosen = averaged(*equations, were_compared, candidates.unknowns, priors)
    assert expected is not None
    return _Found(expected, chosen, were_compared, equations)


def _log_priors(candidates: Candidates, sums: Moments, is_cautious: bool) -> Floats:
    """Shape (blocks, candidates)."""
    priors = np.tile(candidates.log_priors, (len(sums.tracks), 1))
    if is_cautious:
        is_rough = _at_shortest_lag(sums.differences)[1].mean(axis=1) > 6 * _ROUGH_VAR
        priors += np.log(_SMOOTH_LOCAL) * candidates.has_smooth(LOCAL_DRIFTS)
        priors += np.log(_SMOOTH_YET_ROUGH) * is_rough * candidates.has_smooth(EXTERNAL_DRIFTS)
    return priors


def identify(sums: Moments, assumed: Priors) -> Records:
    """The `Noise` of each block and axis."""
    return _as_noise(sums, assumed, _found(sums, assumed))


def plausible_noises(sums: Moments, assumed: Priors, count: int) -> Records:
    """From the sums of one block, the `Noise` of candidates that are drawn by their evidence."""
    found, candidates = _found(sums, assumed), _rounds()[-1]
    if not found.were_compared[0]:
        return _as_noise(sums, assumed, found).repeat(count, axis=0)
    gram, cross = (part[0] for part in found.equations)
    priors = _log_priors(candidates, sums, assumed.is_cautious)[0]
    fits, evidence = fit_each(gram, cross, candidates.unknowns, priors)
    likely = np.exp(evidence - evidence.max())
    # Evenly spaced quantiles draw the same candidates each time.
    picks = np.searchsorted(np.cumsum(likely) / likely.sum(), (np.arange(count) + 0.5) / count)
    sizes = np.zeros((count, *found.expected.shape[1:]))
    for into, (candidate, is_apart) in zip(
        sizes, zip(*np.divmod(picks, 2), strict=True), strict=True
    ):
        present = candidates.unknowns[candidate] >= 0
        own = fits[candidate, 1:] if is_apart else fits[candidate, :1]
        into[:, candidates.unknowns[candidate, present]] = own[:, present]
    many = Moments(*(part.repeat(count, axis=0) for part in sums))
    return _as_noise(many, assumed, found._replace(expected=sizes, chosen=sizes))


def _as_noise(sums: Moments, assumed: Priors, found: _Found) -> Records:
    (step_s, usual, offset_is_local, _), (expected, chosen, were_compared, _) = assumed, found
    shares = shares_at(step_s)
    noise = Noise.zeros(*sums.tracks.shape)
    errors = [expected @ shares.local.T, expected @ shares.external.T]
    noise["process_noise"] = process_noise(sums.differences, step_s, errors, usual)
    whites = np.maximum(chosen[..., [LOCAL_WHITE, EXTERNAL_WHITE]], _LEAST_NOISE_VAR)
    noise["noise_var"], noise["external_noise_var"] = np.moveaxis(whites, -1, 0)
    own, noise["drift_time_s"] = _as_one_drift(chosen[..., LOCAL_DRIFTS])
    other, noise["external_drift_time_s"] = _as_one_drift(chosen[..., EXTERNAL_DRIFTS])
    unheard = 0.0 if offset_is_local else _UNHEARD_OFFSET_VAR
    offset = np.where(were_compared[:, None], chosen[..., OFFSET], unheard)
    matters = own + other + offset > _NEGLIGIBLE * whites.min(axis=-1)
    noise["drift_var"], noise["external_drift_var"] = own * matters, other * matters
    noise["offset_var"], noise["offset_is_local"] = offset * matters, offset_is_local
    noise["added_var"] = _unstated_var(own, other, expected)
    noise["stated_share"] = _LEFT_BY_CORRECTION
    return noise


@cache
def _rounds() -> tuple[Candidates, Candidates]:
    """A mean's doubt follows from its size, which a first round with half the shapes finds."""
    every = np.arange(len(SHAPES.time_s))
    return candidates_of(every[1::2], every[:0]), candidates_of(every, every[1::2])


def _at_shortest_lag(differences: Records) -> list[Floats]:
    """Each sensor's mean square difference at its shortest lag, as if that were all white noise."""
    return [
        np.take_along_axis(
            mean(differences, f"{sensor}_squares", f"{sensor}s"),
            (differences[f"{sensor}s"] >= FEWEST_TERMS).argmax(axis=-1)[..., None],
            axis=-1,
        )
        for sensor in ("local", "external")
    ]


def _as_one_drift(variances: Floats) -> tuple[Floats, Floats]:
    """The variance and time of a drift with the shapes' rate of change and geometric mean time."""
    rates = variances / SHAPES.time_s + _NO_RATE
    time_s = np.exp(rates @ np.log(SHAPES.time_s) / rates.sum(axis=-1))
    return rates.sum(axis=-1) * time_s, time_s


def _unstated_var(own: Floats, other: Floats, expected: Floats) -> Floats:
    """What the drifts add to the stated variance. Fusing leaves a part of them, which no
    regression removes, and more if they are as large as they may be or have a part in common.
    """
    share = own / (own + other)
    may_be = [_as_one_drift(expected[..., s])[0] for s in (LOCAL_DRIFTS, EXTERNAL_DRIFTS)]
    lasting = share * other
    doubt = np.maximum((1 - share) ** 2 * may_be[0] + share**2 * may_be[1] - lasting, 0)
    common = 2 * share * (1 - share) * _COMMON * np.sqrt(own * other)
    return doubt + common + (1 - _LEFT_BY_CORRECTION) * lasting


def motion_shares(step_s: float) -> Floats:
    """The mean square difference at each lag, for a density of 1."""
    return 2 / 3 * (np.array(DIFFERENCE_LAGS) * step_s) ** 3


def process_noise(
    differences: Records, step_s: float, errors: list[Floats], usual: Floats
) -> Floats:
    """`errors` are each sensor's shares in its mean square differences, (blocks, axes, lags)."""
    lags, per_unit = np.array(DIFFERENCE_LAGS), motion_shares(step_s)
    misfit = _MOTION_MISFIT + np.log(lags * step_s) ** 2
    own, other = errors
    # Each source has its terms, their mean, its two factors' errors, and the doubt of those. The
    # first is Y E, in which only the motion is left.
    shared = mean(differences, "local_paired_squares") - mean(differences, "local_apart")
    sources = [(differences["pairs"], shared, own, other, 0.0)]
    for sensor, error in (("local", own), ("external", other)):
        left = mean(differences, f"{sensor}_squares", f"{sensor}s") - error
        sources.append((differences[f"{sensor}s"], left, error, error, _MOTION_MISFIT))

    found = np.broadcast_to(usual, differences.shape[:2])
    for _ in range(_DENSITY_ROUNDS):
        motion, total, weight = found[..., None] * per_unit, 0.0, TINY
        for terms, seen, one, two, doubt in sources:
            independent = terms / (2 + lags * motion / (motion + one + TINY)) + TINY
            variance = 2 * (motion + one) * (motion + two) / independent + (doubt * one) ** 2
            weights = per_unit**2 / (variance + (misfit * motion) ** 2)
            total += (weights * seen / per_unit).sum(axis=-1)
            weight += weights.sum(axis=-1)
        # An estimate that is negative, or small beside its own spread, is lifted smoothly.
        estimate, spread = total / weight, np.minimum(weight**-0.5, usual)
        found = 0.5 * (estimate + np.hypot(estimate, spread)) + _LEAST_DENSITY
    seconds = step_s * np.maximum(differences["locals"], differences["externals"])[..., 2:].max(
        axis=-1
    )
    trust = seconds / (seconds + _USUAL_WORTH_S)
    return found**trust * usual ** (1 - trust)
