"""What drivers do that no straight line holds: they stop and go, and they keep their lane."""

from typing import NamedTuple

from cofilter.fleet.features.group import Group, fade, put, soft
from cofilter.fleet.rows import Rows
from cofilter.support.compiled import Floats, kernel
from cofilter.support.records import Records


class Along(NamedTuple):
    """Slow traffic behaves differently. The trend is the newer speed less the older, in m/s."""

    mean_speed_3s: float
    mean_speed_10s: float
    rolling: float
    flowing: float
    trend_when_slow: float
    trend: float
    trend_when_fast: float
    moving: float


class Across(NamedTuple):
    """A small drift from the lane's centre is undone, and a large one goes on."""

    mean_speed_3s: float
    mean_speed_10s: float
    off_centre: float
    slightly_off_centre: float
    well_off_centre: float
    sideways: float
    sideways_when_off_centre: float
    off_usual_lane: float


class Habits(Group):
    def names(self, along: bool) -> list[str]:
        return list((Along if along else Across)._fields)

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        for axis, into in enumerate(columns[:-1]):
            _describe_across(rows.spans, rows.motion, axis, into)
        describe_along(rows.spans, rows.motion, columns[-1])


@kernel
def describe_along(spans: Records, motions: Records, into: Floats) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            motion = motions[out, -1]
            speed, trend = motion.recent_speed, 2 * (motion.recent_speed - motion.line_speed)
            named = Along(
                mean_speed_3s=motion.mean_speed_3s,
                mean_speed_10s=motion.mean_speed_10s,
                rolling=soft(speed / 2),
                flowing=3 * soft(speed / 8),
                trend_when_slow=trend * fade(abs(speed) / 3),
                trend=soft(trend),
                trend_when_fast=trend * soft(abs(speed) / 10),
                moving=soft(motion.line_speed / 0.5),
            )
            put(into, out, named)


@kernel
def _describe_across(spans: Records, motions: Records, axis: int, into: Floats) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            motion = motions[out, axis]
            named = Across(
                mean_speed_3s=motion.mean_speed_3s,
                mean_speed_10s=motion.mean_speed_10s,
                off_centre=3 * soft(motion.off_centre / 3),
                slightly_off_centre=soft(motion.off_centre / 0.5),
                well_off_centre=2 * soft(motion.off_centre / 2),
                sideways=soft(motion.line_speed / 0.3),
                sideways_when_off_centre=motion.line_speed * soft(abs(motion.off_centre) / 1.5),
                off_usual_lane=soft(motion.off_lane),
            )
            put(into, out, named)
