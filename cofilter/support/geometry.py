"""Where one vehicle lies from another, on a road that may bend."""

import math

from cofilter.support.compiled import inlined


@inlined
def offset_on_arc(x: float, y: float, east: float, north: float) -> tuple[float, float]:
    """How far (x, y) lies aside of and along the sum (east, north) of two vehicles' headings.

    On a line and on an arc, the chord between two vehicles of one lane runs along that sum.
    """
    scale = 1 / math.sqrt(east * east + north * north)
    return scale * (north * x - east * y), scale * (east * x + north * y)
