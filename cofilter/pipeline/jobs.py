"""The flows. Run them inside `prefect_api()`, or wherever PREFECT_API_URL is set."""

import os
from collections.abc import Sequence
from concurrent.futures import wait
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from cofilter.pipeline.quiet import flow, log_causes_plainly

import httpx
from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from cofilter.catalog import PAPER_BETAS
from cofilter.datasets.named import SIMULATED, fetched
from cofilter.documents.document import Document
from cofilter.errors import BrokenOffError, CofilterError
from cofilter.evaluation import answer
from cofilter.evaluation.evaluate import evaluated, raise_failures
from cofilter.evaluation.paper import consensus, ngsim_benchmark
from cofilter.evaluation.replay import find_track
from cofilter.evaluation.results import RECEIPT, REPORT, Run
from cofilter.evaluation.wording import default_name, forecast_words
from cofilter.idle import idle_in_reproduction
from cofilter.pipeline import logging_process
from cofilter.pipeline.tasks import spreading, uncached
from cofilter.processes.children import HOST, MLFLOW_PORT
from cofilter.reports import pages
from cofilter.reports.details import run_details
from cofilter.reports.reproduction import benchmark_study, reproduction_study
from cofilter.reports.study import Study
from cofilter.reports.sweep import sweep_study
from cofilter.reports.vehicles import Vehicles
from cofilter.settings import JobSettings, ReadSettings, ReproduceSettings, Settings, SweepSettings
from cofilter.support import progress
from cofilter.support.config import is_name
from cofilter.support.services import set_service_defaults
from cofilter.support.storage import read_json, records
from cofilter.tracks import ingest as ingestion
from cofilter.tracks.store import TrackStore, describe
from cofilter.workspace import Workspace

# A script that takes `flow` from here imports Prefect after its telemetry is turned off.
__all__ = ["Outcome", "compare", "flow", "reproduce", "sweep"]

_TRAFFIC_DELAYS = (1, 3, 5, 10)


@dataclass(frozen=True)
class Outcome:
    """What a flow made.

    Attributes
    ----------
    run_id : str or None
        Its id in MLflow, or None if that could not be reached. `unlogged` then says why.
    folder, report : Path
        Where it is stored, and its page.
    page : Document
        What the terminal shows.
    findings : dict
        What --json prints.
    """

    run_id: str | None
    folder: Path
    page: Document
    findings: dict[str, Any]
    unlogged: str = ""

    @property
    def report(self) -> Path:
        return self.folder / REPORT


# For a caller whose Prefect server goes away before the flow can return.
latest_outcome: list[Outcome] = []


def _run_name() -> str:
    settings = flow_run.parameters["settings"]
    words = [default_name(settings), *forecast_words(settings.model_dump(mode="json"))]
    words += [settings.part] if isinstance(settings, ReproduceSettings) else []
    return getattr(settings, "name", None) or " ".join(words)


@flow(name="cofilter-run", flow_run_name=_run_name, persist_result=False)
def compare(settings: Settings) -> Outcome:
    """Ingest, synthesize, forecast, score, report and log.

    Parameters
    ----------
    settings : Settings

    Returns
    -------
    Outcome
        Its MLflow id, folder, page and findings.
    """
    with _working_in(settings) as workspace:
        store = _tracks(settings, workspace, settings.threads)
        return _evaluate(store, settings, workspace)


@flow(name="cofilter-sweep", flow_run_name=_run_name, persist_result=False)
def sweep(settings: SweepSettings) -> Outcome:
    """One run for each link of a grid, on tracks that are ingested once.

    Parameters
    ----------
    settings : SweepSettings

    Returns
    -------
    Outcome
        Its MLflow id, folder, page and findings.
    """
    with _working_in(settings) as workspace:
        store = _tracks(settings, workspace, settings.threads)
        points, outcomes = settings.points(), []
        with progress.stage("Sweeping", len(points)) as advance:
            for point in points:
                outcomes.append(_evaluate(store, point, workspace))
                advance(1)
        study = sweep_study([Run(outcome.folder) for outcome in outcomes])
        study.findings["runs"] = [{"run_id": o.run_id, "folder": str(o.folder)} for o in outcomes]
        return _conclude(study, settings, workspace)


@flow(name="cofilter-reproduce", flow_run_name=_run_name, persist_result=False)
def reproduce(settings: ReproduceSettings) -> Outcome:
    """The paper's examples and experiments, or the field's benchmark.

    Parameters
    ----------
    settings : ReproduceSettings

    Returns
    -------
    Outcome
        Its MLflow id, folder, page and findings.
    """
    with _working_in(settings) as workspace:
        found = traffic = None
        part = settings.part
        for note in idle_in_reproduction(settings):
            progress.say(note)
        if part in ("all", "experiment-2", "ngsim-benchmark"):
            store = _tracks(settings, workspace, None)
            if part == "ngsim-benchmark":
                with spreading() as spread:
                    study = benchmark_study(
                        ngsim_benchmark.benchmark(store, spread), store.manifest
                    )
                return _conclude(study, settings, workspace)
            traffic = _experiment_2(store, settings, workspace)
        if part in ("all", "experiment-1"):
            with spreading() as spread, progress.stage("Experiment 1"):
                found = consensus.experiment(settings.seed, settings.seeds, settings.draws, spread)
        with progress.stage("Checking the claims"):
            study = reproduction_study(part in ("all", "examples"), found, traffic)
        return _conclude(study, settings, workspace)


def _working_in(settings: JobSettings) -> AbstractContextManager[Workspace]:
    log_causes_plainly()
    set_service_defaults()  # A worker of a pool has started no server, and so has not set them.
    return Workspace.at(settings.workspace).prepared().leased()


def _tracks(settings: JobSettings, workspace: Workspace, threads: int | None) -> TrackStore:
    if settings.source:
        files = [fetch(path, workspace) if is_name(path) else path for path in settings.source]
    else:
        progress.say("No source was given, so this runs on simulated freeway traffic.")
        files = fetched([SIMULATED], workspace)
    return ingest(files, workspace, settings.only(ReadSettings), threads)


def _may_resume(_task: Any, _run: Any, state: Any) -> bool:
    return isinstance(state.data, BrokenOffError)


@task(
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=2,
    retry_delay_seconds=[5, 30],
    retry_condition_fn=_may_resume,
)
def fetch(name: Path, workspace: Workspace) -> Path:
    return fetched([name], workspace)[0]


@uncached
def ingest(
    sources: Sequence[Path], workspace: Workspace, settings: ReadSettings, threads: int | None
) -> TrackStore:
    store = ingestion.ingest(sources, workspace, settings, threads)
    for line in describe(store.manifest):
        progress.say(line)
    return store


@uncached
def report(draft: Path, workspace: Workspace, lasting: Path) -> None:
    logging = logging_process.begin(draft, lasting, workspace)
    with progress.stage("Writing the report"):
        pages.write_report(Run(draft), lasting)
        wait([logging])  # It reads the draft, which is about to be renamed.


@uncached
def log(folder: Path, workspace: Workspace) -> tuple[str | None, str]:
    """The MLflow id, or else why there is none. No failure here may cost the result."""
    try:
        with progress.stage("Logging to MLflow"):
            return logging_process.log(folder, workspace), ""
    except CofilterError as error:
        progress.say(f"{error} The results are kept. Log them later with `cofilter log`.")
        return None, str(error)


def _evaluate(store: TrackStore, settings: Settings, workspace: Workspace) -> Outcome:
    with (
        spreading(settings.threads, settings.dask) as spread,
        evaluated(store, settings, workspace, spread) as draft,
    ):
        run = Run(
            workspace.publish(
                draft.folder, draft.about["name"], partial(report, draft.folder, workspace)
            )
        )
        run_id, unlogged = log(run.folder, workspace)
    raise_failures(run)
    about, page = run.about, answer.overview(run)
    page.details = run_details(run)
    findings = {"tracks": about["data"]["tracks"], "simulated": about["data"]["simulated"]}
    keys = (
        "tracks_scored",
        "tracks_too_short",
        "notes",
        "starved",
        "summary",
        "situations",
        "externals",
        "warnings",
    )
    findings |= {key: about[key] for key in keys} | {"sensors": records(run.sensors)}
    return _announced(Outcome(run_id, run.folder, page, findings, unlogged))


def _experiment_2(
    store: TrackStore, settings: ReproduceSettings, workspace: Workspace
) -> tuple[Run, Run, str]:
    base = Settings(**{k: v for k, v in settings if k in Settings.model_fields})
    chosen = settings.vehicle and find_track(store.index, settings.vehicle, base.warmup)
    name = "Experiment 2" + (" (simulated)" if store.manifest["simulated"] else "")
    changes = (
        {
            "name": f"{name} by delay",
            "predictor": ("cofilter", "kalman-local"),
            "delay": _TRAFFIC_DELAYS,
        },
        {"name": f"{name} by beta", "predictor": ("cofilter",), "delay": (1,), "beta": PAPER_BETAS},
    )
    by_delay, by_beta = (
        Run(
            _evaluate(
                store, base.model_copy(update=c | {"horizon": (store.step_s,)}), workspace
            ).folder
        )
        for c in changes
    )
    return by_delay, by_beta, chosen or Vehicles(by_delay).notable()["Median"]


def _conclude(study: Study, settings: ReadSettings, workspace: Workspace) -> Outcome:
    folder = study.store(workspace, settings.model_dump(mode="json"))
    run_id, unlogged = log(folder, workspace)
    return _announced(Outcome(run_id, folder, study.page, study.findings, unlogged))


def _announced(outcome: Outcome) -> Outcome:
    latest_outcome[:] = [outcome]
    links = links_of(outcome)
    for line in (*outcome.page.answer, *(f"{what}: {where}" for what, where in links.items())):
        get_run_logger().info(line)
    notes = [*outcome.page.notes, f"Report: {outcome.report}"]
    with suppress(httpx.HTTPError):  # The flow's own last request tells of a server that is gone.
        create_markdown_artifact(
            replace(outcome.page, notes=notes).markdown(links), key="cofilter-summary"
        )
    return outcome


def links_of(outcome: Outcome) -> dict[str, str]:
    """A browser follows no link from a served page to a file, so the report is MLflow's copy."""
    page = read_json(outcome.folder / RECEIPT).get("page") if outcome.run_id else None
    if not page:
        return {"The report": outcome.report.as_uri()}
    server = urlsplit(os.environ.get("MLFLOW_TRACKING_URI", ""))
    # The address may hold a password.
    home = f"{server.scheme}://{server.netloc.rpartition('@')[2]}{server.path.rstrip('/')}"
    needs = ""
    if server.scheme not in ("http", "https"):
        if server.path:  # Nothing tells where the pages of a user's own database are served.
            return {"The report": outcome.report.as_uri()}
        port = Workspace(outcome.folder.parents[1]).ui_port or MLFLOW_PORT
        home, needs = f"http://{HOST}:{port}", f" (while cofilter ui serves port {port})"
    return {
        f"The report{needs}": f"{home}/{page}/artifacts/{REPORT}",
        f"The run in MLflow{needs}": f"{home}/{page}",
    }
