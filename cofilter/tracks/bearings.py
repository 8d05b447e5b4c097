"""Each recorded row's direction of travel, from its track's past alone."""

import math

import numpy as np

from cofilter.support.compiled import Floats, Ints, allocating_kernel

# A heading is that of the last stretch of this length, which a survey's noise hardly turns.
_STRETCH_M = 2.0


@allocating_kernel
def bearings(positions: Floats, bounds: Ints) -> Floats:
    """Unit vectors (2, rows). They are kept while a vehicle stands, and are 0 until it moves."""
    found = np.zeros(positions.shape)
    x, y = positions[0], positions[1]
    for track in range(len(bounds) - 1):
        back = bounds[track]
        for row in range(bounds[track] + 1, bounds[track + 1]):
            while math.hypot(x[row] - x[back + 1], y[row] - y[back + 1]) >= _STRETCH_M:
                back += 1
            length = math.hypot(x[row] - x[back], y[row] - y[back])
            for axis in range(2):
                moved = positions[axis, row] - positions[axis, back]
                found[axis, row] = moved / length if length >= _STRETCH_M else found[axis, row - 1]
    return found
