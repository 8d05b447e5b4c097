"""A finished run's folder and its description, from the work behind it."""

import dataclasses
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cofilter.catalog import LEARNER, Variant
from cofilter.errors import InputError
from cofilter.evaluation.conflicts.judging import judged
from cofilter.evaluation.engines.base import Findings
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.externals import external_notes
from cofilter.evaluation.outcomes import rows_of
from cofilter.evaluation.repeating import absolute_paths
from cofilter.evaluation.results import CONFLICTS, HEADINGS, TRACE, Run
from cofilter.evaluation.summary import summarise
from cofilter.evaluation.wording import default_name
from cofilter.ingest.tracks.store import long_enough, marks_of
from cofilter.sensors.own_streams import has_own_streams
from cofilter.settings import Settings
from cofilter.support.parquet import write_parquet
from cofilter.support.provenance import library_versions
from cofilter.support.storage import records, share_file, write_arrays, write_json
from cofilter.version import __version__
from cofilter.workspace import RUN_FILE

_KEPT = ("scores", "predictions", "models", "fitted", "by_time")
# A predictor is warned of if it is this many times as far off as constant velocity, or if its 90%
# regions hold less than this share.
_WORSE, _TOO_LITTLE = 1.02, 0.6
_EXACT_M = 1e-9  # Any smaller error is rounding.


def draft_run(
    settings: Settings,
    plan: Plan,
    folder: Path,
    findings: dict[Variant, Findings],
    known: dict[str, Any],
) -> Run:
    """`known` are the keys of the description that the plan and the findings do not give."""
    summary, situations, externals, calibration, steady_m = summarise(plan, findings)
    manifest = plan.store.manifest
    if not summary.rmse_m.abs().lt(float("inf")).all():
        raise InputError("The forecasts overflow. Check that the positions are in feet or metres.")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    share_file(plan.folder / "curves.npz", folder / "curves.npz")
    share_file(plan.streams.folder / "_headings.npz", folder / HEADINGS)
    if plan.streams.trace:
        write_arrays(folder / TRACE, plan.streams.trace._asdict())
    for name in _KEPT:
        if (plan.folder / name).exists():
            hidden = shutil.ignore_patterns(".*")
            shutil.copytree(
                plan.folder / name, folder / name, ignore=hidden, copy_function=share_file
            )
    scored = len(long_enough(plan.store.index, plan.experiment.warmup))
    notes = known["notes"] + external_notes(plan, externals)
    fitted = {variant.name: found.fitted for variant, found in findings.items() if found.fitted}
    about: dict[str, Any] = known | {
        "name": settings.name or default_name(settings, marks_of(manifest)),
        "created": datetime.now(UTC).isoformat(),
        "version": __version__,
        "settings": settings.model_dump(mode="json"),
        "experiment": plan.experiment.model_dump(mode="json"),
        "data": manifest,
        "training_data": plan.training and plan.training.store.manifest,
        "tracks_at": _reference(plan.store.folder, folder),
        "streams_at": _reference(plan.streams.folder, folder),
        "road": plan.store.road,
        "horizon_steps": plan.horizon_steps,
        "far_stride": plan.far_stride,
        "mode_stride": plan.mode_stride,
        "tracks_scored": scored,
        "tracks_too_short": manifest["tracks"] - scored,
        "methods": {v.predictor: dataclasses.asdict(v.method) for v in plan.variants},
        "code": {name: code.fingerprint() for name, code in plan.own_code.items()},
        "fitted": fitted,
        "process_noise": {n: f["process_noise"] for n, f in fitted.items() if "process_noise" in f},
        "starved": [variant.name for variant, found in findings.items() if found.starved],
        "sensors": [v.key | row for v, found in findings.items() for row in found.sensors],
        "notes": list(
            dict.fromkeys(notes + [n for found in findings.values() for n in found.notes])
        ),
        "warnings": known["warnings"] + _warnings(plan, summary, steady_m),
        "untrained": [variant.name for variant, found in findings.items() if found.is_untrained],
        "paths": absolute_paths(settings),
        "libraries": library_versions(),
        "own_predictors": {name: code.record() for name, code in plan.own_code.items()},
        "conventions": {"blind": plan.blind},
        "calibration": calibration,
        "own_streams": has_own_streams(plan.store),
        "externals": records(pd.DataFrame(externals)),
        "summary": records(summary),
        "situations": records(situations),
    }
    if plan.experiment.conflicts:
        rows, curves, events, warnings = judged(plan)
        about["conflicts"], about["alarm_curves"] = (
            records(pd.DataFrame(v)) for v in (rows, curves)
        )
        about["warnings"] += warnings
        write_parquet(folder / CONFLICTS, events)
    write_json(folder / RUN_FILE, about)
    return Run(folder)


def _warnings(plan: Plan, summary: pd.DataFrame, steady_m: np.ndarray | None) -> list[str]:
    """`steady_m` is the RMSE of constant velocity at each horizon, if the run has a user's code."""
    found, drift_m = [], plan.experiment.sensing.local.errors["drift_var"] ** 0.5
    learners = [variant for variant in plan.variants if variant.family == LEARNER]
    if plan.experiment.target == "recorded" and learners:
        found.append("Your learners were trained on the recorded positions, which no vehicle has.")
    for name, rows in summary.groupby("predictor", sort=False):
        variant = next(v for v in plan.variants if v.predictor == name)
        rows = rows_of(rows, variant)
        if (
            steady_m is not None
            and name in plan.own_code
            and (ratios := rows.rmse_m.to_numpy() / np.maximum(steady_m, _EXACT_M)).max() > _WORSE
        ):
            worst = rows.iloc[ratios.argmax()]
            found.append(
                f"{name} loses to constant velocity: {worst.horizon_s:g} s ahead it is "
                f"{worst.rmse_m:.3g} m off, against {steady_m[ratios.argmax()]:.3g} m."
            )
        if rows.coverage_90.min() < _TOO_LITTLE:
            why = f" It cannot see the local sensor's drift of {drift_m:.2g} m." * bool(drift_m)
            if why and variant.family == LEARNER and plan.experiment.target == "samples":
                why += " It learns that sensor's samples, unless you give --target recorded."
            found.append(
                f"The 90% regions of {name} hold as little as {rows.coverage_90.min():.0%}.{why}"
            )
    return found


def _reference(path: Path, run_folder: Path) -> str:
    """Relative within the workspace, so that the workspace can be moved."""
    inside = path.is_relative_to(run_folder.parents[1])
    return Path(os.path.relpath(path, run_folder)).as_posix() if inside else str(path)
