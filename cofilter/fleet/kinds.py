"""The kind of state that a vehicle is in, by its own estimates. Each kind has its own region."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cofilter.fleet.motion import MANOEUVRE_S, Motion, sideways_speed
from cofilter.support.compiled import Floats, Ints, inlined, kernel
from cofilter.support.records import Records

if TYPE_CHECKING:
    from cofilter.fleet.rows import Rows

# A kind is one of these paces, and a degree of moving sideways.
_QUEUEING, _BRAKING, _SPEEDING_UP, _CRUISING = range(4)
_PACES = 4
_QUEUE_M_S = 3.0


class Sorting(NamedTuple):
    """The limits between kinds. They match the situations that are scored."""

    trend_s: float  # The line's newer half is this much more recent than the line.
    # In m/s: more than a driver sways in a lane, a lane change, and a brisk one. On any road they
    # are in rad/s: a bend, a turn, and a tight one.
    sideways: Floats
    change_m_s2: float = 0.4
    # The acceleration over the last seconds is steadier than the trend's, and has this share.
    steady_share: float = 0.5

    @classmethod
    def of(cls, trend_s: float, turns: bool) -> "Sorting":
        return cls(trend_s, np.array([0.03, 0.08, 0.2] if turns else [0.22, 0.5, 0.9]))

    @property
    def kinds(self) -> int:
        return _PACES * (1 + len(self.sideways))

    def is_manoeuvre(self, turns: bool) -> np.ndarray:
        """For each kind, whether it changes lane or, on any road, turns or changes speed."""
        sideways, pace = np.divmod(np.arange(self.kinds), _PACES)
        return (sideways > 0) | np.isin(pace, (_BRAKING, _SPEEDING_UP)) if turns else sideways > 1


def sort_into_kinds(rows: "Rows") -> None:
    _sort(rows.spans, rows.motion, rows.design.sorting, rows.design.turns, rows.kinds)


@kernel
def _sort(spans: Records, motion: Records, limits: Sorting, turns: bool, kinds: Ints) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            across, along = motion[out, 0], motion[out, -1]
            change = _acceleration(along, limits) * np.sign(along.speed)
            if abs(along.speed) < _QUEUE_M_S:
                kinds[out] = _QUEUEING
            else:
                kinds[out] = (
                    _CRUISING if abs(change) <= limits.change_m_s2 else _BRAKING + (change > 0)
                )
            sideways = sideways_speed(across) if motion.shape[1] > 1 else 0.0
            if turns:
                sideways = _acceleration(across, limits) / max(along.line_speed, _QUEUE_M_S)
            for limit in limits.sideways:
                kinds[out] += _PACES * (abs(sideways) > limit)


@inlined
def _acceleration(motion: Motion, limits: Sorting) -> float:
    prompt = (motion.recent_speed - motion.line_speed) / limits.trend_s
    steady = -motion.mean_speed_3s / MANOEUVRE_S
    return prompt + limits.steady_share * (steady - prompt)
