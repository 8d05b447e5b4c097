"""What forecasts are scored against: the recorded positions, and what each vehicle was doing.

No engine gets them.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.ingest.tracks.heading import bearings
from cofilter.support.compiled import Floats, Ints

SITUATIONS = ("queueing", "braking", "speeding up", "cruising", "changing lane", "turning")
_QUEUE_M_S, _CHANGE_M_S2, _SIDEWAYS_M_S = 3.0, 0.5, 0.5
# A turn is at over 5° a second, which a lane change seldom reaches, and faster than a walk.
_TURN_RAD_S, _WALK_M_S = np.radians(5.0), 1.5


# Comparisons resample blocks of time that are this long, of which a track has at most this many.
BLOCK_S, _MOST_BLOCKS = 20.0, 200


class Targets(NamedTuple):
    """The forecasts that are scored at one horizon. They are the same for every predictor: those
    made after the warm-up, whose target lies inside the track.
    """

    ahead: int  # steps
    bounds: Ints  # (tracks + 1,): each track's forecasts are adjacent
    rows: Ints  # (forecasts,), rising, like the next two
    situation: Ints  # that the vehicle was in when the forecast was made
    stretch: Ints  # of its track within one block of time
    truth: Floats  # (2, forecasts), like the next two
    sensor_error: Floats  # of the local sample that is forecast
    headings: Floats | None  # On a straight road, errors are split along the axes themselves.


@dataclass(frozen=True)
class Recorded:
    """Of a scene's rows."""

    plan: Plan
    scene: Scene
    truth: Floats  # (2, rows)
    frames: Ints
    _parts: dict[int, "Recorded"] = field(default_factory=dict)

    @classmethod
    def load(cls, plan: Plan, scene: Scene) -> "Recorded":
        frames = plan.store.read(scene.partition, ["frame"])["frame"].to_numpy()
        return cls(plan, scene, plan.store.positions(scene.partition), frames)

    @property
    def turns(self) -> bool:
        return self.plan.store.road == "any"

    def of(self, part: Scene) -> "Recorded":
        """Of some of its tracks."""
        if id(part) not in self._parts:
            truth = self.truth.take(part.rows, axis=1)
            self._parts[id(part)] = Recorded(self.plan, part, truth, self.frames[part.rows])
        return self._parts[id(part)]

    def targets(self, ahead: int) -> Targets:
        return self.scene.shared(("targets", ahead), lambda: self._targets(ahead))

    def _targets(self, ahead: int) -> Targets:
        scene, stride = self.scene, self.plan.far_stride if ahead > 1 else 1
        since = scene.steps - self.plan.experiment.warmup
        rows = np.flatnonzero((since >= 0) & (since % stride == 0) & (scene.steps_left >= ahead))
        truth = self.truth.take(rows + ahead, axis=1)
        return Targets(
            ahead,
            np.searchsorted(rows, scene.bounds),
            rows,
            self.situations[rows],
            self.stretches[1][rows],
            truth,
            np.subtract(scene.measured.local.take(rows + ahead, axis=0).T, truth, order="C"),
            self.headings.take(rows, axis=1) if self.turns else None,
        )

    @cached_property
    def stretches(self) -> tuple[pd.DataFrame, Ints]:
        """Each track's part in each block of its recording's clock, and each row's among those."""
        scene, track = self.scene, self.scene.track_of_row
        start_s = scene.tracks.start_s.to_numpy()[track]
        blocks = np.floor((start_s + scene.steps * scene.step_s) / BLOCK_S + 1e-6).astype(np.int64)
        blocks = np.minimum(blocks, blocks[scene.bounds[track]] + _MOST_BLOCKS)
        is_first = (scene.steps == 0) | (np.diff(blocks, prepend=0) != 0)
        own = scene.tracks.iloc[track[is_first]]
        named = {"track": own.track_id, "recording": own.site + "/" + own.recording}
        return pd.DataFrame(named).assign(block=blocks[is_first]), np.cumsum(is_first) - 1

    @cached_property
    def headings(self) -> Floats:
        """Each vehicle's direction of travel: (2, rows)."""
        found = bearings(self.truth, self.scene.bounds)
        # Until a vehicle first moves, it faces the way in which it then does.
        known = pd.DataFrame(np.where(found.any(axis=0), found, np.nan).T)
        track = self.scene.track_of_row
        return known.groupby(track).bfill().fillna({0: 0.0, 1: 1.0}).to_numpy().T.copy()

    @cached_property
    def situations(self) -> Ints:
        return situations_of(self.truth, self.scene.steps, self.scene.step_s, self.turns)


def situations_of(truth: Floats, steps: Ints, step_s: float, turns: bool) -> Ints:
    """Each row's place in SITUATIONS, from positions (2, rows) and each row's step in its track.

    Only a straight road has lane changes, since on a bend they cannot be told without a map.
    """
    back = np.minimum(max(1, round(1 / step_s)), steps // 2)
    rows, seconds = np.arange(len(steps)), np.maximum(back, 1) * step_s
    (x, y), middle, oldest = truth, rows - back, rows - 2 * back
    place = y + 1j * x if turns else y
    newer, older = place - place[middle], place[middle] - place[oldest]
    speed, before = np.abs(newer) / seconds, np.abs(older) / seconds
    if turns:
        is_turning = np.abs(np.angle(newer * older.conj())) > _TURN_RAD_S * seconds
        cases = {"turning": is_turning & (np.minimum(speed, before) > _WALK_M_S)}
    else:
        cases = {"changing lane": np.abs(x - x[oldest]) / (2 * seconds) > _SIDEWAYS_M_S}
    change = (speed - before) / seconds
    cases |= {
        "queueing": speed < _QUEUE_M_S,
        "braking": change < -_CHANGE_M_S2,
        "speeding up": change > _CHANGE_M_S2,
    }
    numbers = [SITUATIONS.index(name) for name in cases]
    return np.select(list(cases.values()), numbers, SITUATIONS.index("cruising"))
