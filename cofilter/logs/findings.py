"""What a log shows of its sensors: their errors, and each fault with its size and times."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cofilter.filtering.alignment import LOCAL_LAG_S
from cofilter.fleet.cleaning.continuity import LONGEST_GAP_S
from cofilter.fleet.drivers.batch import FleetRun
from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.logs.stepping import CLOCK_FROM_S, Stepped
from cofilter.support.compiled import Floats
from cofilter.support.progress import counted
from cofilter.support.storage import records

_SENSORS = ("local", "external")
# A sensor is out or frozen after this long without news, and after this many of its intervals.
_SILENT_S, _SILENT_INTERVALS = 2.5, 5
# Any sensor repeats a value now and then. More than this share is the logger's doing.
_MOST_REPEATS = 0.05
# Wild fixes that follow each other within this time are one burst.
_BURST_GAP_S = 1.0
# While a lag or lever arm is being found, samples are skipped that are off by less than this.
_SETTLING_M = 4.0

# One sensor is called the worse if it errs by this many times as much.
_CLEARLY, _FEWEST_PAIRS = 1.5, 100


@dataclass
class Finding:
    kind: str
    sensor: str
    size: float
    unit: str
    text: str
    flag: str | None = None  # the flag that states it
    # These are in seconds since the log's first step. Without any, it lasts throughout.
    periods: list[tuple[float, float]] = field(default_factory=list)
    count: int = 1


def findings(
    stepped: Stepped, samples: Floats, made: FleetRun, alignment: dict[str, float]
) -> list[dict[str, Any]]:
    """`samples` are both sensors' as they came: (rows, 2, axes)."""
    found = [*of_clock(stepped, alignment["lag_s"]), *_of_arm(stepped, alignment)]
    for number, sensor in enumerate(_SENSORS):
        found += _of_repeats(stepped, sensor, samples[:, number], made.cleaned[:, number])
        found += _of_wild_fixes(stepped, sensor, made, _SETTLING_M * any(alignment.values()))
        found += _of_outages(stepped, sensor, samples[:, number])
    return rows_of([*found, *_of_restarts(stepped), *of_stamps(stepped)], stepped)


def rows_of(found: list[Finding], stepped: Stepped) -> list[dict[str, Any]]:
    whole = [(0.0, float(stepped.grid.now_s.max()))]
    return [
        asdict(one)
        | {"start_s": min(one.periods or whole)[0], "end_s": max(one.periods or whole)[1]}
        for one in found
    ]


def of_stamps(stepped: Stepped) -> Iterator[Finding]:
    for sensor, stamps_s in stepped.stray_s.items():
        if len(stamps_s):
            samples = counted(len(stamps_s), f"{sensor} sample")
            text = f"Set aside: {samples} with a stamp far from its neighbours'."
            periods = [(t, t) for t in (stamps_s - stepped.grid.origin_s).round(3).tolist()]
            yield Finding(
                "stray_stamp", sensor, len(stamps_s), "rows", text, None, periods, len(periods)
            )


def of_clock(stepped: Stepped, lag_s: float) -> Iterator[Finding]:
    if stepped.log.settings.lag is not None or not (total_s := round(stepped.shift_s + lag_s, 2)):
        return
    flag = f"--lag {total_s:g}"
    if -LOCAL_LAG_S < total_s < CLOCK_FROM_S:
        sensor = _SENSORS[total_s > 0]
        text = (
            f"The {sensor} sensor stamps each sample {abs(total_s):g} s after it measured it. "
            "That is corrected."
        )
        yield Finding("lag", sensor, abs(total_s), "s", text, flag)
    else:
        side = "ahead of" if total_s > 0 else "behind"
        text = f"The external clock is {abs(total_s):g} s {side} the local one. That is corrected."
        yield Finding("clock_offset", "external", total_s, "s", text, flag)


def _of_arm(stepped: Stepped, alignment: dict[str, float]) -> Iterator[Finding]:
    forward_m, right_m = (round(alignment[name], 1) + 0.0 for name in ("forward_m", "right_m"))
    if stepped.log.settings.lever_arm is None and (forward_m or right_m):
        text = (
            f"The external sensor sees a point {forward_m:g} m forward and {right_m:g} m right "
            "of the local one. That is corrected, but only once it is found."
        )
        size = round(float(np.hypot(forward_m, right_m)), 1)
        flag = f"--lever-arm {forward_m:g},{right_m:g}"
        yield Finding("lever_arm", "external", size, "m", text, flag)


def _of_repeats(stepped: Stepped, sensor: str, given: Floats, cleaned: Floats) -> Iterator[Finding]:
    there = np.flatnonzero(~np.isnan(given[:, 0]))
    is_new = np.diff(given[there], axis=0, prepend=np.nan).any(axis=1)
    time_s = stepped.grid.now_s[there]
    if not len(there) or is_new.all():
        return
    firsts, fix = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    lasts = np.append(firsts[1:], len(there)) - 1
    # A parked vehicle's repeats are kept, so only a run whose last sample was dropped is a fault.
    is_dropped = np.isnan(cleaned[there[lasts], 0]) & (lasts > firsts)
    is_frozen = is_dropped & (time_s[lasts] - time_s[firsts] > _silence_s(time_s[firsts]))
    if is_frozen.any():
        periods = _periods(time_s[firsts[is_frozen]], time_s[lasts[is_frozen]])
        text = f"The {sensor} sensor is frozen for {_total_s(periods):g} s. That is an outage."
        yield Finding("frozen", sensor, _total_s(periods), "s", text, None, periods, len(periods))
    repeats = int((~is_new & (is_dropped & ~is_frozen)[fix]).sum())
    if repeats > _MOST_REPEATS * len(there):
        times = round(float(np.mean((lasts - firsts + 1)[is_dropped & ~is_frozen])), 1)
        text = f"The {sensor} sensor's fixes are written {times:g} times each. Each counts once."
        yield Finding("repeated_fixes", sensor, times, "times", text, count=repeats)


def _of_wild_fixes(
    stepped: Stepped, sensor: str, made: FleetRun, least_m: float
) -> Iterator[Finding]:
    number = _SENSORS.index(sensor)
    off_m = np.linalg.norm(made.cleaned[:, number] - made.settled, axis=1)
    wild = np.flatnonzero((made.is_wild[:, number] == 1) & ~(off_m < least_m))
    if not len(wild):
        return
    off_m = off_m[wild]
    size_m = (
        round(float(np.median(off_m[np.isfinite(off_m)])), 1)
        if np.isfinite(off_m).any()
        else np.nan
    )
    time_s = stepped.grid.now_s[wild]
    begins = np.abs(np.diff(time_s, prepend=-np.inf)) > _BURST_GAP_S
    periods = _periods(time_s[begins], time_s[np.roll(begins, -1)])
    text = (
        f"{counted(len(wild), f'{sensor} sample')} in {counted(len(periods), 'burst')} lay about "
        f"{size_m:g} m off. They are charged to that sensor, and skipped."
    )
    yield Finding("wild_fixes", sensor, size_m, "m", text, None, periods, len(wild))


def _of_outages(stepped: Stepped, sensor: str, given: Floats) -> Iterator[Finding]:
    grid, is_marked = stepped.grid, ~np.isnan(given[:, 0])
    limit_s = _silence_s(grid.now_s[is_marked])
    is_marked[grid.bounds[:-1]] = is_marked[grid.bounds[1:] - 1] = True
    rows = np.flatnonzero(is_marked)
    is_out = (np.diff(grid.now_s[rows]) > limit_s) & ~np.isin(rows[1:], grid.bounds)
    if is_out.any():
        periods = _periods(grid.now_s[rows[:-1][is_out]], grid.now_s[rows[1:][is_out]])
        text = (
            f"The {sensor} sensor is silent for {_total_s(periods):g} s, while the other goes on."
        )
        yield Finding("outage", sensor, _total_s(periods), "s", text, None, periods, len(periods))


def _of_restarts(stepped: Stepped) -> Iterator[Finding]:
    grid = stepped.grid
    firsts = grid.bounds[1:-1][np.diff(grid.series) == 0]
    if len(firsts):
        periods = _periods(grid.now_s[firsts - 1], grid.now_s[firsts])
        text = (
            f"Both sensors are silent for {_total_s(periods):g} s, as in a tunnel or a restart. "
            f"After over {LONGEST_GAP_S:g} s the track begins anew, with all that was learned."
        )
        yield Finding("restart", "both", _total_s(periods), "s", text, None, periods, len(periods))


def _silence_s(news_s: Floats) -> float:
    usual_s = np.median(np.abs(np.diff(news_s))) if len(news_s) > 2 else 0.0
    return float(max(_SILENT_S, _SILENT_INTERVALS * usual_s))


def _periods(starts_s: Floats, ends_s: Floats) -> list[tuple[float, float]]:
    return list(zip(starts_s.round(2).tolist(), ends_s.round(2).tolist(), strict=True))


def _total_s(periods: list[tuple[float, float]]) -> float:
    return round(sum(end - start for start, end in periods), 1)


def sensor_findings(
    design: Design, learned: Knowledge, samples: np.ndarray, where: np.ndarray
) -> dict[str, Any]:
    """`samples` are (rows, 2, axes). `where` is each step's position, found in hindsight."""
    table = tables.sensors(design, learned)
    error = (
        table.drop(columns="drift_time_s")
        .sum(axis=1, min_count=1)
        .groupby("sensor")
        .sum(min_count=1)
        ** 0.5
    )
    paired = ~np.isnan(samples.sum(axis=1) + where).any(axis=1)
    found: dict[str, Any] = {
        "sensors": records(table.reset_index()),
        "sensor_error_m": error.to_dict(),
        "worse_sensor": None,
        "trust": design.trust,
        "disagreement": None,
        "warnings": [],
    }
    if paired.sum() < _FEWEST_PAIRS:
        found["warnings"].append(
            f"The sensors overlap in only {paired.sum()} steps, too few to tell their "
            "errors apart. "
            "Check that they share a clock and --group names, or give a longer log."
        )
    if paired.any():
        own, other = ((v - where)[paired] for v in samples.swapaxes(0, 1))
        apart = other - own
        found["disagreement"] = {
            "mean_m": apart.mean(axis=0).tolist(),
            "rms_m": float(np.sqrt((apart**2).sum(axis=1).mean())),
            "charged_to_local_m": (-own.mean(axis=0)).tolist(),
            "charged_to_external_m": other.mean(axis=0).tolist(),
        }
        found["worse_sensor"] = error.idxmax() if error.max() > _CLEARLY * error.min() else None
    return found
