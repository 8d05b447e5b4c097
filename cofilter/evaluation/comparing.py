"""Is one predictor better than another? Their paired difference on the rows that both forecast."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.evaluation.outcomes import Outcomes, by_time_key, focus, rows_of
from cofilter.evaluation.wording import late_words
from cofilter.support.parquet import plain_frame, read_parquet
from cofilter.support.storage import read_arrays

_CELL = ["track", "recording", "block"]
_UNTOLD = ("workspace", "name", "experiment", "threads", "dask", "like", "save_predictions")


def compare(first: Outcomes, a: str | None, second: Outcomes, b: str | None) -> pd.DataFrame:
    """Without names, each run's recommended predictor is compared."""
    sources = [
        sorted(one["sha256"] for one in run.about["data"]["sources"]) for run in (first, second)
    ]
    if sources[0] != sources[1] or first.about["data"]["step_s"] != second.about["data"]["step_s"]:
        raise InputError(
            "The two runs are of different data. Make the second with --like the first."
        )
    if a is None and b is None and (name := focus(first).predictor) in second.methods:
        a = b = name
    own, other = _variants(first, a), _variants(second, b)
    pairs = [(x, y) for x in own for y in other if None in (x.delay, y.delay) or x.delay == y.delay]
    if not pairs and len(own) == len(other) == 1:
        pairs = [(own[0], other[0])]
    is_timed = all((run.folder / "by_time").is_dir() for run in (first, second))
    rows = [
        row
        | {
            "inputs_a": first.experiment.inputs(x.method),
            "inputs_b": second.experiment.inputs(y.method),
        }
        | {"late_a": _late(first, x), "late_b": _late(second, y)}
        for x, y in pairs
        for row in _rows(x, y, _cells(first, x, is_timed), _cells(second, y, is_timed))
    ]
    if not rows:
        raise InputError(
            "The two have no forecast in common. Give them the same --delay, --horizon and "
            "--warmup."
        )
    return pd.DataFrame(rows).astype({"delay": "Int64"})


def differing_settings(first: Outcomes, second: Outcomes) -> dict[str, list[Any]]:
    one, other = (
        run.about["settings"] | {"version": run.about["version"], "code": run.about["code"]}
        for run in (first, second)
    )
    names = (name for name in one if name in other and name not in _UNTOLD)
    return {name: [one[name], other[name]] for name in names if one[name] != other[name]}


def _late(run: Outcomes, variant: Variant) -> str:
    row = run.by_horizon(variant).iloc[0]
    return "" if variant.delay is None else late_words(row.min_delay_s, row.max_delay_s)


def _variants(run: Outcomes, name: str | None) -> list[Variant]:
    name = name or focus(run).predictor
    found = [v for v in run.variants if name in (v.predictor, v.name)]
    if not found:
        raise InputError(
            f"{run.folder.name} has no predictor {name!r}. It has: {', '.join(run.methods)}."
        )
    return [variant for variant in found if variant.beta == found[0].beta]


def _cells(run: Outcomes, variant: Variant, is_timed: bool) -> pd.DataFrame:
    """The count and the summed squares at each horizon, for each track in each block of time."""
    if not is_timed:  # Earlier releases stored whole tracks only.
        files = sorted(run.folder.glob("scores/part-*.parquet"))
        rows = rows_of(pd.concat(plain_frame(read_parquet(file)) for file in files), variant)
        return pd.DataFrame(
            {
                "track": rows.track_id,
                "recording": "",
                "block": 0,
                "horizon_s": rows.horizon_s,
                "count": rows.forecasts,
                "squares": rows.forecasts * rows.rmse_m**2,
            }
        )
    parts = []
    for file in sorted(run.folder.glob("by_time/[!.]*.npz")):
        arrays = read_arrays(file)[0]
        for seconds, sums in zip(
            run.by_horizon(variant).horizon_s,
            arrays[by_time_key(variant)].swapaxes(0, 1),
            strict=True,
        ):
            own = {"horizon_s": seconds, "count": sums[:, 0], "squares": sums[:, 1]}
            parts.append(pd.DataFrame({name: arrays[name] for name in _CELL} | own))
    return pd.concat(parts).query("count > 0")


def _rows(a: Variant, b: Variant, own: pd.DataFrame, other: pd.DataFrame) -> list[dict[str, Any]]:
    """A cell with the same count on both sides holds the same rows."""
    rows = []
    for seconds, cells in own.merge(
        other, on=[*_CELL, "horizon_s", "count"], suffixes=("_a", "_b")
    ).groupby("horizon_s"):
        sums = cells[["count", "squares_a", "squares_b"]]
        by_track = sums.groupby(cells.track).sum()
        difference, reach = paired_difference(
            sums.to_numpy(),
            pd.factorize(cells.track)[0],
            cells.groupby(_CELL[1:]).ngroup().to_numpy(),
        )
        rows.append(
            {
                "a": a.predictor,
                "b": b.predictor,
                "delay": b.delay if a.delay is None else a.delay,
                "horizon_s": seconds,
                "forecasts": int(sums["count"].sum()),
                "rmse_a_m": (sums.squares_a.sum() / sums["count"].sum()) ** 0.5,
                "rmse_b_m": (sums.squares_b.sum() / sums["count"].sum()) ** 0.5,
                "difference_m": difference,
                "low_m": difference - reach,
                "high_m": difference + reach,
                "wins": (by_track.squares_a < by_track.squares_b * (1 - 1e-9)).mean(),
                "losses": (by_track.squares_b < by_track.squares_a * (1 - 1e-9)).mean(),
            }
        )
    return rows


def paired_difference(
    sums: np.ndarray, tracks: np.ndarray, blocks: np.ndarray
) -> tuple[float, float]:
    """The first RMSE less the second, and the half-width of its 95% interval.

    `sums` has each cell's count and both squares. The jackknife leaves out one track at a time, and
    one block of time. What the blocks show beyond single cells is what vehicles share at one time.
    """

    def difference(totals: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(totals[..., 1:], 0) / totals[..., :1]) @ [1, -1]

    def variance(units: np.ndarray) -> tuple[float, int]:
        count = units.max() + 1
        if count < 2:
            return np.nan, 0
        left_out = np.column_stack([np.bincount(units, column) for column in sums.T])
        return (count - 1) * difference(sums.sum(axis=0) - left_out).var(), count - 1

    (by_track, track_df), (by_time, time_df), (by_cell, _) = map(
        variance, (tracks, blocks, np.arange(len(sums)))
    )
    parts = [(by_time, time_df)]
    if track_df:
        parts = [(by_track, track_df), (np.fmax(by_time - by_cell, 0), max(time_df, 1))]
    total, whole = sum(part for part, _ in parts), float(difference(sums.sum(axis=0)))
    if not total > 0:
        return whole, total
    freedom = total**2 / sum(part**2 / df for part, df in parts)  # Welch and Satterthwaite's
    return whole, float(stdtrit(freedom, 0.975) * total**0.5)
