"""Forecast and score one partition."""

from contextlib import ExitStack

import numpy as np
import pyarrow as pa

from cofilter.catalog import Variant
from cofilter.evaluation.coverage import Tally
from cofilter.evaluation.engines.base import Made, engines
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.metrics import error_sums, forecast_counts, metrics, situation_sums
from cofilter.evaluation.mode_metrics import mode_sums
from cofilter.evaluation.recorded import SITUATIONS, Recorded
from cofilter.forecast import has_modes, rows_last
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
    recorded = Recorded.load(plan, scene)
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
            part = recorded.of(made.part)
            variant = made.variant
            positions = rows_last(made.forecast.positions)
            steps = np.array(plan.steps_of(variant))
            how, curve = (made.part.bounds, steps, warmup), arrays[f"curve {variant.name}"]
            sums[variant].append(
                error_sums(positions, (part.truth, part.local, part.headings), *how, curve)
            )
            by_situation[variant].append(
                situation_sums(positions, part.truth, part.situations, len(SITUATIONS), *how)
            )
            if variant.without:
                continue
            if made.forecast.semi_axes is not None:
                if variant not in regions:
                    regions[variant] = Tally(made, steps, warmup)
                regions[variant].add(made, positions, part)
            if has_modes(made.forecast):
                is_scored = (made.part.steps >= warmup) & (made.part.steps_left >= steps[:, None])
                found = mode_sums(
                    made.forecast, part.truth.T.copy(), steps, made.part.steps, is_scored
                )
                for kind, amounts in zip(("modes", "calibration"), found, strict=True):
                    arrays[f"{kind} {variant.name}"] = (
                        arrays.get(f"{kind} {variant.name}", 0) + amounts
                    )
            if writer:
                writer.write_table(_predictions(plan, made, positions, part))

    for variant, counted in regions.items():
        write_arrays(plan.file("coverage", f"{variant.name}.{partition}"), counted.arrays())
    joined = {variant: np.concatenate(parts) for variant, parts in sums.items()}
    by_track = [
        _scores(plan, scene, variant, joined[variant])
        for variant in plan.variants
        if not variant.without
    ]
    write_parquet(
        plan.folder / "scores" / part_name(partition), pa.concat_tables(by_track).combine_chunks()
    )
    arrays |= {f"sums {v.name}": joined[v] for v in plan.variants}
    write_arrays(
        tally,
        arrays | {f"situations {v.name}": np.concatenate(by_situation[v]) for v in plan.variants},
    )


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


def _predictions(plan: Plan, made: Made, positions: np.ndarray, recorded: Recorded) -> pa.Table:
    """A row for each forecast that is scored."""
    part, steps = made.part, np.array(plan.steps_of(made.variant))
    horizon, row = np.nonzero(
        (part.steps >= plan.settings.warmup) & (part.steps_left >= steps[:, None])
    )
    x, y = plan.store.turned(part.tracks, positions, back=True)[horizon, :, row].T
    names = _named(
        plan, part, made.variant, np.searchsorted(part.bounds, row, "right") - 1, steps[horizon]
    )
    return pa.table(names | {"frame": recorded.frames[row], "x_m": x, "y_m": y})
