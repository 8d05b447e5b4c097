"""What a caller wants from a table, and what it gets back."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple, Protocol

import pyarrow as pa

from cofilter.errors import InputError

Kind = Literal["integer", "number", "time", "text"]
TYPES = {"integer": pa.int64(), "number": pa.float64(), "time": pa.float64(), "text": pa.string()}
FOOT_M = 0.3048


class NotATableError(InputError):
    """The file is something else than the kind of table wanted."""


@dataclass(frozen=True)
class Column:
    place: int
    written: str
    name: str
    kind: Kind
    required: bool = False
    unit: str = ""  # from a row of units under the header
    date_order: Callable[[], str] | None = None  # asked only where a date is like 03/04/2024


class Schema(Protocol):
    def recognised(self, cells: list[str]) -> int:
        """How many of a line's cells are names of wanted columns."""

    def default_header(self, width: int) -> list[str] | None:
        """The names in a file of this width that has none."""

    def columns(self, label: str, header: list[str], blank: set[int]) -> list[Column]:
        """The columns to read. Those at `blank` are empty in the first rows."""


class BadRow(NamedTuple):
    line: int
    column: str
    problem: str
    text: str


@dataclass
class Block:
    rows: pa.Table
    lines: int
    size: int  # in bytes of the file
    dropped: dict[str, int] = field(default_factory=dict)
    bad: list[BadRow] = field(default_factory=list)
    written_times: set[str] = field(default_factory=set)  # columns of dates or times of day


@lru_cache(maxsize=4096)
def loose(name: str) -> str:
    """A name without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*[)\]]", "", name)).casefold()


def unit_in_name(written: str) -> str | None:
    """The unit that ends a name such as "x_m" or "Local_X (ft)"."""
    found = re.search(
        r"[_ (\[](m|ft|feet|met(?:er|re)s|s|sec|seconds|ms|us|ns)[)\]]?$", written.lower()
    )
    if not found:
        return None
    return {"ft": "feet", "m": "metres", "meters": "metres", "sec": "s", "seconds": "s"}.get(
        found[1], found[1]
    )


def places_of(name: str, header: list[str]) -> list[int]:
    """The columns of exactly this name, or failing that, of loosely this name."""
    exact = [place for place, written in enumerate(header) if written == name]
    return exact or [place for place, written in enumerate(header) if loose(written) == loose(name)]


def other_columns(header: list[str], taken: list[Column], prefix: str) -> list[Column]:
    """The remaining columns, as text. One without a name is the row number that pandas writes."""
    places, names, found = {c.place for c in taken}, {c.name for c in taken}, []
    for place, written in enumerate(header):
        if place not in places and not re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", written):
            name = prefix + written + (f" ({place + 1})" if prefix + written in names else "")
            names.add(name)
            found.append(Column(place, written, name, "text"))
    return found


def listed(header: list[str]) -> str:
    shown = ", ".join(name[:30] for name in header[:30] if name)
    return "".join(c if c.isprintable() else "?" for c in shown) + (", …" if header[30:] else "")
