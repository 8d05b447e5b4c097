"""An existing Dask cluster, checked before any work is sent to it."""

import os
import socket
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from cofilter.errors import CofilterError
from cofilter.version import __version__
from cofilter.workspace import MARKER, Workspace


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


def cluster_runner(address: str) -> Any:
    from prefect_dask import DaskTaskRunner

    return DaskTaskRunner(address=address)
