"""What a table's time and frame columns mean, judged from some of its vehicles."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.settings import ReadSettings
from cofilter.tables.schema import loose
from cofilter.tracks import ngsim
from cofilter.tracks.columns import unit_in_name
from cofilter.tracks.spill import Spilled

_MS_PER = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
# A clock that starts below a day counts from its own recording, not from a date.
DATED_FROM_S = 86_400
_VEHICLE = ("site", "recording", "id", "total_frames", "length", "width")


@dataclass(frozen=True)
class Clock:
    ms_per_unit: float | None  # of the time column; None where frames give the time
    frame_ms: float
    dates_recordings: bool  # time - 100 * frame is constant in a recording
    step_s: float | None  # None if no vehicle has two rows
    is_relative: bool  # counts from its recording's start, so other tables share its times


def read_clock(
    table: Spilled, probe: pd.DataFrame, settings: ReadSettings, notes: list[str]
) -> tuple[Clock, pd.DataFrame]:
    """Also returns each row's change since the one before it, as d_*, with d_t in seconds."""
    is_mapped = bool({"time", "frame", "y"} & set(settings.column))
    is_ngsim = not is_mapped or loose(table.written.get("time", "")) == "globaltime"
    frame_ms = 1000 / settings.frame_rate if settings.frame_rate else ngsim.FRAME_MS
    if "time" in probe:
        pairs = _pairs(probe, ["time", "frame"] if "frame" in probe else ["time", "y", "x"])
        if not _is_rounded(pairs):
            pairs = pairs[pairs.d_time > 0]
            ms = _ms_per_unit(table.written["time"], pairs.d_time, settings, is_ngsim, notes)
            dates = is_ngsim and "frame" in probe and _ten_frames_a_second(pairs, ms)
            pairs = pairs.assign(d_t=pairs.d_time * ms / 1000)
            is_relative = bool(probe.time.min() * ms < 1000 * DATED_FROM_S)
            step_s = _step(pairs.d_t.to_numpy(), is_ngsim)
            return Clock(ms, frame_ms, dates and not is_relative, step_s, is_relative), pairs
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
    notes.append(
        "Without a clock, its recordings cannot be told apart or put in order. They count as "
        f"one, at {1000 / frame_ms:g} frames a second; --frame-rate overrides."
    )
    pairs = _pairs(probe, ["frame"])
    pairs = pairs[pairs.d_frame > 0].assign(d_t=lambda rows: rows.d_frame * frame_ms / 1000)
    return Clock(None, frame_ms, False, _step(pairs.d_t.to_numpy(), is_ngsim), True), pairs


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


def _ms_per_unit(
    written: str, steps: pd.Series, settings: ReadSettings, is_ngsim: bool, notes: list[str]
) -> float:
    unit = settings.time_unit or unit_in_name(written)
    if unit not in _MS_PER:
        step = steps.quantile(0.1) if len(steps) else 100 if is_ngsim else 0
        unit = "s" if step < 5 else "ms" if step < 5e3 or is_ngsim else "us" if step < 5e6 else "ns"
        if unit != "ms" or not is_ngsim:
            notes.append(f"By its steps, {written} is in {unit}; --time-unit overrides.")
    return _MS_PER[unit or "s"]


def _ten_frames_a_second(pairs: pd.DataFrame, ms_per_unit: float) -> bool:
    agree = (pairs.d_time * ms_per_unit - ngsim.FRAME_MS * pairs.d_frame).abs() < 0.5
    return bool(agree.sum() >= 0.3 * len(pairs))


def _step(steps_s: np.ndarray, is_ngsim: bool) -> float | None:
    """The usual time between a vehicle's rows. In a scattered extract that is their divisor."""
    if not len(steps_s):
        return None
    low = np.quantile(steps_s, 0.25, method="lower")
    usual = steps_s[np.abs(steps_s - low) < 0.4 * low]
    if is_ngsim and (len(usual) < 0.5 * len(steps_s) or len(steps_s) < 5):
        divisor = np.gcd.reduce(np.rint(steps_s * 1000).astype(np.int64))
        if divisor % ngsim.FRAME_MS == 0:
            return (int(divisor) if len(steps_s) >= 5 else ngsim.FRAME_MS) / 1000
    step = float(usual.mean())
    for tidy in (1 / max(1, round(1 / step)), float(f"{step:.2g}")):
        if abs(tidy - step) < 0.005 * step:
            return tidy
    return float(f"{step:.4g}")
