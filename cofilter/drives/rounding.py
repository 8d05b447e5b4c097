"""A receiver that rounds coarsely repeats itself when the vehicle is slow. That is noise."""

import numpy as np
import pandas as pd

from cofilter.fleet.drivers.time_grid import Samples
from cofilter.support.compiled import Floats

# The units that positions are rounded to, in metres; and in degrees, as decimals of a degree, of a
# minute and of a second. Finer ones change nothing.
_METRES = (1.0, 0.5, 0.25)
_DEGREES = (1e-2 / 60, 1e-4, 0.1 / 3600, 1e-3 / 60, 1e-5, 0.01 / 3600, 1e-4 / 60)
_DEGREE_M, _DECIDING = 111_320, 50
# The speed is taken over this long. A repeat that lasts longer is a stop, or a frozen sensor.
_RECENT_S = 2.0
# A vehicle crosses a cell within this many sides, which allows for its diagonal and for braking.
_SIDES = 1.5
_MARK_M = 1e-6


def rounded_to_m(written: Floats, is_in_degrees: bool) -> float:
    """The coarsest unit of which a sensor's first positions are all multiples, or 0."""
    first = pd.DataFrame(written).dropna().drop_duplicates().to_numpy()[:_DECIDING]
    for unit in _DEGREES if is_in_degrees else _METRES:
        if len(first) > 1 and np.abs(first / unit - np.rint(first / unit)).max() < 0.01:
            return unit * (_DEGREE_M if is_in_degrees else 1)
    return 0.0


def with_rounded_repeats_new(samples: Samples, unit_m: float) -> Samples:
    """A repeat that rounding explains is moved by a micrometre, so that it counts as a new fix."""
    values, time_s = samples.values, samples.time_s
    if not unit_m or not len(values):
        return samples
    is_new = np.diff(np.column_stack([samples.series, values]), axis=0, prepend=np.nan).any(axis=1)
    first = np.flatnonzero(is_new)[np.cumsum(is_new) - 1]
    keys = samples.series + 1j * time_s
    back = np.searchsorted(keys, keys[first] - 1j * _RECENT_S)
    speed = np.linalg.norm(values[first] - values[back], axis=1)
    speed /= np.maximum(time_s[first] - time_s[back], _MARK_M)
    held_s = time_s - time_s[first]
    fits = speed * held_s < _SIDES * unit_m
    # If the fix before was repeated for too long, that is the logger's habit.
    explained = np.cumsum(~is_new & fits & fits[np.maximum(first - 1, 0)] & (held_s < _RECENT_S))
    return samples._replace(values=values + _MARK_M * (explained - explained[first])[:, None])
