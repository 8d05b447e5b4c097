"""Which folds of vehicles have a sensor that errs far more than the fleet's usual one."""

import numpy as np

from cofilter.fleet.core.folds import median_fold
from cofilter.fleet.identification.moments import DIFFERENCE_LAGS, Moments, mean

# A fold dissents if a sensor's share in the second differences is this many times the median
# fold's, and so many standard errors more. The median fold has this many terms at least.
_TIMES_USUAL, _STANDARD_ERRORS, _FEWEST_TERMS = 1.5, 3.5, 20
# It also does if the disagreement itself is this many times the median's, and over this many m^2 on
# each axis.
_FAR_APART, _LEAST_APART_VAR = 4.0, 5.0


def dissenting(folds: Moments) -> np.ndarray:
    """(blocks, folds), from moments with those leading axes."""
    sums, disagreement = folds.differences, folds.shifts[..., -1]
    is_ready, apart = sums["pairs"] >= _FEWEST_TERMS, mean(sums, "apart_squares")
    local_share, local_squares = mean(sums, "local_apart"), mean(sums, "local_paired_squares")
    # Terms that overlap in time are not independent.
    independent = np.maximum(sums["pairs"], 1) / (1.5 + np.array(DIFFERENCE_LAGS) / 2)
    usual_apart, stands_out = median_fold(apart, apart, is_ready), np.zeros_like(is_ready)
    is_judged = (sums["pairs"] > 0) & is_ready.any(axis=1, keepdims=True)
    for share, squares in (
        (local_share, local_squares),
        (apart - local_share, local_squares - 2 * local_share + apart),
    ):
        usual = np.maximum(median_fold(share, apart, is_ready), 0)
        variance = (np.maximum(squares, 0) * usual_apart + usual**2) / independent
        spread = np.sqrt(variance + median_fold(variance, apart, is_ready))
        stands_out |= is_judged & (share > _TIMES_USUAL * usual + _STANDARD_ERRORS * spread)

    size, is_seen = mean(disagreement, "apart_squares"), disagreement["pairs"] >= _FEWEST_TERMS
    limit = np.maximum(_FAR_APART * median_fold(size, size, is_seen), _LEAST_APART_VAR)
    counts = stands_out.sum(axis=-1) + (is_seen.any(axis=1, keepdims=True) & (size > limit))
    # Each fold may stand out in its own way. Then the one that does so least is kept.
    return counts > np.where(is_seen, counts, np.inf).min(axis=1, keepdims=True)
