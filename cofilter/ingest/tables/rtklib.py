"""RTKLIB's solution files (.pos), whose header names the time system and the coordinates."""

import re
from collections import Counter
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from cofilter.errors import InputError
from cofilter.ingest.tables.fixes import NO_FIX, RECKONED, TORN, Fixes
from cofilter.ingest.tables.times import DAY_S, days_since_1970

HEADER = re.compile(r"(?m)^%\s*(GPST|UTC|JST)[\s,;]+(latitude\(d..\)|x-ecef|e-baseline)")
_GPS_ZERO_S = DAY_S * days_since_1970(date(1980, 1, 6))
# GPS time ran ahead of UTC by one more second from the start of each of these months.
_LEAPS = (
    "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 "
    "1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)
_UNMEASURED = {0: f"row(s) {NO_FIX}", 7: f"fix(es) {RECKONED}"}


def read_rtklib(path: Path, text: str, skipped: Counter[str]) -> Fixes:
    header = HEADER.search(text)
    assert header
    clock, form = header.groups()
    if form == "e-baseline":
        raise InputError(
            f"{path} holds baselines, not positions. Write it again with latitude and longitude."
        )
    width, rows = 7 if "'" in form else 3, []
    for line in text.splitlines():
        if (cells := re.findall(r"[^\s,;]+", line)) and not line.startswith("%"):
            try:
                place, quality = [*map(float, cells[2 : 2 + width])], int(cells[2 + width])
                time_s = _seconds(*cells[:2])
            except (ValueError, IndexError):
                skipped[TORN] += 1
                continue
            if quality in _UNMEASURED:
                skipped[_UNMEASURED[quality]] += 1
            else:
                rows.append([time_s, *place])
    table = np.array(rows).reshape(-1, 1 + width)
    return Fixes(np.column_stack([_in_utc(table[:, 0], clock), *_degrees(table[:, 1:], form)]))


def _seconds(first: str, second: str) -> float:
    """From a date and a time, or from a GPS week and its second."""
    if "/" not in first:
        return _GPS_ZERO_S + 7 * DAY_S * int(first) + float(second)
    moment = datetime.fromisoformat(f"{first.replace('/', '-')}T{second}")
    return moment.replace(tzinfo=UTC).timestamp()


def _in_utc(time_s: np.ndarray, clock: str) -> np.ndarray:
    if clock != "GPST":
        return time_s - 9 * 3600 * (clock == "JST")
    leaps_s = np.array(_LEAPS.split(), "datetime64[s]").astype(float)
    return time_s - np.searchsorted(leaps_s + np.arange(len(leaps_s)), time_s)


def _degrees(places: np.ndarray, form: str) -> list[np.ndarray]:
    if form == "x-ecef":
        from pyproj import Transformer

        return [*Transformer.from_crs("EPSG:4978", "EPSG:4979").transform(*places.T)[:2]]
    if "'" not in form:
        return [*places.T[:2]]
    # Degrees, minutes and seconds. The sign stands before the degrees, even if those are 0.
    parts = places[:, :3], places[:, 3:6]
    return [np.copysign(np.abs(part) @ [1, 1 / 60, 1 / 3600], part[:, 0]) for part in parts]
