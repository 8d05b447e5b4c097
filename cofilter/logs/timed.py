"""A log with a clock. Its forecasts are of the vehicle, and their errors are estimated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.filtering.arrivals import Timing
from cofilter.fleet.design import Design
from cofilter.fleet.knowledge import Knowledge
from cofilter.logs.estimates import sensor_findings
from cofilter.logs.outcome import Outcome, compared, in_metres, squares, too_short, with_columns
from cofilter.logs.reading import Log
from cofilter.logs.rows import forecast_steps
from cofilter.methods.base import engine_for
from cofilter.predictors.base import Batch
from cofilter.predictors.fleet import tracks
from cofilter.predictors.fleet.grid import Grid, Samples
from cofilter.tracks.degrees import look_like_degrees
from cofilter.tracks.heading import road_axes
from cofilter.tracks.time_scale import usual_step

_SLOW_STEP_S, _LONGEST_WAIT_S, _BLOCK_S = 0.25, 10, 10


@dataclass(frozen=True)
class _Stepped:
    """A log on its steps, across and along the road."""

    log: Log
    grid: Grid
    local: Samples
    external: Samples
    timing: Timing
    turn: np.ndarray  # from the log's axes to the road's

    @property
    def series(self) -> np.ndarray:
        return np.repeat(self.grid.series, np.diff(self.grid.bounds))

    def columns(
        self, prefix: str, positions: np.ndarray, suffix: str = ""
    ) -> dict[str, np.ndarray]:
        return {prefix + n + suffix: v for n, v in self.log.columns(positions @ self.turn).items()}


def forecast_timed(log: Log) -> Outcome:
    stepped, settings = _stepped(log), log.settings
    grid, late = stepped.grid, stepped.grid.ages(stepped.external) > stepped.timing.max_age
    if np.diff(grid.bounds).max() < settings.warmup + 2:
        raise too_short(settings.warmup + 2, np.diff(grid.bounds).max())
    designs = engine_for(settings.method).for_timed_log(settings, stepped.timing)
    outcome = _tracked(stepped, *designs) if designs else _as_rows(stepped)
    latency_s = stepped.external.arrival_s - stepped.external.time_s
    quantiles = np.quantile(latency_s, [0.5, 0.99, 1]).round(4) if len(latency_s) else [np.nan] * 3
    sent = log.external_rows[list(settings.external)].notna().any(axis=1).sum()
    outcome.found |= {
        "predictor": settings.method,
        "delay": settings.delay,
        "rows": len(log.rows),
        "step_s": grid.step_s,
        "groups": len(np.unique(grid.series)),
        "groups_too_short": len(
            np.setdiff1d(grid.series, grid.series[np.diff(grid.bounds) > settings.warmup + 1])
        ),
        "tracks": len(grid.series),
        "local_samples": len(stepped.local.series),
        "external_samples": len(latency_s),
        "lost_messages": int(sent - len(latency_s) + late.sum()),
        "latency_s": dict(zip(("median", "p99", "longest"), quantiles, strict=True)),
        "latency_is": "measured" if settings.arrival else "as told",
    }
    return outcome


def _stepped(log: Log) -> _Stepped:
    settings = log.settings
    local, external = (
        log.samples(log.rows, settings.local),
        log.samples(log.external_rows, settings.external),
    )
    intervals = [np.diff(s.time_s)[np.diff(s.series) == 0] for s in (local, external)]
    moves = np.linalg.norm(np.diff(local.values, axis=0), axis=1)[np.diff(local.series) == 0]
    if not (intervals[0] > 0).any():
        raise InputError(
            f"No series has local samples at two times. Check --time {settings.time} and --group."
        )
    speeds = moves[intervals[0] > 0] / intervals[0][intervals[0] > 0]
    if not log.projection and look_like_degrees(local.values, speeds):
        raise InputError("The positions look like latitude and longitude. Add --degrees.")
    usual = [usual_step(steps[steps > 0])[0] for steps in intervals if (steps > 0).any()]
    if (intervals[0] == 0).mean() > 0.1 or (
        (moves > 20) & (moves > 150 * intervals[0])
    ).mean() > 0.1:
        raise InputError(
            "The local sensor is often in two places at about one time. Name the column that "
            "tells vehicles apart with --group, and check --time-unit."
        )
    step_s = settings.step or (usual[0] if usual[0] <= _SLOW_STEP_S else min(usual))

    held_s = (settings.delay or 0) * step_s
    if settings.as_received:
        external = external._replace(time_s=external.time_s - held_s)
    if early := int((external.arrival_s < external.time_s - 1e-6).sum()):
        raise InputError(
            f"In {early:,} row(s), {settings.arrival} lies before {settings.time}. Give both on "
            "one clock, and remove rows that are no samples."
        )
    external = external._replace(arrival_s=np.maximum(external.arrival_s, external.time_s + held_s))
    latency_s = external.arrival_s - external.time_s
    if len(latency_s) and np.median(latency_s) > max(_LONGEST_WAIT_S, held_s + step_s):
        raise InputError(
            f"Messages usually take over {_LONGEST_WAIT_S} s. Give {settings.arrival} on the clock "
            f"of {settings.time}."
        )
    max_age = (settings.delay or 0) + 2
    if settings.arrival and len(latency_s):
        wait_s = min(math.ceil(np.quantile(latency_s, 0.99) + step_s), _LONGEST_WAIT_S)
        max_age = max(max_age, math.ceil(wait_s / step_s))

    turn = _road(local, log) if local.values.shape[1] == 2 == external.values.shape[1] else None
    if turn is not None:
        local, external = (s._replace(values=s.values @ turn.T) for s in (local, external))
    turn = np.eye(local.values.shape[1]) if turn is None else turn
    return _Stepped(
        log, Grid.around(local, external, step_s), local, external, Timing(0, max_age, step_s), turn
    )


def _road(local: Samples, log: Log) -> np.ndarray:
    """As a map would give it: from the whole log, to the nearest degree."""
    later = np.minimum(
        np.searchsorted(local.series + 1j * local.time_s, local.series + 1j * (local.time_s + 2)),
        len(local.series) - 1,
    )
    moved = (local.values[later] - local.values)[local.series[later] == local.series]
    turn, straight = road_axes(moved, len(np.unique(local.series)))
    if not straight:
        log.notes.append(
            "The log has no one direction of travel, so across and along are by its commonest."
        )
    if np.linalg.det(turn) < 0:
        return turn
    angle = np.radians(round(np.degrees(np.arctan2(turn[1, 0], turn[1, 1]))))
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).round(15)


def _as_rows(stepped: _Stepped) -> Outcome:
    """For a method with one fixed delay, which forecasts the local sensor."""
    log, grid, settings = stepped.log, stepped.grid, stepped.log.settings
    if (
        settings.horizon
        or settings.delay is None
        or stepped.local.values.shape[1] != stepped.external.values.shape[1]
    ):
        raise InputError(
            f"With --time, {settings.method} needs a --delay and two sensors of the same axes, and "
            "has no --horizon. Leave out --predictor, or --time."
        )
    local, external, _ = grid.filled(
        stepped.local, stepped.external, stepped.timing._replace(max_age=settings.delay)
    )
    own, alone, found = forecast_steps(
        settings, grid.split(local), grid.split(external), stepped.series
    )
    at, off_s = grid.place(log.series(log.rows), log.seconds(log.rows))
    columns: dict[str, np.ndarray] = {}
    made = []
    for prefix, steps in (("forecast_", own), ("local_forecast_", alone)):
        speed = np.nan_to_num(steps[at] - steps[at - 1]) / grid.step_s
        made.append(np.where(at[:, None] < 0, np.nan, steps[at] + off_s[:, None] * speed))
        columns |= stepped.columns(prefix, made[-1])
    return Outcome(
        with_columns(log.rows, columns), found | _against_truth(stepped, made[0], made[1])
    )


def _run(
    stepped: _Stepped, design: Design, sensors: Knowledge | None = None
) -> tuple[tracks.Result, Batch]:
    grid, hears = stepped.grid, design.delay is not None
    external = stepped.external if hears else Samples(*(values[:0] for values in stepped.external))
    local, heard, ages = grid.filled(stepped.local, external, stepped.timing)
    seeded = local.copy()
    for own, other, age in zip(*map(grid.split, (seeded, heard, ages)), strict=True):
        # A track begins with a local sample. Until there is one, the first message stands in.
        arrivals = np.arange(len(age)) + age
        first = arrivals.argmin()
        if arrivals[first] < len(own) and np.isnan(own[: arrivals[first] + 1]).all():
            own[arrivals[first]] = other[first]
    prior = Knowledge.empty(design, local.shape[1])
    if sensors:
        prior.by_step["sensors"] = sensors.by_step["sensors"]
    road = tracks.Road(grid.start_s, latencies_s=grid.split(ages * grid.step_s))
    return tracks.run(design, Batch(grid.bounds, seeded, heard), road, prior), Batch(
        grid.bounds, local, heard
    )


def _tracked(stepped: _Stepped, design: Design, local_design: Design) -> Outcome:
    log, grid = stepped.log, stepped.grid
    (own, samples), (alone, _) = _run(stepped, design), _run(stepped, local_design)
    # Errors are estimated in hindsight, with the sensors as the whole log shows them.
    hindsight = _run(stepped, design, own.learned)[0]
    where, doubt = hindsight.settled, hindsight.settled_var.sum(axis=1)
    track = np.repeat(np.arange(len(grid.series)), np.diff(grid.bounds))
    block_rows, horizons = round(_BLOCK_S / grid.step_s), []
    for h, steps in enumerate(design.horizon_steps):
        target = np.minimum(np.arange(len(track)) + steps, len(track) - 1)
        inside = np.where(
            (track[target] == track) & (target - np.arange(len(track)) == steps), 0, np.nan
        )
        heard, unheard = [
            squares(made.positions[:, h], where[target]) + doubt[target] + inside
            for made in (own, alone)
        ]
        scores = in_metres(compared(heard, unheard, stepped.series, block_rows))
        horizons.append({"horizon_s": round(steps * grid.step_s, 6), **scores})
        if not h:
            silent = pd.Series(samples.local[:, 0]).ffill(limit=round(1 / grid.step_s)).isna()
            steady = np.where(silent, np.nan, heard)
            outside_outages = in_metres(compared(steady, unheard, stepped.series, block_rows))
    if not horizons[0]["forecasts"]:
        raise too_short(design.warmup + design.timing.max_age + 2, np.diff(grid.bounds).max())

    at, off_s = grid.place(log.series(log.rows), log.seconds(log.rows))
    # A row's own forecast is from the step before. Those ahead are from the last that has happened.
    early = grid.now_s[at] > log.seconds(log.rows) - grid.origin_s + 1e-5
    follows = np.append(np.diff(track, prepend=-1) == 0, False)[at]

    def moved(made: tracks.Result, h: int, back: np.ndarray | int, lead_s: Any) -> np.ndarray:
        positions = made.positions[at - back, h] + lead_s[:, None] * made.velocity[at - back]
        return np.where(((at >= 0) & (follows | (back == 0)))[:, None], positions, np.nan)

    next_step = [moved(made, 0, 1, off_s) for made in (own, alone)]
    columns = stepped.columns("forecast_", next_step[0]) | stepped.columns(
        "local_forecast_", next_step[1]
    )
    truths = []
    for h, scores in enumerate(horizons):
        suffix, back = f"_{scores['horizon_s']:g}s" if h else "", early.astype(int) if h else 1
        ahead = (
            next_step
            if not h
            else [moved(made, h, back, off_s + back * grid.step_s) for made in (own, alone)]
        )
        region = np.where(np.isnan(ahead[0]), np.nan, own.semi_axes[at - back, h])
        columns |= stepped.columns("forecast_", ahead[0], suffix)
        names = ["across", "along"] if region.shape[1] == 2 else log.settings.local
        columns |= {f"region_{name}_m{suffix}": v for name, v in zip(names, region.T, strict=True)}
        truths.append(
            _against_truth(stepped, ahead[0], ahead[1], region, scores["horizon_s"] if h else 0)
        )

    found = {k: v for k, v in horizons[0].items() if k != "horizon_s"} | truths[0]
    found |= {
        "gain_is": "estimated",
        "horizons": [a | b for a, b in zip(horizons, truths, strict=True)],
    }
    found["outside_local_outages"] = outside_outages
    found |= sensor_findings(design, own.learned, samples, where)
    found["road_heading_deg"] = (
        float(np.degrees(np.arctan2(stepped.turn[-1, 0], stepped.turn[-1, -1])) % 360)
        if len(stepped.turn) == 2
        else None
    )
    course = {"track": track, "time_s": grid.now_s}
    shown = {"local": samples.local, "external": samples.external, "position": where}
    for name, values in (shown | {"region": own.semi_axes[:, 0]}).items():
        course |= {f"{name}_{axis}": column for axis, column in enumerate(values.T)}
    return Outcome(with_columns(log.rows, columns), found, pd.DataFrame(course))


def _against_truth(
    stepped: _Stepped,
    own: np.ndarray,
    alone: np.ndarray,
    region: np.ndarray | None = None,
    lead_s: float = 0,
) -> dict[str, Any]:
    """Forecasts for each of the log's rows, against the reference that much later."""
    log = stepped.log
    if not log.settings.truth:
        return {}
    known = log.samples(log.rows, log.settings.truth)
    if len(known.series) < 2:
        raise InputError("The columns of --truth are empty. Name others, or leave the flag out.")
    series, time_s = log.series(log.rows), log.seconds(log.rows) + lead_s
    truth = log.values(log.rows, log.settings.truth)
    if lead_s:  # between the two nearest reference rows, if those are close
        after = np.searchsorted(known.series + 1j * known.time_s, series + 1j * (time_s - 1e-5))
        after = np.clip(after, 1, len(known.series) - 1)
        apart_s = known.time_s[after] - known.time_s[after - 1]
        share = (time_s - known.time_s[after - 1]) / np.where(apart_s > 0, apart_s, np.nan)
        close = (
            (known.series[after - 1] == series) & (known.series[after] == series) & (share < 1.001)
        )
        share = np.where(close & (apart_s < max(0.5, 1.5 * stepped.grid.step_s)), share, np.nan)[
            :, None
        ]
        truth = (1 - share) * known.values[after - 1] + share * known.values[after]
    truth, order = truth @ stepped.turn.T, np.lexsort((time_s, series))
    heard, unheard = (squares(made, truth)[order] for made in (own, alone))
    scores = in_metres(
        compared(heard, unheard, series[order], round(_BLOCK_S / stepped.grid.step_s))
    )
    if region is not None and scores["forecasts"]:
        reach = squares((own - truth) / region, np.zeros(1))
        scores["coverage_90"] = float((reach[np.isfinite(reach)] <= 1).mean())
    return {"truth": scores}
