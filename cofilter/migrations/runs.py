"""Stored runs of any format. A run is drawn again as it was made."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cofilter.catalog import PREDICTORS
from cofilter.filtering.fusion import Noise
from cofilter.fleet.core.step import Arrays
from cofilter.fleet.model.design import Design
from cofilter.migrations.saved_fleets import old_fit
from cofilter.support.storage import read_arrays


def upgraded(about: dict[str, Any]) -> dict[str, Any]:
    """A run's description, with every key that today's runs have."""
    if "methods" not in about:
        about = _from_format_1(about) | about
    about = {
        "conventions": {},
        "road": "straight",
        "externals": [],
        "own_streams": False,
        "calibration": [],
        "warnings": [],
        "untrained": [],
        "paths": {},
        "contents": {},
        "libraries": {},
        "code": {},
        **about,
    }
    if about["version"] in ("0.1.0", "0.2.0", "0.3.0"):
        about["conventions"] |= {"is_guarded": False}
    return about


def _from_format_1(about: dict[str, Any]) -> dict[str, Any]:
    """It had only built-in methods, and took gains over those that now run beside them."""
    methods = (PREDICTORS[row["predictor"]] for row in about["summary"])
    methods = (replace(m, reference=PREDICTORS[m.beside[0]]) if m.beside else m for m in methods)
    told = {name: about["settings"][name] for name in ("noise_var", "external_noise_var")}
    return {
        "methods": {method.name: asdict(method) for method in methods},
        "situations": [],
        "sensors": [],
        "starved": [],
        "fitted": {},
        "conventions": {"finds_headings": False, "recordings_in_turn": False, "told": told},
    }


def fleet_fit(folder: Path, variant: str, design: Design, step: str) -> Arrays:
    """What one step of a fleet was fitted to in each block, from a run's `fitted` folder."""
    if (path := folder / f"{variant}.{step}.npz").exists():
        return read_arrays(path)[0]

    if step == "monitor":  # Format 3 had none, which is one that has learned nothing.
        keys, monitor = fleet_fit(folder, variant, design, "sensors")["keys"], design.learner(step)
        return monitor.fit(design, 2, monitor.blank(design, 2, keys), monitor.empty(design, 2))

    def stored(suffix: str) -> list[np.ndarray]:
        return list(read_arrays(folder / f"{variant}{suffix}.npz")[0].values())

    if step == "sensors":
        keys, noises = stored("-noises")
        return {"keys": keys, "noises": Noise.of(np.ascontiguousarray(noises))[:, None]}
    keys, *weights, observed, true = stored("")
    if step == "ridge":
        return {"keys": keys} | old_fit(design, weights, observed, true)
    radii = (stored("-regions")[1] / true)[..., 0]  # It kept the radii times the spreads.
    return {"keys": keys, "radii": radii.reshape(*radii.shape[:2], -1)}
