"""What a page, the terminal and a Prefect artifact all show."""

import base64
import math
import re
from dataclasses import dataclass, field
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the others hold numbers
    note: str = ""


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    png: bytes

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass
class Document:
    title: str
    answer: list[str]
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def markdown(self) -> str:
        parts = [f"## {_plain(self.title)}", *map(_plain, self.answer)]
        for table in self.tables:
            rows = [[*map(_plain, row)] for row in (table.header, *table.rows)]
            rows.insert(1, ["---"] * len(table.header))
            parts += [f"### {_plain(table.title)}", "\n".join(f"| {' | '.join(r)} |" for r in rows)]
        return "\n\n".join([*parts, *map(_plain, self.notes)])

    def html(self, template: str = "page.html", **more: Any) -> str:
        return _TEMPLATES.get_template(template).render(page=self, **more)


_TEMPLATES = Environment(
    loader=PackageLoader("cofilter.reports"), autoescape=True, undefined=StrictUndefined,
    trim_blocks=True, lstrip_blocks=True,
)  # fmt: skip


def shown(value: float | None, style: str = ".3f") -> str:
    return "" if value is None or math.isnan(value) else format(value, f"z{style}")


def gain_text(row: Any, called: str = "") -> str:
    """A summary row's gain, with its interval if it has one."""
    interval = f" ({called}{row.gain_low:z.1%} to {row.gain_high:z.1%})"
    return shown(row.gain, ".1%") + (interval if shown(row.gain_low) else "")


def _plain(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|#!~])", r"\\\1", " ".join(text.split())).replace("<", "&lt;")
