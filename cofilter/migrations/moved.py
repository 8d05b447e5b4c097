"""The modules that pickles named up to release 0.3.0, and that have since moved or gone.

Each gets a stand-in. A class that was private only holds what was stored, and the
predictor that owns it then asks `pickles` for today's form of that.
"""

import sys
from functools import cache
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_GONE = {
    "predictors": "fleet fusion regressor spans",
    "predictors.fleet": "batch describing design garage knowledge live model regression traffic",
    "fleet": "airwaves buffers continuity design driver kinds knowledge live memory motion "
    "neighbours probes regions ridge unfiltered waves mending.step paths.step sensors.step",
    "fleet.features": "disagreement filter_speed group habits history leader traffic turning",
    "migrations": "fleets",
}
_STILL_THERE = {
    "FleetCoFilter": "cofilter:FleetCoFilter",
    "_Regressor": "cofilter.predictors.windows:_Regressor",
}


class _Stored(tuple[Any, ...]):
    """It takes an object's attributes, or a named tuple's fields."""

    def __new__(cls, *values: Any) -> "_Stored":
        return super().__new__(cls, values)

    def __bool__(self) -> bool:
        return True


@cache
def _stand_in(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    return resolve_name(_STILL_THERE[name]) if name in _STILL_THERE else type(name, (_Stored,), {})


def register_stand_ins() -> None:
    for package, modules in _GONE.items():
        for name in (f"cofilter.{package}.{module}" for module in modules.split()):
            sys.modules[name] = ModuleType(name)
            vars(sys.modules[name]).update(__getattr__=_stand_in, __path__=[])
