"""What MLflow gets from a stored run or study."""

import json
import math
import tempfile
from dataclasses import replace
from pathlib import Path

from mlflow.entities import Dataset, DatasetInput, InputTag, LoggedModelOutput

from cofilter.catalog import Variant
from cofilter.evaluation.results import RECEIPT, REPORT, RUN_FILE, Run, logged_id, rows_of
from cofilter.pipeline.fleet_model import save_pyfunc
from cofilter.pipeline.tracking import Tracker, tracking
from cofilter.reports import answer
from cofilter.reports.document import Document
from cofilter.reports.study import STUDY_FILE, Point
from cofilter.settings import LinkSettings
from cofilter.storage import read_json, write_json
from cofilter.workspace import Workspace

_BY_HORIZON = (
    "rmse_m", "rmse_lateral_m", "rmse_longitudinal_m", "ade_m", "fde_m", "miss_rate_2m", "gain",
    "coverage_90", "region_area_m2",
)  # fmt: skip
_NOT_METRICS = ["predictor", "delay", "beta", "horizon_s", "forecasts"]
_PARENT = "mlflow.parentRunId"


def log_folder(folder: Path, workspace: Workspace, experiment: str | None = None) -> str:
    """Log a run or a study once, and return its MLflow id."""
    is_run = (folder / RUN_FILE).exists()
    about = read_json(folder / (RUN_FILE if is_run else STUDY_FILE))
    with tracking(workspace, experiment or about["settings"]["experiment"]) as tracker:
        if known := logged_id(folder):
            return known
        tags = {"cofilter.folder": str(folder), "mlflow.source.name": "cofilter"}
        with tracker.run(about["name"], tags) as run_id:
            if is_run:
                _log_run(tracker, run_id, Run(folder))
            else:
                tracker.record(
                    run_id, about["settings"] | {"version": about["version"]}, about["metrics"]
                )
            for name in (REPORT, RUN_FILE if is_run else STUDY_FILE):
                tracker.client.log_artifact(run_id, str(folder / name))
            for name in ("figures", "vehicles"):
                if (folder / name).exists():
                    tracker.client.log_artifacts(run_id, str(folder / name), name)
        write_json(folder / RECEIPT, {"run_id": run_id})
    return run_id


def unlogged(workspace: Workspace) -> list[Path]:
    pages = (
        path
        for kind in ("runs", "studies")
        for path in workspace.root.glob(f"{kind}/[!.]*/{REPORT}")
    )
    return sorted(page.parent for page in pages if not logged_id(page.parent))


def _log_run(tracker: Tracker, parent: str, run: Run) -> None:
    about, data = run.about, run.about["data"]
    shared = {
        key: about["settings"][key] for key in (*LinkSettings.model_fields, "warmup", "warm_start")
    }
    shared |= {
        "version": about["version"],
        "data_digest": data["digest"],
        "simulated": data["simulated"],
    }
    shared |= {"step_s": data["step_s"], "tracks": data["tracks"]}
    sources = json.dumps({"uri": data["sources"][0]["name"]})
    dataset = Dataset(", ".join(data["sites"])[:200], data["digest"], "local", sources)
    inputs = [DatasetInput(dataset, [InputTag("mlflow.data.context", "evaluation")])]

    page = answer.overview(run)
    curves: list[Point] = []
    for variant in answer.at_shortest_delay(run):
        delays, horizons = _curves(run, variant)
        curves += [(f"{n}/{variant.predictor}", v, at) for n, v, at in delays if variant.baseline]
        curves += [(f"{n}/{variant.name}", v, at) for n, v, at in horizons if len(horizons) > 1]
    counts = [(name, about[name], 0) for name in ("tracks_scored", "tracks_too_short")]
    lists = {f"{key}s": about["settings"][key] for key in ("delay", "beta", "source")}
    tracker.record(parent, shared | lists, counts + curves)
    tracker.client.log_inputs(parent, inputs)
    tracker.client.set_tag(
        parent, "mlflow.note.content", Document(page.title, page.answer).markdown()
    )

    for variant in run.variants:
        name = variant.name + (" (simulated)" if data["simulated"] else "")
        with tracker.run(name, {_PARENT: parent, "cofilter.run": about["name"]}) as child:
            own = vars(variant) | {"process_noise": about["process_noise"].get(variant.name)}
            tracker.record(child, shared | own, _metrics(run, variant))
            tracker.client.log_inputs(child, inputs)
            if variant.family == "fleet":
                _log_model(tracker, child, run.folder / "models" / f"{variant.name}.npz")


def _metrics(run: Run, variant: Variant) -> list[Point]:
    """The same names for every variant, so that they compare. NaN where one does not apply."""
    rows = run.by_horizon(variant).set_index("horizon_s", drop=False)
    if not variant.baseline:
        rows = rows.assign(gain=0.0, gain_low=0.0, gain_high=0.0, share_gaining=0.0)
    points = [(str(name), value, 0) for name, value in rows.iloc[0].drop(_NOT_METRICS).items()]
    for seconds in run.summary.horizon_s.drop_duplicates().sort_values().iloc[1:]:
        points += [(f"{n}_at_{seconds:g}s", rows[n].get(seconds, math.nan), 0) for n in _BY_HORIZON]
    return points + [point for curve in _curves(run, variant) for point in curve]


def _curves(run: Run, variant: Variant) -> tuple[list[Point], list[Point]]:
    """Series whose step is the delay or the horizon, which MLflow draws as line charts."""
    near, step_s = answer.one_step(run), run.about["data"]["step_s"]
    by_delay = [
        (
            "gain_by_delay",
            rows_of(near, replace(variant, delay=d)).gain.iloc[0] if variant.baseline else 0.0,
            d,
        )
        for d in sorted(run.about["settings"]["delay"])
    ]
    rows = run.by_horizon(variant).itertuples()
    return by_delay, [
        ("rmse_m_by_horizon", row.rmse_m, round(row.horizon_s / step_s)) for row in rows
    ]


def _log_model(tracker: Tracker, run_id: str, path: Path) -> None:
    client = tracker.client
    model = client.create_logged_model(
        tracker.experiment_id, "model", run_id, tags={"fleet": path.stem}
    )
    with tempfile.TemporaryDirectory() as scratch:
        save_pyfunc(path, Path(scratch) / "model")
        client.log_model_artifacts(model.model_id, f"{scratch}/model")
    client.finalize_logged_model(model.model_id, "READY")
    client.log_outputs(run_id, [LoggedModelOutput(model.model_id, 0)])
