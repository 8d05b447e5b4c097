"""The axes that a forecast is made in: across and along the road, or the vehicle's own heading.

A heading is a unit vector (x, y) on the map. Across is to the right of it. On a straight road
the samples' own axes serve, and the array of headings is empty.
"""

import numpy as np

from cofilter.support.compiled import Floats, inlined


@inlined
def into_frame(x: float, y: float, headings: Floats, out: int) -> tuple[float, float]:
    """A vector on the map, as its parts across and along this output's heading."""
    east, north = headings[out, 0], headings[out, 1]
    return north * x - east * y, east * x + north * y


@inlined
def onto_map(across: float, along: float, headings: Floats, out: int) -> tuple[float, float]:
    east, north = headings[out, 0], headings[out, 1]
    return north * across + east * along, north * along - east * across


def into_frames(vectors: Floats, headings: Floats) -> Floats:
    """The same for rows of vectors and of headings. Without headings they stay as they are."""
    if not headings.size:
        return vectors
    return np.column_stack(into_frame.py_func(*vectors.T, headings, slice(None)))
