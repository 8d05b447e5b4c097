"""Files that are no plain table. Each is written as one, with a row for each vehicle and time."""

import csv
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.parsers import expat

from cofilter.errors import InputError
from cofilter.ingest.tables import limits
from cofilter.ingest.tables.receivers import read_fixes, receiver_format
from cofilter.ingest.tables.schema import FOOT_M, NotATableError, loose
from cofilter.support.storage import plain_name

# It takes a label, the file, and the table to write. It may return notes.
Converter = Callable[[str, Path, Path], Sequence[str] | None]
_Rows = Iterator[list[Any]]  # The first is the header.
_SNIFFED_BYTES = 4096

_VISSIM_KINDS = ("VEHTYPE\\CATEGORY", "VEHTYPE\\NAME", "VEHTYPE", "VEHTYPE\\NO")
_OF_SUMO = (
    "routes",
    "net",
    "tripinfos",
    "netstate",
    "summary",
    "additional",
    "configuration",
    "full-export",
)
_ATTRIBUTES = ("id", "x", "y", "type", "speed", "angle", "lane", "pos", "leaderID")


def converter(path: Path) -> Converter | None:
    if receiver_format(path):
        return _fixes
    if is_xml(path):
        return write_table
    with path.open("rb") as file:
        head = file.read(_SNIFFED_BYTES).lstrip(b"\xef\xbb\xbf \t\r\n")
    marks = {
        rb"\A\$VISION": _vissim,
        rb'(?i)(\A|[\r\n])"?Vehicle_order"?[,;\t]': _openacc,
        rb'\A(\[\s*)?\{\s*"': _i24_motion,
    }
    return next(
        (partial(_write, rows) for mark, rows in marks.items() if re.search(mark, head)), None
    )


def _write(rows: Callable[[str, Path], _Rows], label: str, path: Path, table: Path) -> None:
    with table.open("w", encoding="utf-8", newline="") as text:
        csv.writer(text).writerows(rows(label, path))


def _fixes(label: str, path: Path, table: Path) -> Sequence[str]:
    """A receiver's file is one vehicle, which is called like it."""
    fixes, name = read_fixes(path, label), plain_name(label.split(" > ")[-1])
    with table.open("w", encoding="utf-8", newline="") as text:
        rows = csv.writer(text)
        rows.writerow(["receiver_file", "time_s", "latitude", "longitude"])
        rows.writerows([name, *row] for row in fixes.rows.tolist())
    return fixes.notes


def _lines(label: str, path: Path) -> Iterator[tuple[int, str]]:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(iter(partial(file.readline, limits.LINE_BYTES), ""), 1):
            if len(line) == limits.LINE_BYTES:
                raise InputError(f"{label}, line {number} is over 1 MB long. Get a whole copy.")
            if line.strip(" \t\n,;"):
                yield number, line.strip(" \n")


def _torn(label: str, number: int) -> InputError:
    return InputError(f"{label}, line {number} does not fit its header. Correct it, or remove it.")


def _vissim(label: str, path: Path) -> _Rows:
    """A vehicle record (.fzp). Its coordinates are in metres, unless its legend says otherwise."""
    lines, header, unit_m = _lines(label, path), [""], 1.0
    for _, line in lines:
        if not line.startswith(("*", "$VISION")):
            header = line.upper().removeprefix("$VEHICLE:").split(";")
            break
        if re.match(r"(?i)\*\s*CoordFront.*\[ft\]", line):
            unit_m = FOOT_M
    if not {"SIMSEC", "NO"} <= set(header) or not {"COORDFRONT", "COORDFRONTX"} & set(header):
        raise NotATableError(
            f"{label} is VISSIM's, but lacks SimSec, No or CoordFront. Record those too."
        )
    runs = ["SIMRUN"] if "SIMRUN" in header else []
    kinds = [name for name in _VISSIM_KINDS if name in header][:1]
    yield [*runs, *["vissim_type"] * len(kinds), "vehicle_id", "time_s", "x_m", "y_m"]
    for number, line in (pair for pair in lines if not pair[1].startswith("*")):
        if line.count(";") + 1 != len(header):
            raise _torn(label, number)
        row = dict(zip(header, line.split(";"), strict=True))
        place = row.get("COORDFRONT", "").split() or [row.get(f"COORDFRONT{a}", "") for a in "XY"]
        yield [*map(row.get, runs + kinds), row["NO"], row["SIMSEC"], *_scaled(unit_m, place[:2])]


def _scaled(factor: float, cells: list[str]) -> list[Any]:
    """What is no number is left for the reader of tables to refuse."""
    try:
        return cells if factor == 1 else [factor * float(c.replace(",", ".")) for c in cells]
    except ValueError:
        return cells


def _openacc(label: str, path: Path) -> _Rows:
    """A platoon with columns for each car, the first of which leads."""
    lines = itertools.dropwhile(
        lambda pair: not re.search(r"(?i)\btime\b", pair[1]), _lines(label, path)
    )
    first = next(lines, (0, ""))[1]
    cells = partial(csv.reader, delimiter=max(",;\t", key=first.count))
    header = [loose(name) for name in next(cells([first]), [])]
    axes = {"e": "x_m", "n": "y_m"} if "e1" in header else {"lat": "latitude", "lon": "longitude"}
    cars = [car for car in range(1, len(header)) if any(f"{axis}{car}" in header for axis in axes)]
    if not cars or not {"time", *(f"{axis}{car}" for axis in axes for car in cars)} <= set(header):
        raise NotATableError(
            f"{label} is OpenACC's, but lacks times or positions. Get a whole copy."
        )
    yield ["platoon_car", "time_s", *axes.values(), "leader_id"]
    for number, line in lines:
        if len(values := next(cells([line]))) != len(header):
            raise _torn(label, number)
        row = dict(zip(header, values, strict=True))
        for car in cars:
            place = [row[f"{axis}{car}"].strip() for axis in axes]
            is_lost = {"", "nan"} & {cell.lower() for cell in place}
            # All its drives were in Europe, so a latitude below 2 is in radians.
            if "lat" in axes and re.match(r"[01]([.,]|$)", place[0]):
                place = _scaled(math.degrees(1), place)
            # The layout counts a row without an id as an empty step.
            yield ["", row["time"], "", "", ""] if is_lost else [car, row["time"], *place, car - 1]


def _i24_motion(label: str, path: Path) -> _Rows:
    """A list of trajectories in feet, with x along the road. It may take gigabytes."""
    import ijson

    yield ["id", "timestamp", "Local_X_ft", "Local_Y_ft"]
    count = 0
    try:
        with path.open("rb") as file:
            file.seek(3 * (file.read(3) == b"\xef\xbb\xbf"))
            for one in ijson.items(file, "item", use_float=True):
                count += 1
                name = one["_id"]["$oid"] if isinstance(one["_id"], dict) else one["_id"]
                samples = zip(one["timestamp"], one["y_position"], one["x_position"], strict=True)
                yield from ([name, *sample] for sample in samples)
    except (ijson.JSONError, KeyError, TypeError, ValueError):
        if count > 1:
            raise InputError(
                f"{label} is damaged near trajectory {count}. Get a whole copy."
            ) from None
        count = 0
    if not count:
        raise NotATableError(
            f"{label} is JSON, but no whole file of I-24 MOTION. Save it as a table."
        )


def is_xml(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(re.match(rb"<(\?xml|!--|!DOCTYPE|fcd-export)", head))


def write_table(label: str, xml: Path, table: Path) -> None:
    parser, time, depth, progress = expat.ParserCreate(), "", 0, 0

    def refuse_doctype(*_: Any) -> None:
        raise NotATableError(f"{label} has a DOCTYPE, which could define entities. Remove it.")

    def begin(tag: str, attributes: dict[str, str]) -> None:
        nonlocal time, depth
        depth += 1
        if depth == 1 and tag != "fcd-export":
            raise NotATableError(
                f"{label} is XML, but not SUMO's FCD. Give what --fcd-output wrote."
                if tag in _OF_SUMO
                else f"{label} is XML of the kind {tag[:40]}, which is not read. Save its "
                "trajectories as a table with an id, a time, x and y."
            )
        if depth > limits.ARCHIVE_DEPTH:
            raise InputError(f"{label} nests deeper than FCD does. Give what --fcd-output wrote.")
        if tag == "timestep":
            time = attributes.get("time", "")
        elif tag in ("vehicle", "person", "container"):
            attributes |= {} if tag == "vehicle" else {"type": tag}
            rows.writerow([time, *(attributes.get(name, "") for name in _ATTRIBUTES)])

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = begin, end
    with xml.open("rb") as file, table.open("w", encoding="utf-8", newline="") as text:
        rows = csv.writer(text)
        rows.writerow(["timestep_time", *(f"vehicle_{name}" for name in _ATTRIBUTES)])
        try:
            while chunk := file.read(limits.LINE_BYTES // 4):
                parser.Parse(chunk, False)
                progress += len(chunk)
                if progress - parser.CurrentByteIndex > limits.LINE_BYTES:
                    raise InputError(
                        f"{label} has a tag longer than the limit of 1 MB. Check that it is FCD."
                    )
            parser.Parse(b"", True)
        except (expat.ExpatError, LookupError) as error:
            raise InputError(
                f"{label} is damaged XML ({error}). Let SUMO finish, or get a whole copy."
            ) from None
