"""Logged MLflow models name this module as their loader, so it cannot move."""

from cofilter.evaluation.engines.base import SavedModel
from cofilter.pipeline.tracking.model import saved_model


def _load_pyfunc(path: str) -> SavedModel:
    """MLflow may delete its copy of the file, so all of it is read now."""
    return saved_model(path).loaded()
