"""The files that phones and GNSS receivers write, each known by its content."""

import gzip
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import UTC
from pathlib import Path

import numpy as np

from cofilter.errors import InputError
from cofilter.ingest.tables import nmea, rtklib
from cofilter.ingest.tables.fixes import NO_FIX, TORN, Fixes
from cofilter.ingest.tables.limits import MOST_RECEIVER_BYTES
from cofilter.ingest.tables.text_encoding import encoding_of

_Reader = Callable[[Path, str, Counter[str]], Fixes]
_SNIFFED_BYTES = 1 << 16
_FIX_HEADER = re.compile(r"(?m)^#\s*(Fix,Provider,.*)")
_RANKS, _FUSED_RANK = {"gps": 0, "nmea": 1, "network": 3, "nlp": 3}, 2
# Workbooks, archives and Parquet may hold any text uncompressed.
_CONTAINERS = ("PK\x03\x04", "PAR1")


def receiver_format(path: Path) -> _Reader | None:
    """How to read the file, if it is a receiver's."""
    start = _text(path, _SNIFFED_BYTES) if path.is_file() else ""
    if start.startswith(_CONTAINERS):
        return None
    formats: dict[_Reader, object] = {
        _gpx: "<gpx" in start.lower(),
        _gnss_logger: _FIX_HEADER.search(start),
        rtklib.read_rtklib: rtklib.is_rtklib(start),
        nmea.read_nmea: nmea.is_nmea(start),
    }
    return next((reader for reader, fits in formats.items() if fits), None)


def read_fixes(path: Path, label: str | None = None) -> Fixes:
    """`label` names a file that was unpacked."""
    read, skipped, named = receiver_format(path), Counter[str](), Path(label or path)
    assert read
    fixes = read(named, _text(path, MOST_RECEIVER_BYTES + 1), skipped)
    reasons = ", ".join(f"{count:,} {why}" for why, count in (+skipped).items())
    if not len(fixes.rows):
        raise InputError(
            f"{named} has no fix with a time{f' ({reasons})' * bool(reasons)}. Check the file."
        )
    told = (f"Skipped in {named.name}: {reasons}.",) * bool(reasons)
    return fixes._replace(notes=fixes.notes + told)


def _text(path: Path, most: int) -> str:
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if is_packed else path.open("rb") as file:
            content = file.read(most)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        if most == _SNIFFED_BYTES:  # The reader of tables says what is wrong with it.
            return ""
        raise InputError(f"{path} is cut short or damaged. Get a whole copy.") from None
    if len(content) > MOST_RECEIVER_BYTES:
        raise InputError(f"{path} holds over {MOST_RECEIVER_BYTES >> 20} MB. Give a part of it.")
    return content.decode(encoding_of(content), "replace").lstrip("\ufeff").replace("\r", "\n")


def _gpx(path: Path, text: str, skipped: Counter[str]) -> Fixes:
    import gpxpy

    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which no GPX file needs. Remove them.")
    if "</gpx>" not in text[-_SNIFFED_BYTES:] and "</trkpt>" in text:
        text = text[: text.rindex("</trkpt>")] + "</trkpt></trkseg></trk></gpx>"
        skipped["torn end"] += 1
    # XML Schema allows white space round a value, and gpxpy does not.
    text = ">".join(part.strip() for part in text.split(">"))
    text = "</".join(part.rstrip() for part in text.split("</"))
    try:
        tracks = gpxpy.parse(text).tracks
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise InputError(f"{path} is not valid GPX ({error}). Export it again.") from None
    rows = []
    for point in (point for track in tracks for part in track.segments for point in part.points):
        if point.time is None or point.type_of_gpx_fix == "none":
            skipped[f"point(s) {NO_FIX if point.time else 'without a time'}"] += 1
            continue
        time = point.time if point.time.tzinfo else point.time.replace(tzinfo=UTC)
        rows.append([time.timestamp(), point.latitude, point.longitude])
    return Fixes(np.array(rows))


def _gnss_logger(path: Path, text: str, skipped: Counter[str]) -> Fixes:
    """Android's GnssLogger mixes the fixes of several providers, of which one is taken.

    That is the one nearest to the receiver, unless it has under half as many fixes as another.
    """
    names = _FIX_HEADER.findall(text)[0].lower().strip().split(",")
    wanted = ("unixtimemillis|timeinms", "^latitude", "^longitude")
    places = [next((n for n, name in enumerate(names) if re.search(w, name)), -1) for w in wanted]
    providers, mocked = defaultdict[str, list[list[float]]](list), Counter[str]()
    for cells in (line.split(",") for line in text.splitlines() if line.startswith("Fix,")):
        try:
            row = [float(cells[place]) for place in places]
        except (ValueError, IndexError):
            row = []
        if row and len(cells) >= len(names) and min(places) > 0:
            providers[cells[1].lower()].append([row[0] / 1000, *row[1:]])
            flags = (cell for name, cell in zip(names, cells, strict=False) if "mock" in name)
            mocked[cells[1].lower()] += any(cell.strip().lower() in ("1", "true") for cell in flags)
        else:
            skipped[TORN] += 1
    found = {name: Fixes(np.array(rows)) for name, rows in providers.items()}
    found["nmea"] = nmea.read_nmea(path, text, in_sentences := Counter[str]())
    sizes = {name: len(fixes.rows) for name, fixes in found.items()}
    enough = (name for name in found if 2 * sizes[name] >= max(sizes.values()))
    taken = min(enough, key=lambda name: (_RANKS.get(name, _FUSED_RANK), -sizes[name]))
    skipped.update(in_sentences if taken == "nmea" else {})
    skipped.update({f"fix(es) of the provider {n}": sizes[n] for n in providers if n != taken})
    note = f"{path.name} marks {mocked[taken]:,} fix(es) as mock locations, which are simulated."
    return found[taken]._replace(notes=found[taken].notes + (note,) * bool(mocked[taken]))
