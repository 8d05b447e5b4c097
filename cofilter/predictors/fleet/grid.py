"""Samples with times of their own, put on a fleet's steps.

Each is moved from its time to the nearest step's at the speed estimated by then, so it counts as
taken where and when it was. A step happens when its local sample is taken.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cofilter.filtering import fusion
from cofilter.filtering.arrivals import NEVER, Measured, Timing
from cofilter.filtering.spans import whole_tracks
from cofilter.fleet.continuity import LONGEST_GAP_S

_ROUNDING_S = 1e-5
# This is loose enough to give a speed from any pair of sensors, in m^2/s^3, m^2 and s.
_ANY_MOTION = 3.0
_ANY_SENSORS = {"offset_var": 1.0} | {
    sensor + name: value
    for sensor in ("", "external_")
    for name, value in (("noise_var", 0.1), ("drift_var", 0.5), ("drift_time_s", 30.0))
}


class Samples(NamedTuple):
    """Of one sensor, in any order."""

    series: np.ndarray  # (n,): whose they are
    time_s: np.ndarray
    values: np.ndarray  # (n, m)
    arrival_s: np.ndarray


@dataclass(frozen=True)
class Grid:
    """Tracks laid end to end. A series is cut wherever nothing was measured for too long."""

    step_s: float
    series: np.ndarray  # (tracks,), like the next
    start_s: np.ndarray
    bounds: np.ndarray  # (tracks + 1,)
    now_s: np.ndarray  # (rows,): when each step happens
    origin_s: float

    @classmethod
    def around(cls, local: Samples, external: Samples, step_s: float) -> "Grid":
        series, time_s = (
            np.concatenate(pair) for pair in zip(local[:2], external[:2], strict=True)
        )
        origin_s = float(time_s.min())
        order = np.lexsort((time_s, series))
        series, time_s, is_local = (
            series[order],
            time_s[order] - origin_s,
            order < len(local.series),
        )
        longest_s = max(LONGEST_GAP_S, 2 * step_s) + 1.5 * step_s
        begins = (np.diff(series, prepend=-1) != 0) | (np.diff(time_s, prepend=0) > longest_s)
        firsts, track = np.flatnonzero(begins), np.cumsum(begins) - 1
        # The steps are in phase with a track's first local sample.
        phase_s = np.minimum.reduceat(np.where(is_local, time_s, np.inf), firsts)
        phase_s = np.where(np.isinf(phase_s), time_s[firsts], phase_s)
        start_s = phase_s + step_s * np.rint((time_s[firsts] - phase_s) / step_s)
        steps = np.rint((time_s - start_s[track]) / step_s).astype(np.int64)
        bounds = np.append(0, np.cumsum(np.maximum.reduceat(steps, firsts) + 1))
        rows = bounds[track] + np.maximum(steps, 0)
        now_s = np.repeat(start_s - step_s * bounds[:-1], np.diff(bounds)) + step_s * np.arange(
            bounds[-1]
        )
        now_s[rows[is_local]] = time_s[is_local]  # in order of time, so the latest stays
        return cls(step_s, series[firsts], start_s, bounds, now_s, origin_s)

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
        rows, track = self.place(samples.series, samples.time_s)[0], self._tracks()
        arrived = track[rows] + 1j * (samples.arrival_s - self.origin_s - _ROUNDING_S)
        first = np.searchsorted(track + 1j * self.now_s, arrived)
        # Past its track's end, it takes the steps that its latency would.
        late = np.ceil((samples.arrival_s - samples.time_s - _ROUNDING_S) / self.step_s).astype(
            np.int64
        )
        return np.maximum(first - rows, np.where(first == self.bounds[track[rows] + 1], late, 0))

    def filled(
        self, local: Samples, external: Samples, timing: Timing
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both sensors by row, NaN where they have nothing, and each external row's age."""
        late = self.ages(external)
        external = Samples(*(values[late <= timing.max_age] for values in external))
        placed = [self.place(samples.series, samples.time_s) for samples in (local, external)]
        ages = np.full(len(self.now_s), -1)
        np.maximum.at(ages, placed[1][0], late[late <= timing.max_age])
        ages[ages < 0] = NEVER
        speed = np.zeros((len(ages), local.values.shape[1]))
        is_off = any(np.abs(off_s).max(initial=0) > _ROUNDING_S for _, off_s in placed)
        for rounds_left in range(2 * is_off, -1, -1):
            own, other = (
                self.means(rows, samples.values - off_s[:, None] * speed[rows])
                for samples, (rows, off_s) in zip((local, external), placed, strict=True)
            )
            if rounds_left:
                speed = self._speeds(own, other, ages, timing)
        return own, other, ages

    def means(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of the values that fall in each row."""
        counts = np.bincount(rows, minlength=len(self.now_s))
        totals = [np.bincount(rows, column, len(counts)) for column in values.T]
        return np.column_stack(totals) / np.where(counts, counts, np.nan)[:, None]

    def _tracks(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.series)), np.diff(self.bounds))

    def _speeds(
        self, own: np.ndarray, other: np.ndarray, ages: np.ndarray, timing: Timing
    ) -> np.ndarray:
        arrivals = Measured(self.bounds, own, other, ages=ages).delivered(timing)
        noises = fusion.told_noises([_ANY_MOTION] * own.shape[1], **_ANY_SENSORS)
        spans = whole_tracks(self.bounds)
        return fusion.follow_told(arrivals, spans, timing, noises, slack_m=fusion.slack_m(timing.step_s))["speed"]
