"""One vehicle's forecasts, made again from what a run stored."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.evaluation.engines.base import Made, engines
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.forecast import (
    Forecast,
    arrays_of,
    concatenated,
    rows_last,
    rows_of_forecast,
    without_modes,
)
from cofilter.ingest.tracks.store import long_enough
from cofilter.predictors.filtering.arrivals import Channel, first_position
from cofilter.sensors.streams import synthesize

_ROWS_AT_ONCE = 80_000


@dataclass(frozen=True)
class Replay:
    """One track's samples and forecasts. The forecasts are NaN during the warm-up."""

    track_id: str
    step_s: float
    warmup: int
    horizon_steps: tuple[int, ...]
    forecasts: dict[Variant, Forecast]  # without their modes
    with_modes: dict[Variant, Forecast]  # twice a second, of the variants that were asked for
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


def replays(
    plan: Plan, track_ids: list[str], with_modes: Collection[Variant] = ()
) -> Iterator[Replay]:
    """Of the plan's variants, in stored order. Only a few tracks are in memory at a time."""
    index, working = plan.store.index, engines(plan)
    for partition in index.partition[index.track_id.isin(track_ids)].unique().tolist():
        synthesize(plan.streams, partition)
        whole, truth = Scene.load(plan, partition), plan.store.positions(partition)
        places = np.flatnonzero(whole.tracks.track_id.isin(track_ids))
        batch = np.cumsum(np.diff(whole.bounds)[places]) // _ROWS_AT_ONCE
        for own in np.split(places, np.flatnonzero(np.diff(batch)) + 1):
            scene = whole.only(own)
            made = (one for engine in working.values() for one in engine.replay(scene))
            yield from _by_track(plan, scene, truth[:, scene.rows], made, with_modes)


def _by_track(
    plan: Plan,
    scene: Scene,
    truth: np.ndarray,
    every: Iterator[Made],
    with_modes: Collection[Variant],
) -> Iterator[Replay]:
    stride, measured = plan.steps_in(0.5), scene.measured
    plain, branched, heard = defaultdict(list), defaultdict(list), defaultdict(list)
    for made in every:
        plain[made.variant].append(without_modes(made.forecast))
        if made.variant in with_modes and made.has_modes:
            branched[made.variant].append(made.at(np.flatnonzero(made.part.steps % stride == 0)))
        if made.senders is not None:
            heard[made.variant].append(made.senders)
    forecasts, modes = (
        {v: concatenated(own[v]) for v in plan.variants if v in own} for own in (plain, branched)
    )
    drawn = np.flatnonzero(scene.steps % stride == 0)
    for each, steps in ((forecasts, scene.steps), (modes, scene.steps[drawn])):
        for values in (values for one in each.values() for values in arrays_of(one).values()):
            values[steps < plan.experiment.warmup] = np.nan
    senders = np.concatenate(next(iter(heard.values()), [np.zeros((0, *truth.shape))]), -1)
    assert measured.leaders is not None
    sensors = plan.experiment.sensing.externals
    channels = [Channel(one.name, place, 0, one.is_velocity) for place, one in enumerate(sensors)]
    external = first_position(measured.external.reshape(-1, len(channels), 2), channels)
    by_row = truth, measured.local.T, external.T, rows_last(measured.leaders), senders
    for track_id, ends in zip(scene.tracks.track_id, pairwise(scene.bounds), strict=True):
        rows, among_drawn = slice(*ends), slice(*np.searchsorted(drawn, ends))
        yield Replay(
            track_id,
            scene.step_s,
            plan.experiment.warmup,
            plan.horizon_steps,
            {variant: rows_of_forecast(made, rows) for variant, made in forecasts.items()},
            {variant: rows_of_forecast(made, among_drawn) for variant, made in modes.items()},
            *(values[..., rows] for values in (*by_row, scene.time_s)),
        )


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
