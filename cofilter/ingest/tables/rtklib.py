"""RTKLIB's solution files (.pos), whose header names the time system and the coordinates."""

import re
from collections import Counter
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from cofilter.errors import InputError
from cofilter.ingest.tables.fixes import NO_FIX, RECKONED, TORN, Fixes
from cofilter.ingest.tables.times import DAY_S, days_since_1970

_HEADER = re.compile(r"(?m)^%\s*(GPST|UTC|JST)\W+(latitude\(d..\)|x-ecef|e-baseline)")
_CELL = re.compile(r"[-+\w./:]+")
# Without a header, a row is known by RTKLIB's own digits: a time, a place, a quality and a count.
_TIME = r"(?:\d{4}/\d\d/\d\d \d\d:\d\d:\d\d|\d{3,4} \d{1,6})(?:\.\d+)?"
_BARE_ROWS = {
    "latitude(deg)": r"(?: -?\d{1,3}\.\d{9}){2} -?\d+\.\d{4}",
    "latitude(d'\")": r"(?: -?\d{1,3} \d\d \d\d\.\d{5}){2} -?\d+\.\d{4}",
    "x-ecef": r"(?=.* -?\d{7}\.)(?: -?\d+\.\d{4}){3}",
}
_GPS_ZERO_S = DAY_S * days_since_1970(date(1980, 1, 6))
# GPS time ran ahead of UTC by one more second from the start of each of these months.
_LEAPS = (
    "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 "
    "1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)
_UNMEASURED = {0: f"row(s) {NO_FIX}", 7: f"fix(es) {RECKONED}"}


def is_rtklib(start: str) -> bool:
    return bool(_HEADER.search(start) or _bare_form(start))


def _bare_form(text: str) -> str | None:
    """The coordinates of a file that begins with a row."""
    first = re.search(r"(?m)^[^%\n].{0,300}", text)
    row = " ".join(_CELL.findall(first[0])) if first else ""
    fits = (n for n, place in _BARE_ROWS.items() if re.match(rf"{_TIME}{place} [0-7] \d+\b", row))
    return next(fits, None)


def read_rtklib(path: Path, text: str, skipped: Counter[str]) -> Fixes:
    """Files that were joined each keep their own header's clock and coordinates."""
    before, *found = _HEADER.split(text)
    # What follows a header's match is the rest of a comment.
    parts = [(found[at], found[at + 1], f"%{found[at + 2]}") for at in range(0, len(found), 3)]
    notes: tuple[str, ...] = ()
    if form := _bare_form(before):
        parts.insert(0, ("GPST", form, before))
        notes = (
            f"{path.name} has no header, so its clock is taken for GPS time, as is RTKLIB's "
            "default. If it is UTC, begin the file with the line: % UTC " + form,
        )
    return Fixes(np.vstack([_fixes(path, *part, skipped) for part in parts]), notes=notes)


def _fixes(path: Path, clock: str, form: str, text: str, skipped: Counter[str]) -> np.ndarray:
    if form == "e-baseline":
        raise InputError(
            f"{path} holds baselines, not positions. Write it again with latitude and longitude."
        )
    width, rows = 7 if "'" in form else 3, []
    for line in text.splitlines():
        if (cells := _CELL.findall(line)) and not line.startswith("%"):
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
    return np.column_stack([_in_utc(table[:, 0], clock), *_degrees(table[:, 1:], form)])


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
