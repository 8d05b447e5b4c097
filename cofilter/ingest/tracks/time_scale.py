"""What the numbers in a time column mean."""

from dataclasses import dataclass

import numpy as np

from cofilter.ingest.tables.schema import unit_in_name
from cofilter.ingest.tables.times import DAY_S

_MS_PER = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
_SPREADSHEET_1970 = 25_569
_FASTEST = 500  # in feet or metres a second


@dataclass(frozen=True)
class TimeScale:
    unit: str = "s"
    wraps: bool = False  # a time of day that passes midnight

    def ms(self, values: np.ndarray) -> np.ndarray:
        if self.unit == "days":
            return np.round((values - _SPREADSHEET_1970) * DAY_S * 1e3)
        if self.unit.startswith("hhmmss"):
            values = values / (1000 if self.unit == "hhmmssfff" else 1)
            values = values - 40 * (values // 100) - 2400 * (values // 10_000)
        ms = np.round(values * _MS_PER.get(self.unit, 1e3), 2)
        return ms + DAY_S * 1e3 * (ms < DAY_S * 500) if self.wraps else ms


def judge_unit(
    written: str, values: np.ndarray, steps: np.ndarray, moves: np.ndarray, is_ngsim: bool = False
) -> str:
    """From the changes of time and of position between a vehicle's rows."""
    if (named := unit_in_name(written)) in _MS_PER:
        return str(named)
    if not len(steps):
        return "ms" if is_ngsim else "s"
    step = float(np.quantile(steps, 0.1))
    if step < 1e-3 and values.min() > _SPREADSHEET_1970 and values.max() < 80_000:
        return "days"
    for unit, per_second in (("hhmmss", 1), ("hhmmssfff", 1000)):
        seconds, extra = values / per_second, (steps - step) / per_second
        skipped = (np.abs(extra - 40) < 0.5) | (np.abs(extra - 4040) < 0.5)  # a minute, an hour
        valid = (seconds % 100 < 60) & (seconds % 10_000 < 6000) & (seconds < 240_000)
        if valid.all() and skipped.any() and step < 20 * per_second and not is_ngsim:
            return unit
    units = list(_MS_PER)
    place = 0 if step < 5 else 1 if step < 5e3 or is_ngsim else 2 if step < 5e6 else 3
    # A coarse clock looks like a finer unit, but for the speed that this would take.
    if (
        place
        and not is_ngsim
        and np.nanmedian(moves / steps) * 1e3 / _MS_PER[units[place]] > _FASTEST
    ):
        place -= 1
    return units[place]


def usual_step(steps_s: np.ndarray) -> tuple[float, bool]:
    """The usual time between rows, without the gaps; and whether the stamps jitter around it."""
    low = np.quantile(steps_s, 0.25, method="lower")
    usual = steps_s[np.abs(steps_s - low) < 0.4 * low]
    if jitters := bool(usual.std() > 0.03 * low and len(usual) > 10):
        step = float(np.median(steps_s))
        for _ in range(3):
            near = steps_s[np.abs(steps_s - step) < 0.6 * step]
            usual = near if len(near) else usual
            step = usual.mean()
    step = float(usual.mean())
    doubt = max(2e-4 * step, 3 * usual.std() / np.sqrt(len(usual)))
    for tidy in (float(f"{step:.1g}"), 1 / max(1, round(1 / step)), float(f"{step:.2g}")):
        if abs(tidy - step) < min(doubt, 0.04 * step):
            return tidy, jitters
    return float(f"{step:.5g}"), jitters
