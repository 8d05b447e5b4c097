"""A finished run, as it is stored."""

import os
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.evaluation.plan import Plan
from cofilter.parquet import plain_frame, read_parquet
from cofilter.sensors.streams import Streams
from cofilter.settings import LinkSettings, Settings
from cofilter.storage import read_arrays, read_json
from cofilter.tracks.store import TrackStore
from cofilter.workspace import Workspace

RUN_FILE, REPORT, RECEIPT = "run.json", "report.html", "mlflow.json"


@dataclass(frozen=True)
class Run:
    """What `cofilter run` stored in one folder. Open it with `load_run`."""

    folder: Path

    @cached_property
    def about(self) -> dict[str, Any]:
        """Name, settings, notes, the data's manifest and the summary, as plain values."""
        return read_json(self.folder / RUN_FILE)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Pooled scores: one row for each predictor, delay and horizon."""
        table = pd.DataFrame(self.about["summary"])
        numbers = dict.fromkeys(table.columns.drop(["predictor", "forecasts"]), float)
        return table.astype(numbers | {"delay": "Int64"})

    def scores(self, horizon_s: float | None = None) -> pd.DataFrame:
        """The same for each track, at every horizon or at one."""
        parts = (read_parquet(path) for path in sorted(self.folder.glob("scores/part-*.parquet")))
        if horizon_s is not None:
            parts = (part.filter(pc.field("horizon_s") == horizon_s) for part in parts)
        return plain_frame(pa.concat_tables(parts)).astype({"delay": "Int64"})

    @property
    def report(self) -> Path:
        return self.folder / REPORT

    @property
    def variants(self) -> list[Variant]:
        """Each predictor, at each of its delays and betas."""
        rows = self.about["summary"]
        return list(dict.fromkeys(Variant(r["predictor"], r["delay"], r["beta"]) for r in rows))

    def by_horizon(self, variant: Variant) -> pd.DataFrame:
        """One variant's rows of the summary."""
        return rows_of(self.summary, variant)


def rows_of(table: pd.DataFrame, variant: Variant) -> pd.DataFrame:
    """A variant's rows of a summary or a table of scores."""
    delay = table.delay.isna() if variant.delay is None else table.delay.eq(variant.delay)
    beta = variant.beta is None or table.beta == variant.beta
    return table[delay.fillna(False) & beta & (table.predictor == variant.predictor)]


def load_run(
    run: str | PathLike[str] | None = None, workspace: str | PathLike[str] | None = None
) -> Run:
    """A run by its folder, its name or its MLflow id. Without one, the workspace's newest."""
    if run is not None and (Path(run) / RUN_FILE).is_file():
        return Run(Path(run).resolve())
    home = Workspace.at(None if workspace is None else Path(workspace))
    runs = stored_runs(home)
    if not runs:
        raise InputError(
            f"There is no run in {home.root}. Make one with `cofilter run`, or set --workspace."
        )
    for found in reversed(runs):
        if run is None or str(run) in (
            found.folder.name,
            found.about["name"],
            logged_id(found.folder),
        ):
            return found
    newest = ", ".join(found.folder.name for found in runs[:-6:-1])
    raise InputError(f"There is no run {str(run)!r} in {home.root}. The newest are: {newest}.")


def stored_runs(workspace: Workspace) -> list[Run]:
    """Oldest first."""
    runs = [Run(path.parent) for path in workspace.root.glob(f"runs/[!.]*/{RUN_FILE}")]
    return sorted(runs, key=lambda run: run.about["created"])


def logged_id(folder: Path) -> str | None:
    receipt = folder / RECEIPT
    return read_json(receipt)["run_id"] if receipt.exists() else None


def loss_curves(run: Run) -> dict[str, np.ndarray]:
    """By variant: the one-step loss at each step of a track, summed over the tracks."""
    return read_arrays(run.folder / "curves.npz")[0]


def plan_of(run: Run) -> Plan:
    """What is needed to forecast any of the run's tracks again."""
    about = run.about
    tracks, streams = (
        Path(os.path.normpath(run.folder / about[k])) for k in ("tracks_at", "streams_at")
    )
    if not TrackStore(tracks).exists:
        raise InputError(f"The run's tracks are no longer in {tracks}. Repeat the run.")
    settings = Settings(**about["settings"])
    return Plan(
        run.folder, Streams(streams, TrackStore(tracks), settings.only(LinkSettings)), settings,
        tuple(run.variants), tuple(about["horizon_steps"]),
    )  # fmt: skip
