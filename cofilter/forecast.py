"""The one record of a forecast, from every predictor to the scores and the pages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from cofilter.support.pickling import Picklable, public


class _OfOneMode:
    """A field that follows from the plain forecast, unless it is given."""

    def __init__(self, derive: Callable[["Forecast"], np.ndarray | None]) -> None:
        self._derive = derive

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, made: "Forecast | None", owner: type) -> Any:
        if made is None:
            return None
        return vars(made)[self._name] if self._name in vars(made) else self._derive(made)

    def __set__(self, made: "Forecast", value: np.ndarray | None) -> None:
        if value is not None:
            vars(made)[self._name] = value


def _of_ellipse(made: "Forecast") -> np.ndarray | None:
    """The covariance of the Gaussian whose 90% region is the forecast's."""
    from scipy.special import chdtri  # It is slow to load.

    if made.semi_axes is None or has_modes(made):
        return None
    axes = made.semi_axes.shape[-1]
    found = made.semi_axes[..., None] ** 2 / chdtri(axes, 0.1) * np.eye(axes)
    if made.headings is not None:
        east, north = np.moveaxis(made.headings, -1, 0)
        turn = np.stack([np.stack([north, east], -1), np.stack([-east, north], -1)], -2)[
            ..., None, :, :
        ]
        found = turn @ found @ turn.swapaxes(-1, -2)
    return found[..., None, :, :, :]


@public
@dataclass(frozen=True)
class Forecast(Picklable):
    """Forecasts at several horizons, from one instant or from every step of a track.

    It is a mixture of K modes, each of which is one manoeuvre at all horizons. A plain forecast
    is the case of one mode.

    Attributes
    ----------
    horizons_s : tuple of H floats
        How far ahead each forecast is, in seconds.
    positions : ndarray of shape (H, m) or (N, H, m)
        The mixture's mean, in the samples' unit. Row k was made after local sample k.
    semi_axes : ndarray of the same shape, or None
        Of the ellipse that should hold the true position 9 times in 10.
    headings : ndarray of shape (2,) or (N, 2), or None
        On any road, the unit vector along which the ellipse's second semi-axis lies. The first
        lies across it. Without headings, they lie along the axes.
    weights : ndarray of shape (K,) or (N, K)
        The modes' probabilities, which sum to 1.
    means : ndarray of shape (K, H, m) or (N, K, H, m)
        Each mode's positions.
    covariances : ndarray of shape (K, H, m, m) or (N, K, H, m, m), or None
        Each mode's, on the samples' axes. For one mode, they follow from the ellipse.
    """

    horizons_s: tuple[float, ...]
    positions: np.ndarray
    semi_axes: np.ndarray | None = None
    headings: np.ndarray | None = None
    weights: _OfOneMode = _OfOneMode(lambda made: np.ones((*np.shape(made.positions)[:-2], 1)))
    means: _OfOneMode = _OfOneMode(lambda made: np.asarray(made.positions)[..., None, :, :])
    covariances: _OfOneMode = _OfOneMode(_of_ellipse)


def with_modes(made: Forecast, **modes: np.ndarray) -> Forecast:
    """`dataclasses.replace` would fix the derived fields of a plain forecast."""
    return Forecast(made.horizons_s, **arrays_of(made) | modes)


def without_modes(made: Forecast) -> Forecast:
    return Forecast(made.horizons_s, made.positions, made.semi_axes, made.headings)


def has_modes(made: Forecast) -> bool:
    """Whether it was given modes, as opposed to being a plain one."""
    return "means" in vars(made)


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
