"""The share of an error that is saved, with its bootstrap interval."""

from collections.abc import Iterator

import numpy as np

_RESAMPLES = 1000
_NUMBERS_AT_ONCE = 2_000_000


def gain(errors: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The fraction by which the RMSE is lower, from summed squared errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 - np.sqrt(errors / baseline)


def resampled_weights(units: int, seed: int) -> Iterator[np.ndarray]:
    """How often each resample draws each unit, for a few resamples at a time."""
    random, at_once = np.random.default_rng(seed), max(1, _NUMBERS_AT_ONCE // units)
    for done in range(0, _RESAMPLES, at_once):
        draws = random.integers(units, size=(min(at_once, _RESAMPLES - done), units))
        yield np.array([np.bincount(draw, minlength=units) for draw in draws], dtype=float)


def gain_interval(errors: np.ndarray, baseline: np.ndarray, seed: int) -> np.ndarray:
    """95% bounds of shape (2, cases), from summed squared errors of shape (units, cases).

    Both predictors get the same resampled units. NaN where there is only one to resample.
    """
    each = resampled_weights(len(errors), seed)
    gains = [gain(weights @ errors, weights @ baseline) for weights in each]
    bounds = np.full((2, errors.shape[1]), np.nan)
    enough = np.count_nonzero(baseline, axis=0) > 1
    if enough.any():
        # A resample that lacks a rare case has no gain for it. Those sort last.
        ranked = np.sort(np.concatenate(gains)[:, enough], axis=0)
        places = np.outer([0.025, 0.975], np.count_nonzero(~np.isnan(ranked), axis=0) - 1)
        bounds[:, enough] = np.take_along_axis(ranked, np.rint(places).astype(int), axis=0)
    return bounds
