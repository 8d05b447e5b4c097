"""A timed log's samples, with their clocks cleaned, on the steps of a fleet."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cofilter.drives import rounding, stamps
from cofilter.drives.reading import Log
from cofilter.errors import InputError
from cofilter.fleet.drivers.time_grid import Grid, Samples
from cofilter.ingest.tracks.degrees import look_like_degrees
from cofilter.ingest.tracks.time_scale import usual_step
from cofilter.predictors.filtering.arrivals import Timing

# A local sensor that is slower than this leaves the step to the faster sensor.
_SLOW_STEP_S = 0.25
# The first few messages show how late they come. None is waited for longer than 10 s.
_FIRST_MESSAGES, _LONGEST_WAIT_S = 10, 10
# Stamps that are later than this are on another clock. No sensor takes as long over a sample.
CLOCK_FROM_S = 2.0
# Several vehicles are mixed if this share of the local moves is longer and faster than these.
_MOST_JUMPS, _JUMP_M, _JUMP_M_S = 0.1, 20.0, 150.0


@dataclass(frozen=True)
class Stepped:
    log: Log
    grid: Grid
    local: Samples
    external: Samples  # those that arrived, each once
    timing: Timing
    shift_s: float  # This much was taken off the external stamps.
    row_times_s: np.ndarray  # of the main file's rows, cleaned; NaN where the stamp is stray
    stray: dict[str, Samples]  # those of each sensor whose stamps are stray
    unarrived: int
    duplicates: int
    choices: list[str]  # what was chosen from the file, each with the flag that fixes it

    @property
    def series(self) -> np.ndarray:
        return np.repeat(self.grid.series, np.diff(self.grid.bounds))

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The step of each row of the main file, or -1; and how much later than it the row is."""
        is_stray = np.isnan(self.row_times_s)
        time_s = np.where(is_stray, self.grid.origin_s, self.row_times_s)
        at, off_s = self.grid.place(self.log.series(self.log.rows), time_s)
        return np.where(is_stray, -1, at), off_s


def on_steps(log: Log) -> Stepped:
    settings, choices = log.settings, []
    local, local_stray, local_rows = _samples(
        log, log.local_rows, log.values(log.local_rows, settings.local), None
    )
    sent, external_stray, external_rows = _samples(
        log, log.external_rows, log.external_values(log.external_rows), settings.arrival
    )
    local, distinct = _each_once(local), _each_once(sent)
    external = distinct.of(~np.isnan(distinct.arrival_s))
    step_s = settings.step or _step(log, local, external)
    _check_moves(log, local)
    choices += (
        []
        if settings.step
        else [f"The step is {step_s:g} s, as the stamps suggest. --step sets it."]
    )

    held_s = (settings.delay or 0) * step_s
    if settings.as_received:
        external = external._replace(time_s=external.time_s - held_s)
    is_comparable = local.values.shape[1] == external.values.shape[1] and not settings.is_velocity
    shift_s = settings.stamp_shift_s
    if (
        settings.lag is None
        and is_comparable
        and (shift_s := stamps.clock_offset(local, external, any_size=True))
    ):
        choices.append(f"The clocks are taken to differ by {shift_s:.12g} s. --lag sets that.")
    external = _timed(log, external, shift_s, held_s, step_s)
    _check_overlap(log, local, external)
    local = _despite_rounding(log, local, log.local_rows[list(settings.local)])
    if not settings.is_velocity:
        external = _despite_rounding(log, external, log.external_rows[list(settings.external)])

    latency_s = (external.arrival_s - external.time_s)[
        np.argsort(external.arrival_s, kind="stable")
    ]
    wait_s = settings.max_age
    if wait_s is None and (settings.arrival or shift_s) and len(latency_s):
        wait_s = min(math.ceil(2 * np.median(latency_s[:_FIRST_MESSAGES]) + 0.5), _LONGEST_WAIT_S)
        choices.append(
            f"A message is used if it is at most {wait_s} s old, which suits the first messages' "
            "delays. --max-age sets that."
        )
    # A message that is measured between steps takes up to two more than its delay.
    max_age = max((settings.delay or 0) + 2, math.ceil((wait_s or 0) / step_s))

    times_s = pd.Series(log.seconds(log.rows), log.rows.index)
    if not settings.external_file:
        is_external = log.rows.index.isin(
            log.external_rows.dropna(subset=list(settings.external)).index
        )
        times_s[
            is_external
            & ~log.rows.index.isin(log.local_rows.dropna(subset=list(settings.local)).index)
        ] -= shift_s
        times_s[external_rows] = np.nan
    times_s[local_rows] = np.nan
    return Stepped(
        log,
        Grid.around(local, external, step_s),
        local,
        external,
        Timing(0, max_age, step_s),
        shift_s,
        times_s.to_numpy(),
        {"local": local_stray, "external": external_stray},
        len(distinct.series) - len(external.series),
        len(sent.series) - len(distinct.series),
        choices,
    )


def interpolated(values: np.ndarray, step_s: float) -> np.ndarray:
    """One sensor's samples (steps, axes), with up to a second of each gap filled in linearly."""
    limit = max(1, round(1 / step_s))
    return pd.DataFrame(values).interpolate(limit=limit, limit_area="inside").to_numpy()


def _samples(
    log: Log, rows: pd.DataFrame, values: np.ndarray, arrival: str | None
) -> tuple[Samples, Samples, pd.Index]:
    """One sensor's whole positions; and those with stray stamps, and their rows."""
    time_s, series = log.seconds(rows), log.series(rows)
    whole = np.flatnonzero(~np.isnan(values).any(axis=1) & (series >= 0))
    samples = Samples(series, time_s, values, log.seconds(rows, arrival)).of(whole)
    is_stray = stamps.stray_stamps(samples)
    return samples.of(~is_stray), samples.of(is_stray), rows.index[whole][is_stray]


def _despite_rounding(log: Log, samples: Samples, written: pd.DataFrame) -> Samples:
    unit_m = rounding.rounded_to_m(written.to_numpy(float), log.projection is not None)
    return rounding.with_rounded_repeats_new(samples, unit_m)


def _each_once(samples: Samples) -> Samples:
    """In order of time. Of a message that came twice, the first to arrive counts."""
    order = np.lexsort((samples.arrival_s, *samples.values.T, samples.time_s, samples.series))
    table = np.column_stack([samples.series, samples.time_s, samples.values])[order]
    return samples.of(order[np.diff(table, axis=0, prepend=np.nan).any(axis=1)])


def _intervals(samples: Samples) -> np.ndarray:
    return np.diff(samples.time_s)[np.diff(samples.series) == 0]


def _step(log: Log, local: Samples, external: Samples) -> float:
    intervals = [steps[steps > 0] for steps in map(_intervals, (local, external))]
    usual = [usual_step(steps)[0] for steps in intervals if len(steps)] or [_SLOW_STEP_S]
    return usual[0] if usual[0] <= _SLOW_STEP_S else min(usual)


def _check_moves(log: Log, local: Samples) -> None:
    intervals = _intervals(local)
    moves = np.linalg.norm(np.diff(local.values, axis=0), axis=1)[np.diff(local.series) == 0]
    if not (intervals > 0).any():
        raise InputError(
            f"No series has local samples at two times. Check --time {log.settings.time} "
            "and --group."
        )
    if not log.projection and look_like_degrees(
        local.values, moves[intervals > 0] / intervals[intervals > 0]
    ):
        raise InputError("The positions look like latitude and longitude. Add --degrees.")
    jumps = (moves > _JUMP_M) & (moves > _JUMP_M_S * intervals)
    # A fix that is written many times jumps too, but stands still in between.
    if max((intervals == 0).mean(), jumps.mean() * (moves > 0).mean()) > _MOST_JUMPS:
        raise InputError(
            "The local sensor is often in two places at about one time. Name the column that "
            "tells vehicles apart with --group, and check --time-unit."
        )


def _timed(log: Log, external: Samples, shift_s: float, held_s: float, step_s: float) -> Samples:
    """With the shift taken off the stamps. Arrivals move too if they are on the shifted clock."""
    settings, time_s = log.settings, external.time_s - shift_s
    if not len(time_s):
        return external
    as_stamped_s = np.median(external.arrival_s - external.time_s)
    is_clock = not 0 <= shift_s < CLOCK_FROM_S and 0 <= as_stamped_s <= max(_LONGEST_WAIT_S, held_s)
    arrival_s = external.arrival_s - shift_s * is_clock
    if early := int((arrival_s < time_s - 1e-6).sum()):
        raise InputError(
            f"In {early:,} row(s), {settings.arrival} lies before {settings.time}. Give both on "
            "one clock, and remove rows that are no samples."
        )
    if np.median(arrival_s - time_s) > max(_LONGEST_WAIT_S, held_s + step_s):
        raise InputError(
            f"Messages usually take over {_LONGEST_WAIT_S} s. Give {settings.arrival} on the clock "
            f"of {settings.time}."
        )
    stamped_s = time_s if is_clock or shift_s >= CLOCK_FROM_S else external.time_s
    return external._replace(time_s=time_s, arrival_s=np.maximum(arrival_s, stamped_s + held_s))


def _check_overlap(log: Log, local: Samples, external: Samples) -> None:
    own, other = (
        pd.Series(s.time_s).groupby(s.series).agg(["min", "max"]) for s in (local, external)
    )
    both = own.join(other.add_suffix("_external"), how="inner")
    if ((both["min"] <= both.max_external) & (both.min_external <= both["max"])).any():
        return
    if not len(other):
        raise InputError("The external sensor has no whole sample. Check --external and --group.")
    later_s = other["min"].min() - own["min"].min()
    raise InputError(
        f"The sensors do not overlap in time, so there is no gain to tell. The external one begins "
        f"{abs(later_s):,.1f} s {'after' if later_s > 0 else 'before'} the local one. Check that "
        "both are of one drive, and --time-unit. If their clocks differ, state it with --lag."
    )
