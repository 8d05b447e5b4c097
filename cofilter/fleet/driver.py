"""The one order of the fleet's steps, for a batch, a live tick and a partitioned run.

The three differ only in their `Pool`, which says where sums go and what has been fitted.
"""

from typing import Protocol

from cofilter.fleet.design import Design
from cofilter.fleet.knowledge import Knowledge
from cofilter.fleet.rows import Rows
from cofilter.fleet.step import Arrays, LearningStep
from cofilter.support.compiled import Ints


class Pool(Protocol):
    def sums(self, step: LearningStep) -> Arrays | None:
        """Where this step adds what it learns. None if it has learned from these rows before."""

    def fitted(self, step: LearningStep) -> Arrays | None:
        """What is in force in the rows' blocks. None if other rows must be learned from first."""


def drive(rows: Rows, pool: Pool, first: LearningStep | None = None) -> None:
    """Take the rows through the design's steps, from `first` on and as far as the pool allows."""
    steps = rows.design.chain
    for step in steps[steps.index(first) if first else 0 :]:
        if not isinstance(step, LearningStep):
            step(rows)
            continue
        if (sums := pool.sums(step)) is not None:
            step.learn(rows, sums)
        if (fitted := pool.fitted(step)) is None:
            return
        step.apply(rows, fitted)


class BatchPool:
    """For rows that are all there is: each step is fitted as soon as it has seen them."""

    def __init__(self, design: Design, prior: Knowledge, keys: Ints) -> None:
        self._design, self._prior = design, prior
        self._sums = {step.name: step.blank(design, prior.axes, keys) for step in design.learners}

    def sums(self, step: LearningStep) -> Arrays | None:
        return self._sums[step.name]

    def fitted(self, step: LearningStep) -> Arrays:
        return step.fit(self._design, self._sums[step.name], self._prior)

    @property
    def learned(self) -> Knowledge:
        """The prior and all blocks together."""
        steps = self._design.learners
        totals = {s.name: s.total(self._sums[s.name], self._prior.of(s)) for s in steps}
        return Knowledge(self._prior.axes, totals)


class LivePool(BatchPool):
    """For one block of a live fleet, whose fit cannot change until the next block.

    So its rows are forecast at once, and learned from later and together, which is much quicker.
    """

    def __init__(
        self, design: Design, prior: Knowledge, keys: Ints, fitted: dict[str, Arrays]
    ) -> None:
        super().__init__(design, prior, keys)
        self._fitted = fitted

    @classmethod
    def after(cls, design: Design, known: Knowledge, keys: Ints) -> "LivePool":
        """The pool of the block with this key, from all that earlier blocks taught."""
        before = BatchPool(design, known, keys)
        fitted = {step.name: before.fitted(step) for step in design.learners}
        return cls(design, known.faded(design), keys, fitted)

    def sums(self, step: LearningStep) -> None:
        return None

    def fitted(self, step: LearningStep) -> Arrays:
        return self._fitted[step.name]

    def learn(self, rows: Rows) -> None:
        """From rows that have been driven."""
        for step in self._design.learners:
            step.learn(rows, self._sums[step.name])
