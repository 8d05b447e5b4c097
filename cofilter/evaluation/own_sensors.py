"""Forecasts from two real sensors, where there is no ground truth."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cofilter.errors import InputError
from cofilter.evaluation.bootstrap import gain, gain_interval
from cofilter.parquet import write_parquet
from cofilter.predictors.base import Predictor
from cofilter.predictors.cofilter import CoFilter
from cofilter.predictors.ensemble import EnsembleCoFilter
from cofilter.predictors.fleet.model import FleetCoFilter
from cofilter.settings import PredictSettings, ReadSettings
from cofilter.storage import atomic, spreadsheet_text
from cofilter.tables.reader import TableReader
from cofilter.tables.schema import Column, listed, loose, other_columns, places_of
from cofilter.tables.sources import Source, Unpacker, check_exist

_FEWEST_GROUPS, _BLOCK_ROWS = 10, 50


@dataclass(frozen=True)
class _SensorSchema:
    settings: PredictSettings

    def recognised(self, cells: list[str]) -> int:
        return len({*map(loose, cells)} & {*map(loose, self.settings.flags_by_column())})

    def default_header(self, width: int) -> None:
        return None

    def columns(self, label: str, header: list[str], blank: set[int]) -> list[Column]:
        found = []
        for name, flag in self.settings.flags_by_column().items():
            places = places_of(name, header)
            if len(places) != 1:
                raise InputError(
                    f"{label} has {len(places) or 'no'} columns called {name!r}. "
                    f"Give {flag} one of: {listed(header)}."
                )
            kind: Any = "text" if flag == "--group" else "number"
            found.append(Column(places[0], header[places[0]], name, kind, flag != "--external"))
        if len({column.place for column in found}) < len(found):
            raise InputError("One column is named twice. Give each to one flag only.")
        return sorted(found + other_columns(header, found, ""), key=lambda column: column.place)


def read_sensors(path: Path, settings: PredictSettings) -> tuple[pd.DataFrame, list[str]]:
    check_exist([path])
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give one CSV or Parquet file.")
    notes: list[str] = []
    blocks: list[pa.Table] = []
    how = ReadSettings(encoding=settings.encoding, decimal=settings.decimal)
    with TemporaryDirectory() as scratch:
        tables = Unpacker(Path(scratch), notes).plain_files(Source(str(path), path, True))
        for number, source in enumerate(tables):
            if number:
                raise InputError(f"{path} holds several tables. Give one of them by itself.")
            reader = TableReader(source, _SensorSchema(settings), how, cure="Correct it.")
            blocks += reader.read(lambda rows: rows)
            notes += reader.notes()
            notes += [
                f"Skipped {n} {why.replace('_', ' ')} row(s)." for why, n in reader.dropped.items()
            ]
    if not blocks:
        raise InputError(f"{path} has no rows. Get a whole copy.")
    return pa.concat_tables(blocks).to_pandas(), notes


def forecast_sensors(
    rows: pd.DataFrame, settings: PredictSettings
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows with each one's forecast, and the gain against the local samples."""
    groups = pd.factorize(rows[settings.group])[0] if settings.group else np.zeros(len(rows), int)
    order, cuts = np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]
    local = rows[list(settings.local)].to_numpy(float)[order]
    external = rows[list(settings.external)]
    lost = int(external.isna().any(axis=1).sum())
    if settings.as_received:
        external = external.groupby(groups).shift(-settings.delay)
    tracks = np.split(local, cuts), np.split(external.to_numpy(float)[order], cuts)
    own, alone = (
        np.concatenate(_predictor(settings, delay).run_many(*tracks))
        for delay in (settings.delay, None)
    )
    scored = np.flatnonzero(np.arange(len(rows)) - np.r_[0, cuts][groups[order]] > settings.warmup)
    if not len(scored):
        raise InputError(
            f"The first forecast needs {settings.warmup + 2} rows, and the longest series has "
            f"{np.bincount(groups).max()}. Give a longer log, check --group, or lower --warmup."
        )
    if not (np.isfinite(own[scored]).all() and np.isfinite(alone[scored]).all()):
        raise InputError("The forecasts overflow. Scale the columns down.")

    out = rows.copy()
    for prefix, forecasts in (("forecast_", own), ("local_forecast_", alone)):
        for name, values in zip(settings.local, forecasts[np.argsort(order)].T, strict=True):
            if prefix + name in rows:
                raise InputError(f"The file already has a column {prefix + name}. Rename it.")
            out[prefix + name] = values
    by_group = len(np.unique(groups[order][scored])) >= _FEWEST_GROUPS
    units = groups[order][scored] if by_group else scored // _BLOCK_ROWS
    errors, baseline = (
        np.bincount(pd.factorize(units)[0], ((f - local)[scored] ** 2).sum(axis=1))[:, None]
        for f in (own, alone)
    )
    low, high = gain_interval(errors, baseline, seed=0)[:, 0]
    return out, {
        "predictor": settings.predictor,
        "delay": settings.delay,
        "rows": len(rows),
        "forecasts": len(scored),
        "groups": len(cuts) + 1,
        "groups_too_short": int((np.bincount(groups) < settings.warmup + 2).sum()),
        "lost_messages": lost,
        "mse": errors.sum() / len(scored),
        "mse_local": baseline.sum() / len(scored),
        "gain": float(gain(errors.sum(), baseline.sum())),
        "gain_low": low,
        "gain_high": high,
        "resampled": "groups" if by_group else f"blocks of {_BLOCK_ROWS} rows",
    }


def describe(found: dict[str, Any]) -> list[str]:
    interval = ""
    if np.isfinite(found["gain_low"]):
        bounds = f"{found['gain_low']:.1%} to {found['gain_high']:.1%}"
        interval = f" (95% interval {bounds}, over {found['resampled']})"
    return [
        f"Gain over the local predictor: {found['gain']:.1%} of the RMSE{interval}.",
        f"Mean squared error against the local sensor: {found['mse']:.5g} with the external "
        f"sensor at delay {found['delay']}, and {found['mse_local']:.5g} without.",
        f"{found['forecasts']:,} forecasts in {found['groups']:,} series "
        f"({found['groups_too_short']:,} too short). Messages lost: {found['lost_messages']:,}.",
    ]


def write_forecasts(rows: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        write_parquet(path, rows)
        return
    texts = {
        name: rows[name].fillna("").map(spreadsheet_text) for name in rows.select_dtypes("str")
    }
    with atomic(path) as draft:
        rows.assign(**texts).rename(columns=spreadsheet_text).to_csv(draft, index=False)


def _predictor(settings: PredictSettings, delay: int | None) -> Predictor:
    if settings.predictor == "cofilter":
        return CoFilter(delay, settings.beta, warmup=settings.warmup, fill=settings.fill)
    if settings.predictor == "cofilter-ensemble":
        return EnsembleCoFilter(delay, warmup=settings.warmup, fill=settings.fill)
    if len(settings.local) != len(settings.external):
        raise InputError("fleet needs two sensors of the same axes. Use --predictor cofilter.")
    return FleetCoFilter(delay, warmup=settings.warmup, step_s=settings.step)
