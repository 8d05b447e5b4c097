"""Pool the partitions' scores."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation import tallies
from cofilter.evaluation.coverage import Coverage, Histograms, coverage
from cofilter.evaluation.engines.base import Findings
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.externals import external_rows
from cofilter.evaluation.gains import gain, gain_interval
from cofilter.evaluation.metrics import means
from cofilter.evaluation.mode_metrics import MODE_METRICS, ModeSums
from cofilter.evaluation.recorded import SITUATIONS
from cofilter.evaluation.scoring import CONSTANT_VELOCITY
from cofilter.evaluation.tallies import LossCurve, Squares, TrackSums
from cofilter.ingest.tracks.store import long_enough
from cofilter.support.storage import Arrays, write_arrays
from cofilter.support.threads import in_order

Row = dict[str, Any]


class Summary(NamedTuple):
    scores: pd.DataFrame  # a row for each predictor, delay and horizon
    situations: pd.DataFrame  # the same for each situation
    externals: list[Row]
    calibration: list[Row]
    steady_m: np.ndarray | None  # the RMSE of constant velocity at each horizon, where it is wanted


def summarise(plan: Plan, findings: dict[Variant, Findings]) -> Summary:
    """Also writes the loss curves."""
    curves = {
        v.name: tallies.added(tallies.kept(plan, v, LossCurve)).by_step for v in plan.variants
    }
    write_arrays(plan.folder / "curves.npz", curves)
    by_track = {variant: _by_track(plan, variant) for variant in plan.variants}
    untrained = {variant for variant, found in findings.items() if found.is_untrained}
    gains = _gains(plan, by_track, untrained)

    def rows_of(variant: Variant) -> tuple[list[Row], list[Row], list[Row]]:
        return _pooled(plan, variant, by_track[variant], gains[variant], findings[variant])

    pooled = zip(*in_order(rows_of, findings, plan.threads), strict=True)
    summary, situations, calibration = ([row for own in kind for row in own] for kind in pooled)
    kinds = {"delay": "Int64", "beta": float}
    one_step = {variant: sums.squares[:, 0, 0] for variant, sums in by_track.items()}
    steady = (
        tallies.added(tallies.kept(plan, CONSTANT_VELOCITY, Squares)) if plan.own_code else None
    )
    return Summary(
        pd.DataFrame(summary).astype(kinds),
        pd.DataFrame(situations).astype(kinds),
        external_rows(plan, one_step, findings),
        calibration,
        np.sqrt(steady.squares / steady.forecasts) if steady else None,
    )


def _by_track(plan: Plan, variant: Variant) -> TrackSums:
    """The first situation is all of them. Tracks are in the order of their names, so that the
    resampling does not depend on the partitioning.
    """
    scored = long_enough(plan.store.index, plan.experiment.warmup).sort_values("track_id").index
    metrics, *each = (v[scored] for v in tallies.end_to_end(tallies.kept(plan, variant, TrackSums)))
    return TrackSums(metrics, *(np.concatenate([v.sum(1, keepdims=True), v], 1) for v in each))


def _pooled(
    plan: Plan, variant: Variant, sums: TrackSums, gains: Arrays, found: Findings
) -> tuple[list[Row], list[Row], list[Row]]:
    """A variant's rows of the summary, of the situations and of the calibration."""
    counts, steps = sums.forecasts.sum(axis=0), np.array(plan.steps_of(variant))
    histograms = list(tallies.kept(plan, variant, Histograms))
    regions = coverage(histograms, found.radii) if histograms else Coverage.unknown(len(steps))
    with np.errstate(invalid="ignore"):
        cases = {
            "horizon_s": np.broadcast_to(plan.seconds(steps), counts.shape),
            "forecasts": counts,
            "rmse_m": np.sqrt(sums.squares.sum(axis=0) / counts),
            **gains,
            "coverage_90": np.vstack([regions.inside.sum(axis=0), regions.inside]) / counts,
        }
    whole = {"horizon_s": plan.seconds(steps)} | means(sums.metrics.sum(axis=0), counts[0])
    whole |= {name: values[0] for name, values in cases.items() if name not in whole}
    whole |= {name: total / counts[0] for name, total in regions.sums.items()}
    parts = list(tallies.kept(plan, variant, ModeSums))
    modes = tallies.added(parts) if parts else None
    cases["tracks"] = np.count_nonzero(sums.forecasts, axis=0)
    situations = [
        row
        for place, name in enumerate(SITUATIONS, 1)
        for row in _rows({"situation": name} | variant.key, {n: v[place] for n, v in cases.items()})
        if row["forecasts"]
    ]
    calibration = _calibration(variant, modes) if modes else []
    rows = _rows(variant.key, whole | _of_modes(modes, whole))
    given = plan.experiment.described(variant, plan.store.step_s)
    return [row | given for row in rows], situations, calibration


def _of_modes(found: ModeSums | None, plain: Arrays) -> Arrays:
    one = np.ones(len(plain["forecasts"]), int)
    if not found:
        return {"modes": one} | {name: plain[m.of_one_mode] for name, m in MODE_METRICS.items()}
    each = (found.sums / np.where(found.counts > 0, found.counts, np.nan)).T
    count = round(found.modes.sum() / found.nearest.sum())
    return {"modes": count * one} | dict(zip(MODE_METRICS, each, strict=True))


def _calibration(variant: Variant, found: ModeSums) -> list[Row]:
    """For modes of like probability, how often they were the nearest at the longest horizon."""
    return [
        variant.key
        | {"probability": stated / count, "nearest": nearest / count, "count": int(count)}
        for count, stated, nearest in np.c_[found.modes, found.stated, found.nearest].tolist()
        if count
    ]


def _rows(key: Row, columns: Arrays) -> list[Row]:
    return [
        key | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    ]


def _gains(
    plan: Plan, by_track: dict[Variant, TrackSums], untrained: set[Variant]
) -> dict[Variant, Arrays]:
    """Over each variant's baseline, all from one set of resamples: (situations, horizons)."""
    names = "gain", "gain_low", "gain_high", "share_gaining"
    found = {
        v: np.full((len(names), *sums.squares.shape[1:]), np.nan) for v, sums in by_track.items()
    }
    pairs = {
        v: (by_track[v].squares, by_track[v.baseline].squares)
        for v in plan.variants
        if v.baseline and v not in untrained
    }
    if pairs:
        sides = (
            np.hstack([v.reshape(len(v), -1) for v in s]) for s in zip(*pairs.values(), strict=True)
        )
        bounds, done = gain_interval(next(sides), next(sides), plan.experiment.sensing.seed), 0
    for variant, (own, base) in pairs.items():
        values, tracks = found[variant], np.count_nonzero(by_track[variant].forecasts, axis=0)
        values[0] = gain(own.sum(axis=0), base.sum(axis=0))
        values[1:3] = bounds[:, done : (done := done + tracks.size)].reshape(2, *tracks.shape)
        values[3] = (own < base * (1 - 1e-9)).sum(axis=0) / np.maximum(tracks, 1)
    return {variant: dict(zip(names, values, strict=True)) for variant, values in found.items()}
