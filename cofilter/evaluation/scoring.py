"""Forecast and score one partition."""

from contextlib import ExitStack

import numpy as np
import pyarrow as pa

from cofilter.catalog import Variant
from cofilter.evaluation.coverage import Tally
from cofilter.evaluation.metrics import error_sums, forecast_counts, metrics, situation_sums
from cofilter.evaluation.recorded import Recorded
from cofilter.evaluation.situations import SITUATIONS
from cofilter.methods.base import Made, engines
from cofilter.methods.plan import Plan
from cofilter.methods.scene import Scene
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
    signals, warmup = plan.streams.read(partition), plan.settings.warmup
    scene = Scene.load(plan, partition, signals)
    recorded = Recorded.load(plan, scene, signals)
    regions: dict[Variant, Tally] = {}
    sums: dict[Variant, list[np.ndarray]] = {variant: [] for variant in plan.variants}
    by_situation: dict[Variant, list[np.ndarray]] = {variant: [] for variant in plan.variants}
    curve_steps = min(_CURVE_STEPS, plan.store.index["rows"].max())
    arrays = {f"curve {variant.name}": np.zeros(curve_steps) for variant in plan.variants}
    with ExitStack() as files:
        saved = plan.folder / "predictions" / part_name(partition)
        keep = plan.settings.save_predictions
        writer = files.enter_context(parquet_writer(saved, _PREDICTIONS)) if keep else None
        for made in (made for engine in engines(plan).values() for made in engine.forecasts(scene)):
            part, variant, steps = (
                recorded.of(made.part),
                made.variant,
                np.array(plan.steps_of(made.variant)),
            )
            how, curve = (made.part.bounds, steps, warmup), arrays[f"curve {variant.name}"]
            sums[variant].append(
                error_sums(made.positions, (part.truth, part.local, part.headings), *how, curve)
            )
            by_situation[variant].append(
                situation_sums(made.positions, part.truth, part.situations, len(SITUATIONS), *how)
            )
            if made.regions:
                if variant not in regions:
                    regions[variant] = Tally(made, steps, warmup)
                regions[variant].add(made, part)
            if writer:
                writer.write_table(_predictions(plan, made, part))

    for variant, counted in regions.items():
        write_arrays(plan.file("coverage", f"{variant.name}.{partition}"), counted.arrays())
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


def _predictions(plan: Plan, made: Made, recorded: Recorded) -> pa.Table:
    (horizon, row, track), steps = _scored(plan, made), np.array(plan.steps_of(made.variant))
    positions = plan.store.turned(made.part.tracks, made.positions, back=True)
    columns = {
        "frame": recorded.frames[row],
        "x_m": positions[horizon, 0, row],
        "y_m": positions[horizon, 1, row],
    }
    return pa.table(_named(plan, made.part, made.variant, track, steps[horizon]) | columns)
