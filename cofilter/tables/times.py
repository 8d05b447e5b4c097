"""Dates and times as people write them."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.errors import InputError

DAY_S = 86_400
_CLOCK = r"(?:^|[T\s,_:-]\s*?)(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,:]\d+)?))?"
_HALF, _ZONE = r"(?P<half>[AaPp]\.?[Mm]\.?)", r"(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)"
_WRITTEN = rf"^(?P<date>.*?){_CLOCK}\s*{_HALF}?\s*{_ZONE}?$"


def parse_times(text: pa.Array) -> pa.Array:
    """Seconds since 1970, or since midnight without a date; null where unreadable.

    A date such as 03/04/2024 stays undecided, as a negative number that `decided` resolves.
    """
    parts = pc.extract_regex(pc.replace_substring_regex(text, "[\u00a0\u202f]", " "), _WRITTEN)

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
    day = looked_up("date", _day)
    found = np.where(day < 0, DAY_S * day - (clock_s + DAY_S) / 4, DAY_S * day + clock_s)
    return pa.array(found, mask=np.isnan(found) | (minutes > 59) | (seconds >= 61))


def _zone_s(zone: str) -> float:
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return (
        int(zone[0] + "1") * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
        if zone[1:2].isdigit()
        else 0
    )


def _day(date: str) -> float:
    """Days since 1970, or minus a code of the three numbers as they are written."""
    import pandas as pd

    date = date.strip(" ,")
    if not date:
        return 0
    if numbers := re.fullmatch(r"(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?", date):
        first, second, year = (int(numbers[group]) for group in (1, 3, 4))
        year += 0 if year > 99 else 2000 if year < 70 else 1900
        if numbers[2] != ".":  # Dots always put the day first.
            is_date = year >= 1970 and 0 < min(first, second) <= 12 and max(first, second) <= 31
            return -(((year - 1970) * 32 + first) * 32 + second) if is_date else np.nan
        date = f"{year}-{second:02}-{first:02}"
    if not re.search(r"\d{4}|[A-Za-z]{3}.*\d\d$", date):
        return np.nan
    try:
        form = "ISO8601" if re.fullmatch(r"[\d-]+", date) else None
        return (pd.to_datetime(date, format=form) - pd.Timestamp(0)).days
    except (ValueError, TypeError, OverflowError):
        return np.nan


def undecided_dates(seconds: np.ndarray) -> list[int]:
    return np.unique(-seconds[seconds < -32 * DAY_S] // DAY_S).astype(int).tolist()


def date_order(codes: Collection[int], told: str | None, label: str) -> str:
    """Of all a table's undecided dates. With only one date, the order cannot matter."""
    firsts, seconds = ({code // unit % 32 for code in codes} for unit in (32, 1))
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


def decided(seconds: np.ndarray, order: str) -> np.ndarray:
    undecided, seconds = seconds < -32 * DAY_S, seconds.copy()
    codes, rest = np.divmod(-seconds[undecided], DAY_S)
    years = codes.astype(int) // 1024
    first = codes.astype(int) // 32 % 32
    second = codes.astype(int) % 32
    day, month = (first, second) if order == "day-first" else (second, first)
    days = (
        (12 * years + month - 1).astype("datetime64[M]").astype("datetime64[D]").astype(int)
        + day
        - 1
    )
    seconds[undecided] = DAY_S * days + np.round(4 * rest - DAY_S, 4)
    return seconds
