"""Index arithmetic for tracks that lie end to end."""

import numpy as np
from numpy.typing import ArrayLike


def spans(starts: ArrayLike, lengths: np.ndarray) -> np.ndarray:
    """``range(start, start + length)`` for each pair, joined."""
    shifts = np.asarray(starts) - (np.cumsum(lengths) - lengths)
    return np.arange(lengths.sum()) + np.repeat(shifts, lengths)
