"""What a fleet has learned, as tables with names."""

from typing import TYPE_CHECKING

import numpy as np

from cofilter.catalog import SENSOR_COLUMNS
from cofilter.errors import InputError
from cofilter.fleet.core.settings import FIRST_COLUMN
from cofilter.fleet.identification.moments import Moments
from cofilter.fleet.model import sites
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.predictors.filtering.alignment import Alignment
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
    if design.links.channels:
        names = ["local", *(channel.name for channel in design.links.channels)]
        index = pd.MultiIndex.from_product(
            [names, axis_names(known.axes)], names=["sensor", "axis"]
        )
        table = pd.DataFrame(solved(design, known, "sensors")["errors"].T.ravel(), index)
        return table[SENSOR_COLUMNS].assign(
            drift_time_s=table.drift_time_s.where(table.drift_var > 0)
        )
    is_aligned = int(any(alignment(design, known).values()))
    noises = solved(design, known, "sensors")["noises"][is_aligned]
    sums = Moments(*(both[is_aligned] for both in Moments.of(known.by_step["sensors"])))
    rows = {}
    for sensor, prefix in (("local", ""), ("external", "external_"))[
        : 1 + (design.delay is not None)
    ]:
        for axis, (name, noise) in enumerate(zip(axis_names(known.axes), noises, strict=True)):
            white, drift, time_s = (noise[prefix + column] for column in SENSOR_COLUMNS[:3])
            offset = noise["offset_var"] * ((sensor == "local") == noise["offset_is_local"])
            lasting = [drift, time_s if drift else np.nan, offset]
            rows[sensor, name] = [
                white if sums.differences[f"{sensor}s"][axis].any() else np.nan,
                *(lasting if sums.tracks[axis] else [np.nan] * 3),
            ]
    index = pd.MultiIndex.from_tuples(rows, names=["sensor", "axis"])
    return pd.DataFrame(list(rows.values()), index, SENSOR_COLUMNS)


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


def alignment(design: Design, known: Knowledge) -> dict[str, float]:
    found = (
        solved(design, known, "alignment")["alignment"]
        if "alignment" in known.by_step
        else Alignment.zeros()
    )
    return {name: float(found[name]) for name in Alignment.dtype.names or ()}


def paths(known: Knowledge) -> "pd.DataFrame":
    """A row for each cell that vehicles have passed, with its `road`, and how many have."""
    import pandas as pd

    if "paths" not in known.by_step:
        raise InputError('Only a fleet with road="any" learns paths.')
    return pd.DataFrame(sites.mean_passes(known.by_step["paths"]))
