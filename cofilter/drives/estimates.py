"""A timed log's scores without a reference. They are found in hindsight, from the whole log."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cofilter.drives import diagnosis, doubt, findings
from cofilter.drives.outcome import BLOCK_S, in_metres, squares, too_short, units_of
from cofilter.drives.stepping import Stepped
from cofilter.fleet.drivers.batch import FleetRun
from cofilter.fleet.identification.step import Sensors
from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.support.compiled import Floats

# With fewer steps at which both sensors have a sample, their errors cannot be told apart.
_FEWEST_PAIRS, _NO_DIFFERENCE = 30, 0.05
# A sensor strays if it has this share of a vehicle's forecasts held back, and keeps its samples.
_STRAYING = 0.05
# A filter takes about this long to believe a sensor that has come back.
_RECOVERY_S = 3.0


def believed(made: FleetRun) -> Floats:
    """Both sensors' samples as they were used: corrected, and without repeats and wild fixes."""
    return np.where((made.is_wild == 1)[..., None], np.nan, made.cleaned)


def estimated(
    stepped: Stepped, design: Design, own: FleetRun, alone: FleetRun, faults: list[findings.Finding]
) -> tuple[list[dict[str, Any]], dict[str, Any], dict[int, dict[str, Any]]]:
    """The scores at each horizon; and the first's outside local outages, and for each series."""
    grid, track, settings = stepped.grid, stepped.grid.tracks(), stepped.log.settings
    units, resampled = units_of(stepped.series, np.arange(len(track)), round(BLOCK_S / grid.step_s))
    scores, steady = [doubt.Scores(units) for _ in design.steps], doubt.Scores(units)
    blocks = np.arange(len(track)) // round(max(1, BLOCK_S / grid.step_s))
    cells, of_cell = pd.factorize(stepped.series * len(track) + blocks)
    by_cell, readings = doubt.Scores(cells), _readings(stepped, design, own, faults)
    is_silent = pd.Series(_is_silent(own.cleaned[:, 0, 0], grid.step_s))
    is_out = is_silent.rolling(1 + round(_RECOVERY_S / grid.step_s), min_periods=1).max() > 0
    for course, noise_var in _courses(design, own.learned, readings):
        for h, steps in enumerate(design.horizon_steps):
            later, is_same = np.full(course.shape, np.nan), track[steps:] == track[:-steps]
            later[:-steps] = np.where(is_same[:, None], course[steps:], np.nan)
            heard, unheard = (
                squares(made.forecast.positions[:, h], later) - np.roll(noise_var, -steps)
                for made in (own, alone)
            )
            scores[h].add(heard, unheard)
            if not h:
                steady.add(np.where(is_out, np.nan, heard), unheard)
                if settings.group:
                    by_cell.add(heard, unheard)
    if not (first := scores[0].summary(settings.shared_error))["forecasts"]:
        raise too_short(design.warmup + design.timing.max_age + 2, np.diff(grid.bounds).max())
    # With few pairs no gain is told, unless the forecasts hardly differ whatever the truth is.
    is_too_few = (~np.isnan(readings[0].samples).any(axis=(1, 2))).sum() < _FEWEST_PAIRS
    is_alike = max(-first["gain_low"], first["gain_high"]) < _NO_DIFFERENCE
    is_unknown = is_too_few and not (settings.is_velocity or is_alike)

    def told(one: doubt.Scores, *only: np.ndarray) -> dict[str, Any]:
        unknown = dict.fromkeys(("gain", "gain_low", "gain_high") if is_unknown else (), np.nan)
        return in_metres(one.summary(settings.shared_error, *only)) | unknown

    horizons = [
        {"horizon_s": round(seconds, 6), **told(one), "resampled": resampled}
        for seconds, one in zip(design.lead_s.tolist(), scores, strict=True)
    ]
    groups = pd.RangeIndex(len(of_cell)).groupby(of_cell // len(track)) if settings.group else {}
    return horizons, told(steady), {int(n): told(by_cell, v.to_numpy()) for n, v in groups.items()}


def _readings(
    stepped: Stepped, design: Design, own: FleetRun, faults: list[findings.Finding]
) -> list[doubt.Sensed]:
    """The samples that were believed. And the same less the suspect sensor of each vehicle where it
    strays without plainly breaking, as it may then be wrong throughout.
    """
    grid, samples, suspect = stepped.grid, believed(own), int(design.trust == "local")
    is_held = own.held > findings.HELD_BACK
    # A suspect is not cleared because the trusted sensor's log ends first.
    verdicts = pd.Series(is_held * 1.0).where(~np.isnan(own.cleaned[:, 1 - suspect, 0]))
    by_series = verdicts.groupby(stepped.series)
    ends_held = by_series.bfill().isna() & (by_series.ffill() == 1)
    samples[is_held | ends_held, suspect] = np.nan
    is_straying = pd.Series(is_held & ~own.guard.allowances["is_withheld"])
    strays = is_straying.groupby(stepped.series).transform("mean") > _STRAYING
    framed = [one.group for one in faults if one.cause in diagnosis.FRAME_CAUSES]
    numbers = [n for n in np.unique(grid.series) if stepped.log.group_name(n) in framed]
    strays |= np.isin(stepped.series, numbers)
    doubted = samples.copy()
    doubted[strays & ~_is_silent(own.cleaned[:, 0, 0], grid.step_s), suspect] = np.nan
    return [doubt.Sensed(grid.bounds, reading, grid.step_s) for reading in (samples, doubted)]


def _courses(
    design: Design, known: Knowledge, readings: list[doubt.Sensed]
) -> Iterator[doubt.Course]:
    """Where no sample is believed, a course is a guess that would drown all other rows, and NaN."""
    samples, is_aligned = readings[0].samples, tables.is_corrected(design, known)
    count = doubt.courses_for(len(samples))
    noises = Sensors().plausible(design, known.by_step["sensors"], is_aligned, count)
    is_unseen = _is_silent(np.fmax(*samples[..., 0].T), design.step_s)
    for course in doubt.courses(readings, noises):
        course.positions[is_unseen] = np.nan
        yield course


def _is_silent(samples: Floats, step_s: float) -> np.ndarray:
    """Whether there has been no sample for over a second."""
    return pd.Series(samples).ffill(limit=max(1, round(1 / step_s))).isna().to_numpy()
