"""The one record of a forecast, from every predictor to the scores and the pages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cofilter.support.pickling import Picklable, public


@public
@dataclass(frozen=True)
class Forecast(Picklable):
    """Forecasts at several horizons, from one instant or from every step of a track.

    Attributes
    ----------
    horizons_s : tuple of H floats
        How far ahead each forecast is, in seconds.
    positions : ndarray of shape (H, m) or (N, H, m)
        In the samples' unit. Row k was made after local sample k.
    semi_axes : ndarray of the same shape, or None
        Of the ellipse that should hold the true position 9 times in 10.
    headings : ndarray of shape (2,) or (N, 2), or None
        On any road, the unit vector along which the ellipse's second semi-axis lies. The first
        lies across it. Without headings, they lie along the axes.
    """

    horizons_s: tuple[float, ...]
    positions: np.ndarray
    semi_axes: np.ndarray | None = None
    headings: np.ndarray | None = None


def arrays_of(made: Forecast) -> dict[str, np.ndarray]:
    return {name: values for name, values in vars(made).items() if isinstance(values, np.ndarray)}


def mapped(made: Forecast, change: Callable[[np.ndarray], np.ndarray]) -> Forecast:
    """With each of its arrays changed alike."""
    return Forecast(made.horizons_s, **{name: change(v) for name, v in arrays_of(made).items()})


def rows_of_forecast(made: Forecast, rows: int | slice | np.ndarray) -> Forecast:
    return mapped(made, lambda values: values[rows])


def concatenated(parts: Sequence[Forecast]) -> Forecast:
    joined = {n: np.concatenate([vars(part)[n] for part in parts]) for n in arrays_of(parts[0])}
    return Forecast(parts[0].horizons_s, **joined)


def split(made: Forecast, bounds: np.ndarray) -> list[Forecast]:
    """One for each of the tracks that lie end to end between these bounds."""
    return [rows_of_forecast(made, slice(*ends)) for ends in pairwise(bounds)]


def rows_last(values: np.ndarray) -> np.ndarray:
    """The layout of files, and of loops that are to be vectorized."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def rows_first(values: np.ndarray) -> np.ndarray:
    """The inverse of `rows_last`, as a view."""
    return np.moveaxis(values, -1, 0)
