"""The pipeline's five stages, as Prefect tasks. Each takes what the one before it gave.

    tracks = ingest(settings)
    streams = synthesize(tracks, settings)
    run = forecast(streams, settings)
    outcome = log(report(run))

A stage keeps its files in the workspace, and does not make again what it finds there.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cofilter.pipeline.quiet import flow

from prefect import task
from prefect.cache_policies import NO_CACHE

from cofilter.errors import BrokenOffError
from cofilter.evaluation.evaluate import raise_failures
from cofilter.evaluation.results import Run
from cofilter.ingest.datasets.named import fetched
from cofilter.pipeline import logging_process, work
from cofilter.pipeline.outcome import Outcome, announced
from cofilter.pipeline.tasks import spreading, stage
from cofilter.pipeline.work import Ingested, Synthesized
from cofilter.reports import answer
from cofilter.reports.details import run_details
from cofilter.reports.study import StoredStudy
from cofilter.settings import JobSettings, Settings
from cofilter.support.config import is_name
from cofilter.workspace import Workspace

# A script that takes `flow` from here imports Prefect after its telemetry is turned off.
__all__ = ["Outcome", "flow", "forecast", "ingest", "log", "report", "synthesize"]


@stage
def ingest(settings: JobSettings) -> Ingested:
    """Fetch and read the sources into clean tracks in Parquet.

    Parameters
    ----------
    settings : Settings

    Returns
    -------
    tracks
        `tracks.folder` is where they are, and `tracks.to_frame()` gives their rows.
    """
    return Ingested(settings, _fetched)


@stage
def synthesize(tracks: Ingested, settings: Settings) -> Synthesized:
    """Simulate each vehicle's noisy local sensor, and the external ones with their links.

    Parameters
    ----------
    tracks
        From `ingest`.
    settings : Settings

    Returns
    -------
    streams
        `streams.folder` holds them as Parquet.
    """
    with spreading(settings.threads, settings.dask) as spread:
        return Synthesized(tracks, settings, spread)


@stage
def forecast(streams: Synthesized, settings: Settings) -> Run:
    """Run each predictor on every vehicle, with the external sensors and without, and score it.

    Parameters
    ----------
    streams
        From `synthesize`.
    settings : Settings
        Its sensors must be those of the streams.

    Returns
    -------
    Run
        The stored run.
    """
    with spreading(settings.threads, settings.dask) as spread:
        return work.forecast(streams, settings, spread)


@stage
def report(run: Run) -> Run:
    """Draw the run's figures, and write its page at `run.report`.

    Parameters
    ----------
    run : Run

    Returns
    -------
    Run
        The same run.
    """
    return work.report(run)


@stage
def log(run: Run | StoredStudy) -> Outcome:
    """Send scores, figures and models to MLflow. If that is down, `cofilter log` does so later.

    Parameters
    ----------
    run : Run
        Or a study of several. If a predictor of yours failed in it, that is raised here, once the
        others' results are safe.

    Returns
    -------
    Outcome
        Its MLflow id, folder, page and findings.
    """
    run_id, unlogged = logging_process.log(run.folder)
    if isinstance(run, StoredStudy):
        return announced(Outcome(run_id, run.folder, run.page, run.findings, unlogged))
    raise_failures(run)
    page = answer.overview(run)
    page.details = run_details(run)
    return announced(Outcome(run_id, run.folder, page, answer.findings(run), unlogged))


def _fetched(sources: Sequence[Path], workspace: Workspace) -> list[Path]:
    return [fetch(path, workspace) if is_name(path) else path for path in sources]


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
