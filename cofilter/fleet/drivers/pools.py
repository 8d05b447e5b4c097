"""Where the steps' sums go, and when they are fitted, in a batch and in a live fleet."""

from dataclasses import replace

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.step import LearningStep, SparseStep
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.support.compiled import Ints
from cofilter.support.storage import Arrays


class BatchPool:
    """For rows that are all there is: each step is fitted as soon as it has seen them."""

    def __init__(self, design: Design, prior: Knowledge, keys: Ints) -> None:
        self._design, self.prior = design, prior
        self.sums_by_step = {
            step.name: step.blank(design, prior.axes, keys) for step in design.learners
        }

    def sums(self, step: LearningStep) -> Arrays | None:
        return self.sums_by_step[step.name]

    def fitted(self, step: LearningStep) -> Arrays:
        return step.fit(
            self._design, self.prior.axes, self.sums_by_step[step.name], self.prior.of(step)
        )

    @property
    def learned(self) -> Knowledge:
        """The prior and all blocks together."""
        steps = self._design.learners
        totals = {
            s.name: s.total(self._design, self.sums_by_step[s.name], self.prior.of(s))
            for s in steps
        }
        return replace(self.prior, by_step=totals)


class LivePool(BatchPool):
    """For one block of a live fleet, whose fit cannot change until the next block.

    So its rows are forecast at once, and learned from later and together, which is much quicker.
    """

    def __init__(
        self, design: Design, prior: Knowledge, keys: Ints, fitted: dict[str, Arrays]
    ) -> None:
        super().__init__(design, prior, keys)
        self.fitted_by_step = fitted

    @classmethod
    def after(cls, design: Design, known: Knowledge, keys: Ints) -> "LivePool":
        """The pool of the block with this key, from all that earlier blocks taught."""
        before = BatchPool(design, known, keys)
        fitted = {step.name: before.fitted(step) for step in design.learners}
        return cls(design, known.faded(design), keys, fitted)

    def sums(self, step: LearningStep) -> None:
        return None

    def fitted(self, step: LearningStep) -> Arrays:
        return self.fitted_by_step[step.name]

    def pass_second(self) -> None:
        """Fit the prompt steps to what they have learned since."""
        design, axes = self._design, self.prior.axes
        for step in design.learners:
            if isinstance(step, SparseStep) and step.is_prompt:
                sums, prior = self.sums_by_step[step.name], self.prior.of(step)
                later, total = step.fit_and_total(design, axes, sums, prior)
                self.fitted_by_step[step.name] = step.continued(self.fitted(step), later)
                self.prior = replace(self.prior, by_step=self.prior.by_step | {step.name: total})
                self.sums_by_step[step.name] = step.blank(design, axes, np.zeros(0, np.int64))

    def learn(self, rows: Rows) -> None:
        """From rows that have been driven."""
        for step in self._design.learners:
            step.learn(rows, self.sums_by_step[step.name])
