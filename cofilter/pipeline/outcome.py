"""What a flow made, and how that is told to Prefect."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import cofilter.pipeline.quiet  # noqa: F401

import httpx
from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from cofilter.evaluation.results import RECEIPT, REPORT
from cofilter.pipeline.servers.children import HOST, MLFLOW_PORT
from cofilter.reports.documents.document import Document
from cofilter.support.storage import read_json
from cofilter.workspace import Workspace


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


def announced(outcome: Outcome) -> Outcome:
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
        port = Workspace.of(outcome.folder).ui_port or MLFLOW_PORT
        home, needs = f"http://{HOST}:{port}", f" (while cofilter ui serves port {port})"
    return {
        f"The report{needs}": f"{home}/{page}/artifacts/{REPORT}",
        f"The run in MLflow{needs}": f"{home}/{page}",
    }
