"""The files that phones and GNSS receivers write: GPX and NMEA 0183."""

import gzip
import zlib
from collections import Counter
from datetime import UTC, date, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cofilter.errors import InputError
from cofilter.tables.limits import MOST_RECEIVER_BYTES
from cofilter.tables.times import DAY_S

_SNIFFED_BYTES = 4096


class Fixes(NamedTuple):
    rows: np.ndarray  # (n, 3): seconds, latitude and longitude
    is_dated: bool  # If not, the seconds count from the midnight before the first fix.
    notes: list[str]


def receiver_format(path: Path) -> str | None:
    """ "gpx" or "nmea", by the file's first bytes."""
    start = _content(path, _SNIFFED_BYTES) if path.is_file() else b""
    if b"<gpx" in start.replace(b"\0", b"").lower():
        return "gpx"
    lines = start.splitlines()[:-1] or [start]
    sentences = [line for line in lines if line.lstrip(b"\xef\xbb\xbf ").startswith(b"$")]
    return (
        "nmea"
        if 2 * len(sentences) > len([*filter(None, lines)]) and b"," in sentences[0]
        else None
    )


def read_fixes(path: Path) -> Fixes:
    content = _content(path, MOST_RECEIVER_BYTES + 1)
    if len(content) > MOST_RECEIVER_BYTES:
        raise InputError(f"{path} holds over {MOST_RECEIVER_BYTES >> 20} MB. Give a part of it.")
    skipped = Counter[str]()
    read = _gpx if receiver_format(path) == "gpx" else _nmea
    rows, is_dated = read(path, content, skipped)
    reasons = ", ".join(f"{count:,} {why}" for why, count in skipped.items())
    if not rows:
        raise InputError(
            f"{path} has no fix with a time{f' ({reasons})' * bool(reasons)}. Check the file."
        )
    return Fixes(
        np.array(rows), is_dated, [f"Skipped in {path.name}: {reasons}."] if reasons else []
    )


def _content(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if is_packed else path.open("rb") as file:
            return file.read(most)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        if most == _SNIFFED_BYTES:  # The reader of tables says what is wrong with it.
            return b""
        raise InputError(f"{path} is cut short or damaged. Get a whole copy.") from None


def _gpx(path: Path, content: bytes, skipped: Counter[str]) -> tuple[list[list[float]], bool]:
    import gpxpy

    if b"<!ENTITY" in content:
        raise InputError(f"{path} declares XML entities, which no GPX file needs. Remove them.")
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = content.decode("utf-16" if is_wide else "utf-8-sig", "replace").strip()
    if "</gpx>" not in text[-_SNIFFED_BYTES:] and "</trkpt>" in text:
        text = text[: text.rindex("</trkpt>")] + "</trkpt></trkseg></trk></gpx>"
        skipped["torn end"] += 1
    try:
        tracks = gpxpy.parse(text).tracks
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise InputError(f"{path} is not valid GPX ({error}). Export it again.") from None
    rows = []
    for point in (point for track in tracks for part in track.segments for point in part.points):
        if point.time is None:
            skipped["point(s) without a time"] += 1
            continue
        time = point.time if point.time.tzinfo else point.time.replace(tzinfo=UTC)
        rows.append([time.timestamp(), point.latitude, point.longitude])
    return rows, True


def _nmea(path: Path, content: bytes, skipped: Counter[str]) -> tuple[list[list[float]], bool]:
    """One fix comes in several sentences, of which only RMC has the date."""
    import pynmea2

    rows: list[list[float]] = []
    midnight_s, first_midnight_s = 0.0, None
    for line in filter(None, map(str.strip, content.decode("utf-8-sig", "replace").splitlines())):
        try:
            said = pynmea2.parse(line, check=True)
            if not isinstance(said, pynmea2.RMC | pynmea2.GGA | pynmea2.GLL):
                continue
            if not (said.is_valid and said.lat and said.lon and said.timestamp):
                skipped["sentence(s) without a fix"] += 1
                continue
            of_day_s = datetime.combine(date(1970, 1, 1), said.timestamp, UTC).timestamp()
            place = [said.latitude, said.longitude]
        except pynmea2.SentenceTypeError:
            continue
        except (ValueError, TypeError):
            skipped["torn line(s) or bad checksum(s)"] += 1
            continue
        if rows and midnight_s + of_day_s < rows[-1][0] - DAY_S / 2:
            midnight_s += DAY_S
        if isinstance(said, pynmea2.RMC) and isinstance(said.datestamp, date):
            dated_s = (said.datestamp - date(1970, 1, 1)).days * DAY_S
            first_midnight_s = (
                dated_s - midnight_s if first_midnight_s is None else first_midnight_s
            )
            midnight_s = dated_s - first_midnight_s
        if not rows or rows[-1][0] != midnight_s + of_day_s:
            rows.append([midnight_s + of_day_s, *place])
    return [
        [time_s + (first_midnight_s or 0), *place] for time_s, *place in rows
    ], first_midnight_s is not None
