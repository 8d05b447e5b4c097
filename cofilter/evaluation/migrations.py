"""Stored runs of any format. A run is drawn again as it was made."""

from dataclasses import asdict, replace
from typing import Any

from cofilter.catalog import PREDICTORS, Method, Variant, usual_modes
from cofilter.experiment import Sensor, resolve
from cofilter.ingest.tracks.store import upgraded_manifest
from cofilter.settings import Settings
from cofilter.support.config import validated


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
        "conflicts": [],
        "alarm_curves": [],
        "warnings": [],
        "untrained": [],
        "paths": {},
        "contents": {},
        "libraries": {},
        "code": {},
        "far_stride": 1,
        "mode_stride": 1,
        "training_data": None,
        "stores_measured_errors": "experiment" not in about,
        **about,
    }
    about["data"] = upgraded_manifest(about["data"])
    if "experiment" not in about:
        about |= _resolved(about)
    if about["version"] in ("0.1.0", "0.2.0", "0.3.0"):
        about["conventions"] |= {"is_guarded": False}
    return about


def _resolved(about: dict[str, Any]) -> dict[str, Any]:
    """Up to format 4, a run stored its settings alone, and its units' places beside their gains."""
    settings = Settings(**about["settings"])
    experiment = resolve(settings)
    places = {row["name"]: row["places_m"] for row in about["externals"]}
    externals = tuple(
        validated(Sensor, dict(one) | {"places_m": places.get(one.name, {})})
        for one in experiment.sensing.externals
    )
    experiment = experiment.changed(
        sensing=experiment.sensing.changed(externals=externals),
        road=about["road"],
        modes=settings.modes or (usual_modes(about["road"]) if about["calibration"] else 1),
    )
    methods = {name: Method.from_json(said) for name, said in about["methods"].items()}
    variants = (
        Variant(r["predictor"], r["delay"], r["beta"], methods[r["predictor"]])
        for r in about["summary"]
    )
    given = (experiment.described(variant, about["data"]["step_s"]) for variant in variants)
    conventions = {n: v for n, v in about["conventions"].items() if n != "has_simulated_sensors"}
    return {
        "externals": [
            {"messages_per_s": None, "registration": None} | row for row in about["externals"]
        ],
        "experiment": experiment.model_dump(mode="json"),
        "summary": [row | more for row, more in zip(about["summary"], given, strict=True)],
        "conventions": conventions | {"is_listed": bool(settings.listed)},
    }


def _from_format_1(about: dict[str, Any]) -> dict[str, Any]:
    """It had only built-in methods, and took gains over those that now run beside them."""
    methods = (PREDICTORS[row["predictor"]] for row in about["summary"])
    methods = (replace(m, reference=PREDICTORS[m.beside[0]]) if m.beside else m for m in methods)
    return {
        "methods": {method.name: asdict(method) for method in methods},
        "situations": [],
        "sensors": [],
        "starved": [],
        "fitted": {},
        "conventions": {
            "finds_headings": False,
            "recordings_in_turn": False,
            "tells_correlation": False,
        },
    }
