"""Forecast and score one partition."""

from contextlib import ExitStack

import numpy as np
import pyarrow as pa

from cofilter.catalog import Variant
from cofilter.evaluation.fleet_fitting import write_blocks
from cofilter.evaluation.forecasting import Forecaster
from cofilter.evaluation.metrics import error_sums, forecast_counts, metrics
from cofilter.evaluation.plan import Plan
from cofilter.evaluation.scene import Scene
from cofilter.parquet import labels, parquet_writer, write_parquet
from cofilter.predictors.fleet import regions
from cofilter.predictors.fleet.batch import ByBlock
from cofilter.storage import write_arrays
from cofilter.tracks.store import part_name

_CURVE_STEPS = 5000
_TEXT = pa.dictionary(pa.int32(), pa.string())
_PREDICTIONS = pa.schema(
    {"track_id": _TEXT, "predictor": _TEXT, "delay": pa.int64(), "beta": pa.float64()}
    | {"horizon_s": pa.float64(), "frame": pa.int64(), "x_m": pa.float64(), "y_m": pa.float64()}
)


def score(plan: Plan, partition: int) -> None:
    tally = plan.file("tallies", partition)
    if tally.exists():
        return
    scene, warmup = Scene.load(plan.streams, partition), plan.settings.warmup
    forecaster = Forecaster(plan, scene.blocks)
    sums: dict[Variant, list[np.ndarray]] = {variant: [] for variant in plan.variants}
    curve_steps = min(_CURVE_STEPS, plan.store.index["rows"].max())
    curves = {variant: np.zeros(curve_steps) for variant in plan.variants}
    shape = (2, len(forecaster.keys), len(plan.horizon_steps), regions.BINS)
    counts = {variant: np.zeros(shape) for variant in forecaster.spreads}
    with ExitStack() as files:
        saved = plan.folder / "predictions" / part_name(partition)
        keep = plan.settings.save_predictions
        writer = files.enter_context(parquet_writer(saved, _PREDICTIONS)) if keep else None
        for part, variant, made in forecaster.forecasts(scene):
            steps, bounds = np.array(plan.steps_of(variant)), part.bounds
            sums[variant].append(
                error_sums(made, part.truth, part.observed, bounds, steps, warmup, curves[variant])
            )
            if variant in counts:
                slots = np.searchsorted(forecaster.keys, part.blocks)
                # Calibration sees the noisy samples; coverage is judged on the recorded ones.
                for side, actual in enumerate((part.observed, part.truth)):
                    regions.count_scores(
                        made, actual, forecaster.spreads[variant][side], bounds, slots, steps,
                        warmup, side == 0, counts[variant][side],
                    )  # fmt: skip
            if writer:
                writer.write_table(_predictions(plan, part, variant, made))

    joined = {variant: np.concatenate(parts) for variant, parts in sums.items()}
    by_track = [_scores(plan, scene, variant, joined[variant]) for variant in plan.variants]
    write_parquet(
        plan.folder / "scores" / part_name(partition), pa.concat_tables(by_track).combine_chunks()
    )
    for variant, both in counts.items():
        blocks = ByBlock(forecaster.keys, list(both.astype(np.int32)))
        write_blocks(plan.file("counts", f"{variant.name}-{partition}"), blocks)
    arrays = {f"sums {v.name}": joined[v] for v in plan.variants}
    write_arrays(tally, arrays | {f"curve {v.name}": curves[v] for v in plan.variants})


def _named(
    plan: Plan, scene: Scene, variant: Variant, track: np.ndarray, steps: np.ndarray
) -> dict[str, pa.Array]:
    return {
        "track_id": labels(track, scene.tracks.track_id.tolist()),
        "predictor": labels(np.zeros(len(track)), [variant.predictor]),
        "delay": pa.repeat(pa.scalar(variant.delay, pa.int64()), len(track)),
        "beta": pa.repeat(pa.scalar(variant.beta, pa.float64()), len(track)),
        "horizon_s": pa.array(plan.seconds(steps)),
    }


def _scores(plan: Plan, scene: Scene, variant: Variant, sums: np.ndarray) -> pa.Table:
    steps = np.array(plan.steps_of(variant))
    counts = forecast_counts(scene.tracks["rows"].to_numpy(), steps, plan.settings.warmup)
    track, horizon = np.nonzero(counts)
    values = metrics(sums[track, horizon], counts[track, horizon])
    columns = {name: values[name].to_numpy() for name in values}
    return pa.table(_named(plan, scene, variant, track, steps[horizon]) | columns)


def _predictions(plan: Plan, scene: Scene, variant: Variant, made: np.ndarray) -> pa.Table:
    steps, lengths = np.array(plan.steps_of(variant)), scene.tracks["rows"].to_numpy()
    track = np.repeat(np.arange(len(lengths)), lengths)
    done = np.arange(len(track)) - scene.bounds[track]
    scored = (done >= plan.settings.warmup) & (done + steps[:, None] < lengths[track])
    horizon, row = np.nonzero(scored)
    columns = {
        "frame": scene.frames[row],
        "x_m": made[horizon, 0, row],
        "y_m": made[horizon, 1, row],
    }
    return pa.table(_named(plan, scene, variant, track[row], steps[horizon]) | columns)
