"""A log with a clock. Its forecasts are of the vehicle, and their errors are estimated."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from cofilter.drives import findings
from cofilter.drives.columns import by_row, named
from cofilter.drives.estimates import believed, estimated
from cofilter.drives.forecasters import family_of, fleet_designs
from cofilter.drives.outcome import LogOutcome, squares, too_short, with_columns
from cofilter.drives.reading import Log
from cofilter.drives.reference import measured, reference_at
from cofilter.drives.rows import forecast_steps
from cofilter.drives.sensor_errors import ALL_HELD, sensor_errors
from cofilter.drives.stepping import Stepped, interpolated, on_steps
from cofilter.errors import InputError
from cofilter.fleet.drivers.batch import FleetRun, run_fleet
from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.ingest.tracks.heading import road_axes
from cofilter.predictors.filtering.arrivals import Measured
from cofilter.support.compiled import Floats
from cofilter.support.geometry import rotated

_NO_GAIN = dict.fromkeys(("gain", "gain_low", "gain_high"), np.nan)


def forecast_timed(log: Log) -> LogOutcome:
    stepped = on_steps(log)
    log.notes += notes_on_shared_steps(stepped)
    if not (designs := designs_for(stepped)):
        return with_counts(_as_rows(stepped), stepped)
    own, samples = run_pair(stepped, designs[0])
    alone = local_only(stepped, designs[1], own, samples)
    faults = faults_of(stepped, designs[0], own, samples)
    return with_counts(tracked(stepped, designs[0], (own, alone), samples, faults), stepped)


def designs_for(stepped: Stepped) -> tuple[Design, Design] | None:
    """The fleets with the external sensor and without it, if the predictor is the fleet."""
    settings, longest = stepped.log.settings, np.diff(stepped.grid.bounds).max()
    if longest < settings.warmup + 2:
        raise too_short(settings.warmup + 2, longest)
    return fleet_designs(settings, stepped.timing) if family_of(settings) == "fleet" else None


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
    return outcome


def notes_on_shared_steps(stepped: Stepped) -> list[str]:
    return [
        f"{unused:,} {name} sample(s) share a step with an earlier one, and are not used. "
        "A shorter --step takes them."
        for name, samples in (("local", stepped.local), ("external", stepped.external))
        if (unused := len(samples.series) - len(np.unique(stepped.grid.place(*samples[:2])[0])))
    ]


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
    columns = named(log, "forecast_", made[0]) | named(log, "local_forecast_", made[1])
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
    made = run_fleet(design, batch, grid.busy_start_s(), prior, grid.series)
    return made, np.stack([local, heard], axis=1)


def local_only(stepped: Stepped, design: Design, pair: FleetRun, samples: Floats) -> FleetRun:
    """The baseline. The guard has run it already, unless an external sample had a part in that."""
    begins_locally = not np.isnan(samples[stepped.grid.bounds[:-1], 0]).any()
    if pair.protected and design.trust == "local" and begins_locally:
        return pair.protected
    return run_pair(stepped, design)[0]


def distances_m(samples: Floats, step_s: float) -> Floats:
    """Between two sensors' samples (rows, 2, axes), at each of the second one's."""
    return np.linalg.norm(samples[:, 1] - interpolated(samples[:, 0], step_s), axis=1)


def faults_of(
    stepped: Stepped, design: Design, own: FleetRun, samples: Floats
) -> list[findings.Finding]:
    return [
        *findings.of_registration(design, own),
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
    where, used_samples = own.settled, believed(own)
    columns = by_row(stepped, own, alone, horizons)
    is_made = np.isfinite(own.forecast.positions[:, 0, 0])
    held_back = float((own.held[is_made] > findings.HELD_BACK).mean())
    for scores in (*horizons, steady) if held_back > ALL_HELD else ():
        scores |= _NO_GAIN  # The external sensor was not tried, so its worth is unknown.
    for one in faults:
        if one.kind == "disagreement" and not one.cause:
            for series, scores in by_series.items():
                scores |= _NO_GAIN if log.group_name(series) == one.group else {}
    found = {name: value for name, value in horizons[0].items() if name != "horizon_s"}
    found |= {"gain_is": "estimated", "horizons": horizons, "outside_local_outages": steady}
    surveyed = tables.registrations(design, own.learned).values()
    found["registration"] = next((one for one in surveyed if one["is_undone"]), None)
    found["held_back"] = held_back
    found |= sensor_errors(design, own.learned, used_samples, where, found["held_back"])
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
    for sensor, used in zip(("local", "external"), used_samples.swapaxes(0, 1), strict=True):
        shown[f"{sensor}_error"] = rotated(used - where, own.forecast.headings)
    for name, values in (shown | {"region": np.asarray(own.forecast.semi_axes)[:, 0]}).items():
        course |= {f"{name}_{axis}": column for axis, column in enumerate(values.T)}
    return LogOutcome(with_columns(log.rows, columns), found, pd.DataFrame(course))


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


def _commonest_heading(stepped: Stepped, where: Floats) -> float:
    track, stride = stepped.grid.tracks(), max(1, round(2 / stepped.grid.step_s))
    moved = (where[stride:] - where[:-stride])[track[stride:] == track[:-stride]]
    along = road_axes(moved[~np.isnan(moved[:, 0])], len(stepped.grid.series))[0][1]
    return float(np.degrees(np.arctan2(*along)) % 360)
