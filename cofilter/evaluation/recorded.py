"""The recorded positions that forecasts are scored against. No method gets them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cofilter.evaluation.situations import situations_of
from cofilter.methods.plan import Plan
from cofilter.methods.scene import Scene
from cofilter.sensors.streams import Signals
from cofilter.support.compiled import Floats, Ints
from cofilter.support.ragged import spans


@dataclass(frozen=True)
class Recorded:
    """Of a scene's rows."""

    scene: Scene
    truth: Floats  # (2, rows), like the next
    local: Floats
    frames: Ints

    @classmethod
    def load(cls, plan: Plan, scene: Scene, signals: Signals) -> "Recorded":
        frames = plan.store.read(scene.partition, ["frame"])["frame"].to_numpy()
        return cls(scene, plan.store.positions(scene.partition), signals.local.T.copy(), frames)

    def of(self, part: Scene) -> "Recorded":
        """Of some of its tracks."""
        if id(part) not in self._parts:
            truth, local = (values.take(part.rows, axis=1) for values in (self.truth, self.local))
            self._parts[id(part)] = Recorded(part, truth, local, self.frames[part.rows])
        return self._parts[id(part)]

    @cached_property
    def _parts(self) -> dict[int, "Recorded"]:
        return {id(self.scene): self}

    @cached_property
    def situations(self) -> Ints:
        return situations_of(self.truth, spans(0, np.diff(self.scene.bounds)), self.scene.step_s)
