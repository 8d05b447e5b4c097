"""What a log shows of its sensors' errors."""

from typing import Any

import numpy as np
import pandas as pd

from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.support.progress import counted
from cofilter.support.storage import records

# One sensor is called the worse if it errs by this many times as much.
CLEARLY, _FEWEST_PAIRS = 1.5, 100
# With these shares of the forecasts held back, a log is mostly one sensor's, or all of it is.
MOSTLY_HELD, ALL_HELD = 0.5, 0.98


def rms_errors(table: pd.DataFrame) -> pd.Series:
    """Each sensor's, from a fleet's table of `sensors`."""
    variances = table.drop(columns="drift_time_s").sum(axis=1, min_count=1)
    return variances.groupby("sensor").sum(min_count=1) ** 0.5


def sensor_errors(
    design: Design, learned: Knowledge, samples: np.ndarray, where: np.ndarray, held_back: float
) -> dict[str, Any]:
    """`samples` are (rows, 2, axes). `where` is each step's position, found in hindsight."""
    table = tables.sensors(design, learned)
    error = rms_errors(table)
    paired = ~np.isnan(samples.sum(axis=1) + where).any(axis=1)
    found: dict[str, Any] = {
        "sensors": records(table.reset_index()),
        "sensor_error_m": error.to_dict(),
        "worse_sensor": None,
        "trust": design.trust,
        "disagreement": None,
        "warnings": [],
    }
    if paired.sum() < _FEWEST_PAIRS and held_back > MOSTLY_HELD:
        found["warnings"].append(
            "The sensors agree too seldom to tell their errors apart. Mend the disagreement first."
        )
    elif paired.sum() < _FEWEST_PAIRS:
        found["warnings"].append(
            f"The sensors overlap in only {counted(paired.sum(), 'step')}, too few to tell "
            "their errors apart. Check that they share a clock and --group names, or give a "
            "longer log."
        )
    if paired.any() and error.notna().all():
        own, other = ((v - where)[paired] for v in samples.swapaxes(0, 1))
        apart = other - own
        found["disagreement"] = {
            "mean_m": apart.mean(axis=0).tolist(),
            "rms_m": float(np.sqrt((apart**2).sum(axis=1).mean())),
            "charged_to_local_m": (-own.mean(axis=0)).tolist(),
            "charged_to_external_m": other.mean(axis=0).tolist(),
        }
        found["worse_sensor"] = error.idxmax() if error.max() > CLEARLY * error.min() else None
    return found
