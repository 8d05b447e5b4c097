"""What a caller wants from a table, and what it gets back."""

import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import pyarrow as pa

from cofilter.errors import InputError

Kind = Literal["integer", "number", "time", "text"]
TYPES = {"integer": pa.int64(), "number": pa.float64(), "time": pa.float64(), "text": pa.string()}


class NotATableError(InputError):
    """The file is something else than the kind of table wanted."""


@dataclass(frozen=True)
class Column:
    place: int
    written: str
    name: str
    kind: Kind
    required: bool = False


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


def loose(name: str) -> str:
    """A name without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*[)\]]", "", name)).casefold()
