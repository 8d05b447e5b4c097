"""What is summed of one variant's forecasts in one partition, and how that is kept."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cofilter.catalog import Variant
from cofilter.evaluation.engines.plan import Plan
from cofilter.support.compiled import Floats
from cofilter.support.storage import read_arrays, write_arrays

Tallied = TypeVar("Tallied", bound=tuple[Any, ...])


class Squares(NamedTuple):
    """For each group of forecasts: their number, and their summed squared errors."""

    forecasts: np.ndarray
    squares: np.ndarray


class TrackSums(NamedTuple):
    """The first axis of each array is the tracks'."""

    metrics: Floats  # (tracks, horizons, METRICS)
    forecasts: np.ndarray  # (tracks, situations, horizons), like the next
    squares: Floats


class LossCurve(NamedTuple):
    by_step: Floats  # the paper's one-step loss at each step of a track, summed over the tracks


def added(parts: Iterable[Tallied]) -> Tallied:
    every: list[Any] = list(parts)
    return type(every[0])(*map(sum, zip(*every, strict=True)))


def end_to_end(parts: Iterable[Tallied]) -> Tallied:
    every: list[Any] = list(parts)
    return type(every[0])(*map(np.concatenate, zip(*every, strict=True)))


def keep(plan: Plan, variant: Variant, partition: int, tallied: Any) -> None:
    write_arrays(_file(plan, variant, partition, type(tallied)), tallied._asdict())


def kept(plan: Plan, variant: Variant, kind: type[Tallied]) -> Iterator[Tallied]:
    """Each partition's, or none if the variant has no such sums."""
    files = (_file(plan, variant, partition, kind) for partition in plan.store.partitions)
    return (kind(**read_arrays(file)[0]) for file in files if file.exists())


def _file(plan: Plan, variant: Variant, partition: int, kind: type) -> Path:
    return plan.file("tallies", f"{kind.__name__}.{variant.name}.{partition}")
