"""What a page, the terminal, an export and a Prefect artifact all show."""

import base64
import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from cofilter.reports.documents.charts import Chart

if TYPE_CHECKING:
    from cofilter.reports.documents.drawing import Picture


PLOTLY = "plotly.min.js"


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the others hold numbers
    note: str = ""
    legend: list[str] = field(default_factory=list)  # a line for each name in it
    links: list[str] = field(default_factory=list)  # where each row's first cell leads, on a page
    marked: int | None = None  # the row of the recommended predictor


@dataclass(frozen=True)
class Section:
    """A part of a page, under a heading and a link of its own."""

    title: str
    tables: list[Table] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)


@dataclass
class Document:
    title: str
    answer: list[str]
    tables: list[Table] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: list[Table] = field(default_factory=list)  # shown only on request
    figures: list[tuple[str, str]] = field(default_factory=list)  # large numbers, and what each is

    @cached_property
    def pictures(self) -> dict[str, "Picture"]:
        """By the charts' names."""
        from cofilter.reports.documents.drawing import picture

        return {chart.name: picture(chart) for chart in self.charts}

    def address(self, chart: Chart, is_narrow: bool = False) -> str:
        from cofilter.reports.documents.drawing import narrow_picture

        png = narrow_picture(chart) if is_narrow else self.pictures[chart.name].png
        return "data:image/png;base64," + base64.b64encode(png).decode()

    def markdown(self, links: Mapping[str, str] | None = None) -> str:
        """`links` are addresses by their text, and follow the answer."""
        parts = [f"## {_plain(self.title)}", *map(_plain, self.answer)]
        if links:
            parts.append("\n".join(f"- [{_plain(text)}](<{to}>)" for text, to in links.items()))
        for table in self.tables:
            rows = [[*map(_plain, row)] for row in (table.header, *table.rows)]
            rows.insert(1, ["---"] * len(table.header))
            parts += [f"### {_plain(table.title)}", "\n".join(f"| {' | '.join(r)} |" for r in rows)]
        return "\n\n".join([*parts, *map(_plain, self.notes)])

    def html(self, template: str = "page.html", **more: Any) -> str:
        return _TEMPLATES.get_template(template).render(page=self, **more)

    def to_json(self) -> dict[str, Any]:
        tables = {name: [*map(asdict, getattr(self, name))] for name in ("tables", "details")}
        words = {"title": self.title, "answer": self.answer, "notes": self.notes}
        return words | tables | {"charts": [chart.to_json() for chart in self.charts]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Document":
        page = cls(**stored)
        page.tables, page.details = ([Table(**t) for t in stored[n]] for n in ("tables", "details"))
        page.charts = [*map(Chart.from_json, stored["charts"])]
        return page


_TEMPLATES = Environment(
    loader=PackageLoader("cofilter.reports.documents"), autoescape=True, undefined=StrictUndefined,
    trim_blocks=True, lstrip_blocks=True,
)  # fmt: skip


@cache
def plotly_script() -> str:
    """Read from the installed package, which takes half a second to import."""
    spec = find_spec("plotly")
    assert spec and spec.origin
    return (Path(spec.origin).parent / "package_data" / PLOTLY).read_text(encoding="utf-8")


def shown(value: float | None, style: str = ".3f") -> str:
    return "" if value is None or math.isnan(value) else format(value, f"z{style}")


def gain_text(row: Any, called: str = "") -> str:
    """A summary row's gain, with its interval if it has one."""
    interval = f" ({called}{row.gain_low:z.1%} to {row.gain_high:z.1%})"
    return shown(row.gain, ".1%") + (interval if shown(row.gain_low) else "")


def _plain(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|#!~])", r"\\\1", " ".join(text.split())).replace("<", "&lt;")
