"""What a step of the fleet is, how one that learns keeps its sums, and how steps are driven."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.predictors.clock import before_each_block
from cofilter.support.compiled import Ints
from cofilter.support.storage import Arrays


class LearningStep:
    """A step that adds what it sees to sums, and acts on what it solved from earlier blocks.

    A subclass gives `empty`, `learn`, `solve` and `apply`. The other methods handle arrays that
    have an entry for each block of time, and the blocks' "keys". Sums add up in any order, so the
    rows can be divided in any way.
    """

    name = ""
    uses_features = False  # If not, designs that differ only in their features share its fit.
    needs_every_track = False  # If not, a sample of a busy road's tracks is enough for it.
    is_of_sensors = False  # If so, what it has learned is void for other external sensors.
    is_aside = False  # If so, no later step needs its fit, and it learns beside the next one.

    def kept_per_block(self, name: str) -> Any:
        """The share of this array that is left a block later. Below 1, old sums fade."""
        return 1.0

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        """The sums of nothing."""
        raise NotImplementedError

    def learn(self, rows: Rows, sums: Arrays) -> None:
        """Add what became known at each row to the sums of that row's block."""
        raise NotImplementedError

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        """From the sums before each block, what is in force during it."""
        raise NotImplementedError

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        raise NotImplementedError

    def is_sound(self, design: FleetSettings, axes: int, sums: Arrays) -> bool:
        """Whether sums from a file are such as this step makes."""
        empty = self.empty(design, axes)
        return all(
            sums[n].shape == a.shape and np.isfinite(sums[n]).all() for n, a in empty.items()
        )

    def compact(self, arrays: Arrays) -> Arrays:
        """Its sums or its fit as a run keeps them. `expanded` is the inverse."""
        return arrays

    def blank(self, design: FleetSettings, axes: int, keys: Ints) -> Arrays:
        empty = self.empty(design, axes)
        return {"keys": keys} | {n: np.zeros((len(keys), *a.shape)) for n, a in empty.items()}

    def fit(self, design: FleetSettings, axes: int, sums: Arrays, prior: Arrays) -> Arrays:
        """What is in force during each block, for a fleet that started from `prior`."""
        before = {
            name: before_each_block(sums["keys"], amounts, prior[name], self.kept_per_block(name))
            for name, amounts in _cropped(sums, prior).items()
        }
        return {"keys": sums["keys"]} | self.solve(design, axes, before)

    def held(self, design: FleetSettings, axes: int, keys: Ints, prior: Arrays) -> Arrays:
        """What is in force during these blocks, for a fleet that learns and forgets nothing."""
        first = self.fit(design, axes, self.blank(design, axes, keys[:1]), prior)
        return self.during(first, keys[:1].repeat(len(keys))) | {"keys": keys}

    def total(self, design: FleetSettings, sums: Arrays, prior: Arrays) -> Arrays:
        """The prior and the blocks of all roads together."""
        return {name: prior[name] + a.sum(axis=0) for name, a in _cropped(sums, prior).items()}

    def fit_and_total(
        self, design: FleetSettings, axes: int, sums: Arrays, prior: Arrays
    ) -> tuple[Arrays, Arrays]:
        """A step that finds both in one pass gives them here."""
        return self.fit(design, axes, sums, prior), self.total(design, sums, prior)

    def during(self, fitted: Arrays, keys: Ints) -> Arrays:
        """What is in force in these blocks."""
        places = np.searchsorted(fitted["keys"], keys)
        return {name: array[places] for name, array in fitted.items()}


def _cropped(sums: Arrays, prior: Arrays) -> Arrays:
    """The sums may be a wider design's, of which this design's are the leading part."""
    return {name: sums[name][:, *map(slice, array.shape)] for name, array in prior.items()}


class SparseStep(LearningStep):
    """A step whose arrays list entries with their times. It has its own `fit` and `total`."""

    is_prompt = False  # If so, a live fleet fits it every second.

    def merged(self, parts: Iterable[Arrays]) -> Arrays:
        """The entries of several sets of rows together."""
        raise NotImplementedError

    def continued(self, fitted: Arrays, later: Arrays) -> Arrays:
        """If it is prompt: a block's fit so far, with the fit of the second that has passed."""
        raise NotImplementedError

    def during(self, fitted: Arrays, keys: Ints) -> Arrays:
        return fitted


class CellStep(SparseStep):
    """A step with an entry for each cell and block in which it saw something.

    Each entry has its cell's key in "cells", and in "blocks" the key of the block after which it is
    known. In what a fleet knows, that is the key just before its road's first block.
    """

    needs_every_track = True
    values = ""  # the name of the entries themselves

    def entry_shape(self, horizons: int) -> tuple[int, ...]:
        raise NotImplementedError

    def compact(self, arrays: Arrays) -> Arrays:
        """The entries are most of a run's size, and single precision holds all that they tell."""
        return arrays | {self.values: arrays[self.values].astype(np.float32)}

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        none, shape = np.zeros(0, np.int64), self.entry_shape(len(design.steps))
        return {"cells": none, "blocks": none, self.values: np.zeros((0, *shape))}

    def is_sound(self, design: FleetSettings, axes: int, sums: Arrays) -> bool:
        cells, values, shape = sums["cells"], sums[self.values], self.entry_shape(len(design.steps))
        is_whole = values.shape == (*cells.shape, *shape) == (*sums["blocks"].shape, *shape)
        return is_whole and cells.dtype == np.int64 and bool(np.isfinite(values).all())

    def blank(self, design: FleetSettings, axes: int, keys: Ints) -> Arrays:
        return self.empty(design, axes)


def expanded(arrays: Arrays) -> Arrays:
    """A step's arrays from a file, in double precision, and with any "origin" added back."""
    origin = arrays.get("origin", 0.0)
    wide = {n: np.add(a, origin, dtype=float) for n, a in arrays.items() if a.dtype == np.float32}
    return {name: array for name, array in arrays.items() if name != "origin"} | wide


Step = LearningStep | Callable[[Rows], None]


class Pool(Protocol):
    def sums(self, step: LearningStep) -> Arrays | None:
        """Where this step adds what it learns. None if it has learned from these rows before."""

    def fitted(self, step: LearningStep) -> Arrays | None:
        """What is in force in the rows' blocks. None if other rows must be learned from first."""


def drive(steps: Sequence[Step], rows: Rows, pool: Pool) -> None:
    """Take the rows through these steps, as far as the pool allows.

    A batch, a live tick and a partitioned run differ only in their pool.
    """
    for step in steps:
        if not isinstance(step, LearningStep):
            step(rows)
            continue
        if (sums := pool.sums(step)) is not None:
            step.learn(rows, sums)
        if (fitted := pool.fitted(step)) is not None:
            step.apply(rows, fitted)
        elif not step.is_aside:
            return
