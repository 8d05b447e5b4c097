"""The kind of state that a vehicle is in, by its own estimates. Each kind has its own region."""

from typing import TYPE_CHECKING

import numpy as np

from cofilter.fleet.motion import sideways_speed
from cofilter.support.compiled import Ints, kernel
from cofilter.support.records import Records

if TYPE_CHECKING:
    from cofilter.fleet.rows import Rows

# A kind is one of these four paces, and one of three degrees of moving sideways.
_QUEUEING, _BRAKING, _SPEEDING_UP, _CRUISING = range(4)
_PACES = 4
KINDS = 3 * _PACES
# These match the situations that are scored. The trend is about half the acceleration.
_QUEUE_M_S, _TREND_M_S = 3.0, 0.25
# The first is above the sway of a driver who keeps the lane, and the second is a lane change.
_SWAYING_M_S, _CHANGING_LANE_M_S = 0.22, 0.5


def sort_into_kinds(rows: "Rows") -> None:
    _sort(rows.spans, rows.motion, rows.kinds)


@kernel
def _sort(spans: Records, motion: Records, kinds: Ints) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            along = motion[out, -1]
            trend = (along.recent_speed - along.line_speed) * np.sign(along.speed)
            if abs(along.speed) < _QUEUE_M_S:
                pace = _QUEUEING
            else:
                pace = _CRUISING if abs(trend) <= _TREND_M_S else _BRAKING + (trend > 0)
            sideways = abs(sideways_speed(motion[out, 0])) if motion.shape[1] > 1 else 0.0
            kinds[out] = pace + _PACES * (sideways > _SWAYING_M_S)
            kinds[out] += _PACES * (sideways > _CHANGING_LANE_M_S)
