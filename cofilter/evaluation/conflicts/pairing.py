"""Vehicles meet across partitions, so their states are read again in stretches of time."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.conflicts.collision import near_misses
from cofilter.evaluation.conflicts.outlines import Outline, outlines_in
from cofilter.evaluation.conflicts.states import RECORDED, kept_states
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.recorded import BLOCK_S
from cofilter.experiment import Experiment
from cofilter.ingest.tracks.store import TrackStore
from cofilter.support.compiled import Floats, Ints, Records
from cofilter.support.indexing import ranges
from cofilter.support.storage import read_arrays, write_arrays

STRETCH_ROWS = 200_000
# The report moves the alarm's threshold over these multiples of the conflict's.
_SWEPT = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75)
# A pair is safe while its recorded time to collision is over this multiple of the conflict's.
_SAFE = 2.0


class Flags(NamedTuple):
    """The steps at which a pair's time to collision is short."""

    first: Ints  # a track's place in the store's index, like the next, which is the larger
    second: Ints
    ticks: Ints
    time_s: Floats


def warning_variants(plan: Plan) -> list[Variant]:
    is_asked = plan.experiment.conflicts
    return [v for v in plan.variants if is_asked and v.method.looks_ahead and not v.without]


def thresholds_s(experiment: Experiment) -> list[float]:
    return sorted({experiment.alarm_ttc, *(round(n * experiment.conflict_ttc, 6) for n in _SWEPT)})


def safe_s(experiment: Experiment) -> float:
    return max(_SAFE * experiment.conflict_ttc, experiment.alarm_ttc)


def block_steps(step_s: float) -> int:
    return max(1, round(BLOCK_S / step_s))


@lru_cache(maxsize=2)
def first_ticks(store: TrackStore) -> Ints:
    """Each track's first step, on a clock on which the recordings follow each other in blocks."""
    index, recording, block = store.index, store.recordings, block_steps(store.step_s)
    since_s = index.start_s - index.start_s.groupby(recording).transform("min")
    first = np.rint(since_s / store.step_s).astype(np.int64)
    lengths = ((first + index["rows"]).groupby(recording).max() // block + 1) * block
    return first.to_numpy() + (lengths.cumsum() - lengths).to_numpy()[recording]


def stretches(store: TrackStore) -> list[tuple[int, int]]:
    """Ranges of ticks, each with about `STRETCH_ROWS` rows."""
    first = first_ticks(store)
    events = np.concatenate([first, first + store.index["rows"]])
    order = np.argsort(events, kind="stable")
    present = np.cumsum(np.where(order < len(first), 1, -1))[:-1]
    rows = np.append(0, np.cumsum(present * np.diff(events[order])))
    edges = np.interp(np.arange(STRETCH_ROWS, rows[-1], STRETCH_ROWS), rows, events[order])
    return list(pairwise(np.unique([0, *edges.astype(int), events.max()]).tolist()))


def keep_outlines(plan: Plan, partition: int) -> None:
    write_arrays(plan.file("outlines", partition), {"outlines": outlines_in(plan.store, partition)})


def flag_pairs(plan: Plan, stretch: tuple[int, int]) -> None:
    """Keep the flags of the recorded positions and of each variant."""
    index, first = plan.store.index, first_ticks(plan.store)
    begins, ends = (np.clip(edge - first, 0, index["rows"]) for edge in stretch)
    present = index.assign(begins=begins, count=ends - begins, tick=first + begins)[ends > begins]
    tracks, ticks = (
        np.repeat(present.index.to_numpy(), present["count"]),
        ranges(present.tick.to_numpy(), present["count"].to_numpy()),
    )
    parts = dict(list(present.groupby("partition")))
    outlines = np.concatenate([_outlines(plan, *part) for part in parts.items()])
    driven = np.unique(ticks // block_steps(plan.store.step_s), return_counts=True)
    counts = dict(zip(("blocks", "rows"), driven, strict=True))
    limits_s = {RECORDED: safe_s(plan.experiment)}
    limits_s |= {v.name: thresholds_s(plan.experiment)[-1] for v in warning_variants(plan)}
    for whose, below_s in limits_s.items():
        states = np.concatenate(
            [
                kept_states(plan, whose, number)[
                    ranges((own.offset + own.begins).to_numpy(), own["count"].to_numpy())
                ]
                for number, own in parts.items()
            ]
        )
        found, pairs = near_misses(ticks, states, outlines, below_s)
        a, b = np.sort(found[:, :2].astype(int), axis=1).T
        flags = Flags(tracks[a], tracks[b], ticks[a], found[:, 2])
        write_arrays(
            plan.file("flags", f"{whose}.{stretch[0]}"), flags._asdict() | counts, pairs=pairs
        )


def _outlines(plan: Plan, partition: int, own: pd.DataFrame) -> Records:
    every = read_arrays(plan.file("outlines", partition))[0]["outlines"].view(Outline.dtype)
    return every[own.index - plan.store.tracks_in(partition).index[0]].repeat(own["count"])


def kept_flags(plan: Plan, whose: str) -> tuple[Flags, pd.Series, int]:
    """With the rows that were driven in each block of time, and the pairs within reach."""
    files = (plan.file("flags", f"{whose}.{first}") for first, _ in stretches(plan.store))
    parts, abouts = zip(*map(read_arrays, files), strict=True)
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    rows = pd.Series(whole.pop("rows")).groupby(whole.pop("blocks")).sum()
    return Flags(**whole), rows, sum(about["pairs"] for about in abouts)
