"""A page that sums up several runs or experiments: a sweep, or the paper's claims."""

import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cofilter.errors import InputError
from cofilter.evaluation.results import REPORT, Run
from cofilter.reports.document import Document
from cofilter.reports.pages import write_pictures
from cofilter.support.storage import UNFINISHED, read_json, write_json, write_text
from cofilter.version import __version__
from cofilter.workspace import Workspace

STUDY_FILE = "study.json"
_PAGE_FILE = "page.json"
Point = tuple[str, float, int]  # a metric's name, value and step


@dataclass
class Study:
    page: Document
    findings: dict[str, Any]  # what --json prints
    metrics: list[Point]

    def store(self, workspace: Workspace, settings: dict[str, Any]) -> Path:
        draft = workspace / "studies" / f"{UNFINISHED}{uuid.uuid4().hex}"
        workspace.uses(draft.name.removeprefix(UNFINISHED))
        write_pictures(draft, self.page)
        write_json(draft / _PAGE_FILE, self.page.to_json())
        write_text(draft / REPORT, self.page.html())
        about = {"name": self.page.title, "version": __version__, "settings": settings}
        write_json(draft / STUDY_FILE, about | self.findings | {"metrics": self.metrics})
        return workspace.publish(draft, self.page.title)


def stored_page(folder: Path) -> Document:
    if (folder / _PAGE_FILE).exists():
        return Document.from_json(read_json(folder / _PAGE_FILE))
    # Format 1 kept only pictures. A sweep's can be drawn again from its runs.
    about = read_json(folder / STUDY_FILE)
    runs = [folder.parents[1] / "runs" / Path(run["folder"]).name for run in about.get("runs", ())]
    if runs and all(map(Path.exists, runs)):
        from cofilter.reports.sweep import sweep_study

        return sweep_study([*map(Run, runs)]).page
    raise InputError(
        f"{folder.name} is of format 1, which did not keep its figures' numbers. Run it again."
    )
