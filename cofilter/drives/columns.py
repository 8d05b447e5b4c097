"""The forecasts of a timed log, as columns beside its rows."""

from typing import Any

import numpy as np

from cofilter.drives.outcome import squares
from cofilter.drives.reading import Log
from cofilter.drives.reference import measured, reference_at
from cofilter.drives.stepping import Stepped
from cofilter.fleet.drivers.batch import FleetRun
from cofilter.fleet.guard.monitor import REACH_90
from cofilter.forecast import has_modes
from cofilter.support.compiled import Floats
from cofilter.support.geometry import rotated

_ROUNDING_S = 1e-5


def by_row(
    stepped: Stepped, own: FleetRun, alone: FleetRun, horizons: list[dict[str, Any]]
) -> dict[str, Floats]:
    """The output's columns. With a reference, each horizon gets its measured scores too."""
    log, grid, (at, off_s) = stepped.log, stepped.grid, stepped.places()
    # A row's own forecast is from the step before. Those ahead are from the last step that has
    # happened, which a step does when its local sample is taken.
    has_happened = grid.has_local[at] & (
        grid.now_s[at] < stepped.row_times_s - grid.origin_s + _ROUNDING_S
    )
    has_happened |= np.abs(off_s) < _ROUNDING_S
    follows = np.append(np.diff(grid.tracks(), prepend=-1) == 0, False)[at]
    columns: dict[str, Floats] = {}
    for h, scores in enumerate(horizons):
        suffix, back = (
            (f"_{scores['horizon_s']:g}s", 1 - has_happened) if h else ("", np.ones_like(at))
        )
        steps, lead_s = at - back, off_s + back * grid.step_s * bool(h)
        is_made = ((at >= 0) & (follows | (back == 0)))[:, None]
        heard, unheard = (
            np.where(
                is_made,
                made.forecast.positions[steps, h] + lead_s[:, None] * made.velocity[steps],
                np.nan,
            )
            for made in (own, alone)
        )
        region = np.hypot(
            np.asarray(own.forecast.semi_axes)[steps, h], REACH_90 * log.settings.shared_error
        )
        region = np.where(np.isnan(heard), np.nan, region)
        headings = None if own.forecast.headings is None else own.forecast.headings[steps]
        columns |= named(log, "forecast_", heard, suffix)
        columns |= {} if h else named(log, "local_forecast_", unheard)
        names = log.settings.local if headings is None else ["across", "along"]
        columns |= {f"region_{name}_m{suffix}": v for name, v in zip(names, region.T, strict=True)}
        if headings is not None:
            degrees = np.degrees(np.arctan2(*headings.T)) % 360
            columns[f"region_heading_deg{suffix}"] = np.where(
                np.isnan(heard[:, 0]), np.nan, degrees
            )
        if h and has_modes(own.forecast):
            for mode in range(own.forecast.weights.shape[1]):
                aside = own.forecast.means[steps, mode, h] - own.forecast.positions[steps, h]
                weight = np.where(is_made[:, 0], own.forecast.weights[steps, mode], np.nan)
                columns[f"mode{mode + 1}_weight"] = weight
                columns |= named(log, f"mode{mode + 1}_", heard + aside, suffix)
        if log.settings.truth:
            truth = reference_at(stepped, scores["horizon_s"] * bool(h))
            scores["truth"] = measured(stepped, heard, unheard, truth)
            reach = squares(rotated(heard - truth, headings) / region, np.zeros(1))
            if scores["truth"]["forecasts"]:
                scores["truth"]["coverage_90"] = float((reach[np.isfinite(reach)] <= 1).mean())
    return columns


def named(log: Log, prefix: str, positions: Floats, suffix: str = "") -> dict[str, Floats]:
    return {prefix + name + suffix: values for name, values in log.columns(positions).items()}
