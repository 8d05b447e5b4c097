"""Pool the partitions' scores."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.coverage import Coverage, coverage
from cofilter.evaluation.engines.base import Findings
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.externals import external_rows
from cofilter.evaluation.metrics import gain, gain_interval, metrics
from cofilter.evaluation.mode_metrics import METRICS
from cofilter.evaluation.recorded import SITUATIONS
from cofilter.support.storage import read_arrays, write_arrays
from cofilter.support.threads import in_order
from cofilter.tracks.store import long_enough

_SIZES = ("region_area_m2", "region_lateral_m", "region_longitudinal_m", "nll")


class Summary(NamedTuple):
    scores: pd.DataFrame  # a row for each predictor, delay and horizon
    situations: pd.DataFrame  # the same for each situation
    externals: list[dict[str, Any]]
    calibration: list[dict[str, Any]]
    steady_m: np.ndarray | None  # the RMSE of constant velocity at each horizon, where it is wanted


def summarise(plan: Plan, findings: dict[Variant, Findings]) -> Summary:
    """Also writes the loss curves."""
    totals: dict[str, Any] = defaultdict(int)
    parts = defaultdict(list)
    for partition in plan.store.partitions:
        for key, array in read_arrays(plan.file("tallies", partition))[0].items():
            if key.startswith("situations "):
                parts[key.split()[1]].append(array)
            else:
                totals[key] += array.sum(axis=0) if key.startswith("sums ") else array
    write_arrays(
        plan.folder / "curves.npz", {v.name: totals[f"curve {v.name}"] for v in plan.variants}
    )

    # By name, so that the resampling does not depend on the partitioning.
    scored = long_enough(plan.store.index, plan.settings.warmup).sort_values("track_id").index
    by_track = {}  # (tracks, 1 + situations, H, 2): all situations, and then each
    for name, arrays in parts.items():
        each = np.concatenate(arrays)[scored]
        by_track[name] = np.concatenate([each.sum(axis=1, keepdims=True), each], axis=1)
    gains = _gains(plan, by_track)
    for variant in (v for v, found in findings.items() if found.is_untrained):
        gains[variant] = {name: np.nan * values for name, values in gains[variant].items()}

    summary, situations, calibration = [], [], []
    regions = in_order(lambda v: _regions(plan, v, findings[v]), findings, plan.settings.threads)
    for variant, (inside, sizes) in zip(findings, regions, strict=True):
        counts, squares = np.moveaxis(by_track[variant.name].sum(axis=0), -1, 0)

        columns = {
            "horizon_s": np.broadcast_to(
                plan.seconds(np.array(plan.steps_of(variant))), counts.shape
            )
        }
        with np.errstate(invalid="ignore"):
            columns |= {"forecasts": counts.astype(int), "rmse_m": np.sqrt(squares / counts)}
            columns |= gains[variant] | {
                "coverage_90": np.vstack([inside.sum(axis=0), inside]) / counts
            }
        whole = {name: values[0] for name, values in columns.items()}
        pooled = metrics(totals[f"sums {variant.name}"], whole["forecasts"])
        ordered = (
            {"horizon_s": whole["horizon_s"]}
            | pooled
            | {n: v for n, v in whole.items() if n not in pooled}
        )
        ordered |= dict(zip(_SIZES, sizes / counts[0], strict=True))
        summary += _rows(variant.key, ordered | _of_modes(totals, variant, ordered))
        calibration += _calibration(totals, variant)
        columns["tracks"] = np.count_nonzero(by_track[variant.name][..., 0], axis=0)
        for place, situation in enumerate(SITUATIONS, 1):
            rows = _rows(
                {"situation": situation} | variant.key, {n: v[place] for n, v in columns.items()}
            )
            situations += [row for row in rows if row["forecasts"]]
    kinds = {"delay": "Int64", "beta": float}
    squares = {name: sums[:, 0, 0, 1] for name, sums in by_track.items()}
    scores, by_situation = (pd.DataFrame(rows).astype(kinds) for rows in (summary, situations))
    steady_m = (
        np.sqrt(totals["steady"][:, 1] / totals["steady"][:, 0]) if "steady" in totals else None
    )
    externals = external_rows(
        plan, squares, {v.name for v, found in findings.items() if found.is_untrained}
    )
    return Summary(scores, by_situation, externals, calibration, steady_m)


def _regions(plan: Plan, variant: Variant, found: Findings) -> Coverage:
    """It is NaN for a predictor that gives none."""
    files = [plan.file("coverage", f"{variant.name}.{p}") for p in plan.store.partitions]
    if files[0].exists():
        return coverage((read_arrays(file)[0] for file in files), found.radii)
    shapes = ((len(names), len(plan.steps_of(variant))) for names in (SITUATIONS, _SIZES))
    return Coverage(*(np.full(shape, np.nan) for shape in shapes))


def _of_modes(
    totals: dict[str, Any], variant: Variant, plain: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    modes = np.ones(len(plain["forecasts"]), int)
    if f"modes {variant.name}" not in totals:
        return {"modes": modes} | {name: plain[one.of_one_mode] for name, one in METRICS.items()}
    sums, counts = totals[f"modes {variant.name}"].T
    given, _, nearest = totals[f"calibration {variant.name}"]
    means = sums / np.where(counts > 0, counts, np.nan)
    return {"modes": modes * round(given.sum() / nearest.sum())} | dict(
        zip(METRICS, means, strict=True)
    )


def _calibration(totals: dict[str, Any], variant: Variant) -> list[dict[str, Any]]:
    """For modes of like probability, how often they were the nearest at the longest horizon."""
    return [
        variant.key
        | {"probability": stated / count, "nearest": nearest / count, "count": int(count)}
        for count, stated, nearest in np.transpose(
            totals.get(f"calibration {variant.name}", [])
        ).tolist()
        if count
    ]


def _rows(key: dict[str, Any], columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [
        key | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    ]


def _gains(plan: Plan, by_track: dict[str, np.ndarray]) -> dict[Variant, dict[str, np.ndarray]]:
    """Over each variant's baseline, all from one set of resamples."""
    pairs = {v: (by_track[v.name], by_track[v.baseline.name]) for v in plan.variants if v.baseline}
    if pairs:
        own, base = (
            np.hstack([pair[side][..., 1].reshape(len(pair[side]), -1) for pair in pairs.values()])
            for side in (0, 1)
        )
        bounds = gain_interval(own, base, plan.settings.seed)
    found, done = {}, 0
    for variant in plan.variants:
        shape = by_track[variant.name].shape[1:3]
        values = np.full((4, *shape), np.nan)
        if variant in pairs:
            counts, own, base = (
                pairs[variant][0][..., 0],
                *(side[..., 1] for side in pairs[variant]),
            )
            values[0] = gain(own.sum(axis=0), base.sum(axis=0))
            values[1:3] = bounds[:, done : (done := done + values[0].size)].reshape(2, *shape)
            values[3] = (own < base * (1 - 1e-9)).sum(axis=0) / np.maximum(
                (counts > 0).sum(axis=0), 1
            )
        found[variant] = dict(
            zip(("gain", "gain_low", "gain_high", "share_gaining"), values, strict=True)
        )
    return found
