"""What a run's fleets start from: nothing, or the models of an earlier run."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.evaluation.engines.plan import Plan
from cofilter.fleet.migrations.saved_fleets import CAVEATS, load_fleet
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge, SavedFleet
from cofilter.fleet.model.sites import is_followed, on_roads
from cofilter.ingest.tracks.fingerprint import recording_digests, stretch_digests
from cofilter.ingest.tracks.heading import bearings

AXES = 2
_ROWS_COMPARED = 5000


def warm_models(path: Path) -> list[SavedFleet]:
    """From a model file, a folder of them, or a run's folder."""
    folder = path / "models" if (path / "models").is_dir() else path
    files = [path] if path.is_file() else sorted(folder.glob("*.npz"))
    if not files:
        raise InputError(f"There is no fleet model at {path}. Give --warm-start a run's folder.")
    return [load_fleet(file) for file in files]


def _shape(design: Design) -> tuple[object, ...]:
    """What a model and a run must agree on."""
    return dataclasses.astuple(dataclasses.replace(design, max_age_s=0.0, modes=1, channels=()))


def _sensors(design: Design) -> list[tuple[str, bool]]:
    return [(one.name, one.is_velocity) for one in design.channels if design.is_listed]


def keep_priors(plan: Plan, designs: dict[Variant, Design], notes: list[str]) -> None:
    """Copy what the fleets start from into the run, and say what that means."""
    start = plan.training.folder if plan.training else plan.experiment.warm_start
    if not start:
        return
    models = warm_models(start)
    warm = {}
    for variant, wanted in designs.items():
        if fitting := [model for model in models if _shape(model.design) == _shape(wanted)]:
            warm[variant] = max(fitting, key=lambda m: _sensors(m.design) == _sensors(wanted))
    if not warm:
        first = models[0][0]
        raise InputError(
            f"No fleet of this run matches {plan.experiment.warm_start}, which has delay "
            f"{first.delay}, horizons {first.lead_s.round(6).tolist()} s, a warm-up of "
            f"{first.warmup}, {first.leaders} leaders and --road {first.road}. Use its settings."
        )
    has_paths = False
    for variant, (design, known, about) in warm.items():
        if known.axes != AXES:
            raise InputError("--warm-start needs a fleet of lateral and longitudinal positions.")
        wanted, before = designs[variant], design
        design = dataclasses.replace(
            design, max_age_s=wanted.max_age_s, modes=plan.modes, channels=wanted.channels
        )
        if design.is_listed and not design.protected:
            raise InputError("A model of format 1 or 2 takes one external position. Train anew.")
        if _sensors(design) != _sensors(before):  # It keeps what it knows of the traffic.
            empty = Knowledge.empty(design, AXES).by_step
            own = {s.name: empty[s.name] for s in design.learners if s.is_of_sensors}
            known = dataclasses.replace(known, by_step=known.by_step | own)
        known = on_roads(design, known, _same_roads(plan, known, about) if design.turns else {})
        has_paths |= design.turns and bool(len(known.by_step["paths"]["cells"]))
        SavedFleet(design, known, about).save(plan.file("priors", variant.name))
    cold = [variant.name for variant in designs if variant not in warm]
    if not plan.training:
        notes.append(
            f"Started warm: {', '.join(variant.name for variant in warm if not variant.without)}."
            + (f" Started cold, without a matching model: {', '.join(cold)}." if cold else "")
        )
    whose = "training" if plan.training else "warm start"
    if plan.store.road == "any":
        notes.append(
            f"The {whose}'s paths fit these tracks, and are used."
            if has_paths
            else f"The {whose}'s paths are of another site or origin, and are left out."
        )
    for edition, caveat in CAVEATS.items():
        if old := [v.name for v, model in warm.items() if model.design.edition == edition]:
            notes.append(f"{', '.join(old)} {caveat}")
    now = seen_in(plan)
    abouts = [about for *_, about in warm.values()]
    if plan.training:  # It has been checked for that.
        return
    if any(set(a.get(n, ())) & set(now[n]) for a in abouts for n in ("contents", "stretches")):
        notes.append(
            "The warm start learned from vehicles that this run scores, so it may have seen "
            "their future. The fleet's scores are not out of sample."
        )
    elif any(
        set(a.get("recordings", ())) & set(now["recordings"])
        for a in abouts
        if "stretches" not in a
    ):
        notes.append(
            "The warm start learned from recordings with the names of this run's. If they are "
            "the same ones, the fleet's scores are not out of sample."
        )


def sites_of(plan: Plan) -> list[str]:
    """Each road's name, in the order of the roads' numbers."""
    return sorted(plan.store.index.site.unique())


def _same_roads(plan: Plan, known: Knowledge, about: dict[str, Any]) -> dict[int, int]:
    """The model's roads that are also this run's, by name and by where the vehicles drive."""
    index, same = plan.store.index, {}
    names = about.get("sites") or sites_of(plan)[:1]  # A fleet from the library has one road.
    for road, site in enumerate(sites_of(plan)):
        partition = index.partition[index.site == site].iloc[0]
        tracks, positions = plan.store.tracks_in(partition), plan.store.positions(partition)
        headings = bearings(positions, np.append(tracks.offset, positions.shape[1]))
        rows = np.flatnonzero((tracks.site == site).repeat(tracks["rows"]) & headings.any(axis=0))
        rows = rows[:: 1 + len(rows) // _ROWS_COMPARED]
        if site in names and is_followed(
            known, names.index(site), positions[:, rows], headings[:, rows]
        ):
            same[names.index(site)] = road
    return same


def seen_in(plan: Plan) -> dict[str, list[str]]:
    """The run's recordings by name, and by content."""
    index = plan.store.index
    return {
        "recordings": sorted(set(index.site + "/" + index.recording)),
        "contents": recording_digests(plan.store),
        "stretches": stretch_digests(plan.store),
    }
