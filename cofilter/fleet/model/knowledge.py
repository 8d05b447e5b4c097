"""All that a fleet has learned, and the file that holds it beside the design."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cofilter.fleet.core.step import Arrays, LearningStep
from cofilter.fleet.model.design import Design
from cofilter.support.storage import write_arrays


@dataclass
class Knowledge:
    """The sums of each step that learns. They add up over any division of the data."""

    axes: int
    by_step: dict[str, Arrays]

    @classmethod
    def empty(cls, design: Design, axes: int) -> "Knowledge":
        return cls(axes, {step.name: step.empty(design, axes) for step in design.learners})

    def of(self, step: LearningStep) -> Arrays:
        return self.by_step[step.name]

    def faded(self, design: Design) -> "Knowledge":
        """What is left of it one block later."""
        fading = {
            step.name: {name: step.kept_per_block * a for name, a in self.of(step).items()}
            for step in design.learners
            if step.kept_per_block < 1
        }
        return Knowledge(self.axes, self.by_step | fading)

    @property
    def sums(self) -> list[np.ndarray]:
        """The regression's sums, for each axis."""
        return [self.by_step["ridge"][f"sums_{axis}"] for axis in range(self.axes)]

    @property
    def scores(self) -> np.ndarray:
        """The histograms of past errors, from which the regions are sized."""
        return self.by_step["regions"]["scores"]


class SavedFleet(NamedTuple):
    """A fleet as it is saved."""

    design: Design
    knowledge: Knowledge
    about: dict[str, Any]

    def save(self, path: Path) -> None:
        arrays = {
            f"{step}.{name}": array
            for step, sums in self.knowledge.by_step.items()
            for name, array in sums.items()
        }
        write_arrays(
            path, arrays, design=self.design.as_stored(), axes=self.knowledge.axes, about=self.about
        )
