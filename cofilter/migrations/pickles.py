"""Predictors that were pickled by an earlier release.

Their classes have moved or gone. Importing this module gives each a stand-in that only holds what
was stored, and a predictor's `__setstate__` then asks for today's form of that.
"""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from cofilter.filtering.arrivals import Timing
from cofilter.filtering.fusion import Noise, Progress, told_noises
from cofilter.migrations import fleets, live_fleets

_GONE: dict[str, dict[str, type]] = {
    "fleet.describing": {"Axis": tuple},
    "fleet.design": {"Design": SimpleNamespace},
    "fleet.garage": {"Garage": SimpleNamespace},
    "fleet.knowledge": {"Knowledge": SimpleNamespace},
    "fleet.batch": {"Knowledge": SimpleNamespace},
    "fleet.live": dict.fromkeys(["LiveFleet", "Vehicle"], SimpleNamespace)
    | dict.fromkeys(["Arrivals", "Origin"], tuple),
    "fleet.regression": {"Fit": tuple, "Design": SimpleNamespace},
    "fleet.traffic": {"Cells": tuple},
    "fusion": {"Noise": tuple},
    "spans": {"Timing": tuple},
}


class _Fields(tuple[Any, ...]):
    """A named tuple is pickled as its class and its fields."""

    def __new__(cls, *values: Any) -> "_Fields":
        return super().__new__(cls, values)


for _name, _classes in _GONE.items():
    _module = sys.modules[f"cofilter.predictors.{_name}"] = ModuleType(_name)
    vars(_module).update({n: _Fields if kind is tuple else kind for n, kind in _classes.items()})


def fleet_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `FleetCoFilter`."""
    if not isinstance(stored["design"], SimpleNamespace):
        return stored
    design, prior, live = (
        fleets.old_design(vars(stored["design"])),
        stored["_prior"],
        stored["_live"],
    )
    return stored | {
        "design": design,
        "_prior": prior and fleets.old_knowledge(design, vars(prior)),
        "_live": live and live_fleets.restored(design, live),
    }


def kalman_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `ConstantVelocityKalman`."""
    if "_progress" in stored:
        return stored
    progress = Progress.zeros(1, len(stored["process_noise"]))
    if "_paired" in stored:  # Format 1 had no drifts, and kept the local samples in a queue.
        _, step_s, own_var, other_var, offset_var = stored["_models"][0]
        timing = Timing.of(stored["delay"], 0, step_s)
        variances = {
            "noise_var": own_var,
            "external_noise_var": other_var,
            "offset_var": offset_var,
        }
        noises = told_noises(stored["process_noise"], **variances)
        progress["belief"][0] = live_fleets.beliefs(stored["_paired"], states=[0, 1, 4])
        recent = np.full((2, timing.max_age + 1, len(noises)), np.nan)
        for back, sample in zip(range(timing.max_age), reversed(stored["_recent"]), strict=False):
            recent[0, -2 - back] = sample
    else:
        timing, noises = Timing(*stored["_timing"]), Noise.of(np.array(stored["_noises"]))
        progress["belief"][0] = live_fleets.beliefs(stored["_states"][:, 0], states=range(5))
        recent = stored["_unsettled"].swapaxes(1, 2).copy()
    made = {"_timing": timing, "_noises": noises, "_recent": recent, "_progress": progress}
    lead_s = stored["horizon_steps"] * stored["step_s"]
    gone = {"_paired", "_models", "_lateness", "_states", "_unsettled"}
    return {n: v for n, v in stored.items() if n not in gone} | made | {"_lead_s": lead_s}
