"""Dates and times as people write them."""

import re
from collections.abc import Callable, Collection
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.errors import InputError

DAY_S = 86_400
_CLOCK = r"(?:^|[T\s,_:-]\s*?)(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,:]\d+)?))?"
_HALF, _ZONE = r"(?P<half>[AaPp]\.?[Mm]\.?)", r"(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)"
_WRITTEN = rf"^(?P<date>.*?){_CLOCK}\s*{_HALF}?\s*{_ZONE}?$"


_SLASHED = re.compile(r"(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")


def days_since_1970(day: date) -> int:
    return (day - date(1970, 1, 1)).days


def _parts(text: pa.Array) -> pa.Array:
    return pc.extract_regex(pc.replace_substring_regex(text, "[\u00a0\u202f]", " "), _WRITTEN)


def parse_times(text: pa.Array, date_order: Callable[[], str] | None = None) -> pa.Array:
    """Seconds since 1970, or since midnight without a date; null where unreadable."""
    parts = _parts(text)

    def looked_up(name: str, meaning: Callable[[str], float]) -> np.ndarray:
        codes = pc.struct_field(parts, name).fill_null("?").dictionary_encode()
        found = [meaning(word) for word in codes.dictionary.to_pylist()]
        return np.array(found, dtype=float)[codes.indices.to_numpy()]

    def number(name: str) -> np.ndarray:
        digits = pc.replace_substring_regex(pc.struct_field(parts, name), "[,:]", ".")
        return (
            pc.if_else(pc.equal(digits, ""), "0", digits)
            .cast(pa.float64())
            .to_numpy(zero_copy_only=False)
        )

    hours, minutes, seconds = number("h"), number("m"), number("s")
    half = looked_up("half", lambda word: {"a": 0, "p": 12}.get(word[:1].lower(), np.nan))
    hours = np.where(np.isnan(half), hours, hours % 12 + half)
    clock_s = 3600 * hours + 60 * minutes + seconds - looked_up("zone", _zone_s)
    found = DAY_S * looked_up("date", partial(_day, date_order=date_order)) + clock_s
    return pa.array(found, mask=np.isnan(found) | (minutes > 59) | (seconds >= 61))


def _zone_s(zone: str) -> float:
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return (
        int(zone[0] + "1") * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
        if zone[1:2].isdigit()
        else 0
    )


def _day(written: str, date_order: Callable[[], str] | None) -> float:
    """Days since 1970."""
    import pandas as pd

    if not (written := written.strip(" ,")):
        return 0
    try:
        if numbers := _SLASHED.fullmatch(written):
            day, month, year = (int(numbers[group]) for group in (1, 3, 4))
            year += 0 if year > 99 else 2000 if year < 70 else 1900
            if _may_have_either_order(numbers) and date_order and date_order() == "month-first":
                day, month = month, day
            return days_since_1970(date(year, month, day))
        if not re.search(r"\d{4}|[A-Za-z]{3}.*\d\d$", written):
            return np.nan
        form = "ISO8601" if re.fullmatch(r"[\d-]+", written) else None
        return days_since_1970(pd.to_datetime(written, format=form).date())
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError):
        return np.nan


def _may_have_either_order(numbers: re.Match[str]) -> bool:
    """Dots always put the day first."""
    low, high = sorted(int(numbers[group]) for group in (1, 3))
    return numbers[2] != "." and 0 < low <= 12 and high <= 31


def undecided_dates(text: pa.Array) -> set[tuple[int, int]]:
    """The first two numbers of the dates that may have the day or the month first."""
    dates = pc.unique(pc.struct_field(_parts(text), "date")).drop_null().to_pylist()
    found = filter(None, (_SLASHED.fullmatch(written.strip(" ,")) for written in dates))
    return {(int(one[1]), int(one[3])) for one in found if _may_have_either_order(one)}


def date_order(dates: Collection[tuple[int, int]], told: str | None, label: str) -> str:
    """Of all a table's undecided dates. With only one date, the order cannot matter."""
    firsts, seconds = ({pair[place] for pair in dates} for place in range(2))
    fits = [
        order
        for order, months in (("day-first", seconds), ("month-first", firsts))
        if max(months) <= 12
    ]
    if told in fits:
        return str(told)
    if told or not fits:
        raise InputError(
            f"Not all dates in {label} can be read {told or 'in one order'}. Check them, and "
            "--date-order."
        )
    if len(fits) > 1 and len(firsts) + len(seconds) > 2:
        raise InputError(
            f"In {label}, dates such as {min(firsts):02}/{min(seconds):02} may have the day or the "
            "month first. Say which with --date-order day-first or --date-order month-first."
        )
    return fits[0]
