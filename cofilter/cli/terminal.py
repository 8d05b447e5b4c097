"""Progress on standard error, and results on standard output."""

import json
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table

from cofilter.progress import Advance, Listener

if TYPE_CHECKING:
    from cofilter.reports.document import Document

_SLOW_S = 10


def console(stderr: bool = False) -> Console:
    """Users' text is never markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


class Terminal(Listener):
    """Bars on a terminal. In a log, a line for each stage, and an estimate when one is slow."""

    def __init__(self) -> None:
        self._console = console(stderr=True)
        self._lock = threading.Lock()
        self._bars = Progress(
            TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn(),
            TimeRemainingColumn(), console=self._console, transient=True, refresh_per_second=4,
            redirect_stdout=False, disable=not self._console.is_terminal,
        )  # fmt: skip

    @contextmanager
    def stage(self, title: str, total: float | None) -> Iterator[Advance]:
        with self._lock:
            if self._bars.disable:
                self.say(f"{title}...")
            else:
                self._bars.start()
            bar = self._bars.add_task(printable(title), total=total)
            task, told_at = self._bars.tasks[-1], 0.0

        def advance(amount: float) -> None:
            nonlocal told_at
            self._bars.advance(bar, amount)
            elapsed = task.elapsed or 0
            if self._bars.disable and elapsed > told_at + _SLOW_S and task.time_remaining:
                told_at = elapsed
                self.say(f"{title}: {task.percentage:.0f}%, about {task.time_remaining:.0f} s left")

        try:
            yield advance
        finally:
            with self._lock:
                self._bars.remove_task(bar)
                if not self._bars.tasks:
                    self.close()

    def say(self, text: str) -> None:
        self._console.print(printable(text), soft_wrap=True)

    def close(self) -> None:
        if not self._bars.disable:
            self._bars.stop()


def print_page(page: "Document") -> None:
    out = console()
    if not out.is_terminal:
        out.width = max(out.width, 120)
    for table in page.tables:
        grid = Table(
            title=table.title,
            title_justify="left",
            title_style="bold",
            box=box.SIMPLE_HEAD,
            pad_edge=False,
        )
        for place, name in enumerate(table.header):
            grid.add_column(
                name, justify="left" if place < table.text_columns else "right", overflow="fold"
            )
        for row in table.rows:
            grid.add_row(*map(printable, row))
        out.print(grid)
    for line in (*page.answer, *page.notes):
        out.print(printable(line), soft_wrap=not out.is_terminal)


def print_json(content: dict[str, Any]) -> None:
    plain = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in content.items()
    }
    print(json.dumps(plain, default=str))
