"""Forecast a vehicle's position from a local sensor and a late, noisy external one."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cofilter.errors import CofilterError, InputError, PredictorError
from cofilter.moved import forward_old_imports
from cofilter.version import __version__

if TYPE_CHECKING:
    from cofilter.api import evaluate
    from cofilter.evaluation.results import Run, load_run
    from cofilter.fleet.fleet_cofilter import FleetCoFilter
    from cofilter.forecast import Forecast
    from cofilter.ingest.datasets.reading import read_tracks
    from cofilter.paper.cofilter import CoFilter
    from cofilter.paper.ensemble import EnsembleCoFilter
    from cofilter.paper.linear import LinearSystem
    from cofilter.paper.optimal import DelayedKalman
    from cofilter.predictors.constant_velocity import ConstantVelocityKalman
    from cofilter.predictors.windows import Windows, learner

__all__ = [
    "CoFilter",
    "CofilterError",
    "ConstantVelocityKalman",
    "DelayedKalman",
    "EnsembleCoFilter",
    "FleetCoFilter",
    "Forecast",
    "InputError",
    "LinearSystem",
    "PredictorError",
    "Run",
    "Windows",
    "__version__",
    "evaluate",
    "learner",
    "load_run",
    "read_tracks",
]

forward_old_imports()

# Loaded on first use, so that the command line starts without numba or pandas.
_HOMES = {
    "CoFilter": "paper.cofilter",
    "ConstantVelocityKalman": "predictors.constant_velocity",
    "DelayedKalman": "paper.optimal",
    "EnsembleCoFilter": "paper.ensemble",
    "FleetCoFilter": "fleet.fleet_cofilter",
    "Forecast": "forecast",
    "LinearSystem": "paper.linear",
    "Run": "evaluation.results",
    "Windows": "predictors.windows",
    "evaluate": "api",
    "learner": "predictors.windows",
    "load_run": "evaluation.results",
    "read_tracks": "ingest.datasets.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cofilter' has no attribute {name!r}")
    return getattr(import_module(f"cofilter.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
