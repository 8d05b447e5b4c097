"""Logged MLflow models name this module as their loader, so it cannot move."""

from cofilter.pipeline.tracking.model import load_model as _load_pyfunc  # noqa: F401
