"""The tracks that baselines are tuned on, with their recorded positions."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cofilter.methods.plan import Plan
from cofilter.methods.scene import Scene
from cofilter.predictors.base import Batch
from cofilter.sensors.streams import Measured
from cofilter.support.ragged import spans
from cofilter.support.storage import read_arrays, write_arrays
from cofilter.tracks.store import TrackStore, long_enough

_TRACKS, _ROWS_PER_TRACK = 200, 1500


@lru_cache(maxsize=1)
def _chosen(store: TrackStore, warmup: int) -> list[str]:
    """A fixed, scattered choice of tracks, and the longest so that every horizon has a target."""
    usable = long_enough(store.index, warmup).sort_values(["rows", "track_id"])
    scattered = sorted(usable.track_id, key=lambda name: hashlib.sha256(name.encode()).digest())
    return [*scattered[:_TRACKS], usable.track_id.iloc[-1]]


def keep_sample(plan: Plan, scene: Scene) -> None:
    """Put aside this partition's share of the tracks to tune on."""
    path, warmup = plan.file("samples", scene.partition), plan.settings.warmup
    if path.exists():
        return
    chosen = _chosen(plan.store, warmup)
    tracks = scene.tracks[scene.tracks.track_id.isin(chosen)]
    # A few long tracks may give as many rows as many short ones.
    most = _ROWS_PER_TRACK * _TRACKS // (len(chosen) - 1) + warmup + plan.horizon_steps[-1]
    lengths = np.minimum(tracks["rows"].to_numpy(), most)
    rows = spans(tracks.offset, lengths)
    arrays = {"lengths": lengths, "truth": scene.truth.T[rows], **vars(scene.measured.rows(rows))}
    write_arrays(path, arrays)


@dataclass(frozen=True)
class Sample:
    batch: Batch
    truth: np.ndarray  # (rows, 2)
    done: np.ndarray  # each row's step
    left: np.ndarray  # the rows from it to its track's end

    @classmethod
    def load(cls, plan: Plan, max_age: int) -> "Sample":
        parts = [read_arrays(plan.file("samples", p))[0] for p in plan.store.partitions]
        sample = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        truth, lengths = sample.pop("truth"), sample.pop("lengths")
        batch = Measured(**sample).batch(np.cumsum([0, *lengths]), max_age, plan.store.step_s)
        done = spans(0, lengths)
        return cls(batch, truth, done, np.repeat(lengths, lengths) - done)
