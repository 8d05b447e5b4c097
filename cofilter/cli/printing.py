"""Results on standard output."""

import json
import math
import re
from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Table

from cofilter.support.terminal import console, printable

if TYPE_CHECKING:
    from cofilter.reports.documents.document import Document


def print_page(page: "Document", details: bool = False, is_brief: bool = False) -> None:
    """If it `is_brief`, a table's legend and note are left to `details`."""
    out = console()
    if not out.is_terminal:
        out.width = max(out.width, 170 if details else 120)

    def say(*lines: str) -> None:
        for line in filter(None, lines):
            out.print(printable(line), soft_wrap=not out.is_terminal)

    say(*page.answer)
    for table in (*page.tables, *page.details * details):
        out.print()
        grid = Table(
            title=table.title,
            title_justify="left",
            title_style="bold",
            box=box.SIMPLE_HEAD,
            pad_edge=False,
            show_edge=False,
        )
        for place, name in enumerate(table.header):
            grid.add_column(
                re.sub(r", | (?=(ahead|late|only)\b)|(?<=\S{6}) (?=\()", "\n", name),
                justify="left" if place < table.text_columns else "right",
                overflow="fold",
            )
        for row in table.rows:
            grid.add_row(*map(printable, row))
        out.print(grid)
        if details or not is_brief:
            say(*(f"  {line}" for line in table.legend), table.note)
    say(*page.notes)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(_finite(content), default=str))


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
