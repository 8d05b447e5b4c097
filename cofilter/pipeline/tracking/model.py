"""What a predictor has learned, as a model that MLflow shows and loads."""

import json
import tempfile
import warnings
from functools import cache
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
from cofilter.pipeline.tracking.store import Tracker

# MLflow refuses these characters in a model's name.
_FOR_MODELS = str.maketrans(dict.fromkeys("/:%\"'", "_") | {".": "·"})
# A run's page shows the schema of each model in this tag, and the code to load it.
_HISTORY = "mlflow.log-model.history"


def load_model(path: str | Path) -> SavedModel:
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
        _save_pyfunc(file, Path(scratch) / "model", described)
        client.log_model_artifacts(model.model_id, f"{scratch}/model")
        # runs:/ID/model finds a logged model only if "model" is its name.
        client.log_artifacts(run_id, f"{scratch}/model", "model")
    client.set_tag(run_id, _HISTORY, json.dumps([described.get_tags_dict()]))
    client.finalize_logged_model(model.model_id, "READY")
    if not (is_retry and client.get_run(run_id).outputs.model_outputs):
        client.log_outputs(run_id, [LoggedModelOutput(model.model_id, 0)])
    return model.model_id


def _save_pyfunc(file: Path, folder: Path, described: Model) -> None:
    # An example would be run through the model at each save, and the signature says as much.
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    pyfunc.save_model(
        str(folder),
        loader_module="cofilter.pipeline.fleet_model",
        data_path=str(file),
        mlflow_model=described,
        signature=_signature(load_model(file)),
        pip_requirements=list(_requirements()),
    )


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
