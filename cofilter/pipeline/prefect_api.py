"""The Prefect server that flows report to: the user's, or one that is started and stopped here."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cofilter.errors import CofilterError
from cofilter.pipeline.servers.children import HOST, free_port, started
from cofilter.support import progress
from cofilter.support.services import check_proxies, environment, set_service_defaults, uncollected

__all__ = ["prefect_api"]


@contextmanager
def prefect_api(
    meanwhile: Callable[[], object] = lambda: None,
    home: Path | None = None,
    port: int | None = None,
    *,
    first: Callable[[], object] = lambda: None,
) -> Iterator[str]:
    """Use the server in PREFECT_API_URL, or else start one on loopback for the length of a block.

    Parameters
    ----------
    first, meanwhile : callable, optional
        They run while it starts, before and after the slow import of Prefect.
    home : Path, optional
        Its folder. Without one it is temporary, and has neither schedules nor pages.
    port : int, optional

    Yields
    ------
    str
        The API's address.
    """
    check_proxies()
    set_service_defaults()
    if url := os.environ.get("PREFECT_API_URL"):
        first()
        with progress.stage("Connecting to Prefect"):
            _check_reachable()
            meanwhile()
        try:
            yield url
        finally:
            _flush()
        return

    port = free_port(port, usual=4200 if home else 0)
    folder = str(home or tempfile.mkdtemp(prefix="cofilter-prefect-"))
    url = f"http://{HOST}:{port}/api"
    no_proxy = ",".join(
        filter(None, [os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), HOST])
    )
    client = {"PREFECT_API_URL": url, "PREFECT_HOME": folder, "no_proxy": no_proxy}
    server = {
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{folder}/prefect.db",
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": str(bool(home)),
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "False",
        "PREFECT_SERVER_UI_ENABLED": str(bool(home)),
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": f"{folder}/pages",
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "False",
    }
    module = [
        "cofilter.pipeline.servers.prefect_app",
        str(port),
        "" if home else f"{folder}/prefect.db",
    ]
    with ExitStack() as stack:
        stack.enter_context(environment(client))
        child = stack.enter_context(
            started(
                "Prefect's server", module, os.environ | server,
                scratch="" if home else folder, grace_s=3 if home else 0,
            )
        )  # fmt: skip
        first()
        with progress.stage("Starting Prefect and MLflow"):
            with uncollected():
                from prefect.settings import PREFECT_API_URL, temporary_settings

            stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
            meanwhile()
            child.wait_until_healthy(f"{url}/health")
        try:
            yield url
        finally:
            _flush()


@contextmanager
def retries_to_cut() -> Iterator[Callable[..., None]]:
    """Yields a function after which, in this block, a request is tried again only once.

    Prefect's own retries wait a minute at each request to a server that is gone. Creating a run
    needs them, because a server on SQLite refuses that whenever it is writing something else.
    """
    from prefect.settings import temporary_settings

    with temporary_settings() as settings:

        def cut(*_: object, **__: object) -> None:
            if "PREFECT_CLIENT_MAX_RETRIES" not in os.environ:
                settings.client.max_retries = 1

        yield cut


def _check_reachable() -> None:
    from prefect.client.orchestration import get_client

    try:  # The health check needs no login, and this does.
        with retries_to_cut() as cut:
            cut()
            get_client(sync_client=True, httpx_settings={"timeout": 8}).read_flows(limit=1)
    except Exception as error:
        if getattr(getattr(error, "response", None), "status_code", 0) in (401, 403):
            raise CofilterError(
                "The Prefect server in PREFECT_API_URL refuses the login. Set "
                "PREFECT_API_AUTH_STRING to its user:password, or for Prefect Cloud, "
                "PREFECT_API_KEY."
            ) from None
        raise CofilterError(
            f"The Prefect server in PREFECT_API_URL does not answer ({type(error).__name__}). "
            "Start it, or unset the variable to run without it."
        ) from None


def is_servers_fault(error: BaseException | None) -> bool:
    """In a flow, only Prefect's client speaks through httpx."""
    import httpx

    if error is None or isinstance(error, CofilterError):
        return False
    return isinstance(error, httpx.HTTPError) or is_servers_fault(error.__cause__)


def _flush() -> None:
    """Left to the exit handlers, these would wait for a server that is gone."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=5)
    EventsWorker.drain_all(timeout=5)
