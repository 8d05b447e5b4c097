"""Saved fleets of any format. Old sums belong to old features, so each format keeps its design."""

from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cofilter.errors import InputError
from cofilter.fleet.core.settings import Sorting
from cofilter.fleet.forecast.regions import Regions
from cofilter.fleet.identification.moments import DIFFERENCE_LAGS
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge, SavedFleet
from cofilter.fleet.model.unfiltered import PlainDesign, UnfilteredDesign
from cofilter.fleet.traffic.leader import Leader
from cofilter.predictors.clock import BlockClock
from cofilter.predictors.filtering.arrivals import Channel
from cofilter.predictors.filtering.gate import Gate
from cofilter.support.storage import Arrays, read_arrays


class Format1Design(UnfilteredDesign):
    edition, clock = 1, BlockClock(shortest_s=5.0, late_growth=0.0)


class _Format2Leader(Leader):
    sees_cut_ins, leaving_m_s = False, 0.8


class Format2Design(PlainDesign):
    edition, leader_group = 2, _Format2Leader

    @cached_property
    def gate(self) -> Gate:
        return Gate(slack_m=1.0)

    @cached_property
    def sorting(self) -> Sorting:
        return Sorting(1.0, np.array([0.22, 0.5]), change_m_s2=0.25, steady_share=0.0)

    @cached_property
    def regions(self) -> Regions:
        return Regions()


_EDITIONS = {kind.edition: kind for kind in (Format1Design, Format2Design, Design)}
# What a run says when it starts from a fleet of an earlier edition.
CAVEATS = {
    1: "started from format 1, and so take the local sensor for the truth. Run without "
    "--warm-start to have the sensors' drift estimated.",
    2: "started from format 2, and so correct no repeated fixes, lag or lever arm.",
}


def load_fleet(path: Path) -> SavedFleet:
    arrays, header = read_arrays(path)
    try:
        if "fleet" in header:
            design = old_design(header["fleet"])
            sums = [arrays[f"sums_{i}"] for i in range(sum(n.startswith("sums_") for n in arrays))]
            known = old_knowledge(design, arrays | {"sums": sums})
        else:
            design = stored_design(header["design"])
            known = Knowledge.from_arrays(design, header["axes"], arrays)
        if {"sums_0", "ridge.sums_0"} & arrays.keys() and _is_sound(design, known):
            return SavedFleet(design, known, header["about"])
    except (KeyError, TypeError, ValueError, IndexError):
        pass
    raise InputError(f"{path} is not a fleet model. Use a file from a run's models folder.")


def load_design(path: Path) -> Design:
    """Of a file that is known to hold a fleet, without reading what that has learned."""
    header = read_arrays(path, [])[1]
    return old_design(header["fleet"]) if "fleet" in header else stored_design(header["design"])


def _is_sound(design: Design, known: Knowledge) -> bool:
    if design.protected and known.protected and not _is_sound(design.protected, known.protected):
        return False
    return all(step.is_sound(design, known.axes, known.of(step)) for step in design.learners)


def stored_design(stored: dict[str, Any]) -> Design:
    settings: dict[str, Any] = {f.name: stored[f.name] for f in fields(Design) if f.name in stored}
    settings = {name: tuple(v) if isinstance(v, list) else v for name, v in settings.items()}
    settings["channels"] = tuple(Channel(*one) for one in settings.get("channels", ()))
    return _EDITIONS[stored["edition"]](**settings)


def old_design(stored: dict[str, Any]) -> Design:
    """Format 2 marked its own designs as fused, and could hold those of format 1."""
    return stored_design(stored | {"edition": 2 if stored.get("fused") else 1})


def old_knowledge(design: Design, stored: dict[str, Any]) -> Knowledge:
    """Format 1 had one kind of state, with no axis for it, and nothing on the sensors."""
    known = Knowledge.empty(design, len(stored["sums"]))
    known.by_step["ridge"] |= {f"sums_{axis}": sums for axis, sums in enumerate(stored["sums"])}
    known.by_step["regions"]["scores"] = stored["scores"].reshape(known.scores.shape)
    if design.edition == 2:
        known.by_step["ridge"]["spreads"] = stored["spreads"]
        known.by_step["sensors"] |= _moments(stored["sensing"])
    return known


def _moments(sensing: np.ndarray) -> Arrays:
    """One table held the second differences, then the first, and in its last row the count of
    tracks.
    """
    lags = len(DIFFERENCE_LAGS)
    parts = sensing[:, :lags], sensing[:, lags:, :2], sensing[:, -1, 2]
    return {
        n: np.stack([part, 0 * part])
        for n, part in zip(("bends", "shifts", "tracks"), parts, strict=True)
    }


def old_fit(design: Design, weights: list[np.ndarray], observed: Any, true: Any) -> Arrays:
    """The regression's fit, from arrays with an axis for the blocks."""
    observed, true = (s[:, :, None] if s.ndim == 3 else s for s in (observed, true))
    fitted = {f"weights_{axis}": np.ascontiguousarray(w) for axis, w in enumerate(weights)}
    own = {"own_spreads": np.ascontiguousarray(true)} if design.edition == 1 else {}
    return fitted | {"spreads": np.ascontiguousarray(observed)} | own
