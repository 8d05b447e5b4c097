"""What `cofilter predict` found, and the parts that its two ways of reading a log share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.gains import gain, gain_interval
from cofilter.support.parquet import write_parquet
from cofilter.support.storage import write_csv

# Intervals resample the groups if there are this many, and else blocks of about this long.
_FEWEST_GROUPS, BLOCK_S = 10, 10


@dataclass
class LogOutcome:
    rows: pd.DataFrame  # the log's, with the forecasts
    found: dict[str, Any]  # what --json prints
    course: pd.DataFrame | None = None  # step by step, for the report's plots

    def write(self, path: Path) -> None:
        self.rows.attrs = {}
        (write_parquet if path.suffix.lower() == ".parquet" else write_csv)(path, self.rows)


def with_columns(rows: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    if taken := [name for name in columns if name in rows]:
        raise InputError(f"The file already has a column {taken[0]}. Rename it.")
    return pd.concat([rows, pd.DataFrame(columns, rows.index)], axis=1)


def units_of(series: np.ndarray, rows: np.ndarray, block_rows: int) -> tuple[np.ndarray, str]:
    """What an interval resamples: a number for each of these rows, and its name."""
    if len(np.unique(series[rows])) >= _FEWEST_GROUPS:
        return pd.factorize(series[rows])[0], "groups"
    return pd.factorize(rows // max(block_rows, 1))[0], f"blocks of {block_rows} rows"


def compared(
    own: np.ndarray, alone: np.ndarray, series: np.ndarray, block_rows: int
) -> dict[str, Any]:
    """From two predictors' squared errors, on the rows where both have one."""
    rows = np.flatnonzero(np.isfinite(own + alone))
    units, resampled = units_of(series, rows, block_rows)
    errors, baseline = (np.bincount(units, squares[rows])[:, None] for squares in (own, alone))
    low, high = gain_interval(errors, baseline, seed=0)[:, 0] if len(rows) else (np.nan, np.nan)
    mse, mse_local = (
        sums.sum() / len(rows) if len(rows) else np.nan for sums in (errors, baseline)
    )
    return {
        "forecasts": len(rows),
        "mse": mse,
        "mse_local": mse_local,
        "gain": float(gain(np.array(mse), np.array(mse_local))),
        "gain_low": low,
        "gain_high": high,
        "resampled": resampled,
    }


def squares(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return ((one - other) ** 2).sum(axis=-1)


def in_metres(scores: dict[str, Any]) -> dict[str, Any]:
    return scores | {"rmse_m": scores["mse"] ** 0.5, "rmse_local_m": scores["mse_local"] ** 0.5}


def too_short(needed: int, longest: int) -> InputError:
    return InputError(
        f"The first forecast needs {needed} rows, and the longest series has {longest}. Give a "
        "longer log, check --group, or lower --warmup."
    )
