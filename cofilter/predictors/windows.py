"""What a learner sees of a vehicle at one instant, and a scikit-learn regressor that uses it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cofilter.errors import InputError
from cofilter.support.pickling import Picklable, public

# Older samples say less, so `flat` averages them in ranges of age that grow by about half.
_AGES = np.array([0, 1, 2, 3, 5, 8, 12, 18, 24])
# These are typical sizes in traffic. A leader matters half as much at this gap as at none.
_SPEED_M_S, _GAP_M = 10.0, 20.0
# A sample further than this from constant velocity is wild, or of a vehicle that is no leader.
_FURTHEST_M = 20.0


@public
@dataclass(frozen=True)
class Windows(Picklable):
    """The recent past of n vehicles, in metres, with NaN where nothing has arrived.

    Positions are across and along the vehicle's heading, from where it is now. The last step is
    now. Index it like an array to take some of the windows.

    Attributes
    ----------
    own, external : (n, steps, 2)
        The two sensors' samples, each at the step at which it was measured.
    neighbours : (n, vehicles, steps, 2)
        The leaders, nearest first. On a straight road they send no lateral position, which is 0.
        The NGSIM benchmark has its grid here: see docs/trials.md.
    velocity : (n, 2)
        Of a line through the last second of `own`. Futures and forecasts are relative to it.
    track_id, time_s : (n,)
        The time counts from the first sample on the road.
    step_s : float
    horizons_s : tuple of H floats
        Of the futures and the forecasts, in seconds.
    externals : (n, sensors, steps, 2), or None
        Each external sensor's samples, unless it has none; a velocity is in m/s.
        `external` has the position from the first one that has any.
    """

    own: np.ndarray
    external: np.ndarray
    neighbours: np.ndarray
    velocity: np.ndarray
    track_id: np.ndarray
    time_s: np.ndarray
    step_s: float
    horizons_s: tuple[float, ...]
    externals: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.own)

    def __getitem__(self, which: Any) -> "Windows":
        which = [which] if isinstance(which, int | np.integer) else which
        return replace(self, **{name: values[which] for name, values in self._arrays().items()})

    @classmethod
    def joined(cls, parts: list["Windows"]) -> "Windows":
        """Several sets of windows, one after the other.

        Parameters
        ----------
        parts : list of Windows
            Of one step and the same horizons.

        Returns
        -------
        Windows
        """
        arrays = parts[0]._arrays()
        arrays |= {name: np.concatenate([vars(part)[name] for part in parts]) for name in arrays}
        return replace(parts[0], **arrays)

    def flat(self) -> np.ndarray:
        """The windows as features that are ready for a linear model.

        Returns
        -------
        ndarray of shape (n, features)
            Finite, and mostly near 1 in size.
        """
        ages = np.arange(self.own.shape[1])[::-1]
        steady = -self.step_s * ages[:, None] * self.velocity[:, None]
        own, external = (_by_age(values - steady) for values in (self.own, self.external))
        columns = [self.velocity / _SPEED_M_S, own, np.where(np.isnan(external), own, external)]
        for leader in np.moveaxis(self.neighbours, 1, 0):
            along = _by_age((leader - steady)[..., 1:])[..., 0]
            gap = along[np.arange(len(along)), np.isfinite(along).argmax(axis=1), None]
            closeness = np.nan_to_num(1 / (1 + np.abs(gap) / _GAP_M))
            columns += [closeness > 0, closeness, closeness * self.velocity[:, 1:] / _SPEED_M_S]
            columns.append(closeness * (along - gap))
        flat = np.hstack([c.reshape(len(self), np.prod(c.shape[1:])) for c in columns])
        return np.clip(np.nan_to_num(flat), -_FURTHEST_M, _FURTHEST_M)

    def _arrays(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}


def _by_age(values: np.ndarray) -> np.ndarray:
    """The mean of what is there in each range of ages, newest first."""
    starts, is_there = _AGES[values.shape[1] > _AGES], ~np.isnan(values[:, ::-1])
    sums = np.add.reduceat(np.where(is_there, values[:, ::-1], 0), starts, axis=1)
    counts = np.add.reduceat(is_there, starts, axis=1, dtype=float)
    return sums / np.where(counts > 0, counts, np.nan)


class _Regressor(Picklable):
    wants_neighbours = False

    def __init__(self, estimator: Any, name: str) -> None:
        self.estimator, self.__name__ = estimator, name

    def __reduce__(self) -> tuple[Any, ...]:
        return learner, (self.estimator, self.__name__), self.__getstate__()

    def fit(self, windows: Windows, futures: np.ndarray) -> None:
        from sklearn.base import clone
        from sklearn.multioutput import MultiOutputRegressor

        # Without this scale, the longest horizon would drown the others in a shared loss.
        self._scale = np.maximum(futures.std(axis=0), 1e-9)
        features, targets = windows.flat(), (futures / self._scale).reshape(len(futures), -1)
        try:
            self._fitted = clone(self.estimator).fit(features, targets)
        except ValueError:  # It takes one target at a time. Any other fault is raised again here.
            self._fitted = MultiOutputRegressor(self.estimator).fit(features, targets)

    def predict(self, windows: Windows) -> np.ndarray:
        return self._fitted.predict(windows.flat()).reshape(-1, *self._scale.shape) * self._scale


@public
def learner(estimator: Any, name: str | None = None, *, wants_neighbours: bool = False) -> Any:
    """A predictor for `evaluate`, which fits a copy of this regressor to ``windows.flat()``.

    Parameters
    ----------
    estimator : scikit-learn regressor
        It is not changed.
    name : str, optional
        Its name in tables. The default is that of its class, or of a pipeline's last step.
    wants_neighbours : bool
        In the NGSIM benchmark, whether it gets the vehicles around it.

    Returns
    -------
    object
        It has ``fit(windows, futures)`` and ``predict(windows)``.
    """
    if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
        raise InputError("learner takes a scikit-learn regressor, as in learner(Ridge()).")
    last = estimator[-1] if hasattr(estimator, "steps") else estimator
    if not (name := name or type(last).__name__).isidentifier():
        raise InputError(f"A learner cannot be called {name!r}. Use letters, digits and _.")
    made = _Regressor(estimator, name)
    made.wants_neighbours = wants_neighbours
    return made
