"""Forecast and score one partition."""

from collections import defaultdict

import numpy as np
import pyarrow as pa

from cofilter.catalog import Variant
from cofilter.evaluation.coverage import Tally
from cofilter.evaluation.engines.base import engines
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.engines.windowing import Histories
from cofilter.evaluation.metrics import error_sums, forecast_counts, metrics, situation_sums
from cofilter.evaluation.mode_metrics import mode_sums
from cofilter.evaluation.recorded import SITUATIONS, Recorded
from cofilter.filtering.arrivals import Links
from cofilter.forecast import has_modes, rows_last
from cofilter.support.indexing import ranges
from cofilter.support.parquet import labels, write_parquet
from cofilter.support.storage import write_arrays
from cofilter.tracks.store import part_name

_CURVE_STEPS = 5000
# Comparisons resample blocks of time that are this long, of which a track has at most this many.
BLOCK_S, _MOST_BLOCKS = 20.0, 200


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
    by_time: dict[str, list[np.ndarray]] = defaultdict(list)
    first_blocks, blocks = _time_blocks(scene)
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
            found = mode_sums(made.forecast, part.truth.T.copy(), steps, made.part.steps, is_scored)
            for kind, amounts in zip(("modes", "calibration"), found, strict=True):
                arrays[f"{kind} {variant.name}"] = arrays.get(f"{kind} {variant.name}", 0) + amounts
        own = blocks[made.part.rows]
        counted = situation_sums(positions, part.truth, own, own.max() + 1, *how)
        by_time[variant.name].append(
            counted[
                np.arange(counted.shape[1])
                <= np.maximum.reduceat(own, made.part.bounds[:-1])[:, None]
            ]
        )

    for variant, tallied in regions.items():
        write_arrays(plan.file("coverage", f"{variant.name}.{partition}"), tallied.arrays())
    counts = 1 + np.maximum.reduceat(blocks, scene.bounds[:-1])
    cells = {
        "track": scene.tracks.track_id.to_numpy(str).repeat(counts),
        "block": ranges(first_blocks, counts),
    }
    cells["recording"] = (
        (scene.tracks.site + "/" + scene.tracks.recording).to_numpy(str).repeat(counts)
    )
    write_arrays(
        plan.file("by_time", partition),
        cells | {f"sums {name}": np.concatenate(parts) for name, parts in by_time.items()},
    )
    if plan.own_code:
        steady = Histories(plan, scene, Links(None, 0.0, scene.step_s)).steady(
            np.arange(len(blocks))
        )
        how = scene.bounds, np.array(plan.horizon_steps), warmup
        arrays["steady"] = situation_sums(
            rows_last(steady), recorded.truth, 0 * blocks, 1, *how
        ).sum(axis=(0, 1))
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


def _time_blocks(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Each track's first block on its recording's clock, and each row's block after that."""
    start_s = scene.tracks.start_s.to_numpy().repeat(np.diff(scene.bounds))
    blocks = np.floor((start_s + scene.steps * scene.step_s) / BLOCK_S + 1e-6).astype(np.int64)
    firsts = blocks[scene.bounds[:-1]]
    return firsts, np.minimum(blocks - firsts.repeat(np.diff(scene.bounds)), _MOST_BLOCKS)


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


def _scores(plan: Plan, scene: Scene, variant: Variant, sums: np.ndarray) -> pa.Table:
    steps = np.array(plan.steps_of(variant))
    counts = forecast_counts(scene.tracks["rows"].to_numpy(), steps, plan.settings.warmup)
    track, horizon = np.nonzero(counts)
    values = metrics(sums[track, horizon], counts[track, horizon])
    return pa.table(name_columns(plan, scene, variant, track, steps[horizon]) | values)
