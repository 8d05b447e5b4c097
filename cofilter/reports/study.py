"""A page that sums up several runs or experiments: a sweep, or the paper's claims."""

import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cofilter.evaluation.results import REPORT
from cofilter.reports.documents.document import Document
from cofilter.reports.pages import write_pictures
from cofilter.support.storage import UNFINISHED, read_json, write_json, write_text
from cofilter.version import __version__
from cofilter.workspace import Workspace

STUDY_FILE = "study.json"
PAGE_FILE = "page.json"
Point = tuple[str, float, int]  # a metric's name, value and step


def curve_name(name: str, end: str) -> str:
    """MLflow's tables show a curve's last point, so its name says where that is."""
    return f"{name}_up_to_{end}"


def runs_of(folder: Path) -> list[Path]:
    """The folders of a stored study's runs, wherever its workspace has been moved."""
    listed = read_json(folder / STUDY_FILE).get("runs", ())
    return [folder.parents[1] / "runs" / Path(run["folder"]).name for run in listed]


@dataclass
class Study:
    page: Document
    findings: dict[str, Any]  # what --json prints
    metrics: list[Point]

    def store(self, workspace: Workspace, settings: dict[str, Any]) -> "StoredStudy":
        draft = workspace / "studies" / f"{UNFINISHED}{uuid.uuid4().hex}"
        workspace.uses(draft.name.removeprefix(UNFINISHED))
        write_pictures(draft, self.page)
        write_json(draft / PAGE_FILE, self.page.to_json())
        write_text(draft / REPORT, self.page.html())
        about = {"name": self.page.title, "version": __version__, "settings": settings}
        write_json(draft / STUDY_FILE, about | self.findings | {"metrics": self.metrics})
        return StoredStudy(workspace.publish(draft, self.page.title), self.page, self.findings)


class StoredStudy:
    """It is no dataclass, because Prefect would walk through all of one that a stage is given."""

    def __init__(self, folder: Path, page: Document, findings: dict[str, Any]) -> None:
        self.folder, self.page, self.findings = folder, page, findings
