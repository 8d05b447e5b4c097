"""How long work tells the user where it is. Silent until a front end listens."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

Advance = Callable[[float], None]


class Listener:
    @contextmanager
    def stage(self, title: str, total: float | None) -> Iterator[Advance]:
        yield lambda amount: None

    def say(self, text: str) -> None:
        return None


_listener = Listener()
_copy: ContextVar[Callable[[str], object]] = ContextVar("copy", default=lambda text: None)


def listen(listener: Listener) -> None:
    global _listener
    _listener = listener


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    before = _listener
    listen(listener or before)
    try:
        yield
    finally:
        listen(before)


@contextmanager
def copied_to(log: Callable[[str], object]) -> Iterator[None]:
    """All that the user is told in this block is also logged."""
    before = _copy.set(log)
    try:
        yield
    finally:
        _copy.reset(before)


@contextmanager
def stage(title: str, total: float | None = None) -> Iterator[Advance]:
    """Without a title it is a part of a larger stage, which tells of it."""
    if title:
        _copy.get()(f"{title}...")
    with (_listener if title else Listener()).stage(title, total) as advance:
        yield advance


def counting(items: Iterable[Any], advance: Advance) -> Iterator[Any]:
    """The items, each of which counts as done when the next is asked for."""
    for item in items:
        yield item
        advance(1)


def say(text: str) -> None:
    _copy.get()(text)
    _listener.say(text)


@cache
def compiling() -> None:
    """Say once why this run is slower than the next will be."""
    say("Compiling the numerical code. This takes about a minute, once after an install.")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
