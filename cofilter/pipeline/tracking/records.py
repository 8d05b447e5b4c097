"""What MLflow gets from a stored run or study."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, ViewType
from mlflow.exceptions import MlflowException

from cofilter.evaluation.outcomes import focus
from cofilter.evaluation.results import RECEIPT, REPORT, Run, logged_ids, model_file
from cofilter.evaluation.wording import forecast_words, setting_text
from cofilter.ingest.tracks.store import credit, marks_of
from cofilter.pipeline.tracking import own_store
from cofilter.pipeline.tracking.metrics import Metrics
from cofilter.pipeline.tracking.model import log_model
from cofilter.pipeline.tracking.store import Tracker, TrackingError, local_folder, tracking
from cofilter.reports import answer
from cofilter.reports.documents.document import Document
from cofilter.reports.study import PAGE_FILE, STUDY_FILE, runs_of
from cofilter.settings import LinkSettings
from cofilter.support import progress
from cofilter.support.storage import digest, plain_name, read_json, remove_unfinished, write_json
from cofilter.workspace import RUN_FILE, Workspace

_IDENTITY, _FOLDER = "cofilter.id", "cofilter.folder"
_PARENT, _NOTE = "mlflow.parentRunId", "mlflow.note.content"
_NAME_LENGTH = 240


def log_folder(folder: Path, workspace: Workspace, experiment: str | None = None) -> str:
    """Log a run or a study to the store in use, unless it is there. Returns its MLflow id."""
    about_file = folder / (RUN_FILE if (folder / RUN_FILE).exists() else STUDY_FILE)
    about = read_json(about_file)
    with tracking(workspace, experiment or about["settings"]["experiment"]) as tracker:
        if known := next(filter(tracker.has, logged_ids(folder)), None):
            return known
        if not (folder / REPORT).exists():
            from cofilter.reports.pages import write_report

            with workspace.lock_for(folder.name):
                remove_unfinished(folder)  # It may have been killed at its report.
                write_report(Run(folder))
        run_id, at_ms = _parent(tracker, folder, about)
        # First, because a store is likeliest to fail at these.
        files = about_file, folder / REPORT, *folder.glob("figures/[!.]*")
        tracker.log_files(run_id, {path.relative_to(folder).as_posix(): path for path in files})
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


def log_scores(folder: Path, workspace: Workspace) -> None:
    """All that needs no page."""
    about = read_json(folder / RUN_FILE)
    with tracking(workspace, about["settings"]["experiment"]) as tracker:
        run_id, at_ms = _parent(tracker, folder, about)
        _log_run(tracker, run_id, Run(folder), at_ms)


def check_store(workspace: Workspace, experiment: str) -> None:
    try:
        with tracking(workspace, experiment):
            pass
    except TrackingError as error:
        progress.say(f"{error} The run goes on, and keeps its results.")


def _parent(tracker: Tracker, folder: Path, about: dict[str, Any]) -> tuple[str, int]:
    """Its id and its start. An earlier attempt is found by its identity, and taken up."""
    identity = digest(folder.name, about)
    begun = [found.info.run_id for found in tracker.tagged(_IDENTITY, identity)]
    tags = {_FOLDER: str(folder), "mlflow.source.name": "cofilter", _IDENTITY: identity}
    run_id = tracker.begin(_title(tracker, about), tags, *begun[:1])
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
            "conflict_ttc",
            "alarm_ttc",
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
    # Without a split, a model learns from each row once it has been scored on it.
    training = about["training_data"]
    scored = _dataset(data, "evaluation" if training else "evaluation, then training")
    inputs = [scored, _dataset(training, "training")] if training else [scored]
    page, metrics = answer.overview(run), Metrics(run)
    counts = [(name, about[name], 0) for name in ("tracks_scored", "tracks_too_short")]
    lists = {f"{key}s": about["settings"][key] for key in ("delay", "beta", "source")}
    lists |= {"answer_of": focus(run).name}
    lists |= {"credit": " ".join(credit(data))} if credit(data) else {}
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
        of_model = {}
        if (file := model_file(run, variant)).exists():
            model_id = log_model(tracker, child, file, name, shared | own, is_retry=bool(earlier))
            of_model = {"dataset_name": scored.dataset.name, "dataset_digest": data["digest"]}
            of_model["model_id"] = model_id
        tracker.record(child, shared | own, metrics.of(variant), at_ms, **of_model)
        tracker.client.log_inputs(child, inputs)
        tracker.finish(child)
    tracker.client.set_tag(parent, _NOTE, Document(page.title, page.answer).markdown())


def _describe_study(tracker: Tracker, run_id: str, folder: Path, about: dict[str, Any]) -> None:
    """With links to its runs, which the page's own links cannot reach inside MLflow."""
    logged = {r.name: next(filter(tracker.has, logged_ids(r)), None) for r in runs_of(folder)}
    links = {name: tracker.page_of(found) for name, found in logged.items() if found}
    said = read_json(folder / PAGE_FILE)["answer"] if (folder / PAGE_FILE).exists() else []
    tracker.client.set_tag(run_id, _NOTE, Document(about["name"], said).markdown(links)[:7900])


def _dataset(manifest: dict[str, Any], context: str) -> DatasetInput:
    """It is named by its files, since many files are of one site."""
    files = [source["name"] for source in manifest["sources"]]
    name = plain_name(files[0]) + f" and {len(files) - 1} more" * (len(files) > 1)
    name += f" ({', '.join(manifest['sites'])})" * (list(manifest["sites"]) != [name])
    sizes = json.dumps({"num_rows": manifest["rows_kept"], "num_tracks": manifest["tracks"]})
    source = json.dumps({"uri": files[0]})
    dataset = Dataset(name[:200], manifest["digest"], "local", source, profile=sizes)
    return DatasetInput(dataset, [InputTag("mlflow.data.context", context)])


def own_artifacts(workspace: Workspace, run_ids: list[str]) -> list[Path]:
    """The folders in which the workspace's own store keeps these runs' files, with their models."""
    with workspace.locked("mlflow"):
        client, locations = MlflowClient(own_store.opened(workspace)), []
        for run_id in run_ids:
            with suppress(MlflowException):  # It was logged to another store.
                run = client.get_run(run_id)
                query = [run.info.experiment_id], f"tags.`{_PARENT}` = '{run_id}'", ViewType.ALL
                for one in (run, *client.search_runs(*query)):
                    locations.append(one.info.artifact_uri)
                    for model in client.get_run(one.info.run_id).outputs.model_outputs:
                        locations.append(client.get_logged_model(model.model_id).artifact_location)
    folders = filter(None, map(local_folder, locations))
    home = workspace / own_store.ARTIFACTS
    return [folder for folder in folders if folder.is_relative_to(home) and folder.is_dir()]
