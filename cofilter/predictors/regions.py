"""What a 90% region is, and the histogram in which errors are counted against its shape."""

import math

from cofilter.support.compiled import inlined

LEVEL = 0.9
# An error's score is its length in units of the region's shape. Scores are counted in this many
# bins up to this size. A Gaussian's radius is about 2.
BINS, LARGEST_SCORE = 100, 8.0


@inlined
def bin_of(square: float, bins: int) -> int:
    """The bin of the score with this square. The last also takes all larger ones, and NaN."""
    score = math.sqrt(square) * (bins / LARGEST_SCORE)
    return int(score if score < bins - 1.0 else bins - 1.0)
