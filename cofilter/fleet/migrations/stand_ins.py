"""Stands in for the fleet's modules that pickles named up to release 0.3.0, and that are gone.

A class that was private only holds what was stored, and `pickles` then makes today's form of that.
"""

from functools import cache
from typing import Any

__path__: list[str] = []  # It stands in for packages too.


class _Stored(tuple[Any, ...]):
    """It takes an object's attributes, or a named tuple's fields."""

    def __new__(cls, *values: Any) -> "_Stored":
        return super().__new__(cls, values)

    def __bool__(self) -> bool:
        return True


@cache
def __getattr__(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    return type(name, (_Stored,), {})
