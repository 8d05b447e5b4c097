"""The filter's own speed, so that the regression can trust it more or less."""

from typing import NamedTuple

from cofilter.fleet.features.group import Group, put
from cofilter.fleet.rows import Rows
from cofilter.support.compiled import Floats, kernel
from cofilter.support.records import Records


class Speeds(NamedTuple):
    filter_speed: float
    filter_speed_less_line: float


class FilterSpeed(Group):
    def names(self, along: bool) -> list[str]:
        return list(Speeds._fields)

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        for axis, into in enumerate(columns):
            _describe(rows.spans, rows.motion, axis, into)


@kernel
def _describe(spans: Records, motions: Records, axis: int, into: Floats) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            motion = motions[out, axis]
            put(into, out, Speeds(motion.speed, motion.speed - motion.line_speed))
