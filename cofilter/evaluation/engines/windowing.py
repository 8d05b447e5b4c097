"""A learner's windows and futures, cut from what has arrived."""

import numpy as np

from cofilter.catalog import Variant
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.predictors.filtering.arrivals import Links, first_position
from cofilter.predictors.windows import Windows
from cofilter.sensors.streams import synthesize
from cofilter.support.compiled import Floats, Ints, kernel
from cofilter.support.geometry import STANDING_M_S, fit_line, rotated, value_at

# A window is as long as the field's benchmarks have it. Slow data still get this many steps.
_WINDOW_S, _FEWEST_STEPS = 3.0, 5
# A line through this much of the past is steady, and still follows a vehicle that brakes.
_LINE_S = 1.0
ROWS_AT_ONCE = 20_000


class Histories:
    """A scene's rows, with the frame and the constant velocity of each."""

    def __init__(
        self, plan: Plan, scene: Scene, links: Links, targets: Floats | None = None
    ) -> None:
        """Futures are those of `targets`, (rows, 2), or else of the local samples."""
        self.plan, self.scene = plan, scene
        self.timing = links.timing
        self.arrivals = scene.arrivals(links)
        self.channels = links.channels
        self.targets = self.arrivals.local if targets is None else targets
        self.track_id = scene.tracks.track_id.to_numpy(object).repeat(np.diff(scene.bounds))
        # The warm-up covers the line, so every forecast has a whole one.
        oldest = min(max(1, round(_LINE_S / scene.step_s) - 1), plan.experiment.warmup)
        self.position, self.velocity = lines = np.zeros((2, *self.arrivals.local.shape))
        _fit_lines(self.arrivals.local, scene.steps, oldest, scene.step_s, lines)
        self.heading = np.tile([0.0, 1.0], (len(scene.steps), 1))
        if plan.store.road == "any":
            speed, rows = np.hypot(*self.velocity.T), np.arange(len(scene.steps))
            moved = np.maximum.accumulate(np.where(speed > STANDING_M_S, rows, -1))
            has_moved = moved >= rows - scene.steps
            self.heading[has_moved] = (
                self.velocity[moved[has_moved]] / speed[moved[has_moved], None]
            )

    def in_order(self, is_wanted: np.ndarray) -> Ints:
        """Rows after the warm-up, by time and then by track, however they were partitioned."""
        rows = np.flatnonzero(is_wanted & (self.scene.steps >= self.plan.experiment.warmup))
        rank = np.unique(self.track_id[self.scene.steps == 0], return_inverse=True)[1]
        return rows[
            np.lexsort((rank[np.cumsum(self.scene.steps == 0)[rows] - 1], self.ticks(rows)))
        ]

    def ticks(self, rows: Ints) -> Ints:
        return np.rint(self.scene.time_s[rows] / self.timing.step_s).astype(np.int64)

    def windows(self, rows: Ints) -> Windows:
        timing, arrivals, now = self.timing, self.arrivals, rows[:, None]
        ages = np.arange(max(_FEWEST_STEPS, round(_WINDOW_S / timing.step_s)))[::-1]
        is_early = ages > self.scene.steps[now]
        # A message is read where it settled, or in the present row if it is still open.
        read_at = np.maximum(now - np.maximum(ages - timing.max_age, 0), 0)
        place = np.clip(timing.max_age - ages, 0, timing.open_steps - 1)
        is_unheard = is_early | (ages < timing.delay)

        def seen(values: Floats, is_missing: np.ndarray) -> Floats:
            moves = rotated(values - self.position[now], self.heading[rows])
            return np.where(is_missing[..., None], np.nan, moves)

        leaders = np.full((len(rows), self.plan.experiment.sensing.leaders, len(ages), 2), np.nan)
        for rank in range(min(arrivals.leaders.shape[2], leaders.shape[1])):
            sent, senders = (v[read_at, place, rank] for v in (arrivals.leaders, arrivals.senders))
            is_missing = is_unheard | np.isnan(sent[..., -1])
            newest = senders[np.arange(len(rows)), -1 - is_missing[:, ::-1].argmin(axis=1), None]
            if sent.shape[-1] == 1:
                sent = np.dstack([np.broadcast_to(self.position[now, 0], is_missing.shape), sent])
            leaders[:, rank] = seen(sent, is_missing | (senders != newest))
        every = arrivals.by_sensor()[read_at, place]
        listed = [
            seen(every[:, :, number] + channel.is_velocity * self.position[now], is_unheard)
            for number, channel in enumerate(self.channels)
        ]
        return Windows(
            seen(arrivals.local[np.maximum(now - ages, 0)], is_early),
            seen(first_position(every, self.channels), is_unheard),
            leaders,
            rotated(self.velocity[now], self.heading[rows])[:, 0],
            self.track_id[rows],
            self.scene.time_s[rows],
            timing.step_s,
            tuple(self.plan.lead_s.round(6).tolist()),
            np.stack(listed, axis=1) if listed else None,
        )

    def futures(self, rows: Ints) -> Floats:
        """The target at each horizon, less constant velocity."""
        later = self.targets[rows[:, None] + self.plan.horizon_steps]
        return rotated(later - self.steady(rows), self.heading[rows])

    def on_map(self, rows: Ints, forecasts: Floats) -> Floats:
        """Positions from forecasts that are written like futures."""
        return self.steady(rows) + rotated(forecasts, self.heading[rows], back=True)

    def steady(self, rows: Ints) -> Floats:
        return self.position[rows, None] + self.plan.lead_s[:, None] * self.velocity[rows, None]


def targets_of(plan: Plan, partition: int) -> Floats | None:
    """The recorded positions, if the run trains learners on those."""
    return (
        plan.store.positions(partition).T.copy() if plan.experiment.target == "recorded" else None
    )


def all_windows(plan: Plan, delay: int | None, every: int) -> tuple[Windows, Floats]:
    windows, futures = list[Windows](), []
    links = plan.links(Variant("fleet-leader", delay))  # A learner hears as much as that does.
    for partition in plan.store.partitions:
        synthesize(plan.streams, partition)
        past = Histories(plan, Scene.load(plan, partition), links, targets_of(plan, partition))
        rows = past.in_order(
            (past.scene.steps_left >= plan.horizon_steps[-1]) & (past.scene.steps % every == 0)
        )
        windows += map(past.windows, np.array_split(rows, 1 + len(rows) // ROWS_AT_ONCE))
        futures.append(past.futures(rows))
    joined = Windows.joined(windows)
    order = np.argsort(joined.time_s.round(6), kind="stable")
    return joined[order], np.concatenate(futures)[order]


@kernel
def _fit_lines(local: Floats, steps: Ints, oldest: int, step_s: float, lines: Floats) -> None:
    """Fill `lines` (2, rows, axes) with the end and the slope of a line up to each row."""
    for row, axis in np.ndindex(local.shape):
        if steps[row] >= oldest:
            line = fit_line(local[:, axis], row, 0, oldest)
            lines[0, row, axis], lines[1, row, axis] = value_at(line, 0.0), line.slope / step_s
