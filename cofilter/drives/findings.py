"""Each fault that a log shows, with its vehicle, its size and its times."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cofilter.drives import diagnosis
from cofilter.drives.stepping import CLOCK_FROM_S, Stepped
from cofilter.fleet.cleaning.continuity import LONGEST_GAP_S
from cofilter.fleet.core.folds import FOLDS
from cofilter.fleet.drivers.batch import FleetRun
from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.wording import registration_words
from cofilter.predictors.filtering.alignment import LOCAL_LAG_S, MOVING_M_S
from cofilter.predictors.filtering.outliers import MOST_SKIPPED
from cofilter.support.compiled import Floats, Ints
from cofilter.support.progress import counted

_SENSORS = ("local", "external")
# A sensor is out or frozen after this long without news, and after this many of its intervals.
_SILENT_S, _SILENT_INTERVALS = 2.5, 5
# Any sensor repeats a value now and then. More than this share is the logger's doing.
_MOST_REPEATS = 0.05
# Wild fixes, or forecasts held back, that follow each other within this time are one period. Wild
# fixes that last longer than the second number are the guard's matter.
_BURST_GAP_S, _LONGEST_BURST_S = 1.0, 10.0
# While a lag or lever arm is being found, samples are skipped that are off by less than this.
_SETTLING_M = 4.0
_STANDING_M_S = 0.2  # A fix that flickers in its last digit is slower than this.
# A forecast counts as held back from this share of the way to the protected one.
HELD_BACK = 0.5
# A lag has changed if it differs by this much from one that was in force for this long.
_CHANGED_S, _IN_FORCE_S = 0.15, 20.0

# An offset that is near a multiple of one of these has a usual cause. Leap seconds may add to it.
_WHOLE_OFFSETS = {900: "local time written as UTC", 1024 * 7 * 86_400: "a GPS week rollover"}

_CURES = {
    "local": "A poor local sensor looks the same. If it is that one, state its error with "
    "--local-error METRES, or give --trust external.",
    "external": "A poor external sensor looks the same. If it is that one, leave out --trust.",
}

Periods = list[tuple[float, float]]


@dataclass
class Finding:
    kind: str
    sensor: str
    size: float
    unit: str
    text: str
    flag: str | None = None  # the flag that states it
    # These are in seconds since the log's first step. Without any, it lasts throughout.
    periods: Periods = field(default_factory=list)
    count: int = 1
    group: Any = None  # the vehicle's name in the --group column, or None for all
    cause: str | None = None  # of a disagreement, like the next
    share: float | None = None  # of the vehicle's forecasts that were held back


class _Drive(NamedTuple):
    """One vehicle's steps."""

    time_s: Floats
    given: Floats  # (rows, 2, axes): both sensors' samples as they came
    cleaned: Floats
    off_m: Floats  # (rows, 2): how far a sample that was not believed lay off, or else NaN
    apart_m: Floats
    allowed_m: Floats
    held: Floats  # NaN without a forecast
    bounds: Ints


def of_vehicles(
    stepped: Stepped, samples: Floats, apart_m: Floats, made: FleetRun
) -> Iterator[Finding]:
    """`samples` are both sensors' as they came, and `apart_m` is their distance at each step."""
    grid = stepped.grid
    off_m = np.nan_to_num(np.linalg.norm(made.cleaned - made.settled[:, None], axis=2), nan=np.inf)
    least_m = _SETTLING_M * bool(np.nansum(np.abs(made.alignment)))
    whole = (
        grid.now_s,
        samples,
        made.cleaned,
        np.where((made.is_wild == 1) & (off_m >= least_m), off_m, np.nan),
        apart_m,
        made.guard.allowances["lasting_m"],
        np.where(np.isnan(made.forecast.positions[:, 0, 0]), np.nan, made.held),
    )
    numbers, firsts = np.unique(grid.series, return_index=True)
    for number, first, stop in zip(numbers, firsts, [*firsts[1:], len(grid.series)], strict=True):
        bounds = grid.bounds[first : stop + 1]
        drive = _Drive._make([*(v[bounds[0] : bounds[-1]] for v in whole), bounds - bounds[0]])
        found = [*_of_disagreement(drive, stepped)]
        for sensor in range(2):
            for of_sensor in (_of_repeats, _of_wild_fixes, _of_outages):
                found += of_sensor(drive, sensor)
        for one in (*found, *_of_restarts(drive)):
            yield replace(one, group=stepped.log.group_name(number))


def rows_of(found: list[Finding], stepped: Stepped) -> list[dict[str, Any]]:
    whole = [(0.0, float(stepped.grid.now_s.max()))]
    return [
        asdict(one)
        | {"start_s": min(one.periods or whole)[0], "end_s": max(one.periods or whole)[1]}
        for one in found
    ]


def of_stamps(stepped: Stepped) -> Iterator[Finding]:
    for sensor, stray in stepped.stray.items():
        for number in np.unique(stray.series):
            stamps_s = stray.time_s[stray.series == number] - stepped.grid.origin_s
            samples = counted(len(stamps_s), f"{sensor} sample")
            text = f"Set aside: {samples} with a stamp far from its neighbours'."
            periods = [(t, t) for t in stamps_s.round(3).tolist()]
            group = stepped.log.group_name(number)
            yield Finding(
                "stray_stamp",
                sensor,
                len(periods),
                "rows",
                text,
                None,
                periods,
                len(periods),
                group,
            )


def of_clock(
    stepped: Stepped, lag_s: float, is_local: bool = False, remark: str = ""
) -> Iterator[Finding]:
    if stepped.log.settings.lag is not None or not (total_s := round(stepped.shift_s + lag_s, 2)):
        return
    flag, done = f"--lag {total_s:.12g}", f"That is corrected.{remark}"
    if -LOCAL_LAG_S < total_s < CLOCK_FROM_S:
        sensor, side = _SENSORS[not is_local], "after" if is_local or total_s > 0 else "before"
        text = f"The {sensor} sensor stamps each sample {abs(total_s):g} s {side} it measured it."
        yield Finding("lag", sensor, abs(total_s), "s", f"{text} {done}", flag)
    else:
        side = "ahead of" if total_s > 0 else "behind"
        text = f"The external clock is {abs(total_s):,.12g} s {side} the local one."
        for unit_s, cause in _WHOLE_OFFSETS.items():
            if (
                (count := round(abs(total_s) / unit_s))
                and abs(abs(total_s) - count * unit_s) < 20
                and count <= 56
            ):
                text += f" That fits {cause}."
        yield Finding("clock_offset", "external", total_s, "s", f"{text} {done}", flag)


def of_registration(design: Design, made: FleetRun) -> Iterator[Finding]:
    for found in tables.registrations(design, made.learned).values():
        size_m = round(float(np.hypot(found["x_m"], found["y_m"])), 1)
        text = f"The vehicles have surveyed the external sensor. {registration_words(found)}"
        yield Finding("registration", "external", size_m, "m", text)


def of_alignment(stepped: Stepped, design: Design, made: FleetRun) -> Iterator[Finding]:
    """The lag and the lever arm at the log's end. If vehicles differ, each has its own."""
    if "alignment" not in made.learned.by_step:
        return
    solved, grid = tables.solved(design, made.learned, "alignment"), stepped.grid
    is_local, by_fold = bool(solved["is_local"]), solved["by_fold"]
    if lead_s := round(-float(solved["left_s"]), 2):
        text = (
            f"The external sensor is {lead_s:g} s ahead of the local one. The log cannot tell "
            "which of them is on time, so that is left alone. If the external one is, give --trust "
            "external."
        )
        yield Finding("lag", "both", lead_s, "s", text, f"--lag {stepped.shift_s - lead_s:.12g}")
    numbers = grid.series[np.argsort(grid.start_s, kind="stable")]
    own = {n: by_fold[place % FOLDS] for place, n in enumerate(dict.fromkeys(numbers.tolist()))}
    if len({tuple(faults) for faults in own.values()}) > 1:
        for number, faults in own.items():
            for one in _of_faults(stepped, faults.tolist(), is_local and faults[0] < 0):
                yield replace(one, group=stepped.log.group_name(number))
        return
    undone, remark = made.alignment[:, 0], ""
    last = made.alignment[np.where(np.isnan(undone), -np.inf, grid.now_s).argmax()]
    faults = last.tolist() if last.any() else by_fold[0].tolist()
    was_other = (undone != 0) & (np.abs(undone - faults[0]) > _CHANGED_S)
    if len(np.unique(np.rint(grid.now_s[was_other]))) > _IN_FORCE_S:
        earlier_s = stepped.shift_s + np.median(undone[was_other])
        remark = (
            f" Until about {grid.now_s[was_other].max():.0f} s it was taken for {earlier_s:.2f} s."
        )
    yield from _of_faults(stepped, faults, is_local, remark)


def _of_faults(
    stepped: Stepped, faults: list[float], is_local: bool, remark: str = ""
) -> Iterator[Finding]:
    yield from of_clock(stepped, faults[0], is_local, remark)
    forward_m, right_m = (round(value, 1) + 0.0 for value in faults[1:])
    if stepped.log.settings.lever_arm is None and (forward_m or right_m):
        text = (
            f"The external sensor sees a point {forward_m:g} m forward and {right_m:g} m right "
            "of the local one. That is corrected, but only once it is found."
        )
        size = round(float(np.hypot(forward_m, right_m)), 1)
        flag = f"--lever-arm {forward_m:g},{right_m:g}"
        yield Finding("lever_arm", "external", size, "m", text, flag)


def _of_disagreement(drive: _Drive, stepped: Stepped) -> Iterator[Finding]:
    steps = diagnosis.Stretch(drive.given, drive.bounds, drive.time_s, stepped.grid.step_s)
    is_held = drive.held > HELD_BACK
    cause = diagnosis.wrong_frame(steps, stepped.grid.series.max() + 1)
    if not (is_held.any() or cause):
        return
    periods, is_shown = _runs(drive.time_s[is_held]), ~np.isnan(drive.apart_m)
    if periods:
        # The guard stays wary for a while after the sensors agree again, which tells no cause.
        is_far = is_held & (drive.apart_m > drive.allowed_m)
        far_s = drive.time_s[is_far if is_far.any() else is_held]
        start_s, end_s = max(_runs(far_s, _LONGEST_BURST_S), key=lambda run: run[1] - run[0])
        is_spell = (start_s <= drive.time_s) & (drive.time_s <= end_s)
        cause = cause or diagnosis.cause_of_spell(steps, is_spell)
        is_shown &= is_spell if (is_spell & is_shown).any() else True
    size_m = float(f"{np.median(drive.apart_m[is_shown]):.3g}") if is_shown.any() else 0.0
    share = round(float(is_held.sum() / max(np.isfinite(drive.held).sum(), 1)), 4)
    trusted = stepped.log.settings.trust or "local"
    suspect = _SENSORS[trusted == "local"]
    held = f"For {max(share, 0.001):.1%} of the forecasts, the {suspect} sensor was set aside."
    sentences = [
        f"The sensors lie about {size_m:g} m apart." * bool(size_m),
        held if periods else "That is too little to hold a forecast back.",
        cause.text if cause else "No frame, clock or offset explains it.",
        _CURES[trusted],
    ]
    yield Finding(
        "disagreement",
        suspect,
        size_m,
        "m",
        " ".join(filter(None, sentences)),
        periods=periods,
        count=max(len(periods), 1),
        cause=cause.name if cause else None,
        share=share,
    )


def _of_repeats(drive: _Drive, number: int) -> Iterator[Finding]:
    sensor, given, cleaned = _SENSORS[number], drive.given[:, number], drive.cleaned[:, number]
    there = np.flatnonzero(~np.isnan(given[:, 0]))
    is_new = np.diff(given[there], axis=0, prepend=np.nan).any(axis=1)
    time_s = drive.time_s[there]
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
    # A standing receiver repeats and flickers by itself, so only a moving one tells of the logger.
    moves_m = np.linalg.norm(np.diff(given[there[firsts]], axis=0), axis=1)
    is_moving = moves_m > MOVING_M_S * np.diff(time_s[firsts])
    is_rewritten = is_dropped & ~is_frozen & np.append(is_moving, False)
    repeats = int((~is_new & is_rewritten[fix]).sum())
    if repeats > _MOST_REPEATS * len(there):
        times = round(float(np.mean((lasts - firsts + 1)[is_rewritten])), 1)
        text = f"The {sensor} sensor's fixes are written {times:g} times each. Each counts once."
        yield Finding("repeated_fixes", sensor, times, "times", text, count=repeats)


def _sets_off(drive: _Drive, number: int) -> np.ndarray:
    """The first samples after a stop, in which a receiver that held its fix catches up."""
    rows = np.flatnonzero(~np.isnan(drive.given[:, number, 0]))
    moved_m = np.linalg.norm(np.diff(drive.given[rows, number], axis=0), axis=1)
    stood = np.flatnonzero(moved_m < _STANDING_M_S * np.diff(drive.time_s[rows])) + 1
    time_s = drive.time_s[rows]
    reach_s = _BURST_GAP_S + MOST_SKIPPED * np.median(np.diff(time_s)) if len(stood) else 0.0
    last_s = np.append(-np.inf, time_s[stood])[np.searchsorted(time_s[stood], drive.time_s)]
    return drive.time_s - last_s <= reach_s


def _of_wild_fixes(drive: _Drive, number: int) -> Iterator[Finding]:
    sensor, off_m = _SENSORS[number], drive.off_m[:, number]
    is_wild = ~np.isnan(off_m) & ~(_sets_off(drive, number) & (off_m < drive.allowed_m))
    is_wild &= ~np.isnan(drive.held)  # In the warm-up, the filter may be the one that is off.
    for start_s, end_s in _runs(drive.time_s[is_wild]):
        is_within = (start_s <= drive.time_s.round(2)) & (drive.time_s.round(2) <= end_s)
        if end_s - start_s > _LONGEST_BURST_S and (drive.held[is_within] > HELD_BACK).any():
            is_wild &= ~is_within
    if not is_wild.any():
        return
    periods, sizes_m = _runs(drive.time_s[is_wild]), off_m[is_wild & np.isfinite(off_m)]
    size_m = round(float(np.median(sizes_m)), 1) if len(sizes_m) else np.nan
    text = (
        f"{counted(is_wild.sum(), f'{sensor} sample')} in {counted(len(periods), 'burst')} lay "
        f"{f'about {size_m:g} m' if len(sizes_m) else 'far'} off. They are charged to that sensor, "
        "and skipped."
    )
    yield Finding("wild_fixes", sensor, size_m, "m", text, None, periods, int(is_wild.sum()))


def _of_outages(drive: _Drive, number: int) -> Iterator[Finding]:
    sensor, is_marked = _SENSORS[number], ~np.isnan(drive.given[:, number, 0])
    limit_s = _silence_s(drive.time_s[is_marked])
    is_marked[drive.bounds[:-1]] = is_marked[drive.bounds[1:] - 1] = True
    rows = np.flatnonzero(is_marked)
    is_out = (np.diff(drive.time_s[rows]) > limit_s) & ~np.isin(rows[1:], drive.bounds)
    if is_out.any():
        periods = _periods(drive.time_s[rows[:-1][is_out]], drive.time_s[rows[1:][is_out]])
        text = (
            f"The {sensor} sensor is silent for {_total_s(periods):g} s, while the other goes on."
        )
        yield Finding("outage", sensor, _total_s(periods), "s", text, None, periods, len(periods))


def _of_restarts(drive: _Drive) -> Iterator[Finding]:
    if len(firsts := drive.bounds[1:-1]):
        periods = _periods(drive.time_s[firsts - 1], drive.time_s[firsts])
        text = (
            f"Both sensors are silent for {_total_s(periods):g} s, as in a tunnel or a restart. "
            f"After over {LONGEST_GAP_S:g} s the track begins anew, with all that was learned."
        )
        yield Finding("restart", "both", _total_s(periods), "s", text, None, periods, len(periods))


def _silence_s(news_s: Floats) -> float:
    usual_s = np.median(np.abs(np.diff(news_s))) if len(news_s) > 2 else 0.0
    return float(max(_SILENT_S, _SILENT_INTERVALS * usual_s))


def _periods(starts_s: Floats, ends_s: Floats) -> Periods:
    return list(zip(starts_s.round(2).tolist(), ends_s.round(2).tolist(), strict=True))


def _total_s(periods: Periods) -> float:
    return round(sum(end - start for start, end in periods), 1)


def _runs(time_s: Floats, gap_s: float = _BURST_GAP_S) -> Periods:
    begins = np.abs(np.diff(time_s, prepend=-np.inf)) > gap_s
    return _periods(time_s[begins], time_s[np.roll(begins, -1)])
