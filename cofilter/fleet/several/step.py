"""The step that learns each listed sensor's error, and filters with them all."""

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.forecast import spreads
from cofilter.fleet.identification.step import Sensors
from cofilter.fleet.several import hat, velocity
from cofilter.fleet.several.pairs import ForEachPair, of_pair
from cofilter.fleet.several.velocity import VelocitySums
from cofilter.predictors.filtering import several
from cofilter.predictors.filtering.fusion import SLIGHT_DRIFT, Noise, Schedule
from cofilter.predictors.filtering.several import SensorNoise
from cofilter.support.compiled import Records
from cofilter.support.storage import Arrays

# A drift or an offset below this share of a sensor's white noise gets no state in the filter.
_NEGLIGIBLE = 0.1 * SLIGHT_DRIFT
# In a filter, a sensor with this much noise changes nothing.
IGNORED_VAR = 1e8


class ListedSensors(ForEachPair):
    def __init__(self) -> None:
        super().__init__(Sensors())

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        count = len(design.links.channels)
        return super().empty(design, axes) | {
            "distances": np.zeros((axes, 1 + count, 1 + count, 3)),
            "velocities": np.zeros((axes, count, VelocitySums.width())),
        }

    def learn(self, rows: Rows, sums: Arrays) -> None:
        super().learn(rows, sums)
        block_of, timing = rows.blocks.of_row, rows.design.timing
        hat.add_distances(rows.spans, *hat.differences(rows), block_of, sums["distances"])
        channels, by_track = rows.design.links.channels, rows.memory.by_track
        integrals = by_track("integrals", velocity.Integral, len(channels), rows.axes)
        for place, axis in np.ndindex(len(channels), rows.axes):
            if channels[place].is_velocity:
                both = rows.arrivals.local[:, axis], rows.arrivals.by_sensor()[:, 0, place, axis]
                into = (
                    integrals[:, place, axis],
                    VelocitySums.of(sums["velocities"])[:, axis, place],
                )
                velocity.add_velocity(rows.spans, both, timing, block_of, *into)

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        """`noises` are those of the pair that agrees best, and `errors` are every sensor's.

        `scales` are those of the velocities that are not used, and otherwise NaN.
        """
        channels, solved = design.links.channels, super().solve(design, axes, before)
        pairs = []
        for place in range(len(channels)):  # Once a lag is undone, what came before is void.
            is_aligned = of_pair(before, place)["tracks"][:, 1].any(axis=-1, keepdims=True)
            both = of_pair(solved, place)["noises"]
            pairs.append(np.where(is_aligned, both[:, 1], both[:, 0]))
        each = np.stack(pairs, axis=-1)  # (blocks, axes, channels)
        distances, velocities = before["distances"], before["velocities"]
        if design.turns:  # Neither axis of the map is special, so both are judged together.
            distances, velocities = (
                sums.sum(axis=1, keepdims=True).repeat(axes, 1) for sums in (distances, velocities)
            )
        count, squares = np.moveaxis(distances[..., 0, 1:, 1:], -1, 0)
        # A pair that has hardly met can hardly tell the local sensor's error.
        rank = np.where(count > 0, squares * (1 + 1e3 / (count + 1)) / (count + 1), np.inf)
        best = np.take_along_axis(each, rank.argmin(axis=-1)[..., None], -1)[..., 0]

        errors = SensorNoise.zeros(*best.shape, 1 + len(channels))
        for name in ("noise_var", "drift_var", "drift_time_s"):
            errors[name] = np.dstack([best[name], each[f"external_{name}"]])
        errors["offset_var"][..., 1:] = each["offset_var"]
        slow = errors["drift_var"] + errors["offset_var"]
        found = hat.slow_variances(distances, errors["noise_var"], slow, design.step_s)
        errors["offset_var"] *= np.minimum(found / np.where(slow > 0, slow, 1), 1)
        errors["drift_var"] = found - errors["offset_var"]
        scales = velocity.wrong_scale(VelocitySums.of(before["velocities"]).swapaxes(1, 2))
        for place, channel in enumerate(channels):
            if channel.is_velocity:
                sums = VelocitySums.of(velocities)[..., place]
                # It counts once it has been compared with the local sensor, unless it then failed.
                is_sound = (sums["short_windows"] > 0) & np.isnan(scales[:, [place]])
                _take_velocity(errors, 1 + place, sums, is_sound & ~count.any(axis=-1))
                errors["noise_var"][~is_sound, 1 + place] = IGNORED_VAR
        for name in ("drift_var", "offset_var"):
            errors[name] *= errors[name] > _NEGLIGIBLE * errors["noise_var"]
        return {"noises": np.ascontiguousarray(best), "errors": errors, "scales": scales}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        design, arrivals = rows.design, rows.arrivals
        # A file forgets a record's alignment, and each kernel would be compiled for both.
        noises = fitted["noises"].view(Noise.dtype)
        errors = fitted["errors"].view(SensorNoise.dtype)
        if not design.is_lenient:
            total = (errors["noise_var"] + errors["drift_var"] + errors["offset_var"]).sum(axis=1)
            external = rows.memory.by_row("voted", float, *arrivals.external.shape[1:])
            external[rows.places()] = arrivals.external[rows.places()]
            arrivals = arrivals._replace(external=external)
            squares = rows.memory.by_track("votes", float, total.shape[1], total.shape[1])
            given = hat.differences(rows)[0], total, rows.blocks.of_row, design.step_s
            hat.outvote(rows.spans, *given, squares, arrivals.by_sensor())
        schedule = Schedule(noises, *rows.blocks, design.gate)
        results = (rows.estimates, rows.settled)
        kept = several.Kept.of(rows.memory.by_track, *errors.shape[1:])
        several.follow(arrivals, rows.spans, design.timing, schedule, errors, kept, results)
        spreads.state_variances(rows, noises)


def _take_velocity(errors: Records, place: int, sums: Records, is_only_witness: np.ndarray) -> None:
    """Fill in a velocity's errors, and the local drift where no position has shown that."""
    own, local = errors[..., place], errors[..., 0]
    own["noise_var"], own["drift_var"], drift_var = velocity.velocity_errors(
        sums, local["noise_var"]
    )
    own["drift_time_s"], own["offset_var"], own["is_velocity"] = velocity.DRIFT_TIME_S, 0.0, 1.0
    local["drift_var"][is_only_witness] = drift_var[is_only_witness]
    local["drift_time_s"][is_only_witness] = velocity.LOCAL_DRIFT_TIME_S
