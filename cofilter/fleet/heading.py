"""The vehicle's own frame, for a road that may turn. Its heading is its direction of travel."""

import math
from typing import TYPE_CHECKING

from cofilter.fleet.frame import into_frame
from cofilter.support.compiled import Floats, kernel
from cofilter.support.records import Record, Records

if TYPE_CHECKING:
    from cofilter.fleet.rows import Rows

# Below this speed the direction of travel is mostly noise, so the last heading is kept.
STANDING_M_S = 1.0
# The filter's velocity is prompt, and the line's is steady. The first has a share that grows with
# the step, and counts alone from this step on, where the line reaches far back.
_PROMPT_FROM_S = 0.4


class Heading(Record):
    east: float
    north: float


def turn_to_heading(rows: "Rows") -> None:
    """Fill `headings`, and turn `motion` into that frame."""
    held = rows.memory.by_track("heading", Heading)
    prompt_share = min(1.0, rows.design.step_s / _PROMPT_FROM_S)
    _turn(rows.spans, rows.design.window, prompt_share, held, rows.motion, rows.headings)


@kernel
def _turn(
    spans: Records, window: int, prompt: float, held: Records, motion: Records, headings: Floats
) -> None:
    for span in spans:
        own = held[span.track]
        for i in range(span.stop - span.first):
            out = span.out + i
            x, y = motion[out, 0], motion[out, 1]
            east = prompt * x.speed + (1 - prompt) * x.recent_speed
            north = prompt * y.speed + (1 - prompt) * y.recent_speed
            speed = math.sqrt(east * east + north * north)
            steady = math.sqrt(x.line_speed**2 + y.line_speed**2)
            if span.step + i >= window and min(speed, 2 * steady) > STANDING_M_S:
                own.east, own.north = east / speed, north / speed
            # A vehicle that has not yet moved has no heading, and takes the map's axes.
            y.direction = 1.0 if own.east or own.north else 0.0
            headings[out, 0], headings[out, 1] = own.east, own.north if y.direction else 1.0
            x.speed, y.speed = into_frame(x.speed, y.speed, headings, out)
            x.line_speed, y.line_speed = into_frame(x.line_speed, y.line_speed, headings, out)
            x.recent_speed, y.recent_speed = into_frame(
                x.recent_speed, y.recent_speed, headings, out
            )
            x.mean_speed_3s, y.mean_speed_3s = into_frame(
                x.mean_speed_3s, y.mean_speed_3s, headings, out
            )
            x.mean_speed_10s, y.mean_speed_10s = into_frame(
                x.mean_speed_10s, y.mean_speed_10s, headings, out
            )
            x.off_centre, y.off_centre = into_frame(x.off_centre, y.off_centre, headings, out)
            x.off_lane, y.off_lane = into_frame(x.off_lane, y.off_lane, headings, out)


def turn_columns(rows: "Rows", columns: list[Floats]) -> None:
    """Turn features that are vectors on the map into the frame, if the design has one."""
    if rows.design.turns:
        _turn_columns(rows.spans, rows.headings, *columns)


@kernel
def _turn_columns(spans: Records, headings: Floats, x: Floats, y: Floats) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            for c in range(x.shape[1]):
                x[out, c], y[out, c] = into_frame(x[out, c], y[out, c], headings, out)
