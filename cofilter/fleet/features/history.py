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
_PER_STEP = 1 / np.diff(_EDGES)
# Running sums start anew after this many rows, so that they stay small and exact.
_RESTART_ROWS = 256


class History(Group):
    def names(self, along: bool) -> list[str]:
        return [f"moved_since_{steps}" for steps in steps_back(_EDGES)]

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        window = Window.of(rows.design.window, rows.design.step_s)
        running = np.zeros(window.steps + _RESTART_ROWS + 1)
        for axis, into in enumerate(columns):
            _describe(rows.spans, rows.estimates, axis, window, running, into)
        turn_columns(rows, columns)


@kernel
def _describe(
    spans: Records, estimates: Records, axis: int, window: Window, running: Floats, into: Floats
) -> None:
    """A range's sum is the difference of two `running` sums, which are taken around `origin`."""
    past = estimates[:, axis]
    for span in spans:
        first = span.first + max(0, window.steps - span.step)
        for row in range(first, span.stop):
            at = window.steps + (row - first) % _RESTART_ROWS
            if at == window.steps:
                origin = past[row].position
                for k in range(at):
                    running[k + 1] = running[k] + past[row - at + k].position - origin
            now, stride = past[row].position - origin, past[row].speed * window.step_s
            running[at + 1], out = running[at] + now, np.uint64(span.out + row - span.first)
            for column in range(len(_EDGES) - 1):
                newest, stop = (
                    min(_EDGES[column], window.steps + 1),
                    min(_EDGES[column + 1], window.steps + 1),
                )
                then = running[np.uint64(at + 1 - newest)] - running[np.uint64(at + 1 - stop)]
                total = (stop - newest) * (now - 0.5 * (newest + stop - 1) * stride) - then
                into[out, column] = total * _PER_STEP[column]
