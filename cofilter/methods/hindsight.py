"""The only way by which a method sees recorded positions: the tracks that baselines are tuned on.

A method that uses them says so in its `Method.hindsight`.
"""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cofilter.filtering.arrivals import Arrivals, Timing
from cofilter.filtering.spans import whole_tracks
from cofilter.methods.plan import Plan
from cofilter.sensors.streams import Signals
from cofilter.support.compiled import Floats, Ints
from cofilter.support.ragged import spans
from cofilter.support.records import Records
from cofilter.support.storage import read_arrays, write_arrays
from cofilter.tracks.store import TrackStore, long_enough

# More rows than these change no tuned value by enough to move a score.
_TRACKS, _ROWS_PER_TRACK = 200, 1500


@lru_cache(maxsize=1)
def _chosen(store: TrackStore, warmup: int) -> list[str]:
    """A fixed, scattered choice of tracks, and the longest so that every horizon has a target."""
    usable = long_enough(store.index, warmup).sort_values(["rows", "track_id"])
    scattered = sorted(usable.track_id, key=lambda name: hashlib.sha256(name.encode()).digest())
    return [usable.track_id.iloc[-1], *scattered[:_TRACKS]]


def keep_sample(plan: Plan, partition: int, signals: Signals) -> None:
    """Put aside this partition's share of the tracks to tune on."""
    chosen, tracks = _chosen(plan.store, plan.settings.warmup), plan.store.tracks_in(partition)
    tracks = tracks[tracks.track_id.isin(chosen)]
    # A few long tracks may give as many rows as many short ones.
    most = _ROWS_PER_TRACK * _TRACKS // (len(chosen) - 1)
    most += plan.settings.warmup + plan.horizon_steps[-1]
    lengths = np.minimum(tracks["rows"].to_numpy(), most)
    rows = spans(tracks.offset, lengths)
    truth, signals = plan.store.positions(partition).T[rows], signals.rows(rows)
    if plan.store.road == "any":  # Baselines work along each recording's commonest line.
        turns = plan.store.turns[tracks.index].repeat(lengths, axis=0)
        truth, signals = np.einsum("rab,rb->ra", turns, truth), signals.turned(turns)
    arrays = {"lengths": lengths, "truth": truth, **vars(signals)}
    arrays["ranks"] = np.array([chosen.index(name) for name in tracks.track_id], np.int64)
    write_arrays(plan.file("samples", partition), arrays)


@dataclass(frozen=True)
class Sample:
    arrivals: Arrivals
    spans: Records
    truth: Floats  # (rows, 2)
    done: Ints  # each row's step
    left: Ints  # the rows from it to its track's end
    ranks: Ints  # each track's place in the choice

    @classmethod
    def load(cls, plan: Plan, delay: int | None, timing: Timing) -> "Sample":
        parts = [read_arrays(plan.file("samples", p))[0] for p in plan.store.partitions]
        sample = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        truth, lengths, ranks = (sample.pop(name) for name in ("truth", "lengths", "ranks"))
        bounds, done = np.cumsum([0, *lengths]), spans(0, lengths)
        arrivals = Signals(**sample).arrivals(bounds, delay, timing)
        return cls(
            arrivals, whole_tracks(bounds), truth, done, np.repeat(lengths, lengths) - done, ranks
        )

    def first(self, rows: int) -> "Sample":
        """The longest track, and others in the order of their choice up to about this many rows."""
        order = np.argsort(self.ranks)
        lengths = (self.spans["stop"] - self.spans["first"])[order]
        kept = np.cumsum(lengths) - lengths < rows
        own = spans(self.spans["first"][order[kept]], lengths[kept])
        return Sample(
            Arrivals(*(values[own] for values in self.arrivals)),
            whole_tracks(np.cumsum([0, *lengths[kept]])),
            self.truth[own],
            self.done[own],
            self.left[own],
            self.ranks[order[kept]],
        )
