"""Stored runs of any format. A run is drawn again as it was made."""

from dataclasses import asdict, replace
from typing import Any

from cofilter.catalog import PREDICTORS
from cofilter.ingest.tracks.store import upgraded_manifest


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
        "far_stride": 1,
        "mode_stride": 1,
        "training_data": None,
        **about,
    }
    about["data"] = upgraded_manifest(about["data"])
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
