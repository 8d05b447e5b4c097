"""A process work pool. `prefect work-pool create` would ask GitHub for its template."""

import os

import cofilter.pipeline.quiet  # noqa: F401

from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.exceptions import ObjectAlreadyExists
from prefect.workers.process import ProcessWorker

from cofilter.errors import CofilterError
from cofilter.pipeline.prefect_api import prefect_api

__all__ = ["create_pool"]


def create_pool(name: str) -> str:
    """Create a process work pool. Exits with a message if the server cannot be used.

    Parameters
    ----------
    name : str

    Returns
    -------
    str
        What happened.
    """
    if not os.environ.get("PREFECT_API_URL"):
        raise SystemExit("Error: a work pool needs a server that lasts. Set PREFECT_API_URL.")
    pool = WorkPoolCreate(
        name=name, type="process", base_job_template=ProcessWorker.get_default_base_job_template()
    )
    try:
        with prefect_api(), get_client(sync_client=True) as client:
            client.create_work_pool(pool)
    except ObjectAlreadyExists:
        return f"The work pool {name} is there already."
    except CofilterError as error:
        raise SystemExit(f"Error: {error}") from None
    return f"Created the work pool {name}."
