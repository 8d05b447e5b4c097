"""What a group of features is, and the small functions that groups are written with.

Every feature is relative to the vehicle's own position, so that all vehicles can share weights.
On a straight road it is also odd in the direction of travel, so that both carriageways can.
The scales inside `soft` and `fade` only say where a feature bends. The regression mixes several,
so none has to be right.
"""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from cofilter.support.compiled import Floats, Ints, inlined

if TYPE_CHECKING:
    from cofilter.fleet.rows import Rows

# Column 0 holds ones, whose sum counts the rows. It is no regressor.
FIRST_COLUMN = 1


class Group:
    def names(self, along: bool) -> list[str]:
        """Its columns on the axis along the direction of travel, or on another."""
        raise NotImplementedError

    def describe(self, rows: "Rows", columns: list[Floats]) -> None:
        """Fill the spans' outputs in each axis's (outputs, names) array."""
        raise NotImplementedError


def describe_features(rows: "Rows") -> None:
    for group, columns in zip(rows.design.groups, rows.columns, strict=True):
        group.describe(rows, columns)


def steps_back(edges: Ints) -> list[str]:
    """Names for the ranges of steps between these edges."""
    return [f"{a}" if b == a + 1 else f"{a}_to_{b - 1}" for a, b in pairwise(edges)]


@inlined
def soft(x: float) -> float:
    """Like tanh, at a tenth of the cost."""
    return x / math.sqrt(1 + x * x)


@inlined
def fade(x: float) -> float:
    """Like exp(-x) for x >= 0."""
    root = 1 / (1 + 0.25 * x)
    return (root * root) * (root * root)


@inlined
def put(columns: Floats, out: int, named: Any) -> None:
    """Write a named tuple of features into one output."""
    for place in range(len(named)):
        columns[out, place] = named[place]
