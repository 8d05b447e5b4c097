"""SUMO's floating car data, streamed from XML into the table that its xml2csv would write."""

import csv
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from cofilter.errors import InputError
from cofilter.tables import limits
from cofilter.tables.schema import NotATableError

_ATTRIBUTES = ("id", "x", "y", "type", "speed", "angle", "lane", "pos", "leaderID")


def is_xml(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(re.match(rb"<(\?xml|!--|!DOCTYPE|fcd-export)", head))


def write_table(label: str, xml: Path, table: Path) -> None:
    parser, time, depth, progress = expat.ParserCreate(), "", 0, 0

    def refuse_doctype(*_: Any) -> None:
        raise NotATableError(
            f"{label} has a DOCTYPE, which could define entities. Remove it, if this is SUMO's FCD."
        )

    def begin(tag: str, attributes: dict[str, str]) -> None:
        nonlocal time, depth
        depth += 1
        if depth == 1 and tag != "fcd-export":
            raise NotATableError(
                f"{label} is XML, but not SUMO's FCD. Give what --fcd-output wrote."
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
