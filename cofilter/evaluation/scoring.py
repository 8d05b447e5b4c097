"""Forecast and score one partition."""

from contextlib import ExitStack

import numpy as np
import pyarrow as pa

from cofilter.catalog import Variant
from cofilter.evaluation.metrics import error_sums, forecast_counts, metrics, situation_sums
from cofilter.methods.base import Made, engines
from cofilter.methods.plan import Plan
from cofilter.methods.scene import Scene
from cofilter.methods.situations import SITUATIONS
from cofilter.support.parquet import labels, parquet_writer, write_parquet
from cofilter.support.storage import write_arrays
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
    scene, warmup = Scene.load(plan, partition), plan.settings.warmup
    sums: dict[Variant, list[np.ndarray]] = {variant: [] for variant in plan.variants}
    by_situation: dict[Variant, list[np.ndarray]] = {variant: [] for variant in plan.variants}
    curve_steps = min(_CURVE_STEPS, plan.store.index["rows"].max())
    arrays = {f"curve {variant.name}": np.zeros(curve_steps) for variant in plan.variants}
    with ExitStack() as files:
        saved = plan.folder / "predictions" / part_name(partition)
        keep = plan.settings.save_predictions
        writer = files.enter_context(parquet_writer(saved, _PREDICTIONS)) if keep else None
        for made in (made for engine in engines(plan).values() for made in engine.forecasts(scene)):
            part, variant, positions, semi_axes = made
            how = (part.bounds, np.array(plan.steps_of(variant)), warmup)
            curve = arrays[f"curve {variant.name}"]
            sums[variant].append(error_sums(positions, part.truth, part.observed, *how, curve))
            by_situation[variant].append(
                situation_sums(positions, part.truth, part.situations, len(SITUATIONS), *how)
            )
            if semi_axes is not None:
                for name, found in zip(("inside", "sizes"), _regions(plan, made), strict=True):
                    arrays[f"{name} {variant.name}"] = (
                        arrays.get(f"{name} {variant.name}", 0) + found
                    )
            if writer:
                writer.write_table(_predictions(plan, made))

    joined = {variant: np.concatenate(parts) for variant, parts in sums.items()}
    by_track = [_scores(plan, scene, variant, joined[variant]) for variant in plan.variants]
    write_parquet(
        plan.folder / "scores" / part_name(partition), pa.concat_tables(by_track).combine_chunks()
    )
    arrays |= {f"sums {v.name}": joined[v] for v in plan.variants}
    write_arrays(
        tally,
        arrays | {f"situations {v.name}": np.concatenate(by_situation[v]) for v in plan.variants},
    )


def _scored(plan: Plan, made: Made) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The horizon, row and track of each forecast that is scored."""
    steps, lengths = np.array(plan.steps_of(made.variant)), np.diff(made.part.bounds)
    track = np.repeat(np.arange(len(lengths)), lengths)
    done = np.arange(len(track)) - made.part.bounds[track]
    horizon, row = np.nonzero(
        (done >= plan.settings.warmup) & (done + steps[:, None] < lengths[track])
    )
    return horizon, row, track[row]


def _regions(plan: Plan, made: Made) -> tuple[np.ndarray, np.ndarray]:
    """The fields of `Regions`."""
    assert made.semi_axes is not None
    (horizon, row, _), steps = _scored(plan, made), np.array(plan.steps_of(made.variant))
    miss = made.positions[horizon, :, row] - made.part.truth[:, row + steps[horizon]].T
    across, along = np.abs(made.semi_axes[horizon, :, row].T)
    inside = np.zeros((len(SITUATIONS), len(steps)))
    within = (miss[:, 0] * along) ** 2 + (miss[:, 1] * across) ** 2 < (across * along) ** 2
    np.add.at(inside, (made.part.situations[row], horizon), within.astype(float))
    sizes = (np.pi * across * along, across, along)
    return inside, np.array([np.bincount(horizon, size, len(steps)) for size in sizes])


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
    return pa.table(_named(plan, scene, variant, track, steps[horizon]) | values)


def _predictions(plan: Plan, made: Made) -> pa.Table:
    (horizon, row, track), steps = _scored(plan, made), np.array(plan.steps_of(made.variant))
    positions = plan.store.turned(made.part.tracks, made.positions, back=True)
    columns = {
        "frame": made.part.frames[row],
        "x_m": positions[horizon, 0, row],
        "y_m": positions[horizon, 1, row],
    }
    return pa.table(_named(plan, made.part, made.variant, track, steps[horizon]) | columns)
