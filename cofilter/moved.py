"""Import paths of earlier releases, which programs and pickles still name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A package takes its modules with it.
_MOVED = {
    "datasets": "ingest.datasets",
    "documents": "reports.documents",
    "filtering": "predictors.filtering",
    "idle": "evaluation.idle",
    "logs": "drives",
    "predictors.cofilter": "paper.cofilter",
    "predictors.ensemble": "paper.ensemble",
    "predictors.fleet.model": "fleet.fleet_cofilter",
    "predictors.fleet_cofilter": "fleet.fleet_cofilter",
    "predictors.kalman": "paper.optimal",
    "predictors.regressor": "predictors.windows",
    "processes": "pipeline.servers",
    "systems": "paper",
    "tables": "ingest.tables",
    "tracking": "pipeline.tracking",
    "tracks": "ingest.tracks",
}
# Only old pickles name these, which held the insides of a fleet.
_GONE = {
    "": "migrations",
    "migrations.": "fleets",
    "predictors.": "fleet fusion spans",
    "predictors.fleet.": "batch describing design garage knowledge live regression traffic",
    "fleet.": "airwaves buffers continuity design driver features kinds knowledge live memory "
    "mending mending.step motion neighbours paths.step probes regions ridge sensors sensors.step "
    "unfiltered waves",
    "fleet.features.": "disagreement filter_speed group habits history leader traffic turning",
}


def _new_name(name: str) -> str | None:
    if any(name == start + end for start, ends in _GONE.items() for end in ends.split()):
        return "fleet.migrations.stand_ins"
    old = next((old for old in _MOVED if f"{name}.".startswith(f"{old}.")), None)
    return old and _MOVED[old] + name.removeprefix(old)


class _Forwarding(MetaPathFinder, Loader):
    """An old name gives the very module that has the new one, so no class exists twice."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        new = _new_name(inner) if package == "cofilter" else None
        return ModuleSpec(name, self, loader_state=f"cofilter.{new}") if new else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)


def forward_old_imports() -> None:
    sys.meta_path.insert(0, _Forwarding())
