"""How far the vehicle's last positions lie off the straight line that the filter now holds."""

import numpy as np

from cofilter.fleet.features.group import Group, steps_back
from cofilter.fleet.heading import turn_columns
from cofilter.fleet.motion import Window
from cofilter.fleet.rows import Rows
from cofilter.support.compiled import Floats, kernel
from cofilter.support.records import Records

# Older steps enter as means over ranges, which costs no accuracy and halves the weights to learn.
_EDGES = np.array([1, 2, 3, 4, 5, 7, 9, 12, 16, 21])


class History(Group):
    def names(self, along: bool) -> list[str]:
        return [f"moved_since_{steps}" for steps in steps_back(_EDGES)]

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        window = Window(rows.design.window, rows.design.step_s)
        for axis, into in enumerate(columns):
            _describe(rows.spans, rows.estimates, axis, window, into)
        turn_columns(rows, columns)


@kernel
def _describe(spans: Records, estimates: Records, axis: int, window: Window, into: Floats) -> None:
    past = estimates[:, axis]
    for span in spans:
        for i in range(max(0, window.steps - span.step), span.stop - span.first):
            row = span.first + i
            now, stride = past[row].position, past[row].speed * window.step_s
            for column in range(len(_EDGES) - 1):
                first, stop, total = _EDGES[column], _EDGES[column + 1], 0.0
                for back in range(first, stop):
                    then = past[np.uint64(row - min(back, window.steps))].position
                    total += (now - then - back * stride) * (back <= window.steps)
                into[np.uint64(span.out + i), column] = total * (1 / (stop - first))
