"""A finished run, as it is stored."""

import os
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.catalog import Variant, engine_of
from cofilter.errors import InputError, whole_number
from cofilter.evaluation import comparing
from cofilter.evaluation.engines.base import SavedModel
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.migrations import upgraded
from cofilter.evaluation.outcomes import Outcomes, rows_of
from cofilter.ingest.tracks.heading import AlongRoads
from cofilter.ingest.tracks.store import TrackStore
from cofilter.predictors.windows import Windows
from cofilter.sensors.link import Trace
from cofilter.sensors.own_streams import LOCAL
from cofilter.sensors.streams import Streams, synthesize
from cofilter.support.parquet import plain_frame, read_parquet
from cofilter.support.pickling import Picklable, public
from cofilter.support.storage import read_arrays, read_json
from cofilter.workspace import RUN_FILE, Workspace

REPORT, RECEIPT = "report.html", "mlflow.json"
HEADINGS, TRACE, CONFLICTS = "headings.npz", "latency.npz", "conflicts.parquet"


@public
@dataclass(frozen=True)
class Run(Outcomes, Picklable):
    """What `cofilter run` stored in one folder. Open it with `load_run`.

    Parameters
    ----------
    folder : Path
        The run's folder.
    """

    def streams(self) -> pd.DataFrame:
        """What the sensors gave, in the row in which it was measured and NaN where it was lost.

        Positions are on the file's own axes, beside the recorded `x_m` and `y_m`. Leaders' are
        along the road. `evaluate` scores such a table as it stands, with your edits.

        Returns
        -------
        DataFrame
            A row for each sample, in metres and seconds.
        """
        plan, parts = plan_of(self), []
        for partition in plan.store.partitions:
            synthesize(plan.streams, partition)
            names = ["time_s", "x_m", "y_m", "site", "recording", "vehicle_id"]
            recorded = plain_frame(TrackStore(plan.store.folder).read(partition, names))
            rows = plain_frame(read_parquet(plan.streams.part(partition)))
            for pair in (LOCAL, *(one.columns for one in self.experiment.sensing.externals)):
                tracks = plan.store.tracks_in(partition)
                rows[pair] = plan.store.turned(tracks, rows[pair].to_numpy().T, back=True).T
            parts.append(
                pd.concat(
                    [
                        rows.iloc[:, :2],
                        recorded.iloc[:, :3],
                        rows.iloc[:, 2:],
                        recorded.iloc[:, 3:],
                    ],
                    axis=1,
                )
            )
        return pd.concat(parts).sort_values("track_id", kind="stable", ignore_index=True)

    def windows(
        self, delay: int | None = None, *, external: bool = True, every: int = 1
    ) -> tuple[Windows, np.ndarray]:
        """What a learner is given, and the futures that it is to learn, in the order of time.

        Parameters
        ----------
        delay : int, optional
            In steps. The default is the run's shortest.
        external : bool
            False gives the windows of the learner's local baseline.
        every : int
            One step in this many has a window, unless its track ends within the longest horizon.

        Returns
        -------
        windows : Windows
        futures : ndarray of shape (n, H, 2)
            In metres across and along the heading, less constant velocity.
        """
        plan = plan_of(self)
        delay = min(self.experiment.delay) if delay is None else whole_number("delay", delay)
        from cofilter.evaluation.engines.windowing import all_windows

        return all_windows(plan, delay if external else None, whole_number("every", every, 1))

    def scores(self, horizon_s: float | None = None) -> pd.DataFrame:
        """The scores of each track, at every horizon or at one.

        Parameters
        ----------
        horizon_s : float, optional
            One of the run's horizons, in seconds.

        Returns
        -------
        DataFrame
            A row for each track, predictor, delay and horizon. docs/results.md has the metrics.
        """
        parts = (read_parquet(path) for path in sorted(self.folder.glob("scores/part-*.parquet")))
        if horizon_s is not None:
            parts = (part.filter(pc.field("horizon_s") == horizon_s) for part in parts)
        return plain_frame(pa.concat_tables(parts)).astype({"delay": "Int64"})

    def conflict_events(self) -> pd.DataFrame:
        """Each recorded conflict once, with its place, its two vehicles and their speeds.

        Returns
        -------
        DataFrame
            In metres and seconds. Each variant has a column under its name, with the time by which
            its alarm came earlier, or NaN if it gave none.
        """
        if not self.about["conflicts"]:
            raise InputError("This run scored no conflicts. Repeat it with --conflicts.")
        return plain_frame(read_parquet(self.folder / CONFLICTS))

    def compare(self, a: "str | Run", b: str | None = None) -> pd.DataFrame:
        """Two of its predictors, or itself and another run on the same data.

        Parameters
        ----------
        a, b : str
            Two predictors' names. Or `a` is another run, and `b` the predictor to compare in both,
            which by default is the recommended one.

        Returns
        -------
        DataFrame
            A row for each delay and horizon. `difference_m` is the first RMSE less the second, on
            their common rows, and `low_m` to `high_m` is its 95% interval. `wins` and `losses` are
            the shares of tracks on which the first is better, and worse.
        """
        if isinstance(a, Run):
            return comparing.compare(self, b, a, b)
        if b is None:
            raise InputError("compare takes two predictors' names, or another run.")
        return comparing.compare(self, a, self, b)

    @property
    def report(self) -> Path:
        """The path of its page."""
        return self.folder / REPORT

    def _to_plain(self) -> dict[str, Any]:
        """With its description, so that its summary opens where its folder is absent."""
        return {"folder": self.folder, "about": self.about}

    def _from_plain(self, stored: dict[str, Any]) -> dict[str, Any]:
        return stored | ({"about": upgraded(stored["about"])} if "about" in stored else {})

    _from_unversioned = _from_plain

    def _repr_html_(self) -> str:
        from cofilter.reports.answer import overview  # A notebook asks the run for its words.

        return overview(self).html("notebook.html")


def load_run(
    run: str | PathLike[str] | None = None, workspace: str | PathLike[str] | None = None
) -> Run:
    """Open a stored run.

    Parameters
    ----------
    run : str or path-like, optional
        Its folder, its name or its MLflow id. The default is the workspace's newest.
    workspace : path-like, optional
        The default is COFILTER_WORKSPACE, or ./data.

    Returns
    -------
    Run
    """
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
        runs = [run.folder / RUN_FILE for run in stored_runs(home)[-1:]]
        studies = [mark for mark in marks if mark.name != RUN_FILE]
        return max(runs + studies, key=lambda mark: mark.stat().st_mtime).parent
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


def errors_by_track(run: Run, variants: list[Variant]) -> dict[float, pd.DataFrame]:
    """At each horizon, the RMSE of each track, with a column for each of these variants."""
    columns = ["track_id", "predictor", "delay", "beta", "horizon_s", "rmse_m"]
    files = sorted(run.folder.glob("scores/part-*.parquet"))
    scores = pa.concat_tables(read_parquet(file, columns) for file in files).to_pandas()
    each = {
        v.name: rows_of(scores, v).set_index(["horizon_s", "track_id"]).rmse_m for v in variants
    }
    return {
        seconds: own.droplevel(0).rename(index=str).sort_index()
        for seconds, own in pd.DataFrame(each).groupby(level=0)
    }


def plan_of(run: Run) -> Plan:
    """What is needed to forecast any of the run's tracks again."""
    about = run.about
    tracks, streams = (
        Path(os.path.normpath(run.folder / about[k])) for k in ("tracks_at", "streams_at")
    )
    if not TrackStore(tracks).exists:
        raise InputError(f"The run's tracks are no longer in {tracks}. Repeat the run.")
    sensing = run.experiment.sensing
    conventions = dict(about["conventions"])
    finds_headings = conventions.pop("finds_headings", True)
    store = AlongRoads(tracks, run.folder / HEADINGS) if finds_headings else TrackStore(tracks)
    trace = Trace(**read_arrays(run.folder / TRACE)[0]) if sensing.trace else None
    return Plan(
        run.folder,
        Streams(streams, store, sensing, trace),
        run.experiment,
        tuple(run.variants),
        tuple(about["horizon_steps"]),
        is_stored=True,
        **conventions,
    )


def model_file(run: Outcomes, variant: Variant) -> Path:
    return run.folder / "models" / f"{variant.name}.npz"


def saved_model(run: Outcomes, variants: list[Variant]) -> tuple[Variant, SavedModel] | None:
    """Of the first of these variants that saved one."""
    for variant in variants:
        if model_file(run, variant).exists():
            return variant, engine_of(variant.family).saved_model(model_file(run, variant))
    return None
