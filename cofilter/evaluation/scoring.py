"""Forecast and score one partition."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cofilter.catalog import Variant
from cofilter.evaluation import tallies
from cofilter.evaluation.conflicts.pairing import keep_outlines, warning_variants
from cofilter.evaluation.conflicts.states import (
    RECORDED,
    keep_states,
    recorded_states,
    states_of,
    velocity_steps,
)
from cofilter.evaluation.coverage import RegionCounter
from cofilter.evaluation.engines.base import Made, engines
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.engines.windowing import Histories
from cofilter.evaluation.metrics import METRICS, errors_of, means
from cofilter.evaluation.mode_metrics import ModeSums, mode_sums
from cofilter.evaluation.outcomes import by_time_key
from cofilter.evaluation.recorded import SITUATIONS, Recorded
from cofilter.evaluation.tallies import LossCurve, Squares, TrackSums
from cofilter.forecast import rows_last
from cofilter.ingest.tracks.store import part_name
from cofilter.predictors.filtering.arrivals import Links
from cofilter.support.compiled import Floats, Ints, summing_kernel
from cofilter.support.parquet import labels, write_parquet
from cofilter.support.storage import write_arrays, write_text

_CURVE_STEPS = 5000
# Users' own predictors are warned of if they lose to this.
CONSTANT_VELOCITY = Variant("constant velocity")


def score(plan: Plan, partition: int) -> None:
    done = plan.folder / "tallies" / str(partition)
    if done.exists():
        return
    scene = Scene.load(plan, partition)
    recorded = Recorded.load(plan, scene)
    scorers = {variant: _Scorer(plan, variant) for variant in plan.variants}
    for made in (made for engine in engines(plan).values() for made in engine.forecasts(scene)):
        scorers[made.variant].add(made, recorded.of(made.part))
    for variant, scorer in scorers.items():
        for tallied in scorer.tallied():
            tallies.keep(plan, variant, partition, tallied)
        if scorer.states:
            keep_states(plan, variant.name, partition, np.concatenate(scorer.states))
    if plan.experiment.conflicts:
        keep_states(plan, RECORDED, partition, recorded_states(recorded))
        keep_outlines(plan, partition)
    if plan.own_code:
        tallies.keep(plan, CONSTANT_VELOCITY, partition, _of_constant_velocity(plan, recorded))
    shown = [scorer for scorer in scorers.values() if not scorer.variant.without]
    by_track = pa.concat_tables(scorer.by_track(scene) for scorer in shown)
    write_parquet(plan.folder / "scores" / part_name(partition), by_track.combine_chunks())
    by_time = {scorer.variant: tallies.end_to_end(scorer.by_stretch) for scorer in shown}
    _keep_by_time(plan, partition, recorded.stretches[0], by_time)
    write_text(done, "")


class _Scorer:
    """Sums the errors of one variant, whose forecasts come a few tracks at a time."""

    def __init__(self, plan: Plan, variant: Variant) -> None:
        self.plan, self.variant, self.steps = plan, variant, np.array(plan.steps_of(variant))
        self.curve = np.zeros(min(_CURVE_STEPS, plan.store.index["rows"].max()))
        self.tracks: list[TrackSums] = []
        self.by_stretch: list[Squares] = []
        self.modes: list[ModeSums] = []
        self.regions: RegionCounter | None = None
        self.states: list[np.ndarray] = []

    def add(self, made: Made, recorded: Recorded) -> None:
        part, horizons = made.part, [recorded.targets(ahead) for ahead in self.steps.tolist()]
        shape = len(part.tracks), len(SITUATIONS), len(horizons)
        metrics = np.zeros((len(part.tracks), len(horizons), len(METRICS)))
        self.tracks.append(TrackSums(metrics, np.zeros(shape, np.int64), np.zeros(shape)))
        self.by_stretch.append(Squares(*np.zeros((2, len(recorded.stretches[0]), len(horizons)))))
        if made.forecast.semi_axes is not None and not self.variant.without:
            self.regions = self.regions or RegionCounter(made)
        every = errors_of(rows_last(made.forecast.positions), recorded.truth, horizons)
        for h, errors in enumerate(every):
            values = {n: np.ascontiguousarray(m.values(errors), float) for n, m in METRICS.items()}
            targets, sums = errors.targets, (self.tracks[-1], self.by_stretch[-1])
            groups = targets.bounds, targets.situation, targets.stretch
            _add_up(tuple(values.values()), errors.squares, *groups, h, *sums)
            if self.regions:
                self.regions.add(made, h, errors)
            if h == 0:
                loss, step = values["mse_obs_m2"], part.steps[targets.rows] + 1
                self.curve += np.bincount(step, loss, len(self.curve))[: len(self.curve)]
        if self.variant in warning_variants(self.plan):
            far = self.steps.tolist().index(velocity_steps(part.step_s))
            self.states.append(states_of(recorded, *rows_last(made.forecast.positions)[[0, far]]))
        if made.has_modes and not self.variant.without:
            since, stride = part.steps - self.plan.experiment.warmup, self.plan.mode_stride
            rows = np.flatnonzero((since >= 0) & (since % stride == 0) & (part.steps_left > 0))
            is_sampled = since[rows] % (2 * self.plan.steps_in(1.0)) == 0  # every two seconds
            given = recorded.truth.T.copy(), rows, self.steps, part.steps_left[rows], is_sampled
            self.modes.append(mode_sums(made.at(rows), *given))

    def tallied(self) -> list[Any]:
        found: list[Any] = [tallies.end_to_end(self.tracks), LossCurve(self.curve)]
        found += [self.regions.histograms()] if self.regions else []
        return found + ([tallies.added(self.modes)] if self.modes else [])

    def by_track(self, scene: Scene) -> pa.Table:
        sums = tallies.end_to_end(self.tracks)
        counts = sums.forecasts.sum(axis=1)
        track, horizon = np.nonzero(counts)
        names = name_columns(self.plan, scene, self.variant, track, self.steps[horizon])
        return pa.table(names | means(sums.metrics[track, horizon], counts[track, horizon]))


@summing_kernel
def _add_up(
    values: tuple[Floats, ...],  # (forecasts,) for each metric, like the next
    squares: Floats,
    bounds: Ints,  # (tracks + 1,)
    situations: Ints,  # (forecasts,), like the next
    stretches: Ints,
    h: int,
    by_track: TrackSums,  # added to, like the next
    by_stretch: Squares,
) -> None:
    for track in range(len(bounds) - 1):
        first, stop = bounds[track], bounds[track + 1]
        for metric in range(len(values)):
            total = 0.0
            for value in values[metric][first:stop]:
                total += value
            by_track.metrics[track, h, metric] += total
        for i in range(first, stop):
            by_track.forecasts[track, situations[i], h] += 1
            by_track.squares[track, situations[i], h] += squares[i]
            by_stretch.forecasts[stretches[i], h] += 1
            by_stretch.squares[stretches[i], h] += squares[i]


def _of_constant_velocity(plan: Plan, recorded: Recorded) -> Squares:
    scene, horizons = recorded.scene, [*map(recorded.targets, plan.horizon_steps)]
    past = Histories(plan, scene, Links(None, 0.0, scene.step_s))
    every = errors_of(rows_last(past.steady(np.arange(len(scene.steps)))), recorded.truth, horizons)
    return Squares(*np.array([(len(one.squares), one.squares.sum()) for one in every]).T)


def _keep_by_time(
    plan: Plan, partition: int, stretches: pd.DataFrame, by_variant: dict[Variant, Squares]
) -> None:
    """These stay with the run, for `compare` to resample."""
    named = {name: stretches[name].to_numpy(str) for name in ("track", "recording")}
    sums = {by_time_key(variant): np.dstack(own) for variant, own in by_variant.items()}
    write_arrays(plan.file("by_time", partition), named | {"block": stretches.block} | sums)


def name_columns(
    plan: Plan, scene: Scene, variant: Variant, track: np.ndarray, steps: np.ndarray
) -> dict[str, pa.Array]:
    return {
        "track_id": labels(track, scene.tracks.track_id.tolist()),
        "predictor": labels(np.zeros(len(track)), [variant.predictor]),
        "delay": pa.repeat(pa.scalar(variant.delay, pa.int64()), len(track)),
        "beta": pa.repeat(pa.scalar(variant.beta, pa.float64()), len(track)),
        "horizon_s": pa.array(plan.seconds(steps)),
    }
