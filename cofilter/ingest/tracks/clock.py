"""What a table's time and frame columns mean, judged from some of its vehicles."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.ingest.tables import times
from cofilter.ingest.tables.schema import loose, unit_in_name
from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.spill import Spilled
from cofilter.ingest.tracks.time_scale import TimeScale, judge_unit, usual_step
from cofilter.settings import ReadSettings
from cofilter.support.config import idle_notes

# A clock that starts below a day counts from its own recording, not from a date.
DATED_FROM_S = 86_400
_VEHICLE = ("site", "recording", "id", "total_frames", "length", "width")


@dataclass(frozen=True)
class Clock:
    scale: TimeScale | None  # of the time column; None where frames give the time
    frame_ms: float
    dates_recordings: bool  # time - 100 * frame is constant in a recording
    step_s: float | None  # None if no vehicle has two rows
    is_relative: bool  # counts from its recording's start, so other tables share its times
    # "stamps" if the samples are even and only their stamps are not, and else "samples".
    uneven: str = ""


def read_clock(
    table: Spilled, probe: pd.DataFrame, settings: ReadSettings, notes: list[str]
) -> tuple[Clock, pd.DataFrame]:
    """Also returns each row's change since the one before it, as d_*, with d_t in seconds."""
    is_mapped = bool({"time", "frame", "y"} & set(settings.column))
    is_ngsim = not is_mapped or loose(table.written.get("time", "")) == "globaltime"
    frame_ms = 1000 / settings.frame_rate if settings.frame_rate else ngsim.FRAME_MS
    if "time" in probe:
        low, high = table.time_range
        scale = TimeScale(
            "s", table.has_written_times and 0 <= low < 3600 and 82_800 < high < times.DAY_S
        )
        if table.has_written_times:
            probe = probe.assign(time=scale.ms(probe.time.to_numpy()) / 1000)
        pairs = _pairs(probe, ["time", "frame"] if "frame" in probe else ["time", "y", "x"])
        if not _is_rounded(pairs):
            if settings.frame_rate:
                notes += idle_notes({"frame_rate": f"{table.written['time']} gives the time"})
            pairs = pairs[pairs.d_time > 0]
            to_ms = TimeScale()
            if not table.has_written_times:
                scale = to_ms = _scale(table, pairs, settings, is_ngsim, notes)
            now_ms = to_ms.ms(pairs.time.to_numpy())
            pairs = pairs.assign(
                d_t=(now_ms - to_ms.ms((pairs.time - pairs.d_time).to_numpy())) / 1000
            )
            pairs = pairs[pairs.d_t > 0]
            dates = is_ngsim and "frame" in probe and _ten_frames_a_second(pairs)
            is_relative = bool(to_ms.ms(probe.time.to_numpy()).min() < 1000 * DATED_FROM_S)
            step_s, jitters = _step(pairs.d_t.to_numpy(), is_ngsim)
            uneven = (
                ("samples" if _moves_follow_stamps(pairs, step_s) else "stamps") if jitters else ""
            )
            return Clock(
                scale, frame_ms, dates and not is_relative, step_s, is_relative, uneven
            ), pairs
        if "frame" not in probe:
            raise InputError(
                f"In {table.label}, {table.written['time']} hardly changes along a track, as when "
                "a spreadsheet has rounded it, and there is no Frame_ID. Export the file again, "
                "or name another column with --column time=NAME."
            )
        notes.append(f"{table.written['time']} is rounded, so frames give the time.")
    if not settings.frame_rate and not is_ngsim:
        raise InputError(
            f"{table.label} is timed by frames. Say how many there are in a second with "
            "--frame-rate, such as 25 for highD."
        )
    alone = "" if "recording" in probe else ", and it counts as one recording"
    notes.append(
        f"Without a clock, it has {1000 / frame_ms:g} frames a second{alone}; --frame-rate "
        "overrides."
    )
    pairs = _pairs(probe, ["frame"])
    pairs = pairs[pairs.d_frame > 0].assign(d_t=lambda rows: rows.d_frame * frame_ms / 1000)
    step_s = _step(pairs.d_t.to_numpy(), is_ngsim)[0]
    step_s = step_s and max(1, round(1000 * step_s / frame_ms)) * frame_ms / 1000
    return Clock(None, frame_ms, False, step_s, True), pairs


def _pairs(probe: pd.DataFrame, order: list[str]) -> pd.DataFrame:
    vehicle = [name for name in _VEHICLE if name in probe]
    rows = probe.drop_duplicates([*vehicle, *{*order, "x", "y"}])
    rows = rows.assign(who=rows.groupby(vehicle, dropna=False, observed=True).ngroup())
    rows = rows.sort_values(["who", *order])
    moving = [n for n in ("time", "frame", "x", "y", "global_x", "global_y") if n in rows]
    rows = pd.concat([rows, rows[moving].diff().add_prefix("d_")], axis=1)
    return rows[rows.who.diff() == 0]


def _is_rounded(pairs: pd.DataFrame) -> bool:
    """Two vehicles under one id repeat half of their times; a rounded clock repeats more."""
    if "frame" in pairs:
        later = pairs[pairs.d_frame != 0]
        return bool((later.d_time == 0).sum() > 0.3 * len(later))
    return bool((pairs.d_time == 0).sum() > 0.75 * len(pairs))


def _scale(
    table: Spilled, pairs: pd.DataFrame, settings: ReadSettings, is_ngsim: bool, notes: list[str]
) -> TimeScale:
    moves, name = np.hypot(pairs.d_x, pairs.d_y).to_numpy(), table.with_unit("time")
    unit = settings.time_unit or judge_unit(
        name, pairs.time.to_numpy(), pairs.d_time.to_numpy(), moves, is_ngsim
    )
    if not settings.time_unit and unit != unit_in_name(name) and (unit != "ms" or not is_ngsim):
        notes.append(f"By its steps, {name} is in {unit}; --time-unit overrides.")
    low, high = TimeScale(unit).ms(np.array(table.time_range)) / 3.6e6
    return TimeScale(unit, wraps=bool(unit.startswith("hh") and low < 1 and high > 23))


def _ten_frames_a_second(pairs: pd.DataFrame) -> bool:
    agree = (pairs.d_t * 1000 - ngsim.FRAME_MS * pairs.d_frame).abs() < 0.5
    return bool(agree.sum() >= 0.3 * len(pairs))


def _moves_follow_stamps(pairs: pd.DataFrame, step_s: float | None) -> bool:
    """Whether a vehicle goes further in a step that is stamped longer."""
    usual = pairs[pairs.d_t < 1.6 * (step_s or 0)]
    moves, same = np.hypot(usual.d_x, usual.d_y), usual.who.diff() == 0
    longer = (usual.d_t.diff() / step_s * moves.rolling(2).mean())[same]
    return bool((moves.diff()[same] * longer).sum() > 0.5 * (longer**2).sum())


def _step(steps_s: np.ndarray, is_ngsim: bool) -> tuple[float | None, bool]:
    """`usual_step`. In a scattered extract of NGSIM, that is the steps' divisor."""
    if not len(steps_s):
        return None, False
    low = np.quantile(steps_s, 0.25, method="lower")
    if is_ngsim and (np.mean(np.abs(steps_s - low) < 0.01 * low) < 0.5 or len(steps_s) < 5):
        divisor = np.gcd.reduce(np.rint(steps_s * 1000).astype(np.int64))
        if divisor % ngsim.FRAME_MS == 0:
            return (int(divisor) if len(steps_s) >= 5 else ngsim.FRAME_MS) / 1000, False
    return usual_step(steps_s)
