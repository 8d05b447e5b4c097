"""What a predictor has learned, as a model that MLflow shows and loads."""

import json
import tempfile
import warnings
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mlflow import pyfunc
from mlflow.entities import LoggedModelOutput
from mlflow.models import Model, ModelSignature
from mlflow.types import ColSpec, Schema
from mlflow.types.schema import AnyType

from cofilter.catalog import engine_of
from cofilter.evaluation.engines.base import SavedModel
from cofilter.pipeline.tracking.store import Tracker, put_files

# MLflow refuses these characters in a model's name.
_FOR_MODELS = str.maketrans(dict.fromkeys("/:%\"'", "_") | {".": "·"})
# A run's page shows the schema of each model in this tag, and the code to load it.
_HISTORY = "mlflow.log-model.history"


def saved_model(path: str | Path) -> SavedModel:
    return engine_of("fleet").saved_model(Path(path))


def log_model(
    tracker: Tracker, run_id: str, file: Path, name: str, parameters: dict[str, Any], is_retry: bool
) -> str:
    """Returns the model's id. A retry takes up the one that was begun."""
    client, experiment = tracker.client, tracker.experiment_id
    query = f"source_run_id = '{run_id}'"
    model = next(iter(client.search_logged_models([experiment], query) if is_retry else ()), None)
    model = model or client.create_logged_model(
        experiment,
        name.translate(_FOR_MODELS),
        run_id,
        tags={"fleet": file.stem},
        params=tracker.as_text(parameters),
    )
    described = Model(artifact_path="model", run_id=run_id, model_id=model.model_id)
    with tempfile.TemporaryDirectory() as scratch:
        files = _pyfunc_files(file, Path(scratch), described)
        put_files(
            files, model.artifact_location, partial(client.log_model_artifacts, model.model_id)
        )
        # runs:/ID/model finds a logged model only if "model" is its name.
        tracker.log_files(run_id, {f"model/{place}": path for place, path in files.items()})
    client.set_tag(run_id, _HISTORY, json.dumps([described.get_tags_dict()]))
    client.finalize_logged_model(model.model_id, "READY")
    if not (is_retry and client.get_run(run_id).outputs.model_outputs):
        client.log_outputs(run_id, [LoggedModelOutput(model.model_id, 0)])
    return model.model_id


def _pyfunc_files(file: Path, scratch: Path, described: Model) -> dict[str, Path]:
    """By their place in the model. MLflow would copy the large one, so it gets an empty one."""
    # An example would be run through the model at each save, and the signature says as much.
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    (scratch / file.name).touch()
    pyfunc.save_model(
        str(folder := scratch / "model"),
        loader_module="cofilter.pipeline.fleet_model",
        data_path=str(scratch / file.name),
        mlflow_model=described,
        signature=_signature(saved_model(file)),
        pip_requirements=list(_requirements()),
    )
    written = (path for path in folder.rglob("*") if path.is_file())
    return {p.relative_to(folder).as_posix(): file if p.name == file.name else p for p in written}


def _signature(model: SavedModel) -> ModelSignature:
    """MLflow converts no integer to a string or a double, so a label takes any type."""
    inputs = [
        ColSpec(AnyType() if kind == "label" else "double", name, required=kind == "required")
        for name, kind in model.inputs.items()
    ]
    return ModelSignature(Schema(inputs), Schema([ColSpec("double", n) for n in model.outputs]))


@cache
def _requirements() -> list[str]:
    """cofilter itself is not listed: that name in a package index is not this project."""
    return [f"{name}=={version(name)}" for name in ("numba", "numpy", "pandas", "scipy")]
