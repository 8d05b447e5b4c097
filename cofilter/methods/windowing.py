"""A learner's windows and futures, cut from what has arrived."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter, savgol_coeffs

from cofilter.filtering.arrivals import Arrivals, Timing
from cofilter.fleet.heading import STANDING_M_S
from cofilter.methods.plan import Plan
from cofilter.methods.scene import Scene
from cofilter.predictors.windows import Windows
from cofilter.sensors.streams import synthesize
from cofilter.support.compiled import Floats, Ints
from cofilter.support.ragged import spans

# A window is as long as the field's benchmarks have it. Slow data still get this many steps.
_WINDOW_S, _FEWEST_STEPS = 3.0, 5
# A line through this much of the past is steady, and still follows a vehicle that brakes.
_LINE_S = 1.0
ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Histories:
    """Some tracks laid end to end, with the frame and the constant velocity of each row."""

    plan: Plan
    timing: Timing
    arrivals: Arrivals
    track_id: np.ndarray  # (rows,), like the next three
    time_s: Floats
    done: Ints  # The row's step in its track.
    left: Ints  # The steps after it.
    position: Floats  # (rows, 2), like the next two
    velocity: Floats
    heading: Floats

    @classmethod
    def of(cls, plan: Plan, scenes: list[Scene], delay: int | None) -> "Histories":
        max_age_s, step_s = plan.settings.max_age_s, plan.store.step_s
        parts = [scene.arrivals(delay, max_age_s) for scene in scenes]
        arrivals = Arrivals(*map(np.concatenate, zip(*parts, strict=True)))
        lengths = np.concatenate([np.diff(scene.bounds) for scene in scenes])
        names = np.concatenate([scene.tracks.track_id.to_numpy(object) for scene in scenes])
        done = spans(0, lengths)
        # The warm-up covers the line, so no forecast's line reaches into another track.
        count = min(max(2, round(_LINE_S / step_s)), plan.settings.warmup + 1)
        position, velocity = (
            lfilter(savgol_coeffs(count, 1, order, step_s, count - 1), 1, arrivals.local, axis=0)
            for order in (0, 1)
        )
        heading = np.tile([0.0, 1.0], (len(done), 1))
        if plan.store.road == "any":
            speed, rows = np.hypot(*velocity.T), np.arange(len(done))
            moved = np.maximum.accumulate(
                np.where((speed > STANDING_M_S) & (done >= count - 1), rows, -1)
            )
            has_moved = moved >= rows - done
            heading[has_moved] = velocity[moved[has_moved]] / speed[moved[has_moved], None]
        time_s, left = (
            np.concatenate([s.time_s for s in scenes]),
            lengths.repeat(lengths) - done - 1,
        )
        timing = Timing.of(delay, max_age_s, step_s)
        return cls(
            plan,
            timing,
            arrivals,
            names.repeat(lengths),
            time_s,
            done,
            left,
            position,
            velocity,
            heading,
        )

    def in_order(self, is_wanted: np.ndarray) -> Ints:
        """Rows after the warm-up, by time and then by track, however they were partitioned."""
        rows = np.flatnonzero(is_wanted & (self.done >= self.plan.settings.warmup))
        rank = np.unique(self.track_id[self.done == 0], return_inverse=True)[1]
        return rows[np.lexsort((rank[np.cumsum(self.done == 0)[rows] - 1], self.ticks(rows)))]

    def ticks(self, rows: Ints) -> Ints:
        return np.rint(self.time_s[rows] / self.timing.step_s).astype(np.int64)

    def windows(self, rows: Ints) -> Windows:
        timing, arrivals, now = self.timing, self.arrivals, rows[:, None]
        ages = np.arange(max(_FEWEST_STEPS, round(_WINDOW_S / timing.step_s)))[::-1]
        is_early = ages > self.done[now]
        # A message is read where it settled, or in the present row if it is still open.
        read_at = np.maximum(now - np.maximum(ages - timing.max_age, 0), 0)
        place = np.clip(timing.max_age - ages, 0, timing.open_steps - 1)
        is_unheard = is_early | (ages < timing.delay)

        def seen(values: Floats, is_missing: np.ndarray) -> Floats:
            moves = self._in_frame(rows, values - self.position[now])
            return np.where(is_missing[..., None], np.nan, moves)

        leaders = np.full((len(rows), self.plan.settings.leaders, len(ages), 2), np.nan)
        for rank in range(arrivals.leaders.shape[2]):
            sent, senders = (v[read_at, place, rank] for v in (arrivals.leaders, arrivals.senders))
            is_missing = is_unheard | np.isnan(sent[..., -1])
            newest = senders[np.arange(len(rows)), -1 - is_missing[:, ::-1].argmin(axis=1), None]
            if sent.shape[-1] == 1:
                sent = np.dstack([np.broadcast_to(self.position[now, 0], is_missing.shape), sent])
            leaders[:, rank] = seen(sent, is_missing | (senders != newest))
        return Windows(
            seen(arrivals.local[np.maximum(now - ages, 0)], is_early),
            seen(arrivals.external[read_at, place], is_unheard),
            leaders,
            self._in_frame(rows, self.velocity[now])[:, 0],
            self.track_id[rows],
            self.time_s[rows],
            timing.step_s,
            tuple(self.plan.lead_s.round(6).tolist()),
        )

    def futures(self, rows: Ints) -> Floats:
        """What the local sensor will measure at each horizon, less constant velocity."""
        later = self.arrivals.local[rows[:, None] + self.plan.horizon_steps]
        return self._in_frame(rows, later - self._steady(rows))

    def on_map(self, rows: Ints, forecasts: Floats) -> Floats:
        """Positions from forecasts that are written like futures."""
        return self._steady(rows) + self._in_frame(rows, forecasts, back=True)

    def _steady(self, rows: Ints) -> Floats:
        return self.position[rows, None] + self.plan.lead_s[:, None] * self.velocity[rows, None]

    def _in_frame(self, rows: Ints, moves: Floats, back: bool = False) -> Floats:
        east, north = self.heading[rows].T[..., None]
        east, (x, y) = -east if back else east, np.moveaxis(moves, -1, 0)
        return np.stack([north * x - east * y, east * x + north * y], axis=-1)


def all_windows(plan: Plan, delay: int | None, every: int) -> tuple[Windows, Floats]:
    windows, futures = list[Windows](), []
    for partition in plan.store.partitions:
        synthesize(plan.streams, partition)
        past = Histories.of(plan, [Scene.load(plan, partition)], delay)
        rows = past.in_order((past.left >= plan.horizon_steps[-1]) & (past.done % every == 0))
        windows += map(past.windows, np.array_split(rows, 1 + len(rows) // ROWS_AT_ONCE))
        futures.append(past.futures(rows))
    joined = Windows.joined(windows)
    order = np.argsort(joined.time_s.round(6), kind="stable")
    return joined[order], np.concatenate(futures)[order]
