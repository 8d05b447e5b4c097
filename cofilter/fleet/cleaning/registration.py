"""The step that surveys an external sensor's offset, rotation and scale, and undoes them.

A unit that is knocked must be noticed long before a block ends. So this step keeps time in
moments, of which a new one begins with every second and with every block.
"""

from collections.abc import Iterable

import numpy as np

from cofilter.fleet.cleaning.misalignment import stated, windows_of
from cofilter.fleet.cleaning.survey import COLUMNS, Registration, Survey, undone
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import SparseStep
from cofilter.predictors.clock import road_of
from cofilter.support.compiled import Ints, Records
from cofilter.support.indexing import ranges
from cofilter.support.storage import Arrays


def second_of(ticks: Ints | int, step_s: float) -> Ints:
    return np.floor((np.asarray(ticks) + 0.5) * step_s).astype(np.int64)


class Registering(SparseStep):
    """Its sums are the windows themselves. Its fit lists the survey's state after each moment."""

    name, is_of_sensors, is_prompt = "registration", True, True

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        windows = {"windows": np.zeros((0, 2, 2 * COLUMNS)), "vehicles": np.zeros(0, np.int64)}
        return windows | {"state": np.zeros(Registration.width())}

    def blank(self, design: FleetSettings, axes: int, keys: Ints) -> Arrays:
        empty, none = self.empty(design, axes), np.zeros(0, np.int64)
        return {"windows": empty["windows"], "vehicles": none, "moments": none, "blocks": none}

    def is_sound(self, design: FleetSettings, axes: int, sums: Arrays) -> bool:
        is_whole = sums["windows"].shape == (*sums["vehicles"].shape, 2, 2 * COLUMNS)
        is_finite = np.isfinite(sums["windows"]).all() and np.isfinite(sums["state"]).all()
        return bool(is_whole and is_finite and sums["state"].shape == (Registration.width(),))

    def compact(self, arrays: Arrays) -> Arrays:
        return arrays | {n: a.astype(np.float32) for n, a in arrays.items() if n == "windows"}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        if rows.axes != 2:
            return
        values, at, vehicles = windows_of(rows, rows.fresh, COLUMNS, "surveyed_")[0]
        moments = _moments(rows)[np.searchsorted(rows.places(), at)]
        new = {"windows": values, "vehicles": vehicles, "moments": moments}
        sums |= self.merged([sums, new | {"blocks": rows.blocks.keys[rows.blocks.of_row[at]]}])

    def merged(self, parts: Iterable[Arrays]) -> Arrays:
        each = list(parts)
        return {name: np.concatenate([part[name] for part in each]) for name in each[0]}

    def fit(self, design: FleetSettings, axes: int, sums: Arrays, prior: Arrays) -> Arrays:
        return _surveyed(design, sums, prior)[0]

    def total(self, design: FleetSettings, sums: Arrays, prior: Arrays) -> Arrays:
        """A survey is of one site. This is that of the road with the most windows."""
        return _surveyed(design, sums, prior)[1]

    def fit_and_total(
        self, design: FleetSettings, axes: int, sums: Arrays, prior: Arrays
    ) -> tuple[Arrays, Arrays]:
        return _surveyed(design, sums, prior)

    def continued(self, fitted: Arrays, later: Arrays) -> Arrays:
        if len(later["moments"]) == 1:
            return fitted
        return {name: np.concatenate([fitted[name][:1], later[name][-1:]]) for name in fitted}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        states, by_row = Registration.of(fitted["states"]), rows.memory.by_row
        at_start = _before(fitted["blocks"], states, rows.blocks.keys)
        rows.is_registered, rows.scatter_m = at_start["voids"] > 0, at_start["scatter_m"]
        if "registered" in by_row or np.count_nonzero(states["is_undone"]):
            at, sent = rows.places(), rows.fresh.external
            external = by_row.starting_as("registered", sent)
            external[at] = undone(sent[at], _before(fitted["moments"], states, _moments(rows)))
            rows.registered = rows.aligned = rows.arrivals = rows.fresh._replace(external=external)


def _moments(rows: Rows) -> Ints:
    """Of the spans' rows. A block's key and a second both only grow, and so does their sum."""
    ticks = ranges(rows.spans["tick"], rows.spans["stop"] - rows.spans["first"])
    return rows.blocks.keys[rows.blocks.of_row[rows.places()]] + second_of(
        ticks, rows.design.step_s
    )


def _before(keys: Ints, states: Records, now: Ints) -> Records:
    """The last state before each of these, on the same road. The first is where all roads start."""
    places = np.maximum(np.searchsorted(keys, now) - 1, 0)
    return states[np.where(road_of(keys[places]) == road_of(now), places, 0)]


def _surveyed(design: FleetSettings, sums: Arrays, prior: Arrays) -> tuple[Arrays, Arrays]:
    order = np.lexsort((sums["vehicles"], sums["moments"]))
    moments, firsts, counts = np.unique(
        sums["moments"][order], return_index=True, return_counts=True
    )
    states, surveys = np.tile(prior["state"], (1 + len(moments), 1)), list[Survey]()
    for road in np.unique(roads := road_of(moments)):
        state = Registration.of(prior["state"][None].copy()).reshape(())
        surveys.append(Survey(state, prior["windows"], prior["vehicles"], stated(design)))
        own, is_here = order[np.repeat(roads == road, counts)], roads == road
        taken = surveys[-1].take(sums["windows"][own], sums["vehicles"][own], counts[is_here])
        Registration.of(states)[1:][is_here] = taken
    blocks = sums["blocks"][order][firsts]
    fitted = {"moments": np.append(-1, moments), "blocks": np.append(-1, blocks), "states": states}
    if not surveys:
        return fitted, prior
    last = max(surveys, key=lambda survey: float(survey.state["windows"]))
    kept = {"windows": last.windows, "vehicles": last.vehicles}
    return fitted, kept | {"state": last.state.reshape(1).view(float).copy()}
