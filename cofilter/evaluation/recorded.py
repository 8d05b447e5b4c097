"""The recorded positions that forecasts are scored against. No method gets them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cofilter.evaluation.situations import situations_of
from cofilter.methods.plan import Plan
from cofilter.methods.scene import Scene
from cofilter.sensors.streams import Signals
from cofilter.support.compiled import Floats, Ints
from cofilter.support.ragged import spans
from cofilter.tracks.bearings import bearings


@dataclass(frozen=True)
class Recorded:
    """Of a scene's rows."""

    scene: Scene
    truth: Floats  # (2, rows), like the next
    local: Floats
    frames: Ints
    turns: bool  # whether the road may turn

    @classmethod
    def load(cls, plan: Plan, scene: Scene, signals: Signals) -> "Recorded":
        frames = plan.store.read(scene.partition, ["frame"])["frame"].to_numpy()
        return cls(
            scene,
            plan.store.positions(scene.partition),
            signals.local.T.copy(),
            frames,
            plan.store.road == "any",
        )

    def of(self, part: Scene) -> "Recorded":
        """Of some of its tracks."""
        if part is self.scene:
            return self
        if id(part) not in self._parts:
            truth, local = (values.take(part.rows, axis=1) for values in (self.truth, self.local))
            self._parts[id(part)] = Recorded(part, truth, local, self.frames[part.rows], self.turns)
        return self._parts[id(part)]

    @cached_property
    def _parts(self) -> dict[int, "Recorded"]:
        return {}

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
        return situations_of(
            self.truth, spans(0, np.diff(self.scene.bounds)), self.scene.step_s, self.turns
        )
