"""A finished run, as it is stored."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.catalog import PREDICTORS, Method, Variant
from cofilter.errors import InputError
from cofilter.methods.plan import Plan
from cofilter.sensors.streams import Streams, synthesize
from cofilter.sensors.trace import Trace
from cofilter.settings import LinkSettings, Settings
from cofilter.support.parquet import plain_frame, read_parquet
from cofilter.support.storage import read_arrays, read_json
from cofilter.tracks.heading import AlongRoads
from cofilter.tracks.store import TrackStore
from cofilter.workspace import Workspace

RUN_FILE, REPORT, RECEIPT = "run.json", "report.html", "mlflow.json"
HEADINGS, TRACE = "headings.npz", "latency.npz"
_SENSOR_FIELDS = ("noise_var", "drift_var", "drift_time_s", "offset_var")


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
        return _table(self.about["summary"])

    @cached_property
    def situations(self) -> pd.DataFrame:
        """The main scores again, by what the vehicle was doing when the forecast was made."""
        return _table(self.about.get("situations", []))

    @cached_property
    def sensors(self) -> pd.DataFrame:
        """Each sensor's error as the predictors that estimate it found it, beside the true one."""
        told = Settings(**self.about["settings"]).noise_model() | {
            "external_offset_var": self.about["settings"]["bias"] ** 2
        }
        rows = [dict(row) for row in self.about.get("sensors", [])]
        for row in rows:
            prefix = "external_" * (row["sensor"] == "external")
            row |= {f"true_{name}": told.get(prefix + name, 0.0) for name in _SENSOR_FIELDS}
            row["true_drift_time_s"] = row["true_drift_time_s"] if row["true_drift_var"] else None
        return _table(rows)

    def sensors_in_brief(self) -> pd.DataFrame:
        """`sensors` of one predictor: the first that hears both."""
        found = self.sensors
        if len(found) and found.delay.notna().any():
            found = found[found.delay.notna()]
        return found.drop_duplicates(["sensor", "axis"])

    def streams(self) -> pd.DataFrame:
        """What the sensors gave, in the row in which it was measured and NaN where it was lost.

        Positions are on the file's own axes, beside the recorded `x_m` and `y_m`. Leaders' are
        along the road.
        """
        plan, parts = plan_of(self), []
        for partition in plan.store.partitions:
            synthesize(plan.streams, partition)
            recorded = TrackStore(plan.store.folder).read(partition, ["time_s", "x_m", "y_m"])
            rows = plain_frame(read_parquet(plan.streams.part(partition)))
            for pair in (["local_x_m", "local_y_m"], ["external_x_m", "external_y_m"]):
                tracks = plan.store.tracks_in(partition)
                rows[pair] = plan.store.turned(tracks, rows[pair].to_numpy().T, back=True).T
            parts.append(
                pd.concat([rows.iloc[:, :2], recorded.to_pandas(), rows.iloc[:, 2:]], axis=1)
            )
        return pd.concat(parts).sort_values("track_id", kind="stable", ignore_index=True)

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
        keys = dict.fromkeys((row["predictor"], row["delay"], row["beta"]) for row in rows)
        return [Variant(*key, self.methods[key[0]]) for key in keys]

    @cached_property
    def methods(self) -> dict[str, Method]:
        """What each predictor said of itself."""
        if "methods" in self.about:
            return {name: Method.from_json(said) for name, said in self.about["methods"].items()}
        # Format 1 had only built-in ones, and measured gains over those that now run beside them.
        methods = [PREDICTORS[name] for name in self.summary.predictor.unique()]
        return {
            m.name: replace(m, reference=PREDICTORS[m.beside[0]]) if m.beside else m
            for m in methods
        }

    def by_horizon(self, variant: Variant) -> pd.DataFrame:
        """One variant's rows of the summary."""
        return rows_of(self.summary, variant)

    def _repr_html_(self) -> str:
        # Reports lie above this layer, and only a notebook asks.
        return str(import_module("cofilter.reports.answer").overview(self).html("notebook.html"))


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    others = ["predictor", "forecasts", "situation", "tracks", "sensor", "axis"]
    kinds = dict.fromkeys(table.columns.difference(others), float)
    return table.astype(kinds | {"delay": "Int64"}) if rows else table


def rows_of(table: pd.DataFrame, variant: Variant) -> pd.DataFrame:
    """A variant's rows of a summary or a table of scores."""
    delay = table.delay.isna() if variant.delay is None else table.delay.eq(variant.delay)
    beta = variant.beta is None or table.beta == variant.beta
    return table[delay.fillna(False) & beta & (table.predictor == variant.predictor)]


def load_run(
    run: str | PathLike[str] | None = None, workspace: str | PathLike[str] | None = None
) -> Run:
    """A run by its folder, its name or its MLflow id. Without one, the workspace's newest."""
    return Run(find_result(run, workspace, {"runs": RUN_FILE}))


def find_result(
    wanted: str | PathLike[str] | None, workspace: str | PathLike[str] | None, kinds: dict[str, str]
) -> Path:
    """A result's folder. `kinds` gives the workspace's folders, and the file that marks one."""
    if wanted is not None and any((Path(wanted) / mark).is_file() for mark in kinds.values()):
        return Path(wanted).resolve()
    home = Workspace.at(None if workspace is None else Path(workspace))
    marks = [
        path for kind, mark in kinds.items() for path in home.root.glob(f"{kind}/[!.]*/{mark}")
    ]
    if not marks:
        raise InputError(
            f"There is no run in {home.root}. Make one with `cofilter run`, or set --workspace."
        )
    if wanted is None:
        runs = stored_runs(home)
        return runs[-1].folder if runs else max(marks).parent
    folders = sorted((mark.parent for mark in marks), key=lambda folder: folder.name)
    found = [folder for folder in folders if str(wanted) in (folder.name, *logged_ids(folder))]
    found = found or sorted(mark.parent for mark in marks if read_json(mark)["name"] == str(wanted))
    if len(found) > 1:
        listed = "".join(f"\n  {folder.name}" for folder in found)
        raise InputError(f"Several runs are called {str(wanted)!r}. Give one of:{listed}")
    if not found:
        newest = ", ".join(folder.name for folder in folders[:-6:-1])
        raise InputError(
            f"There is no run {str(wanted)!r} in {home.root}. The newest are: {newest}."
        )
    return found[0]


def stored_runs(workspace: Workspace) -> list[Run]:
    """Oldest first."""
    runs = [Run(path.parent) for path in workspace.root.glob(f"runs/[!.]*/{RUN_FILE}")]
    return sorted(runs, key=lambda run: run.about["created"])


def logged_ids(folder: Path) -> list[str]:
    """Its id in each MLflow store that has it."""
    receipt = read_json(folder / RECEIPT) if (folder / RECEIPT).exists() else {}
    return [*receipt.get("earlier", ()), receipt["run_id"]] if receipt else []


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
    is_format_1 = "methods" not in about
    store = TrackStore(tracks) if is_format_1 else AlongRoads(tracks, run.folder / HEADINGS)
    trace = Trace(**read_arrays(run.folder / TRACE)[0]) if settings.latency_trace else None
    plan = Plan(
        run.folder,
        Streams(streams, store, settings.only(LinkSettings), trace),
        settings,
        tuple(run.variants),
        tuple(about["horizon_steps"]),
        is_stored=True,
    )
    return replace(plan, format_version=1) if is_format_1 else plan
