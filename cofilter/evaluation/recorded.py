"""What forecasts are scored against: the recorded positions, and what each vehicle was doing.

No engine gets them.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.support.compiled import Floats, Ints
from cofilter.tracks.heading import bearings

SITUATIONS = ("queueing", "braking", "speeding up", "cruising", "changing lane", "turning")
_QUEUE_M_S, _CHANGE_M_S2, _SIDEWAYS_M_S = 3.0, 0.5, 0.5
# A turn is at over 5° a second, which a lane change seldom reaches, and faster than a walk.
_TURN_RAD_S, _WALK_M_S = np.radians(5.0), 1.5


@dataclass(frozen=True)
class Recorded:
    """Of a scene's rows."""

    scene: Scene
    truth: Floats  # (2, rows)
    frames: Ints
    turns: bool  # whether the road may turn
    _parts: dict[int, "Recorded"] = field(default_factory=dict)

    @classmethod
    def load(cls, plan: Plan, scene: Scene) -> "Recorded":
        frames = plan.store.read(scene.partition, ["frame"])["frame"].to_numpy()
        return cls(scene, plan.store.positions(scene.partition), frames, plan.store.road == "any")

    def of(self, part: Scene) -> "Recorded":
        """Of some of its tracks."""
        if id(part) not in self._parts:
            truth = self.truth.take(part.rows, axis=1)
            self._parts[id(part)] = Recorded(part, truth, self.frames[part.rows], self.turns)
        return self._parts[id(part)]

    @cached_property
    def local(self) -> Floats:
        return self.scene.measured.local.T.copy()

    @cached_property
    def headings(self) -> Floats:
        """What errors are split along and across: (2, rows), or (2, 0) for the axes themselves."""
        if not self.turns:
            return np.zeros((2, 0))
        found = bearings(self.truth, self.scene.bounds)
        # Until a vehicle first moves, it faces the way in which it then does.
        known = pd.DataFrame(np.where(found.any(axis=0), found, np.nan).T)
        track = np.repeat(np.arange(len(self.scene.tracks)), np.diff(self.scene.bounds))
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
