"""The kind of state that a vehicle is in, by its own estimates. Each kind has its own region."""

import numpy as np

from cofilter.fleet.core.rows import Motion, Rows
from cofilter.fleet.core.settings import BRAKING, CRUISING, PACES, QUEUEING, Sorting
from cofilter.fleet.forecast.motion import MANOEUVRE_S, acceleration, sideways_speed
from cofilter.support.compiled import Ints, Records, inlined, kernel

_QUEUE_M_S = 3.0


def sort_into_kinds(rows: Rows) -> None:
    _sort(rows.spans, rows.motion, rows.design.sorting, rows.design.turns, rows.kinds)


@kernel
def _sort(spans: Records, motion: Records, limits: Sorting, turns: bool, kinds: Ints) -> None:
    for span in spans:
        for out in range(span.out, span.out + span.stop - span.first):
            across, along = motion[out, 0], motion[out, -1]
            change = _acceleration(along, limits) * np.sign(along.speed)
            if abs(along.speed) < _QUEUE_M_S:
                kinds[out] = QUEUEING
            else:
                kinds[out] = (
                    CRUISING if abs(change) <= limits.change_m_s2 else BRAKING + (change > 0)
                )
            sideways = sideways_speed(across) if motion.shape[1] > 1 else 0.0
            if turns:
                sideways = _acceleration(across, limits) / max(along.line_speed, _QUEUE_M_S)
            for limit in limits.sideways:
                kinds[out] += PACES * (abs(sideways) > limit)


@inlined
def _acceleration(motion: Motion, limits: Sorting) -> float:
    prompt = acceleration(motion, limits.trend_s)
    steady = -motion.mean_speed_3s / MANOEUVRE_S
    return prompt + limits.steady_share * (steady - prompt)
