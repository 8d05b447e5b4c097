"""What a fleet has learned, as tables with names."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from cofilter.catalog import SENSOR_COLUMNS
from cofilter.errors import InputError
from cofilter.fleet.cleaning.survey import Registration
from cofilter.fleet.core.settings import FIRST_COLUMN
from cofilter.fleet.identification.moments import Moments
from cofilter.fleet.model import sites
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.fleet.several.pairs import of_pair
from cofilter.fleet.several.step import IGNORED_VAR
from cofilter.predictors.filtering.alignment import Alignment
from cofilter.support.compiled import Records
from cofilter.support.storage import Arrays

if TYPE_CHECKING:
    import pandas as pd


def axis_names(axes: int) -> list[str]:
    across = ["lateral"] if axes == 2 else [f"axis {number}" for number in range(axes - 1)]
    return [*across, "longitudinal"]


def solved(design: Design, known: Knowledge, name: str) -> Arrays:
    """What one step makes of all that is known."""
    before = {key: sums[None] for key, sums in known.by_step[name].items()}
    return {key: v[0] for key, v in design.learner(name).solve(design, known.axes, before).items()}


def sensors(design: Design, known: Knowledge) -> "pd.DataFrame":
    """NaN is what the streams cannot tell: any drift, until the sensors have been compared."""
    import pandas as pd

    if "sensors" not in known.by_step:
        raise InputError(
            "This fleet has no filter, and does not estimate its sensors. Fit a new one."
        )
    if design.is_listed:
        names = ["local", *(channel.name for channel in design.links.channels)]
        index = pd.MultiIndex.from_product(
            [names, axis_names(known.axes)], names=["sensor", "axis"]
        )
        table = pd.DataFrame(solved(design, known, "sensors")["errors"].T.ravel(), index)
        table = table.where(table.noise_var < IGNORED_VAR)
        return table[SENSOR_COLUMNS].assign(
            drift_time_s=table.drift_time_s.where(table.drift_var > 0)
        )
    half = int(is_corrected(design, known))
    noises = solved(design, known, "sensors")["noises"][half]
    sums = Moments(*(both[half] for both in Moments.of(known.by_step["sensors"])))
    rows = {}
    sensors = ("local", "external")[: 1 + (design.delay is not None)]
    for sensor, prefix in zip(sensors, ("", "external_"), strict=False):
        for axis, (name, noise) in enumerate(zip(axis_names(known.axes), noises, strict=True)):
            white, drift, time_s = (noise[prefix + column] for column in SENSOR_COLUMNS[:3])
            offset = noise["offset_var"] * ((sensor == "local") == noise["offset_is_local"])
            lasting = [drift, time_s if drift else np.nan, offset]
            rows[sensor, name] = [
                white if sums.differences[f"{sensor}s"][axis].any() else np.nan,
                *(lasting if sums.tracks[axis] else [np.nan] * 3),
            ]
    index = pd.MultiIndex.from_tuples(rows, names=["sensor", "axis"])
    named = {"external": design.channels[0].name} if design.channels else {}
    return pd.DataFrame(list(rows.values()), index, SENSOR_COLUMNS).rename(named, level="sensor")


def weights(design: Design, known: Knowledge) -> "pd.DataFrame":
    import pandas as pd

    found, horizons = solved(design, known, "ridge"), pd.Index(design.lead_s.round(6))
    by_axis = {
        name: pd.DataFrame(
            found[f"weights_{axis}"].T[FIRST_COLUMN:],
            design.names(along=axis == known.axes - 1),
            horizons.rename("horizon_s"),
        )
        for axis, name in enumerate(axis_names(known.axes))
    }
    return pd.concat(by_axis, names=["axis", "feature"])


def solved_by_sensor(design: Design, known: Knowledge, name: str) -> dict[str, Arrays]:
    """The same for a step that each external sensor takes by itself, if the fleet has it."""
    found = solved(design, known, name) if name in known.by_step else None
    return {
        channel.name: of_pair(found, place) if design.is_listed else found
        for place, channel in enumerate(design.links.channels)
        if found and not channel.is_velocity
    }


def alignments(design: Design, known: Knowledge) -> dict[str, dict[str, float]]:
    """Each external position's lag and lever arm."""
    return {
        name: dict(zip(Alignment.dtype.names or (), found["alignment"].item(), strict=True))
        for name, found in solved_by_sensor(design, known, "alignment").items()
    }


def alignment(design: Design, known: Knowledge) -> dict[str, float]:
    """Those of the first."""
    none = dict.fromkeys(Alignment.dtype.names or (), 0.0)
    return next(iter(alignments(design, known).values()), none)


def _surveys(design: Design, known: Knowledge) -> dict[str, Records]:
    arrays = known.by_step.get("registration", {})
    return {
        one.name: Registration.of(arrays[f"{place}." * design.is_listed + "state"][None])[0]
        for place, one in enumerate(design.links.channels if arrays else ())
    }


def registrations(design: Design, known: Knowledge) -> dict[str, dict[str, Any]]:
    """Of each sensor whose fault is sure. The offset is that at the centre of the traffic, and the
    rotation is anticlockwise.
    """
    found = {}
    for name, state in _surveys(design, known).items():
        x, y, scaling, turning = state["terms"][-4:].tolist()
        if state["is_sure"]:
            found[name] = {
                "x_m": x,
                "y_m": y,
                "rotation_deg": math.degrees(math.atan2(0.0 - turning, 1 + scaling)),
                "scale": math.hypot(1 + scaling, turning),
                "centre_x_m": float(state["centre"][0]),
                "centre_y_m": float(state["centre"][1]),
                "is_undone": bool(state["is_undone"]),
                "has_changed": bool(state["earlier_windows"] and not state["voids"]),
            }
    return found


def is_corrected(design: Design, known: Knowledge) -> bool:
    """Whether the sensors' errors are those learned after a fault was undone."""
    is_registered = any(state["voids"] for state in _surveys(design, known).values())
    return is_registered or any(alignment(design, known).values())


def wrong_scales(design: Design, known: Knowledge) -> dict[str, float]:
    """The velocities that are not used, and how many times too large each is."""
    scales = solved(design, known, "sensors")["scales"].tolist() if design.is_listed else []
    each = zip(design.links.channels, scales, strict=False)
    return {one.name: scale for one, scale in each if one.is_velocity and np.isfinite(scale)}


def paths(known: Knowledge) -> "pd.DataFrame":
    """A row for each cell that vehicles have passed, with its `road`, and how many have."""
    import pandas as pd

    if "paths" not in known.by_step:
        raise InputError('Only a fleet with road="any" learns paths.')
    return pd.DataFrame(sites.mean_passes(known.by_step["paths"]))
