"""What a fleet has learned, as tables with names."""

from typing import TYPE_CHECKING

import numpy as np

from cofilter.errors import InputError
from cofilter.predictors.fleet import features, regression, sensing
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.fleet.knowledge import Knowledge, noises_of
from cofilter.predictors.fusion import Noise

if TYPE_CHECKING:
    import pandas as pd


def axis_names(axes: int) -> list[str]:
    across = ["lateral"] if axes == 2 else [f"axis {number}" for number in range(axes - 1)]
    return [*across, "longitudinal"]


def sensors(design: Design, sums: np.ndarray) -> "pd.DataFrame":
    """NaN is what the streams cannot tell: any drift, until the sensors have been compared."""
    import pandas as pd

    if not design.fused:
        raise InputError("A fleet of format 1 does not estimate its sensors. Fit a new one.")
    rows = {}
    for sensor in ("local", "external")[: 1 + (design.delay is not None)]:
        for name, fields, own in zip(
            axis_names(len(sums)), noises_of(design, sums), sums, strict=True
        ):
            noise, is_local = Noise(*fields), sensor == "local"
            white, drift, time_s = fields[1:4] if is_local else fields[4:7]
            lasting = [
                drift,
                time_s if drift else np.nan,
                noise.offset_var * (is_local == noise.offset_is_local),
            ]
            heard = own[:, sensing.LOCALS if is_local else sensing.EXTERNALS].any()
            compared = own[sensing.LEVEL, sensing.PAIRS] > 0
            rows[sensor, name] = [
                white if heard else np.nan,
                *(lasting if compared else [np.nan] * 3),
            ]
    index = pd.MultiIndex.from_tuples(rows, names=["sensor", "axis"])
    return pd.DataFrame(
        list(rows.values()), index, ["noise_var", "drift_var", "drift_time_s", "offset_var"]
    )


def weights(design: Design, known: Knowledge) -> "pd.DataFrame":
    import pandas as pd

    found, names = (
        regression.solve(design, known.sums, known.spreads).weights,
        axis_names(len(known.sums)),
    )
    horizons = pd.Index(design.lead_s.round(6), name="horizon_s")
    by_axis = {
        name: pd.DataFrame(w.T, design.names(name == names[-1]), horizons)[features.FIRST_LAG :]
        for name, w in zip(names, found, strict=True)
    }
    return pd.concat(by_axis, names=["axis", "feature"])
