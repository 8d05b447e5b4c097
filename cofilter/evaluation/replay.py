"""One vehicle's forecasts, made again from what a run stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.evaluation.engines.base import Made, engines
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.forecast import Forecast, arrays_of, concatenated, rows_last, rows_of_forecast
from cofilter.ingest.tracks.store import long_enough
from cofilter.sensors.streams import synthesize


@dataclass(frozen=True)
class Replay:
    """One track's samples and forecasts. The forecasts are NaN during the warm-up."""

    track_id: str
    step_s: float
    warmup: int
    horizon_steps: tuple[int, ...]
    forecasts: dict[Variant, Forecast]
    truth: np.ndarray  # (2, steps), like the two below
    local: np.ndarray
    external: np.ndarray
    leaders: np.ndarray  # (leaders, coordinates, steps): their messages
    senders: np.ndarray  # (senders, 2, steps): of the traffic reports that had just arrived
    road_time_s: np.ndarray  # (steps,)

    @property
    def time_s(self) -> np.ndarray:
        return np.arange(self.truth.shape[1]) * self.step_s

    def one_step(self, variant: Variant) -> np.ndarray:
        """Column k is the forecast of step k."""
        return np.c_[np.full(2, np.nan), self.forecasts[variant].positions[:-1, 0].T]

    def cumulative_gain(self, variant: Variant) -> np.ndarray:
        """The paper's: the local predictor's loss less this one's, against the local samples."""
        assert variant.baseline
        base, own = ((self.one_step(v) - self.local) ** 2 for v in (variant.baseline, variant))
        return np.nancumsum((base - own).sum(axis=0))


def replays(plan: Plan, track_ids: list[str]) -> Iterator[Replay]:
    """Of the plan's variants, in stored order."""
    index, working = plan.store.index, engines(plan)
    for partition in index.partition[index.track_id.isin(track_ids)].unique().tolist():
        synthesize(plan.streams, partition)
        whole = Scene.load(plan, partition)
        scene = whole.only(np.flatnonzero(whole.tracks.track_id.isin(track_ids)))
        truth, measured = plan.store.positions(partition)[:, scene.rows], scene.measured
        pieces: dict[Variant, list[Made]] = {variant: [] for variant in plan.variants}
        for engine in working.values():
            for made in engine.replay(scene):
                pieces[made.variant].append(made)
        forecasts = {v: concatenated([m.forecast for m in made]) for v, made in pieces.items()}
        for forecast in forecasts.values():
            for values in arrays_of(forecast).values():
                values[scene.steps < plan.settings.warmup] = np.nan
        heard = ([m.senders for m in made if m.senders is not None] for made in pieces.values())
        senders = np.concatenate(next(filter(None, heard), [np.zeros((0, *truth.shape))]), -1)
        assert measured.leaders is not None
        by_row = truth, measured.local.T, measured.external.T, rows_last(measured.leaders), senders
        for track_id, ends in zip(scene.tracks.track_id, pairwise(scene.bounds), strict=True):
            rows, how = slice(*ends), (scene.step_s, plan.settings.warmup, plan.horizon_steps)
            own = [values[..., rows] for values in (*by_row, scene.time_s)]
            made_here = {
                variant: rows_of_forecast(made, rows) for variant, made in forecasts.items()
            }
            yield Replay(track_id, *how, made_here, *own)


def find_track(index: pd.DataFrame, wanted: str, warmup: int) -> str:
    """A track by its id, or by its vehicle's if that has only one."""
    found = index[index.track_id == wanted]
    found = found if len(found) else index[index.vehicle_id.astype(str) == wanted]
    if not len(found):
        some = ", ".join(index.vehicle_id.astype(str).unique()[:8])
        raise InputError(f"There is no vehicle {wanted!r} in the data. Some ids are: {some}.")
    scored = long_enough(found, warmup)
    if not len(scored):
        raise InputError(f"Vehicle {wanted} is too short to have been scored. Choose another.")
    if len(scored) > 1:
        listed = "".join(f"\n  {name}" for name in scored.track_id)
        raise InputError(f"Vehicle {wanted} has several tracks. Give --vehicle one of:{listed}")
    return scored.track_id.iloc[0]
