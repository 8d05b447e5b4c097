"""The process's environment for Prefect and MLflow, which is set only where they are used."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.request import getproxies

from cofilter.errors import InputError

_DEFAULTS = {
    "DO_NOT_TRACK": "true",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_API_REQUEST_TIMEOUT": "15",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    # MLflow's own retries wait four minutes for a server that is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}

_SCHEMES = ("http", "https", "socks5", "socks5h")


def service_defaults() -> dict[str, str]:
    """No telemetry, and short waits. What the user has set stays."""
    return {name: value for name, value in _DEFAULTS.items() if name not in os.environ}


def set_service_defaults() -> None:
    os.environ.update(service_defaults())


def check_proxies() -> None:
    """Refuse what httpx would refuse with a traceback, even for an address that skips the proxy."""
    for kind, address in getproxies().items():
        scheme, marked, _ = address.partition("://")
        if kind in ("http", "https", "all") and marked and scheme.lower() not in _SCHEMES:
            raise InputError(
                f"{kind.upper()}_PROXY begins with {scheme}://, which cannot be used. Write "
                "socks5:// or http://, or unset it."
            )


@contextmanager
def uncollected() -> Iterator[None]:
    """Importing makes many objects and no garbage, so the collector need not look at them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def environment(values: dict[str, str]) -> Iterator[None]:
    """Set these variables for the length of a block."""
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)
