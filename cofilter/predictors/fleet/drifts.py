"""The shapes that a sensor's drift may have, by their correlation over time.

Most drifts are Gauss-Markov. A receiver that filters its own fixes drifts more smoothly, and
without such shapes its drift would be charged to the sensor whose white noise can hide it.
"""

from typing import NamedTuple

import numpy as np

_USUAL_S, _DECADES = 15.0, 0.52  # Measured sensors drift over 2 to 30 s.
_BELL = np.inf
# Each family's prior, the time over which it is smoothed, and the times of its members.
_FAMILIES = (
    (0.6, 0.0, (0.3, 0.6, 1, 1.8, 3.2, 5.6, 9, 13, 18, 24, 32, 45, 65, 100)),
    *((0.09, smoothing_s, (6, 15, 40, 100)) for smoothing_s in (0.5, 1.5, 4)),
    (0.09, _BELL, (2.5, 4.5, 8, 15, 30)),
)


class Shapes(NamedTuple):
    time_s: np.ndarray
    smoothing_s: np.ndarray
    prior: np.ndarray


def _shapes() -> Shapes:
    columns = []
    for prior, smoothing_s, times_s in _FAMILIES:
        decades = np.log10(np.array(times_s) / _USUAL_S)
        likely = np.exp(-0.5 * (decades / _DECADES) ** 2) * np.gradient(decades)
        columns.append(np.broadcast_arrays(times_s, smoothing_s, prior * likely / likely.sum()))
    return Shapes(*np.hstack(columns))


SHAPES = _shapes()


def correlations(lags_s: np.ndarray) -> np.ndarray:
    """Shape (lags, shapes)."""
    lags_s, slow_s, is_bell = lags_s[:, None], SHAPES.time_s, SHAPES.smoothing_s == _BELL
    quick_s = np.where(is_bell, 0, SHAPES.smoothing_s) + 1e-12
    # A Gauss-Markov drift through a first-order lag.
    lagged = slow_s * np.exp(-lags_s / slow_s) - quick_s * np.exp(-lags_s / quick_s)
    return np.where(is_bell, np.exp(-((lags_s / slow_s) ** 2)), lagged / (slow_s - quick_s))


def tolerances(lags_s: np.ndarray) -> np.ndarray:
    """The share by which a real drift may miss the nearest shape: (lags, shapes)."""
    return 0.04 + (SHAPES.smoothing_s > 0) * 3 / (1 + lags_s[:, None])
