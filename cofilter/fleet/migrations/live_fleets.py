"""A live fleet that was pickled mid-stream by an earlier release, which kept plain arrays.

Each list of names below gives the meaning that those arrays' columns had.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from cofilter.fleet.cleaning.continuity import Trail
from cofilter.fleet.drivers.live import LiveFleet
from cofilter.fleet.drivers.pools import LivePool
from cofilter.fleet.forecast.features import MeanApart
from cofilter.fleet.forecast.motion import Averages
from cofilter.fleet.identification.moments import Pairing
from cofilter.fleet.migrations.saved_fleets import old_fit, old_knowledge
from cofilter.fleet.model.design import Design
from cofilter.fleet.traffic import waves
from cofilter.fleet.traffic.leader import Gap
from cofilter.fleet.traffic.probes import Pace, Probe
from cofilter.predictors.filtering.arrivals import Messages
from cofilter.predictors.filtering.fusion import Noise, Progress
from cofilter.predictors.filtering.outliers import Screen
from cofilter.predictors.migrations import beliefs
from cofilter.support.compiled import Floats, Record, Records


def restored(design: Design, old: Any) -> LiveFleet:
    fleet = LiveFleet(design, old_knowledge(design, vars(old.learned)))
    stored = {name.lstrip("_"): value for name, value in vars(old).items()}
    fleet.first_time_s, fleet.latest_time_s = stored["first_time_s"], stored["latest_time_s"]
    fleet.block[:], fleet.swept_s = stored["block"], stored.get("swept_s", -np.inf)
    weights, observed, true = stored["fit"]
    fitted = {"ridge": old_fit(design, [w[None] for w in weights], observed[None], true[None])}
    if "garage" in stored:
        fitted["regions"] = {"radii": old.radius[None]}
        fitted["sensors"] = {"noises": Noise.of(old.noises.swapaxes(0, 1).copy())[:, None]}
        _from_format_2(fleet, old)
    else:
        fitted["regions"] = {"radii": (old._semi_axes[:, :1] / true[:, :1])[None]}
        _from_format_1(fleet, old)
    fleet.pool = LivePool(design, fleet.prior, fleet.block.copy(), fitted)
    return fleet


def _named(kind: type[Record], columns: Floats) -> Records:
    """Today's record has its fields in the order of the old columns."""
    records = kind.zeros(*columns.shape[:-1])
    for name, column in zip(kind.dtype.names or (), np.moveaxis(columns, -1, 0), strict=False):
        records[name] = column
    return records


def _slots(fleet: LiveFleet, names: Iterable[Hashable]) -> None:
    for name in names:
        fleet.buffers.slot_of(name)


def _put_track(fleet: LiveFleet, slot: int, own: list[Floats], trackers: Floats) -> None:
    """`own` holds each axis's averages and then its disagreement; `trackers`, each leader's."""
    by_track = fleet.buffers.memory.by_track
    for axis, state in enumerate(own):
        by_track("averages", Averages, fleet.axes)[slot, axis] = _named(Averages, state)
        by_track(f"apart{axis}", MeanApart)[slot] = _named(MeanApart, state[Averages.width() :])
    for rank, state in enumerate(trackers):
        gap = by_track(f"gap{rank}", Gap, 2)[slot, 0]
        gap["sender"], gap["silence_s"], gap["is_present"] = state[:3]
        gap["beliefs"] = beliefs(state[3:].reshape(-1, 5), states=[0, 1])[:, :3, :2]


def _put_samples(fleet: LiveFleet, slot: int, local: Floats, sent: Messages) -> slice:
    """From the last rows, in which each message stood at the step of its measurement."""
    arrivals, timing, count = fleet.rows.as_given, fleet.design.timing, len(local)
    rows = slice(slot * fleet.buffers.length, slot * fleet.buffers.length + count)
    fleet.buffers.cursors["filled"][slot], arrivals.local[rows] = count, local
    measured_at = np.arange(count)[:, None] - timing.max_age + np.arange(timing.open_steps)
    for into, values in zip(arrivals[1:4], sent, strict=True):
        into[rows] = values[np.maximum(measured_at, 0)]
    return rows


def _put_output(fleet: LiveFleet, out: int, motion: Floats, positions: Floats) -> None:
    """`motion` holds each axis's position and speed."""
    rows = fleet.rows
    rows.motion["position"][out] = motion[:, 0]
    rows.motion["velocity"][out] = rows.motion["speed"][out] = motion[:, 1]
    rows.base_moves[out] = np.outer(fleet.design.lead_s, motion[:, 1])
    rows.positions[out], rows.moves[out] = positions, positions - motion[:, 0]


def _from_format_1(fleet: LiveFleet, old: Any) -> None:
    """It kept an object for each vehicle, with its last samples and its forecasts' origins."""
    _slots(fleet, old.vehicles)
    buffers, rows, ring = fleet.buffers, fleet.rows, fleet.buffers.memory.ring
    for name, vehicle in old.vehicles.items():
        slot, local = buffers.slots[name], vehicle.local.T
        buffers.cursors[slot] = vehicle.step, 0, vehicle.next_time_s - fleet.design.step_s, 0
        buffers.by_vehicle("trail", Trail)["seen"][slot] = 1
        buffers.by_vehicle("last_believed", float, fleet.axes)[slot] = local[-1]
        sent = Messages(vehicle.external.T, vehicle.leaders[..., None], vehicle.senders)
        rows.estimates["position"][_put_samples(fleet, slot, local, sent)] = local
        own = Averages.width() + MeanApart.width()
        trackers = vehicle.states[-1][own:].reshape(-1, 3 + 4 * 5)[: fleet.design.leaders]
        _put_track(fleet, slot, vehicle.states, trackers)
        for back, origin in enumerate(reversed(vehicle.origins), 1):
            features, motion, positions, spreads, semi_axes = origin
            out = slot * ring + (vehicle.step - back) % ring
            _put_output(fleet, out, motion, positions)
            rows.spreads[out], rows.semi_axes[out] = spreads, semi_axes
            for into, row in zip(rows.features, features, strict=True):
                into[out] = row[1:]


def _from_format_2(fleet: LiveFleet, old: Any) -> None:
    """It kept a slot for each vehicle, with a tuple of arrays for each axis."""
    garage = old.garage
    _slots(fleet, garage.slots)
    estimates, features, motions, filters, own, trackers = zip(*garage.axes, strict=True)
    buffers, rows, age = fleet.buffers, fleet.rows, fleet.design.timing.max_age
    by_track, by_row, ring = buffers.memory.by_track, buffers.memory.by_row, buffers.memory.ring
    for name, before in garage.slots.items():
        slot, past = buffers.slots[name], np.arange(-garage.kept, 0) + garage.row[before]
        buffers.cursors[slot] = garage.step[before], 0, garage.time_s[before], 0
        buffers.by_vehicle("trail", Trail)[slot] = _named(Trail, garage.continuity[before])
        last = buffers.by_vehicle("last_believed", float, fleet.axes)
        last[slot] = garage.continuity[before, Trail.width() :]
        local, external, *screened = garage.samples[..., past].transpose(1, 2, 0)
        sent = Messages(external, garage.leaders[past, :, None], garage.senders[past])
        here = _put_samples(fleet, slot, local, sent)
        _put_track(fleet, slot, [state[before] for state in own], trackers[-1][:, before])

        progress = by_track("filter", Progress, fleet.axes)[slot]
        for axis, (estimate, state) in enumerate(zip(estimates, filters, strict=True)):
            rows.estimates["position"][here, axis] = estimate[0, past]
            rows.settled["measured"][here, axis] = np.roll(estimate[5, past], age)
            progress["belief"][axis] = beliefs(state[before], states=range(5))
            progress["local"][axis, 0], progress["external"][axis, 0] = state[before, -3:-1]
            progress["block"][axis] = state[before, -1]
        screens = _named(Screen, garage.screens[:, before, :-1].reshape(fleet.axes, 2, -1))
        for called, sensor in (("screened_local", 0), ("screened_external", 1), ("probed", 0)):
            by_row(called, float, fleet.axes)[here] = np.roll(
                screened[sensor], age * sensor, axis=0
            )
            by_track(called, Screen, fleet.axes)[slot] = screens[:, sensor]
        by_track("pairing", Pairing, fleet.axes)["was_paired"][slot] = garage.screens[:, before, -1]

        for step in range(garage.step[before] - garage.ring, garage.step[before]):
            out, was = slot * ring + step % ring, before * garage.ring + step % garage.ring
            positions, rows.spreads[out], rows.variances[out] = np.moveaxis(
                garage.filed[was], -1, 0
            )
            _put_output(fleet, out, np.array([motion[:2, was] for motion in motions]), positions)
            rows.kinds[out] = garage.kinds[was]
            for into, source in zip(rows.features, features, strict=True):
                into[out, 1:] = source[was, 1:]
        (newest,) = buffers.last_outputs(np.array([slot]))
        rows.positions[newest], rows.semi_axes[newest] = garage.latest[before]
        start_m, has_begun, backward_m, forward_m = garage.probers[before]
        by_track("course", waves.WaveCourse)[slot] = has_begun, start_m, forward_m, backward_m
        by_track("heard", waves.Window, waves.WINDOWS)[slot] = waves.Window.of(garage.heard[before])

    for name, waiting in old._late.items():
        fleet.late[name] = [(n, Messages(m[1], m[2][..., None], m[3])) for n, m in waiting]
    if fleet.exchange:
        keys, sums = old._cells
        medium = fleet.exchange.medium = waves.Waves(fleet.design.step_s)
        medium.kept = medium.cells_of(keys[keys != 0], _named(waves.Cell, sums[keys != 0]))
        fleet.exchange.on_the_way = _reports(old._on_the_way, Pace.at(fleet.design.step_s))


def _reports(old: Floats, pace: Pace) -> Records:
    """They were in the sender's direction of travel, and placed by the wave's coordinate."""
    _, tick, direction, across_m, u, speed, acceleration, _, arrival, weight = old.T
    reports = Probe.zeros(len(old))
    reports["tick"], reports["arrival"], reports["weight"] = tick, arrival, weight
    reports["direction"], reports["x"] = direction, direction * across_m
    reports["y"] = direction * (u - waves.WAVE_M_S * (tick - 0.5 * pace.line) * pace.step_s)
    reports["y_speed"], reports["y_acceleration"] = direction * speed, direction * acceleration
    return reports
