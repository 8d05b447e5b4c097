"""Start a flow from a terminal: refuse bad input without waiting for the servers."""

import logging
import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from cofilter.errors import CofilterError, InputError
from cofilter.pipeline import logging_process
from cofilter.pipeline.cluster import check_cluster
from cofilter.pipeline.prefect_api import is_servers_fault, prefect_api, retries_to_cut
from cofilter.processes.imports import uncollected
from cofilter.settings import ReadSettings, ReproduceSettings, Settings, SweepSettings
from cofilter.support import progress
from cofilter.support.config import is_name
from cofilter.tables.sources import check_exist
from cofilter.workspace import Workspace

if TYPE_CHECKING:
    from cofilter.pipeline.jobs import Outcome

__all__ = ["launch"]

_LOG_LEVELS = ("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "PREFECT_INTERNAL_LOGGING_LEVEL")


def launch(settings: Settings | ReproduceSettings) -> "Outcome":
    """Run the flow that these settings are for."""
    check_exist([source for source in settings.source if not is_name(source)])
    workspace = Workspace.at(settings.workspace)
    quieten_prefect()
    check_services: Callable[[], None]

    def check() -> None:
        nonlocal check_services
        with uncollected():
            check_early(settings)
            from cofilter.pipeline.compiling import compile_ahead

        compile_ahead()
        check_services = checking_services(settings, workspace.prepared())

    def load() -> None:
        with uncollected():
            from cofilter.pipeline import jobs  # noqa: F401
        check_services()

    with prefect_api(first=check, meanwhile=load):
        from cofilter.pipeline import jobs

        flows = {ReproduceSettings: jobs.reproduce, SweepSettings: jobs.sweep}
        flow: Any = next(
            (f for kind, f in flows.items() if isinstance(settings, kind)), jobs.compare
        )
        jobs.latest_outcome.clear()
        try:
            with retries_to_cut() as cut:
                return flow.with_options(on_running=[cut])(settings)
        except Exception as error:
            if not is_servers_fault(error):
                raise
            if not jobs.latest_outcome:
                raise CofilterError(
                    "The Prefect server stopped answering. Start it, and run again."
                ) from None
        progress.say(
            "The Prefect server stopped answering, and does not know that the run is done."
        )
        return jobs.latest_outcome[0]


def quieten_prefect() -> None:
    """In the terminal only: its server still gets the log."""
    for name in _LOG_LEVELS:
        os.environ.setdefault(name, "CRITICAL")
    logging.raiseExceptions = False  # or else each batch of the log that is lost is announced


def check_early(settings: Settings | ReproduceSettings) -> None:
    from cofilter.datasets.named import check_sources
    from cofilter.tracks.ingest import check_headers

    check_sources(settings.source)
    check_headers(settings.source, settings.only(ReadSettings))
    if isinstance(settings, Settings):
        from cofilter.evaluation.planning import own_code_of, variants_of
        from cofilter.sensors.trace import read_trace

        variants = variants_of(settings, own_code_of(settings))
        if settings.latency_trace:
            read_trace(settings.latency_trace)
        if isinstance(settings, SweepSettings) and not any(v.baseline for v in variants):
            raise InputError("A sweep needs a predictor with a delay, such as --predictor fleet.")
        if settings.warm_start:
            from cofilter.methods.fleet_start import warm_models

            warm_models(settings.warm_start)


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
