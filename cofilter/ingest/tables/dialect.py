"""Find a text table's encoding, delimiter, header and decimal mark from its first lines."""

import codecs
import csv
import re
from dataclasses import dataclass, replace
from functools import cache

from cofilter.errors import InputError
from cofilter.ingest.tables import limits, values
from cofilter.ingest.tables.schema import Column, NotATableError, Schema
from cofilter.ingest.tables.sources import Source
from cofilter.ingest.tables.text_encoding import encoding_of
from cofilter.settings import ReadSettings

WHITESPACE = " "
_DELIMITERS = (";", ",", "\t", "|", WHITESPACE)
_SAMPLE_LINES = 1000
_OFTEN_SHORT = 0.05  # Fewer short rows than this share are torn ones.
# A header may stand in a comment, as in "% Columns: id time x y".
_COMMENT = re.compile(r"^\s*(?:[#%!]+|//)\s*(?:[A-Za-z][\w ]{0,30}[:=](?!\d)\s*)?(?=[A-Za-z\"])")
_UNITS = {
    "s",
    "sec",
    "seconds",
    "ms",
    "m",
    "meter",
    "meters",
    "metre",
    "metres",
    "ft",
    "feet",
    "deg",
    "°",
    "degrees",
}

# A way to decode: bytes that are not valid are read as Windows-1252, and the rest stays right.
CODE_PAGE = "cofilter-cp1252"


def _as_code_page(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(CODE_PAGE, _as_code_page)


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    decimal: str
    width: int
    columns: list[Column]
    skipped_lines: int  # up to the first row
    title_lines: int
    filled_down: int | None = None  # the place of an id that stands only on a vehicle's first row
    least_width: int | None = None  # If rows often end early, one of this width is whole.


def sniff(source: Source, schema: Schema, settings: ReadSettings) -> Dialect:
    with source.path.open("rb") as file:
        head = file.read(2 * limits.LINE_BYTES)
        whole = not file.read(1)
    encoding = settings.encoding or encoding_of(head)
    lines = _lines(source.label, head, encoding, whole)
    start, delimiter, header, named = _find_header(source.label, lines, schema)
    rows = [_cells(line, delimiter) for line in lines[start + named :][:_SAMPLE_LINES]]
    units = rows.pop(0) if named and rows and _are_units(rows[0]) else []
    rows = [row for row in rows if any(row)]
    if rows and sum(len(row) > 2 * len(header) for row in rows) > len(rows) / 2:
        raise InputError(
            f"The rows of {source.label} are far longer than its header, as if each held a whole "
            "track. A row for each vehicle is not supported. Save it with a row for each vehicle "
            "and time."
        )
    if rows and all(len(row) == len(header) + 1 and not row[-1] for row in rows):
        header.append("")
    if len(header) > limits.COLUMNS:
        raise too_wide(source.label, len(header))
    sample, rows = rows, [row for row in rows if len(row) == len(header)]
    blank = {i for i in range(len(header)) if rows and all(r[i] in values.MISSING for r in rows)}
    columns = schema.columns(source.label, header, blank)
    if len(units) == len(header):
        columns = [replace(column, unit=units[column.place].strip("[]() ")) for column in columns]
    decimal = settings.decimal or values.decimal_mark(
        (column.kind, row[column.place]) for row in rows for column in columns
        if column.kind != "text"
    )  # fmt: skip
    if decimal is None:
        raise InputError(
            f"In {source.label}, a comma as in 1,156 may be a decimal mark or a thousands "
            "separator. Say which with --decimal , or --decimal ."
        )
    titles = sum(1 for line in lines[:start] if line.strip(" \t,;"))
    return Dialect(
        encoding,
        delimiter,
        decimal,
        len(header),
        columns,
        start + named + bool(units),
        titles + bool(units),
        *(_gaps(sample, columns, len(header)) if delimiter != WHITESPACE else ()),
    )


def _gaps(
    rows: list[list[str]], columns: list[Column], width: int
) -> tuple[int | None, int | None]:
    """What an export leaves out by habit: the id after a vehicle's first row, and empty ends."""
    least = 1 + max((column.place for column in columns if column.required), default=width)
    ids = [c.place for c in columns if c.name == "id" and c.required]
    cells = [row[place] for place in ids for row in rows if len(row) >= least]
    is_filled = bool(cells and cells[0]) and 2 * cells.count("") > len(cells)
    is_ragged = is_filled or sum(least <= len(row) < width for row in rows) >= _OFTEN_SHORT * max(
        len(rows), 100
    )
    return ids[0] if is_filled else None, least if is_ragged else None


def _are_units(cells: list[str]) -> bool:
    bare = [cell.strip("[]() ").lower() for cell in cells]
    return bool(_UNITS & set(bare)) and not any(
        re.match(r"[-+.]?\d(?!/|$)|\d$", cell) and cell != "1" for cell in bare
    )


def too_wide(label: str, width: int) -> InputError:
    return InputError(
        f"{label} has {width:,} columns, and the limit is {limits.COLUMNS:,}. "
        "Save it with only the columns needed."
    )


def too_long(label: str) -> InputError:
    return InputError(
        f"{label} has a line longer than the limit of {limits.LINE_BYTES >> 20} MB. "
        "Check that it is a table with one row on each line."
    )


def _lines(label: str, head: bytes, encoding: str, whole: bool) -> list[str]:
    if head.startswith(b"version https://git-lfs"):
        raise InputError(
            f"{label} is a Git LFS pointer, not the data. Fetch those with `git lfs pull`."
        )
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{label} is in Excel's old format. Save it as .xlsx or CSV.")
    try:
        text = codecs.getincrementaldecoder(encoding)(CODE_PAGE).decode(head).lstrip("\ufeff")
    except UnicodeError:
        raise InputError(f"{label} is not {encoding} text. Check --encoding.") from None
    if text[:1000].count("\0") > 2:
        raise NotATableError(f"{label} is not a table. Use CSV, text, Parquet or .xlsx.")
    lines = re.split(r"\r\n|\r|\n", text)
    if max(map(len, lines)) > limits.LINE_BYTES:
        raise too_long(label)
    if not text.strip():
        raise NotATableError(f"{label} is empty. Get a whole copy.")
    return lines if whole else lines[:-1]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _find_header(label: str, lines: list[str], schema: Schema) -> tuple[int, str, list[str], bool]:
    """The first line of the table, its delimiter, its names, and whether that line holds them."""
    best: tuple[tuple[int, bool], int, str, list[str]] = ((-1, False), 0, ",", [])
    split = cache(_cells)  # Each line is compared with the five above it.
    for number, line in enumerate(lines[: limits.TITLE_LINES + 1]):
        below = [other for other in lines[number + 1 : number + 6] if other.strip()]
        for delimiter in _DELIMITERS if line.strip() else ():
            widths = {len(split(other, delimiter)) for other in below} - {1}
            if len(cells := split(_COMMENT.sub("", line), delimiter)) not in widths:
                cells = split(line, delimiter)
            fits = len(cells) in widths
            if best[0][0] < 2 and (found := _without_names(cells, schema)):
                # Names by position would hide a header that is there, or mistake a title.
                is_headed = best[0][1] and best[1] < number and len(best[3]) == len(cells)
                if not any(name.isdecimal() for name in found[0]) or (fits and not is_headed):
                    return number, delimiter, *found
            rank = (schema.recognised(cells[: limits.COLUMNS]), fits)
            if line.lstrip().startswith("#") and not fits:
                continue
            if delimiter == WHITESPACE and not fits and best[0][1] and best[1] == number:
                continue  # The spaces are within names.
            if rank > best[0]:
                best = (rank, number, delimiter, cells)
    if not best[3]:
        raise NotATableError(f"{label} has no header in its first {limits.TITLE_LINES} lines.")
    return best[1], best[2], best[3], True


def _without_names(cells: list[str], schema: Schema) -> tuple[list[str], bool] | None:
    """Default names, if the line is a row of numbers or the 0, 1, 2 that pandas writes."""
    numbered = [cell for cell in cells if cell]
    if numbered == [str(i) for i in range(len(numbered))]:
        header = schema.default_header(len(numbered))
        if header and header[0].isdecimal():
            return cells, True
        return ([header[int(cell)] if cell else "" for cell in cells], True) if header else None
    header = schema.default_header(len(cells))
    if (not header or header[0].isdecimal()) and cells and not cells[-1]:
        header = schema.default_header(len(cells) - 1)
    numbers = [
        values.looks_numeric(cell) or bool(re.search(r"\d:\d\d", cell)) for cell in cells[:6]
    ]
    may_be_text = len(numbers) > 3 and header is not None and header[0].isdecimal()  # an id
    return (header, False) if header and numbers.count(False) <= may_be_text else None
