"""NMEA 0183. Its sentences are found wherever they stand, as between binary messages."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cofilter.ingest.tables.fixes import NO_FIX, RECKONED, TORN, Fixes
from cofilter.ingest.tables.times import DAY_S, days_since_1970

# A talker, a type, and what follows up to the checksum. A maker's own sentences begin with P.
_SENTENCE = re.compile(r"\$(?!P)[A-Z]{2}([A-Z]{3}),[ -#%-)+-~]*(\*[0-9A-Fa-f]{2})?")
# The field that says how a position was found.
_MODE_FIELDS = {"RMC": 11, "GLL": 6, "GNS": 5, "GGA": 5}
# GGA's qualities, as the other sentences' letters. All others are measured, as is 9 by SBAS.
_QUALITIES = {"": "N", "0": "N", "6": "E", "7": "M", "8": "S"}


class _Said(NamedTuple):
    of_day_s: float
    day: int | None
    place: tuple[float, float] | None
    mode: str  # a letter for each constellation, or none before NMEA 2.3
    decimals: int = 0  # of its minutes of latitude


def is_nmea(start: str) -> bool:
    """A table may hold sentences too, but behind other cells of the same line."""
    found = [one.start() for one in _SENTENCE.finditer(start)]
    befores = [re.split(r"[\r\n]", start[max(0, at - 200) : at])[-1] for at in found]
    alone = sum(
        len(re.findall("[,;\t]", text)) < 2 or bool(re.search(r"[*\x00-\x08]", text))
        for text in befores
    )
    return 2 * alone > len(found)


def read_nmea(path: Path, text: str, skipped: Counter[str]) -> Fixes:
    """One fix comes in several sentences, of which only RMC and ZDA have the date.

    They may differ in their digits, and the most precise one counts.
    """
    places, reckoned = dict[float, _Said](), set[float]()
    has_checksums = any(found[2] for found in _SENTENCE.finditer(text))
    day, first_day, last_s, simulated = 0, None, None, False
    for said in _sentences(text, has_checksums, skipped):
        day += 0 if last_s is None else round((last_s - said.of_day_s) / DAY_S)
        if said.day is not None:
            first_day = said.day - day if first_day is None else first_day
            day = said.day - first_day
        last_s, time_s = said.of_day_s, day * DAY_S + said.of_day_s
        if said.place and said.mode.strip("N") and not said.mode.strip("NE"):
            reckoned.add(time_s)
        elif said.place:
            places[time_s] = max(places.get(time_s, said), said, key=lambda one: one.decimals)
            simulated |= "S" in said.mode
    skipped.update({f"fix(es) {RECKONED}": len(reckoned)})
    zero_s = (first_day or 0) * DAY_S
    rows = [
        [zero_s + at_s, *(said.place or ())]
        for at_s, said in places.items()
        if at_s not in reckoned
    ]
    notes = (f"{path.name} says that its fixes are simulated.",) * simulated
    notes += (f"{path.name} has no checksums, so a damaged digit goes unnoticed.",) * (
        not has_checksums
    )
    return Fixes(np.array(rows), first_day is not None, notes)


def _sentences(text: str, has_checksums: bool, skipped: Counter[str]) -> Iterator[_Said]:
    import pynmea2

    for found in _SENTENCE.finditer(text):
        try:
            if found[1] in (*_MODE_FIELDS, "ZDA"):
                if said := _understood(found[1], pynmea2.parse(found[0], check=has_checksums)):
                    yield said
                elif found[1] != "ZDA":
                    skipped[f"sentence(s) {NO_FIX}"] += 1
        except (ValueError, TypeError, AttributeError):
            skipped[TORN] += 1


def _understood(kind: str, sentence: Any) -> _Said | None:
    """RMC's last field, the navigational status, is V on most receivers, and says nothing."""
    if not (at := sentence.timestamp):
        return None
    of_day_s = 3600 * at.hour + 60 * at.minute + at.second + at.microsecond / 1e6
    if kind == "ZDA":
        return (
            _Said(of_day_s, days_since_1970(sentence.datestamp), None, "")
            if sentence.year
            else None
        )
    mode = "".join(sentence.data[_MODE_FIELDS[kind] :][:1])
    mode = _QUALITIES.get(mode, "A") if kind == "GGA" else mode
    # The standard sets the status to V in dead reckoning, and many receivers do not.
    is_void = kind in ("RMC", "GLL") and sentence.status != "A" and mode != "E"
    if is_void or (mode and not mode.strip("NM")) or not (sentence.lat and sentence.lon):
        return None
    if sentence.lon_dir not in ("E", "W"):
        raise ValueError("The sentence ends within its longitude.")
    is_dated = kind == "RMC" and isinstance(sentence.datestamp, date)
    day = days_since_1970(sentence.datestamp) if is_dated else None
    return _Said(
        of_day_s,
        day,
        (sentence.latitude, sentence.longitude),
        mode,
        len(sentence.lat.partition(".")[2]),
    )
