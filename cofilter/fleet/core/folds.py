"""Sums that are kept by fold of vehicles, so that a few broken ones can be left out in hindsight.

Vehicles take turns in the folds. Most folds are taken to be sound, and of two, the one with less to
explain.
"""

import numpy as np

from cofilter.support.compiled import Floats

FOLDS = 8


def median_fold(values: Floats, sizes: Floats, is_ready: np.ndarray) -> Floats:
    """The `values` of the ready fold with the median size. Folds are the second axis."""
    order = np.argsort(np.where(is_ready, sizes, np.inf), axis=1)
    middle = np.take_along_axis(
        order, np.maximum(is_ready.sum(axis=1, keepdims=True) - 1, 0) // 2, 1
    )
    return np.take_along_axis(values, middle, axis=1)


def without(whole: Floats, by_fold: Floats, dissents: np.ndarray) -> Floats:
    """`dissents` is (blocks, folds). A sum that is none of the folds' is kept."""
    return whole - np.einsum("bf,bf...->b...", 1.0 * dissents, by_fold)
