"""The density of the vehicles' white acceleration: what the sensors' errors leave of the bends."""

import numpy as np

from cofilter.fleet.sensors.moments import BEND_LAGS, mean
from cofilter.fleet.sensors.unknowns import TINY
from cofilter.support.compiled import Floats
from cofilter.support.records import Records

# In m^2/s^3, an ordinary car changes its speed more than its lane. This counts as a few seconds.
USUAL_ACROSS, USUAL_ALONG, _USUAL_WORTH_S = 0.15, 1.5, 6.0
# Real acceleration is white only at lags of about 1 s. Even there the model misses by this share.
_MISFIT = 0.1
# The weights depend on the answer, and have settled after this many rounds.
_ROUNDS = 4
_LEAST_DENSITY = 1e-6


def motion_shares(step_s: float) -> Floats:
    """The mean square bend at each lag, for a density of 1."""
    return 2 / 3 * (np.array(BEND_LAGS) * step_s) ** 3


def process_noise(bends: Records, step_s: float, errors: list[Floats], usual: Floats) -> Floats:
    """`errors` are each sensor's shares in its mean square bends, (blocks, axes, lags)."""
    lags, per_unit = np.array(BEND_LAGS), motion_shares(step_s)
    misfit = _MISFIT + np.log(lags * step_s) ** 2
    own, other = errors
    # Each source has its terms, their mean, its two factors' errors, and the doubt of those. The
    # first is Y E, in which only the motion is left.
    shared = mean(bends, "local_paired_squares") - mean(bends, "local_apart")
    sources = [(bends["pairs"], shared, own, other, 0.0)]
    for sensor, error in (("local", own), ("external", other)):
        left = mean(bends, f"{sensor}_squares", f"{sensor}s") - error
        sources.append((bends[f"{sensor}s"], left, error, error, _MISFIT))

    found = np.broadcast_to(usual, bends.shape[:2])
    for _ in range(_ROUNDS):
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
    seconds = step_s * np.maximum(bends["locals"], bends["externals"])[..., 2:].max(axis=-1)
    trust = seconds / (seconds + _USUAL_WORTH_S)
    return found**trust * usual ** (1 - trust)
