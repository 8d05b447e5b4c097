"""What MLflow gets from a stored run or study."""

import json
import tempfile
from pathlib import Path
from typing import Any

from mlflow.entities import Dataset, DatasetInput, InputTag, LoggedModelOutput

from cofilter.documents.document import Document
from cofilter.evaluation import answer
from cofilter.evaluation.results import RECEIPT, REPORT, Run, logged_ids
from cofilter.evaluation.wording import forecast_words, setting_text
from cofilter.reports.study import PAGE_FILE, STUDY_FILE, runs_of
from cofilter.settings import LinkSettings
from cofilter.support import progress
from cofilter.support.storage import digest, read_json, write_json
from cofilter.tracking.metrics import Metrics
from cofilter.tracking.model import save_pyfunc
from cofilter.tracking.store import Tracker, TrackingError, tracking
from cofilter.tracks.store import marks_of
from cofilter.workspace import RUN_FILE, Workspace

_IDENTITY, _WORK, _FOLDER = "cofilter.id", "cofilter.work", "cofilter.folder"
_PARENT, _NOTE = "mlflow.parentRunId", "mlflow.note.content"
_NAME_LENGTH = 240
# MLflow refuses these characters in a model's name.
_FOR_MODELS = str.maketrans(dict.fromkeys("/:%\"'", "_") | {".": "·"})


def log_folder(folder: Path, workspace: Workspace, experiment: str | None = None) -> str:
    """Log a run or a study to the store in use, unless it is there. Returns its MLflow id."""
    about_file = folder / (RUN_FILE if (folder / RUN_FILE).exists() else STUDY_FILE)
    about = read_json(about_file)
    with tracking(workspace, experiment or about["settings"]["experiment"]) as tracker:
        if known := next(filter(tracker.has, logged_ids(folder)), None):
            return known
        if not (folder / REPORT).exists():
            from cofilter.reports.pages import write_report

            write_report(Run(folder))
        run_id, at_ms = _parent(tracker, folder, about)
        # First, because a store is likeliest to fail at these.
        for path in (about_file, folder / REPORT):
            tracker.client.log_artifact(run_id, str(path))
        if (folder / "figures").exists():
            tracker.client.log_artifacts(run_id, str(folder / "figures"), "figures")
        if about_file.name == RUN_FILE:
            _log_run(tracker, run_id, Run(folder), at_ms)
        else:
            settings = about["settings"] | {"version": about["version"]}
            tracker.record(run_id, settings, about["metrics"], at_ms)
            _describe_study(tracker, run_id, folder, about)
        tracker.finish(run_id)
        receipt = {"run_id": run_id, "page": tracker.page_of(run_id)}
        write_json(folder / RECEIPT, receipt | {"earlier": logged_ids(folder)})
    return run_id


def log_scores(draft: Path, lasting: Path, workspace: Workspace) -> None:
    """All that needs no page, of a run that is about to get its lasting folder."""
    about = read_json(draft / RUN_FILE)
    with tracking(workspace, about["settings"]["experiment"]) as tracker:
        # An attempt at the same run that was killed before it had a folder can never be finished.
        work = digest(tracker.owner, about["settings"], about["data"]["digest"])
        for run in tracker.tagged(_WORK, work):
            if run.info.status == "KILLED" and not Path(run.data.tags[_FOLDER]).exists():
                tracker.discard(run.info.run_id)
        run_id, at_ms = _parent(tracker, lasting, about, {_WORK: work})
        _log_run(tracker, run_id, Run(draft), at_ms)


def check_store(workspace: Workspace, experiment: str) -> None:
    try:
        with tracking(workspace, experiment):
            pass
    except TrackingError as error:
        progress.say(f"{error} The run goes on, and keeps its results.")


def _parent(
    tracker: Tracker, folder: Path, about: dict[str, Any], more: dict[str, str] | None = None
) -> tuple[str, int]:
    """Its id and its start. An earlier attempt is found by its identity, and taken up."""
    identity = digest(folder.name, about)
    begun = [found.info.run_id for found in tracker.tagged(_IDENTITY, identity)]
    tags = {_FOLDER: str(folder), "mlflow.source.name": "cofilter", _IDENTITY: identity}
    run_id = tracker.begin(_title(tracker, about), tags | (more or {}), *begun[:1])
    return run_id, tracker.client.get_run(run_id).info.start_time


def _title(tracker: Tracker, about: dict[str, Any]) -> str:
    """A name that the user did not give also tells the run from the experiment's others."""
    if about["settings"].get("name"):
        return about["name"]
    title = " ".join([about["name"], *forecast_words(about["settings"])])
    return tracker.unused(title)


def unlogged(workspace: Workspace, experiment: str | None = None) -> list[Path]:
    """The results that the store in use lacks."""
    marks = [
        *workspace.root.glob(f"runs/[!.]*/{RUN_FILE}"),
        *workspace.root.glob(f"studies/[!.]*/{STUDY_FILE}"),
    ]
    if not marks:
        return []
    with tracking(
        workspace, experiment or read_json(max(marks))["settings"]["experiment"]
    ) as tracker:
        return sorted(m.parent for m in marks if not any(map(tracker.has, logged_ids(m.parent))))


def _log_run(tracker: Tracker, parent: str, run: Run, at_ms: int) -> None:
    if _NOTE in tracker.client.get_run(parent).data.tags:  # It is set last.
        return
    about, data = run.about, run.about["data"]
    shared = {
        key: about["settings"].get(key)
        for key in (
            *LinkSettings.model_fields,
            "warmup",
            "warm_start",
            "modes",
            "ridge",
            "train",
            "train_until",
            "frozen",
            "target",
        )
    }
    shared |= {
        "version": about["version"],
        "data_digest": data["digest"],
        "simulated": data["simulated"],
        "interpolated": "interpolated" in marks_of(data),
    }
    shared |= {"step_s": data["step_s"], "tracks": data["tracks"]}
    shared["external"] = setting_text(shared["external"])
    sources = json.dumps({"uri": data["sources"][0]["name"]})
    dataset = Dataset(", ".join(data["sites"])[:200], data["digest"], "local", sources)
    inputs = [DatasetInput(dataset, [InputTag("mlflow.data.context", "evaluation")])]

    page, metrics = answer.overview(run), Metrics(run)
    counts = [(name, about[name], 0) for name in ("tracks_scored", "tracks_too_short")]
    lists = {f"{key}s": about["settings"][key] for key in ("delay", "beta", "source")}
    lists |= {"answer_of": answer.focus(run).name}
    lists |= {"credit": " ".join(answer.credit(data))} if answer.credit(data) else {}
    tracker.record(parent, shared | lists, counts + metrics.of_parent(), at_ms)
    tracker.client.log_inputs(parent, inputs)

    title = tracker.client.get_run(parent).info.run_name
    # A child's name begins with its variant's.
    begun = {c.info.run_name.split()[0]: c.info for c in tracker.tagged(_PARENT, parent)}
    marks = "".join(f" ({mark})" for mark in marks_of(data) if mark not in title)
    for variant in run.variants:
        name, earlier = f"{variant.name} of {title}{marks}"[:_NAME_LENGTH], begun.get(variant.name)
        if earlier and earlier.status == "FINISHED":
            continue
        tags = {_PARENT: parent, "cofilter.run": about["name"], "cofilter.variant": variant.name}
        child = tracker.begin(name, tags, earlier and earlier.run_id)
        own = variant.key | {"process_noise": about["process_noise"].get(variant.name)}
        own |= about["fitted"].get(variant.name, {})
        tracker.record(child, shared | own, metrics.of(variant), at_ms)
        tracker.client.log_inputs(child, inputs)
        if (model := run.folder / "models" / f"{variant.name}.npz").exists():
            _log_model(tracker, child, model, name, is_retry=bool(earlier))
        tracker.finish(child)
    tracker.client.set_tag(parent, _NOTE, Document(page.title, page.answer).markdown())


def _describe_study(tracker: Tracker, run_id: str, folder: Path, about: dict[str, Any]) -> None:
    """With links to its runs, which the page's own links cannot reach inside MLflow."""
    logged = {r.name: next(filter(tracker.has, logged_ids(r)), None) for r in runs_of(folder)}
    links = {name: tracker.page_of(found) for name, found in logged.items() if found}
    said = read_json(folder / PAGE_FILE)["answer"] if (folder / PAGE_FILE).exists() else []
    tracker.client.set_tag(run_id, _NOTE, Document(about["name"], said).markdown(links)[:7900])


def _log_model(tracker: Tracker, run_id: str, path: Path, name: str, is_retry: bool) -> None:
    client, experiment = tracker.client, tracker.experiment_id
    begun = (
        client.search_logged_models([experiment], f"source_run_id = '{run_id}'") if is_retry else []
    )
    model = (
        begun[0]
        if begun
        else client.create_logged_model(
            experiment, name.translate(_FOR_MODELS), run_id, tags={"fleet": path.stem}
        )
    )
    with tempfile.TemporaryDirectory() as scratch:
        save_pyfunc(path, Path(scratch) / "model")
        client.log_model_artifacts(model.model_id, f"{scratch}/model")
        # runs:/ID/model finds a logged model only if "model" is its name.
        client.log_artifacts(run_id, f"{scratch}/model", "model")
    client.finalize_logged_model(model.model_id, "READY")
    if not (is_retry and client.get_run(run_id).outputs.model_outputs):
        client.log_outputs(run_id, [LoggedModelOutput(model.model_id, 0)])
