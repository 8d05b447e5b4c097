"""Start a flow from a terminal: refuse bad input without waiting for the servers."""

import logging
import os
import socket
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from cofilter.errors import CofilterError, InputError
from cofilter.ingest.tables.sources import check_exist
from cofilter.pipeline import logging_process
from cofilter.pipeline.prefect_api import is_servers_fault, prefect_api, retries_to_cut
from cofilter.settings import ReadSettings, ReproduceSettings, Settings, SweepSettings
from cofilter.support import progress
from cofilter.support.config import is_name
from cofilter.support.services import uncollected
from cofilter.version import __version__
from cofilter.workspace import MARKER, Workspace

if TYPE_CHECKING:
    from cofilter.pipeline.jobs import Outcome

__all__ = ["launch"]

_LOG_LEVELS = ("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "PREFECT_INTERNAL_LOGGING_LEVEL")


def launch(settings: Settings | ReproduceSettings) -> "Outcome":
    """Check the input, start the servers, and run the flow that these settings are for.

    Parameters
    ----------
    settings : Settings, SweepSettings or ReproduceSettings

    Returns
    -------
    Outcome
        Its MLflow id, folder, page and findings.
    """
    if getattr(settings, "like", None):
        from cofilter.evaluation.repeating import with_like

        settings = with_like(settings)
    check_exist([source for source in settings.source if not is_name(source)])
    workspace = Workspace.at(settings.workspace)
    quieten_prefect()
    check_services: Callable[[], None]

    def check() -> None:
        nonlocal check_services
        with uncollected():
            check_early(settings)

        check_services = checking_services(settings, workspace.prepared())

    def load() -> None:
        with uncollected():
            from cofilter.pipeline import jobs  # noqa: F401
        check_services()

    with prefect_api(first=check, meanwhile=load):
        from cofilter.pipeline import jobs
        from cofilter.pipeline.outcome import latest_outcome

        flows = {ReproduceSettings: jobs.reproduce, SweepSettings: jobs.sweep}
        flow: Any = next(
            (f for kind, f in flows.items() if isinstance(settings, kind)), jobs.compare
        )
        latest_outcome.clear()
        try:
            with retries_to_cut() as cut:
                return flow.with_options(on_running=[cut])(settings)
        except Exception as error:
            if not is_servers_fault(error):
                raise
            if not latest_outcome:
                raise CofilterError(
                    "The Prefect server stopped answering. Start it, and run again."
                ) from None
        progress.say(
            "The Prefect server stopped answering, and does not know that the run is done."
        )
        return latest_outcome[0]


def quieten_prefect() -> None:
    """In the terminal only: its server still gets the log."""
    for name in _LOG_LEVELS:
        os.environ.setdefault(name, "CRITICAL")
    for handler in logging.getLogger().handlers:  # A script has imported Prefect already.
        if handler.name == "console":
            handler.setLevel(os.environ[_LOG_LEVELS[0]].upper())
    logging.raiseExceptions = False  # or else each batch of the log that is lost is announced


def check_early(settings: Settings | ReproduceSettings) -> None:
    from cofilter.ingest.datasets.named import check_sources
    from cofilter.ingest.tracks.ingest import check_headers

    check_sources(settings.source)
    check_exist([path for path in getattr(settings, "train", ()) if not is_name(path)])
    check_headers(settings.source, settings.only(ReadSettings))
    if isinstance(settings, ReproduceSettings) and settings.predictor:
        from cofilter.evaluation.studies.ngsim_learners import learners_of

        learners_of(settings)
    if isinstance(settings, Settings):
        from cofilter.evaluation.planning import checked
        from cofilter.evaluation.repeating import starting_contents
        from cofilter.sensors.link import read_trace

        points = settings.points() if isinstance(settings, SweepSettings) else [settings]
        (experiment, _, variants), *_ = map(checked, points)
        if settings.latency_trace:
            read_trace(settings.latency_trace)
        if isinstance(settings, SweepSettings) and not any(v.baseline for v in variants):
            raise InputError("A sweep needs a predictor with a delay, such as --predictor fleet.")
        starting_contents(experiment, variants)


def checking_services(
    settings: Settings | ReproduceSettings, workspace: Workspace
) -> Callable[[], None]:
    """MLflow's store is opened from now on. The function waits for that, and checks the cluster.

    A store that has yet to be made is begun only then, so as not to slow Prefect's start.
    """
    open_store = partial(logging_process.opening, workspace, settings.experiment)
    opening = open_store() if logging_process.may_be_amiss(workspace) else None

    def finish() -> None:
        if opening:
            opening.result()
        else:
            open_store()
        if isinstance(settings, Settings) and settings.dask:
            check_cluster(settings.dask, workspace)

    return finish


def check_cluster(address: str, workspace: Workspace) -> None:
    try:
        import prefect_dask  # noqa: F401
        from distributed import Client
    except ImportError:
        raise CofilterError(
            '--dask needs the dask extra. In the checkout, run: pip install ".[dask]"'
        ) from None
    try:
        client = Client(address, timeout=8, set_as_default=False)
    except (OSError, ValueError):
        raise CofilterError(
            f"No Dask scheduler answers at {address}. Start one, or check --dask."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=20)
            seen = client.run(_view, str(workspace / MARKER))
        except TimeoutError:
            raise CofilterError(f"The cluster at {address} has no workers. Start some.") from None
        except Exception as error:
            raise CofilterError(
                f"The workers cannot run cofilter ({error}). Install version {__version__} on each."
            ) from None
    api = urlsplit(os.environ.get("PREFECT_API_URL", "//127.0.0.1")).hostname
    for worker, (version, sees_workspace, host) in seen.items():
        if version != __version__:
            raise CofilterError(
                f"Worker {worker} has cofilter {version}. Install {__version__} on it."
            )
        if not sees_workspace:
            raise CofilterError(
                f"Worker {worker} does not see {workspace.root}. Put the workspace on storage "
                "that every machine has at the same path."
            )
        if host != socket.gethostname() and api in ("127.0.0.1", "localhost"):
            raise CofilterError(
                f"Worker {worker} cannot reach a Prefect server on this machine's loopback. "
                "Set PREFECT_API_URL to one that it can."
            )


def _view(marker: str) -> tuple[str, bool, str]:
    return __version__, Path(marker).exists(), socket.gethostname()
