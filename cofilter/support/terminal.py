"""Progress on standard error."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from cofilter.support.progress import Advance, Listener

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
