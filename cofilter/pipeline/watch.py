"""One tick of a schedule: evaluate each file that is new, or whose settings are."""

import time
from pathlib import Path
from typing import Any

from filelock import Timeout
from prefect import flow
from prefect.artifacts import create_markdown_artifact
from prefect.states import Completed, Failed, State

from cofilter.errors import InputError
from cofilter.settings import NO_EFFECT, Settings
from cofilter.storage import digest, read_json, write_json
from cofilter.tables.sources import find_files
from cofilter.tracks import fingerprint
from cofilter.version import __version__
from cofilter.workspace import Workspace

__all__ = ["watch"]


@flow(name="cofilter-watch", persist_result=False)
def watch(settings: Settings, settle_s: float = 10) -> State:
    """A file that changed in the last `settle_s` seconds may be half copied, and waits."""
    workspace = Workspace.at(settings.workspace).prepared()
    key = digest(settings.model_dump(exclude=NO_EFFECT - {"experiment", "warm_start"}), __version__)
    try:
        with workspace.lock_for(f"watch-{key}").acquire(timeout=0):
            return _tick(settings, settle_s, workspace, workspace / "watch" / f"{key}.json")
    except Timeout:
        return Completed(name="Skipped", message="The last tick is still at work.")


def _tick(settings: Settings, settle_s: float, workspace: Workspace, ledger: Path) -> State:
    seen: dict[str, Any] = read_json(ledger)["files"] if ledger.exists() else {}
    lines, failures = [], 0

    def tell(line: str) -> None:
        print(line, flush=True)
        lines.append(line)

    for file in find_files(settings.source, []):
        content = None
        try:
            status = file.path.stat()
            if time.time() - status.st_ctime < settle_s:
                tell(f"{file.label} may still be being written, and waits for the next tick.")
                continue
            content = fingerprint.sha256(file.path, workspace)
            if content in seen:
                continue
            from cofilter.pipeline.jobs import compare  # An idle tick does not pay for this.

            outcome = compare(settings.model_copy(update={"source": (file.path,)}))
            seen[content] = {"file": file.label, "run": outcome.folder.name}
            unlogged = "" if outcome.run_id else " MLflow did not answer; `cofilter log` logs it."
            tell(f"{file.label}: {outcome.page.answer[0]} Report: {outcome.report}{unlogged}")
        except Exception as error:
            failures += 1
            tell(f"{file.label} failed: {error}")
            # Only the file's own faults are final. A full disk is tried again.
            if content and isinstance(error, InputError):
                seen[content] = {"file": file.label, "error": str(error)}
        write_json(ledger, {"files": seen})
    if not lines:
        return Completed(name="Idle", message="Nothing is new.")
    from cofilter.reports.document import Document

    create_markdown_artifact(Document("Watched files", lines).markdown(), key="cofilter-watch")
    return (Failed if failures else Completed)(message=" ".join(lines))
