"""Samples with times of their own, put on a fleet's steps.

Each is moved from its time to the nearest step's at the speed estimated by then, so it counts as
taken where and when it was. A step happens when its first local sample is taken.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cofilter.fleet.cleaning.continuity import LONGEST_GAP_S
from cofilter.predictors.filtering.alignment import rough_velocities
from cofilter.predictors.filtering.arrivals import NEVER, Measured, Timing
from cofilter.predictors.filtering.spans import whole_tracks

_ROUNDING_S = 1e-5
# A track's steps are in phase with its first local sample, if that comes within this time.
_PHASE_S = 1.0


class Samples(NamedTuple):
    """Of one sensor, in any order."""

    series: np.ndarray  # (n,): whose they are
    time_s: np.ndarray
    values: np.ndarray  # (n, m)
    arrival_s: np.ndarray

    def of(self, which: np.ndarray | slice) -> "Samples":
        return Samples(*(values[which] for values in self))


@dataclass(frozen=True)
class Grid:
    """Tracks laid end to end. A series is cut wherever nothing was measured for too long."""

    step_s: float
    series: np.ndarray  # (tracks,), like the next
    start_s: np.ndarray
    bounds: np.ndarray  # (tracks + 1,)
    now_s: np.ndarray  # (rows,): when each step happens
    origin_s: float
    has_local: np.ndarray  # (rows,)

    @classmethod
    def around(cls, local: Samples, external: Samples, step_s: float) -> "Grid":
        series, time_s = (
            np.concatenate(pair) for pair in zip(local[:2], external[:2], strict=True)
        )
        origin_s = float(time_s.min())
        order = np.lexsort((time_s, series))
        series = series[order]
        time_s = time_s[order] - origin_s
        is_local = order < len(local.series)
        longest_s = max(LONGEST_GAP_S, 2 * step_s) + 1.5 * step_s
        begins = (np.diff(series, prepend=-1) != 0) | (np.diff(time_s, prepend=0) > longest_s)
        firsts, track = np.flatnonzero(begins), np.cumsum(begins) - 1
        phase_s = np.minimum.reduceat(np.where(is_local, time_s, np.inf), firsts)
        phase_s = np.where(
            phase_s > time_s[firsts] + max(_PHASE_S, step_s), time_s[firsts], phase_s
        )
        start_s = phase_s + step_s * np.rint((time_s[firsts] - phase_s) / step_s)
        steps = np.rint((time_s - start_s[track]) / step_s).astype(np.int64)
        bounds = np.append(0, np.cumsum(np.maximum.reduceat(steps, firsts) + 1))
        rows = bounds[track] + np.maximum(steps, 0)
        now_s = np.repeat(start_s - step_s * bounds[:-1], np.diff(bounds)) + step_s * np.arange(
            bounds[-1]
        )
        first = _first_of_each(rows[is_local], time_s[is_local])
        now_s[rows[is_local][first]] = time_s[is_local][first]
        has_local = np.bincount(rows[is_local], minlength=len(now_s)) > 0
        return cls(step_s, series[firsts], start_s, bounds, now_s, origin_s, has_local)

    def busy_start_s(self) -> np.ndarray:
        """Each track's start, on a clock that stands still while no track runs."""
        order = np.argsort(self.start_s, kind="stable")
        starts_s = self.start_s[order]
        ends_s = np.maximum.accumulate(starts_s + np.diff(self.bounds)[order] * self.step_s)
        idle_s = np.maximum(starts_s - np.append(starts_s[0], ends_s[:-1]), 0)
        return (starts_s - np.cumsum(idle_s))[np.argsort(order)]

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, self.bounds[1:-1])

    def place(self, series: np.ndarray, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest row, or -1 outside all tracks; and how much later than its step that is."""
        time_s = time_s - self.origin_s
        # Complex numbers sort by series, and then by time.
        opens = self.series + 1j * (self.start_s - 0.5 * self.step_s - _ROUNDING_S)
        track = np.searchsorted(opens, series + 1j * time_s, side="right") - 1
        steps = np.maximum(np.rint((time_s - self.start_s[track]) / self.step_s), 0).astype(
            np.int64
        )
        inside = (
            (track >= 0) & (self.series[track] == series) & (steps < np.diff(self.bounds)[track])
        )
        return np.where(inside, self.bounds[track] + steps, -1), time_s - self.start_s[
            track
        ] - steps * self.step_s

    def ages(self, samples: Samples) -> np.ndarray:
        """The steps from each one's own to the first that happens once it has arrived."""
        rows, track = self.place(samples.series, samples.time_s)[0], self.tracks()
        arrived = track[rows] + 1j * (samples.arrival_s - self.origin_s - _ROUNDING_S)
        first = np.searchsorted(track + 1j * self.now_s, arrived)
        # Past its track's end, it takes the steps that its latency would.
        late = np.ceil((samples.arrival_s - samples.time_s - _ROUNDING_S) / self.step_s).astype(
            np.int64
        )
        return np.maximum(first - rows, np.where(first == self.bounds[track[rows] + 1], late, 0))

    def filled(
        self, local: Samples, external: Samples, timing: Timing, is_velocity: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both sensors by row, NaN where they have nothing, and each external row's age."""
        late = self.ages(external)
        external, late = external.of(late <= timing.max_age), late[late <= timing.max_age]
        sensors, ages = [local, external], np.full(len(self.now_s), NEVER)
        # A step takes each sensor's first sample to arrive. A mean would wait for later ones.
        placed = [self.place(samples.series, samples.time_s) for samples in sensors]
        firsts = [
            _first_of_each(rows, s.arrival_s) for s, (rows, _) in zip(sensors, placed, strict=True)
        ]
        ages[placed[1][0][firsts[1]]] = late[firsts[1]]
        both = np.full((2, len(ages), local.values.shape[1]), np.nan)
        off_s = np.zeros(both.shape[:2])
        for n, (samples, (rows, later_s), first) in enumerate(
            zip(sensors, placed, firsts, strict=True)
        ):
            both[n, rows[first]], off_s[n, rows[first]] = samples.values[first], later_s[first]
        off_s[np.abs(off_s) < _ROUNDING_S] = 0
        off_s[1] *= not is_velocity  # A velocity is not moved.
        moved, original = both, np.stack([_originals(values) for values in both])
        is_new = (original == np.arange(len(ages)))[..., None]
        for _ in range(2 * bool(off_s.any())):
            own, other = np.where(is_new, moved, np.nan)
            # No external sample has a part in the local ones, which the guard falls back on.
            alone, fused = (
                Measured(self.bounds, own, heard, ages=ages).delivered(timing)
                for heard in (np.nan * other, other)
            )
            speeds = [
                rough_velocities(given, whole_tracks(self.bounds), timing)
                for given in (alone, fused)
            ]
            moved = both - off_s[..., None] * np.nan_to_num(speeds)
        # A repeated sample is moved as it was the first time, so that it is still a repeat.
        return moved[0, original[0]], moved[1, original[1]], ages

    def tracks(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.series)), np.diff(self.bounds))


def _first_of_each(rows: np.ndarray, arrival_s: np.ndarray) -> np.ndarray:
    order = np.lexsort((arrival_s, rows))
    return order[np.diff(rows[order], prepend=-1) != 0]


def _originals(values: np.ndarray) -> np.ndarray:
    """For each row, the one that it repeats exactly, or else itself."""
    there, original = np.flatnonzero(~np.isnan(values[:, 0])), np.arange(len(values))
    is_new = np.diff(values[there], axis=0, prepend=np.nan).any(axis=1)
    original[there] = np.maximum.accumulate(np.where(is_new, there, 0))
    return original
