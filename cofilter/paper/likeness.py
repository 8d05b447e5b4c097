"""Whether a local value can stand in for a lost external one."""

import warnings

import numpy as np


def are_alike(own: np.ndarray, other: np.ndarray) -> bool:
    """Whether two sensors measure the same thing."""
    return own.shape == other.shape and mean_square(own - other) < 0.05 * mean_square(
        own - np.nanmean(own, axis=0)
    )


def mean_square(values: np.ndarray) -> float:
    """The mean square of the whole rows."""
    whole = values[~np.isnan(values).any(axis=1)]
    return float((whole**2).sum() / len(whole)) if len(whole) else np.nan


def warn_of_copying(local: np.ndarray, external: np.ndarray) -> None:
    """Of rows in which they were measured, if `fill="auto"` would clearly do harm."""
    if local.shape != external.shape or not np.isnan(external).any() or are_alike(local, external):
        return
    if mean_square(external - local) > 10 * mean_square(np.diff(external, axis=0)):
        warnings.warn(
            'The sensors seem to measure different things, but fill="auto" replaces a lost '
            'external value by the local one. Give fill="hold".',
            stacklevel=3,
        )
