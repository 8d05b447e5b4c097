"""What a learner sees of a vehicle at one instant."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# Older samples say less, so `flat` averages them in ranges of age that grow by about half.
_AGES = np.array([0, 1, 2, 3, 5, 8, 12, 18, 24])
# These are typical sizes in traffic. A leader matters half as much at this gap as at none.
_SPEED_M_S, _GAP_M = 10.0, 20.0
# A sample further than this from constant velocity is wild, or of a vehicle that is no leader.
_FURTHEST_M = 20.0


@dataclass(frozen=True)
class Windows:
    """The recent past of n vehicles, in metres, with NaN where nothing has arrived.

    Positions are across and along the vehicle's heading, from where it is now. The last step is
    now. Index it like an array to take some of the windows.

    Attributes
    ----------
    own, external : (n, steps, 2)
        The two sensors' samples, each at the step at which it was measured.
    neighbours : (n, vehicles, steps, 2)
        The leaders, nearest first. On a straight road they send no lateral position, which is 0.
    velocity : (n, 2)
        Of a line through the last second of `own`. Futures and forecasts are relative to it.
    track_id, time_s : (n,)
        The time counts from the first sample on the road.
    """

    own: np.ndarray
    external: np.ndarray
    neighbours: np.ndarray
    velocity: np.ndarray
    track_id: np.ndarray
    time_s: np.ndarray
    step_s: float
    horizons_s: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.own)

    def __getitem__(self, which: Any) -> "Windows":
        which = [which] if isinstance(which, int | np.integer) else which
        return replace(self, **{name: values[which] for name, values in self._arrays().items()})

    @classmethod
    def joined(cls, parts: list["Windows"]) -> "Windows":
        arrays = parts[0]._arrays()
        arrays |= {name: np.concatenate([vars(part)[name] for part in parts]) for name in arrays}
        return replace(parts[0], **arrays)

    def flat(self) -> np.ndarray:
        """(n, features), finite and mostly near 1 in size: ready for a linear model."""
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
