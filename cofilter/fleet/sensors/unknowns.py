"""The variances that are estimated, and the share that each has in the means of `moments`.

They are two white noises, a constant offset, and each sensor's drift of each shape. Most drifts
are Gauss-Markov. A receiver that filters its own fixes drifts more smoothly, and without such
shapes its drift would be charged to the sensor whose white noise can hide it.
"""

from typing import NamedTuple

import numpy as np

from cofilter.fleet.sensors.moments import BEND_LAGS, SHIFT_LAGS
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

    local: Floats  # of the local sensor's bends
    external: Floats
    apart: Floats  # of the disagreement's bends, then of its shifts, and last of itself
    misfit: Floats  # the part of `apart` by which a real drift may differ


def shares_at(step_s: float) -> Shares:
    bend_s, shift_s = np.array(BEND_LAGS) * step_s, np.array(SHIFT_LAGS) * step_s
    local, external = np.zeros((2, len(BEND_LAGS), UNKNOWNS))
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
