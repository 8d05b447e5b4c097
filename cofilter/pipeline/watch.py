"""One tick of a schedule: evaluate each file that is new, or whose settings are."""

import os
import time
from pathlib import Path
from typing import Any

from cofilter.pipeline.quiet import flow, log_causes_plainly

from filelock import Timeout
from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import deployment, flow_run
from prefect.states import Completed, Failed, State

from cofilter.catalog import PREDICTORS
from cofilter.errors import CofilterError, InputError, PassingError, PredictorError
from cofilter.ingest.tables.sources import Source, find_files
from cofilter.ingest.tracks import fingerprint
from cofilter.pipeline import logging_process
from cofilter.pipeline.launch import check_early
from cofilter.settings import NO_EFFECT, Settings
from cofilter.support.services import set_service_defaults
from cofilter.support.storage import digest, read_json, write_json
from cofilter.version import __version__
from cofilter.workspace import RUN_FILE, Workspace

__all__ = ["watch"]


def _is_asked_for() -> bool:
    """Whether someone started this run of a deployment, and not its schedule."""
    return bool(deployment.id) and "auto-scheduled" not in flow_run.tags


def _tick_name() -> str:
    if _is_asked_for():
        return str(flow_run.name)
    folders = ", ".join(path.name for path in flow_run.parameters["settings"].source)
    return f"{folders} at {flow_run.scheduled_start_time:%Y-%m-%d %H:%M:%S %Z}"


@flow(name="cofilter-watch", flow_run_name=_tick_name, persist_result=False)
def watch(settings: Settings, settle_s: float = 10) -> State:
    """Evaluate each file that has not been evaluated with these settings.

    Parameters
    ----------
    settings : Settings
        Its sources are the folders to watch.
    settle_s : float
        A file that changed in this many seconds may be half copied, and waits.

    Returns
    -------
    State
        Prefect's, with a message on each file.
    """
    set_service_defaults()
    log_causes_plainly()
    try:
        if settings.like:
            from cofilter.evaluation.repeating import with_like

            settings = with_like(settings)
        workspace = Workspace.at(settings.workspace).prepared()
        key = _key(settings, workspace)
        with workspace.lock_for(f"watch-{key}").acquire(timeout=0):
            ledger = _Ledger(workspace / "watch" / f"{key}.json")
            return _tick(settings, settle_s, workspace, ledger)
    except Timeout:
        return Completed(name="Skipped", message="The last tick is still at work.")
    except (CofilterError, OSError) as error:
        print(f"The tick failed: {error}", flush=True)
        return Failed(message=str(error))


def _key(settings: Settings, workspace: Workspace) -> str:
    """Of all that a result depends on but its file, and of where the files are."""
    folders = [path.resolve() for path in settings.source]
    # Relative, so that a workspace keeps its memory when it is moved.
    places = [
        p.relative_to(workspace.root) if p.is_relative_to(workspace.root) else p for p in folders
    ]
    more = [fingerprint.sha256(settings.latency_trace, workspace)] if settings.latency_trace else []
    if any(text not in PREDICTORS for text in settings.predictor or ()):
        from cofilter.evaluation.planning import own_code_of

        more += [code.fingerprint() for code in own_code_of(settings.predictor).values()]
    return digest(
        settings.model_dump(exclude=NO_EFFECT - {"experiment", "warm_start"}),
        places,
        more,
        __version__,
    )


class _Ledger:
    """What earlier ticks did with these settings. It is kept after each file."""

    def __init__(self, path: Path) -> None:
        self._path, kept = path, read_json(path) if path.exists() else {}
        self.files: dict[str, Any] = kept.get("files", {})  # by their content's digest
        self.begun: dict[str, float] = kept.get("begun", {})  # when a killed tick began on each
        self.unreadable: list[str] = kept.get("unreadable", [])  # These two have been told.
        self.skipped: list[str] = kept.get("skipped", [])

    def keep(self, **begun: float) -> None:
        told = {"unreadable": self.unreadable, "skipped": self.skipped}
        write_json(self._path, {"files": self.files, "begun": self.begun | begun} | told)


def _tick(settings: Settings, settle_s: float, workspace: Workspace, ledger: _Ledger) -> State:
    lines, skipped, links, faults = list[str](), list[str](), dict[str, str](), list[InputError]()

    def tell(line: str) -> None:
        print(line, flush=True)
        get_run_logger().info(line)
        lines.append(line)

    files = find_files(settings.source, skipped, faults.append, apart=True)
    if flow_run.run_count > 1 or _is_asked_for():  # A retry is for the files that failed.
        ledger.files = {name: kept for name, kept in ledger.files.items() if "error" not in kept}
    if _is_asked_for() and len(files) > 1 and not ledger.files:
        tell(
            f"These settings are new, so all {len(files)} files are run. Name one to run it alone."
        )
    told = len(lines)
    for fault in set(map(str, faults)) - set(ledger.unreadable):
        tell(f"Skipped until it can be read: {fault}")
    ledger.unreadable, has_failed = [*map(str, faults)], len(lines) > told
    for file in files:
        try:
            status = file.path.stat()
            # On Windows, st_ctime is when the file was made.
            if time.time() - (status.st_mtime if os.name == "nt" else status.st_ctime) < settle_s:
                tell(f"{file.label} may still be being written, and waits for the next tick.")
            elif (content := fingerprint.sha256(file.path, workspace)) not in ledger.files:
                tell(_evaluated(file, content, settings, workspace, ledger, links))
            elif Path(first := ledger.files[content]["file"]).name != file.name:
                skipped.append(f"Skipped {file.label}: it has the same content as {first}.")
        except Exception as error:
            tell(f"{file.label} failed: {error}")
            lines.insert(0, lines.pop())  # The tick's message leads with the cause.
            has_failed = True
    for note in (note for note in skipped if note not in ledger.skipped):
        tell(note)
    ledger.skipped = skipped
    ledger.keep()
    if not lines:
        return Completed(name="Idle", message="Nothing is new.")
    from cofilter.reports.documents.document import Document

    create_markdown_artifact(Document("Watched files", lines).markdown(links), key="cofilter-watch")
    return (Failed if has_failed else Completed)(message=" ".join(lines))


def _evaluated(
    file: Source,
    content: str,
    settings: Settings,
    workspace: Workspace,
    ledger: _Ledger,
    links: dict[str, str],
) -> str:
    """Run a new file, add its links, and say what came of it."""
    from cofilter.pipeline import jobs  # An idle tick does not pay for these imports.
    from cofilter.pipeline.outcome import links_of

    if folder := _stored_since(ledger.begun.get(content), content, settings, workspace):
        unlogged = logging_process.log(folder)[1]
        ledger.files[content] = {"file": file.label, "run": folder.name}
        ledger.keep()
        return f"{file.label} was evaluated before the restart: {folder} {unlogged}".strip()
    check_early(settings.model_copy(update={"source": ()}))
    ledger.keep(**{content: time.time()})
    try:
        outcome = jobs.compare(settings.model_copy(update={"source": (file.path,)}))
        ledger.files[content] = {"file": file.label, "run": outcome.folder.name}
    except (InputError, PredictorError) as error:
        # Only what would fail again is final. A full disk or a damaged cache is tried again.
        if not isinstance(error, PassingError):
            ledger.files[content] = {"file": file.label, "error": str(error)}
        raise
    finally:
        ledger.keep()
    links |= {f"{file.name}: {text}": to for text, to in links_of(outcome).items()}
    later = f" Not logged: {outcome.unlogged} `cofilter log` logs it later." * (not outcome.run_id)
    return f"{file.label}: {outcome.page.answer[0]} Report: {outcome.report}{later}"


def _stored_since(
    begun_s: float | None, content: str, settings: Settings, workspace: Workspace
) -> Path | None:
    """The run that a tick had stored of this file when it was killed."""
    if begun_s is None:
        return None

    asked = settings.model_dump(mode="json", exclude={"source", *NO_EFFECT}, exclude_defaults=True)
    for path in workspace.root.glob(f"runs/[!.]*/{RUN_FILE}"):
        if path.stat().st_mtime >= begun_s:
            about = read_json(path)
            is_of_file = [source["sha256"] for source in about["data"]["sources"]] == [content]
            if is_of_file and all(about["settings"].get(k) == v for k, v in asked.items()):
                return path.parent
    return None
