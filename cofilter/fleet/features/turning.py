"""What a turn does to a forecast, and how far to trust the paths of earlier vehicles."""

from typing import NamedTuple

from cofilter.fleet.features.group import Group, put, soft
from cofilter.fleet.heading import STANDING_M_S
from cofilter.fleet.motion import trend_s
from cofilter.fleet.paths.step import guidance
from cofilter.fleet.rows import Rows
from cofilter.support.compiled import Floats, kernel
from cofilter.support.records import Records

# The paths' forecasts are given for this many of the longest horizons.
_PATH_COLUMNS = 6


class Turn(NamedTuple):
    """Of one axis. The paths already hold the turn, so most features count only where none is."""

    unguided_speed: float
    unguided_acceleration: float
    unguided_gentle_acceleration: float
    unguided_slower_trend: float
    unguided_bending: float
    bending: float
    guided: float


class Turning(Group):
    def __init__(self, lead_s: Floats) -> None:
        self._lead_s = lead_s[-_PATH_COLUMNS:]

    def names(self, along: bool) -> list[str]:
        return [
            *Turn._fields,
            *(f"path_at_{seconds:g}s" for seconds in self._lead_s),
            *(f"thin_path_at_{seconds:g}s" for seconds in self._lead_s),
        ]

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        design = rows.design
        given = _Inputs(
            rows.motion,
            guidance(rows),
            rows.base_moves,
            self._lead_s,
            trend_s(design.window, design.step_s),
        )
        for axis, into in enumerate(columns):
            _describe(rows.spans, given, axis, into)


class _Inputs(NamedTuple):
    motion: Records
    guidance: Records
    base_moves: Floats
    lead_s: Floats
    trend_s: float


@kernel
def _describe(spans: Records, given: _Inputs, axis: int, into: Floats) -> None:
    motion, count = given.motion, len(given.lead_s)
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            across, along, own = motion[out, 0], motion[out, 1], motion[out, axis]
            sideways = (across.recent_speed - across.line_speed) / given.trend_s
            acceleration = (own.recent_speed - own.line_speed) / given.trend_s
            turn_rate = sideways / max(along.line_speed, 2 * STANDING_M_S)
            # A turn bends the path back along the heading, and more as the vehicle speeds up.
            ahead = (along.recent_speed - along.line_speed) / given.trend_s
            bending = soft(turn_rate / 0.3) * (sideways if axis else ahead)
            trust = given.guidance[out].trust
            named = Turn(
                unguided_speed=(1 - trust) * (own.speed - own.line_speed),
                unguided_acceleration=(1 - trust) * acceleration,
                unguided_gentle_acceleration=(1 - trust) * soft(acceleration),
                unguided_slower_trend=(1 - trust) * own.mean_speed_3s,
                unguided_bending=(1 - trust) * bending,
                bending=bending,
                guided=trust * axis,
            )
            put(into, out, named)
            for h in range(count):
                lead_s = given.lead_s[h]
                path = (given.base_moves[out, h - count, axis] - lead_s * own.speed) / max(
                    lead_s, 1.0
                )
                into[out, len(named) + h] = path
                into[out, len(named) + count + h] = path * (1 - trust)
