"""A log with a clock. Its forecasts are of the vehicle, and their errors are estimated."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.engines.base import engine_for
from cofilter.filtering.arrivals import Measured
from cofilter.fleet.drivers.batch import FleetRun, run_fleet
from cofilter.fleet.identification.step import Sensors
from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.forecast import has_modes
from cofilter.logs import diagnosis, doubt, findings
from cofilter.logs.outcome import (
    BLOCK_S,
    LogOutcome,
    in_metres,
    squares,
    too_short,
    units_of,
    with_columns,
)
from cofilter.logs.reading import Log
from cofilter.logs.reference import measured, reference_at
from cofilter.logs.rows import forecast_steps
from cofilter.logs.sensor_errors import sensor_errors
from cofilter.logs.stepping import Stepped, on_steps
from cofilter.support.compiled import Floats
from cofilter.support.geometry import rotated
from cofilter.tracks.heading import road_axes

# A round error of 1 m RMS stays within this many metres 9 times in 10.
_SHARED_REACH = 1.52
# With fewer steps at which both sensors have a sample, their errors cannot be told apart.
_FEWEST_PAIRS, _NO_DIFFERENCE = 30, 0.05
# A sensor strays if it has this share of a vehicle's forecasts held back, and keeps its samples.
_STRAYING = 0.05
_ROUNDING_S, _RECOVERY_S = 1e-5, 3.0


def forecast_timed(log: Log) -> LogOutcome:
    stepped = on_steps(log)
    if not (designs := designs_for(stepped)):
        return with_counts(_as_rows(stepped), stepped)
    (own, samples), (alone, _) = (run_pair(stepped, design) for design in designs)
    faults = faults_of(stepped, designs[0], own, samples)
    return with_counts(tracked(stepped, designs[0], (own, alone), samples, faults), stepped)


def designs_for(stepped: Stepped) -> tuple[Design, Design] | None:
    """The fleets with the external sensor and without it, if the predictor is the fleet."""
    settings, longest = stepped.log.settings, np.diff(stepped.grid.bounds).max()
    if longest < settings.warmup + 2:
        raise too_short(settings.warmup + 2, longest)
    return engine_for(settings.method).for_timed_log(settings, stepped.timing)


def with_counts(outcome: LogOutcome, stepped: Stepped) -> LogOutcome:
    """With what was read, chosen and lost."""
    log, grid, external = stepped.log, stepped.grid, stepped.external
    settings = log.settings
    is_long = np.diff(grid.bounds) > settings.warmup + 1
    quantiles = np.quantile(external.arrival_s - external.time_s, [0.5, 0.99, 1]).round(4)
    outcome.found |= {
        "predictor": settings.method,
        "delay": settings.delay,
        "rows": len(log.rows),
        "step_s": grid.step_s,
        "time_zero_s": grid.origin_s,
        "chosen": stepped.choices,
        "groups": len(np.unique(grid.series)),
        "groups_too_short": len(np.setdiff1d(grid.series, grid.series[is_long])),
        "tracks": len(grid.series),
        "local_samples": len(stepped.local.series),
        "external_samples": len(external.series),
        "lost_messages": stepped.unarrived
        + int((grid.ages(external) > stepped.timing.max_age).sum()),
        "duplicate_messages": stepped.duplicates,
        "latency_s": dict(zip(("median", "p99", "longest"), quantiles, strict=True)),
        "latency_is": "measured" if settings.arrival else "as told",
    }
    for name, samples in (("local", stepped.local), ("external", external)):
        if unused := len(samples.series) - len(np.unique(grid.place(*samples[:2])[0])):
            log.notes.append(
                f"{unused:,} {name} sample(s) share a step with an earlier one, and are not used. "
                "A shorter --step takes them."
            )
    return outcome


def _columns(log: Log, prefix: str, positions: Floats, suffix: str = "") -> dict[str, Floats]:
    return {prefix + name + suffix: values for name, values in log.columns(positions).items()}


def _as_rows(stepped: Stepped) -> LogOutcome:
    """For a method with one fixed delay, which forecasts the local sensor."""
    log, grid, settings = stepped.log, stepped.grid, stepped.log.settings
    if (
        any([settings.horizon, settings.lever_arm, settings.shared_error, settings.trust])
        or settings.delay is None
        or len(settings.local) != len(settings.external)
    ):
        raise InputError(
            f"With --time, {settings.method} needs a --delay and two sensors of the same axes. It "
            "takes no --horizon, --lever-arm, --shared-error or --trust. Leave out --predictor."
        )
    timing = stepped.timing._replace(max_age=settings.delay)
    local, external, _ = grid.filled(stepped.local, stepped.external, timing, settings.is_velocity)
    *by_step, found = forecast_steps(
        settings, grid.split(local), grid.split(external), stepped.series
    )
    (at, off_s), made = stepped.places(), []
    for steps in by_step:
        speed = np.nan_to_num(steps[at] - steps[at - 1]) / grid.step_s
        made.append(np.where(at[:, None] < 0, np.nan, steps[at] + off_s[:, None] * speed))
    columns = _columns(log, "forecast_", made[0]) | _columns(log, "local_forecast_", made[1])
    if settings.truth:
        found["truth"] = measured(stepped, made[0], made[1], reference_at(stepped, 0))
    faults = [*findings.of_clock(stepped, 0.0), *findings.of_stamps(stepped)]
    return LogOutcome(
        with_columns(log.rows, columns), found | {"findings": findings.rows_of(faults, stepped)}
    )


def run_pair(stepped: Stepped, design: Design) -> tuple[FleetRun, Floats]:
    """The forecasts, and both sensors' samples by step: (rows, 2, axes)."""
    grid = stepped.grid
    is_unheard = design.delay is None or stepped.log.settings.is_velocity
    external = stepped.external.of(slice(0 if is_unheard else None))
    local, heard, ages = grid.filled(stepped.local, external, stepped.timing)
    seeded = local.copy()
    for own, other, age in zip(*map(grid.split, (seeded, heard, ages)), strict=True):
        # A track begins with a local sample. Until there is one, the first message stands in.
        arrivals = np.arange(len(age)) + age
        first = arrivals.argmin()
        if arrivals[first] < len(own) and np.isnan(own[: arrivals[first] + 1]).all():
            own[arrivals[first]] = other[first]
    batch = Measured(grid.bounds, seeded, heard, ages=ages)
    prior = Knowledge.empty(design, local.shape[1])
    made = run_fleet(design, batch, grid.busy_start_s(), prior, may_jump=True)
    return made, np.stack([local, heard], axis=1)


def distances_m(samples: Floats, step_s: float) -> Floats:
    """Between two sensors' samples (rows, 2, axes), at each of the second one's."""
    return np.linalg.norm(samples[:, 1] - _between_samples(samples[:, 0], step_s), axis=1)


def faults_of(
    stepped: Stepped, design: Design, own: FleetRun, samples: Floats
) -> list[findings.Finding]:
    return [
        *findings.of_alignment(stepped, design, own),
        *findings.of_vehicles(stepped, samples, distances_m(samples, stepped.grid.step_s), own),
        *findings.of_stamps(stepped),
    ]


def tracked(
    stepped: Stepped,
    design: Design,
    runs: tuple[FleetRun, FleetRun],
    samples: Floats,
    faults: list[findings.Finding],
) -> LogOutcome:
    """From the fleet's runs with the external sensor and without it."""
    log, grid, (own, alone) = stepped.log, stepped.grid, runs
    horizons, steady, by_series = estimated(stepped, design, own, alone, faults)
    where, believed = own.settled, _believed(own)
    columns = by_row(stepped, own, alone, horizons)
    found = {name: value for name, value in horizons[0].items() if name != "horizon_s"}
    found |= {"gain_is": "estimated", "horizons": horizons, "outside_local_outages": steady}
    is_made = np.isfinite(own.forecast.positions[:, 0, 0])
    found["held_back"] = float((own.held[is_made] > findings.HELD_BACK).mean())
    found |= sensor_errors(design, own.learned, believed, where)
    found["findings"] = findings.rows_of(faults, stepped)
    found["vehicles"] = (
        _by_vehicle(stepped, by_series, faults, columns) if log.settings.group else []
    )
    found["road_heading_deg"] = _commonest_heading(stepped, where) if design.turns else None

    course = {
        "series": stepped.series,
        "group": np.array([*map(log.group_name, grid.series)], object)[grid.tracks()],
        "track": grid.tracks(),
        "time_s": grid.now_s,
        "apart": distances_m(samples, grid.step_s),
    }
    shown = {"local": samples[:, 0], "external": samples[:, 1], "position": where}
    for sensor, used in zip(("local", "external"), believed.swapaxes(0, 1), strict=True):
        shown[f"{sensor}_error"] = rotated(used - where, own.forecast.headings)
    for name, values in (shown | {"region": _semi_axes(own)[:, 0]}).items():
        course |= {f"{name}_{axis}": column for axis, column in enumerate(values.T)}
    return LogOutcome(with_columns(log.rows, columns), found, pd.DataFrame(course))


def _believed(made: FleetRun) -> Floats:
    """Both sensors' samples as they were used: corrected, and without repeats and wild fixes."""
    return np.where((made.is_wild == 1)[..., None], np.nan, made.cleaned)


def _by_vehicle(
    stepped: Stepped,
    by_series: dict[int, dict[str, Any]],
    faults: list[findings.Finding],
    columns: dict[str, Floats],
) -> list[dict[str, Any]]:
    """Each group's one-step scores, and the kinds of its own faults."""
    log, kinds = stepped.log, defaultdict(list)
    for one in faults:
        kinds[one.group].append(one.kind)
    rows = [
        {"group": (name := log.group_name(series)), **scores, "findings": sorted(set(kinds[name]))}
        for series, scores in by_series.items()
    ]
    if log.settings.truth:
        local, truth = log.settings.local, reference_at(stepped, 0)
        made = (
            pd.DataFrame({n: columns[prefix + n] for n in local})
            for prefix in ("forecast_", "local_forecast_")
        )
        errors = pd.DataFrame(
            np.column_stack([squares(log.values(one, local), truth) for one in made])
        )
        means = (
            errors.dropna().groupby(pd.Series(log.series(log.rows))).mean().reindex(list(by_series))
        )
        for row, (own, alone) in zip(rows, means.to_numpy() ** 0.5, strict=True):
            row["truth"] = {"rmse_m": own, "rmse_local_m": alone, "gain": 1 - own / alone}
    return rows


def _semi_axes(made: FleetRun) -> Floats:
    assert made.forecast.semi_axes is not None
    return made.forecast.semi_axes


def _between_samples(values: Floats, step_s: float) -> Floats:
    return (
        pd.DataFrame(values)
        .interpolate(limit=max(1, round(1 / step_s)), limit_area="inside")
        .to_numpy()
    )


def _is_silent(samples: Floats, step_s: float) -> np.ndarray:
    """Whether there has been no sample for over a second."""
    return pd.Series(samples).ffill(limit=max(1, round(1 / step_s))).isna().to_numpy()


def estimated(
    stepped: Stepped, design: Design, own: FleetRun, alone: FleetRun, faults: list[findings.Finding]
) -> tuple[list[dict[str, Any]], dict[str, Any], dict[int, dict[str, Any]]]:
    """The scores at each horizon; and the first's outside local outages, and for each series.

    They are found in hindsight, with the sensors as the whole log shows them.
    """
    grid, track = stepped.grid, stepped.grid.tracks()
    believed = _believed(own)
    suspect, is_held = int(design.trust == "local"), own.held > findings.HELD_BACK
    believed[is_held, suspect] = np.nan
    is_aligned = any(tables.alignment(design, own.learned).values())
    noises = Sensors().plausible(
        design, own.learned.by_step["sensors"], is_aligned, doubt.courses_for(len(track))
    )
    units, resampled = units_of(stepped.series, np.arange(len(track)), round(BLOCK_S / grid.step_s))
    scores = [doubt.Scores(units) for _ in range(len(design.steps) + 1)]
    blocks = np.arange(len(track)) // round(max(1, BLOCK_S / grid.step_s))
    cells, of_cell = pd.factorize(stepped.series * len(track) + blocks)
    by_cell = doubt.Scores(cells)
    is_silent = _is_silent(own.cleaned[:, 0, 0], grid.step_s)
    # A filter takes a moment to believe a sensor that has come back.
    is_out = (
        pd.Series(is_silent).rolling(1 + round(_RECOVERY_S / grid.step_s), min_periods=1).max() > 0
    )
    sensed, doubted = doubt.Sensed(grid.bounds, believed, grid.step_s), believed.copy()
    # A vehicle's suspect sensor may be wrong throughout, if it strays without plainly breaking.
    strays = (
        pd.Series(is_held & ~own.guard.allowances["is_withheld"])
        .groupby(stepped.series)
        .transform("mean")
        > _STRAYING
    )
    framed = [one.group for one in faults if one.cause in diagnosis.FRAME_CAUSES]
    strays |= np.isin(
        stepped.series, [n for n in np.unique(grid.series) if stepped.log.group_name(n) in framed]
    )
    doubted[strays & ~is_silent, suspect] = np.nan
    # Where no sample is believed, the courses are guesses, and would drown all other rows.
    is_unseen = _is_silent(np.fmax(*believed[..., 0].T), grid.step_s)
    for course, noise_var in doubt.courses([sensed, sensed._replace(samples=doubted)], noises):
        course[is_unseen] = np.nan
        for h, steps in enumerate(design.horizon_steps):
            later = np.full(course.shape, np.nan)
            later[:-steps] = np.where(
                (track[steps:] == track[:-steps])[:, None], course[steps:], np.nan
            )
            heard, unheard = (
                squares(made.forecast.positions[:, h], later) - np.roll(noise_var, -steps)
                for made in (own, alone)
            )
            scores[h].add(heard, unheard)
            if not h:
                scores[-1].add(np.where(is_out, np.nan, heard), unheard)
                if stepped.log.settings.group:
                    by_cell.add(heard, unheard)

    *found, steady = (in_metres(one.summary(stepped.log.settings.shared_error)) for one in scores)
    if not found[0]["forecasts"]:
        raise too_short(design.warmup + design.timing.max_age + 2, np.diff(grid.bounds).max())
    # With few pairs no gain is told, unless the forecasts hardly differ whatever the truth is.
    is_too_few = (~np.isnan(believed).any(axis=(1, 2))).sum() < _FEWEST_PAIRS
    is_too_few &= not stepped.log.settings.is_velocity
    is_too_few &= not max(-found[0]["gain_low"], found[0]["gain_high"]) < _NO_DIFFERENCE
    unknown = dict.fromkeys(("gain", "gain_low", "gain_high"), np.nan) if is_too_few else {}
    horizons = [
        {"horizon_s": round(seconds, 6), **one, **unknown, "resampled": resampled}
        for seconds, one in zip(design.lead_s.tolist(), found, strict=True)
    ]
    of_series = (
        pd.RangeIndex(len(of_cell)).groupby(of_cell // len(track))
        if stepped.log.settings.group
        else {}
    )
    by_series = {
        int(series): in_metres(
            by_cell.summary(stepped.log.settings.shared_error, own_cells.to_numpy())
        )
        | unknown
        for series, own_cells in of_series.items()
    }
    return horizons, steady | unknown, by_series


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
        region = np.hypot(_semi_axes(own)[steps, h], _SHARED_REACH * log.settings.shared_error)
        region = np.where(np.isnan(heard), np.nan, region)
        headings = None if own.forecast.headings is None else own.forecast.headings[steps]
        columns |= _columns(log, "forecast_", heard, suffix)
        columns |= {} if h else _columns(log, "local_forecast_", unheard)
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
                columns |= _columns(log, f"mode{mode + 1}_", heard + aside, suffix)
        if log.settings.truth:
            truth = reference_at(stepped, scores["horizon_s"] * bool(h))
            scores["truth"] = measured(stepped, heard, unheard, truth)
            reach = squares(rotated(heard - truth, headings) / region, np.zeros(1))
            if scores["truth"]["forecasts"]:
                scores["truth"]["coverage_90"] = float((reach[np.isfinite(reach)] <= 1).mean())
    return columns


def _commonest_heading(stepped: Stepped, where: Floats) -> float:
    track, stride = stepped.grid.tracks(), max(1, round(2 / stepped.grid.step_s))
    moved = (where[stride:] - where[:-stride])[track[stride:] == track[:-stride]]
    along = road_axes(moved[~np.isnan(moved[:, 0])], len(stepped.grid.series))[0][1]
    return float(np.degrees(np.arctan2(*along)) % 360)
