"""The only way by which a method sees recorded positions: the tracks that baselines are tuned on.

A method that uses them says so in its `Method.hindsight`.
"""

import hashlib
from functools import lru_cache

import numpy as np
import pandas as pd

from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.ingest.tracks.store import TrackStore, long_enough
from cofilter.predictors.filtering.arrivals import Measured
from cofilter.support.compiled import Floats
from cofilter.support.storage import read_arrays, write_arrays

# More rows than these change no tuned value by enough to move a score.
_TRACKS, _ROWS_PER_TRACK = 200, 1500


@lru_cache(maxsize=1)
def _chosen(store: TrackStore, warmup: int) -> list[str]:
    """A fixed, scattered choice of tracks, and the longest so that every horizon has a target."""
    usable = long_enough(store.index, warmup).sort_values(["rows", "track_id"])
    scattered = sorted(usable.track_id, key=lambda name: hashlib.sha256(name.encode()).digest())
    return [usable.track_id.iloc[-1], *scattered[:_TRACKS]]


def keep_sample(plan: Plan, scene: Scene) -> None:
    """Put aside this partition's share of the tracks to tune on."""
    chosen = _chosen(plan.store, plan.experiment.warmup)
    # A few long tracks may give as many rows as many short ones.
    most = _ROWS_PER_TRACK * _TRACKS // (len(chosen) - 1)
    most += plan.experiment.warmup + plan.horizon_steps[-1]
    scene = scene.only(np.flatnonzero(scene.tracks.track_id.isin(chosen)), most)
    truth = plan.store.positions(scene.partition).T[scene.rows]
    if plan.store.road == "any":  # Baselines work along each recording's commonest line.
        turns = plan.store.turns[scene.tracks.index].repeat(np.diff(scene.bounds), axis=0)
        truth, scene = np.einsum("rab,rb->ra", turns, truth), scene.turned(turns)
    ranks = np.array([chosen.index(name) for name in scene.tracks.track_id], np.int64)
    about = {"lengths": np.diff(scene.bounds), "ranks": ranks, "truth": truth}
    write_arrays(plan.file("samples", scene.partition), about | scene.measured.by_row())


def load_sample(plan: Plan) -> tuple[Scene, Floats]:
    """The tracks to tune on, with each one's `rank` in the choice, and their true positions."""
    plan = plan.training or plan
    parts = [read_arrays(plan.file("samples", p))[0] for p in plan.store.partitions]
    sample = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    truth, lengths, ranks = (sample.pop(name) for name in ("truth", "lengths", "ranks"))
    bounds, no_clock = np.cumsum([0, *lengths]), np.zeros(len(truth), np.int64)
    tracks = pd.DataFrame({"rows": lengths, "offset": bounds[:-1], "rank": ranks})
    return Scene(
        0, tracks, np.zeros(len(truth)), no_clock, plan.store.step_s, Measured(bounds, **sample)
    ), truth
