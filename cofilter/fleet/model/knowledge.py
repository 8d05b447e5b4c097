"""All that a fleet has learned, and the file that holds it beside the design."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cofilter.fleet.core.step import LearningStep, expanded
from cofilter.fleet.model.design import Design
from cofilter.support.storage import Arrays, write_arrays


@dataclass
class Knowledge:
    """The sums of each step that learns. They add up over any division of the data."""

    axes: int
    by_step: dict[str, Arrays]
    protected: "Knowledge | None" = None  # of the solution that the guard falls back on

    @classmethod
    def empty(cls, design: Design, axes: int) -> "Knowledge":
        sums = {step.name: step.empty(design, axes) for step in design.learners}
        return cls(axes, sums, cls.empty(design.protected, axes) if design.protected else None)

    def of(self, step: LearningStep) -> Arrays:
        return self.by_step[step.name]

    def faded(self, design: Design) -> "Knowledge":
        """What is left of it one block later."""
        fading = {
            step.name: {name: step.kept_per_block(name) * a for name, a in self.of(step).items()}
            for step in design.learners
            if any(np.any(step.kept_per_block(name) < 1) for name in self.of(step))
        }
        return replace(self, by_step=self.by_step | fading)

    def arrays(self) -> Arrays:
        """Each under its step's name and its own. Those of the protected solution have a prefix."""
        own = {
            f"{step}.{name}": a for step, sums in self.by_step.items() for name, a in sums.items()
        }
        others = self.protected.arrays() if self.protected else {}
        return own | {f"protected.{name}": array for name, array in others.items()}

    @classmethod
    def from_arrays(cls, design: Design, axes: int, arrays: Arrays) -> "Knowledge":
        """The inverse of `arrays`. What an earlier release did not learn starts from nothing."""
        known = cls.empty(design, axes)
        for step in design.learners:
            own = expanded(_under(f"{step.name}.", arrays))
            known.by_step[step.name] = {n: own.get(n, empty) for n, empty in known.of(step).items()}
        if design.protected:
            known.protected = cls.from_arrays(design.protected, axes, _under("protected.", arrays))
        return known

    @property
    def sums(self) -> list[np.ndarray]:
        """The regression's sums, for each axis."""
        return [self.by_step["ridge"][f"sums_{axis}"] for axis in range(self.axes)]

    @property
    def scores(self) -> np.ndarray:
        """The histograms of past errors, from which the regions are sized."""
        return self.by_step["regions"]["scores"]


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}


class SavedFleet(NamedTuple):
    """A fleet as it is saved."""

    design: Design
    knowledge: Knowledge
    about: dict[str, Any]

    def save(self, path: Path) -> None:
        write_arrays(
            path,
            self.knowledge.arrays(),
            design=self.design.as_stored(),
            axes=self.knowledge.axes,
            about=self.about,
        )
