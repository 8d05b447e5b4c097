"""What a vehicle is doing when a forecast is made, by its recorded last 2 s. For scoring only."""

import numpy as np

from cofilter.support.compiled import Floats, Ints

SITUATIONS = ("queueing", "braking", "speeding up", "cruising", "changing lane", "turning")
_QUEUE_M_S, _CHANGE_M_S2, _SIDEWAYS_M_S = 3.0, 0.5, 0.5
# A turn is at over 5° a second, which a lane change seldom reaches, and faster than a walk.
_TURN_RAD_S, _WALK_M_S = np.radians(5.0), 1.5


def situations_of(truth: Floats, steps: Ints, step_s: float, turns: bool) -> Ints:
    """Each row's place in SITUATIONS, from positions (2, rows) and each row's step in its track.

    Only a straight road has lane changes, since on a bend they cannot be told without a map.
    """
    back = np.minimum(max(1, round(1 / step_s)), steps // 2)
    rows, seconds = np.arange(len(steps)), np.maximum(back, 1) * step_s
    (x, y), middle, oldest = truth, rows - back, rows - 2 * back
    place = y + 1j * x if turns else y
    newer, older = place - place[middle], place[middle] - place[oldest]
    speed, before = np.abs(newer) / seconds, np.abs(older) / seconds
    if turns:
        is_turning = np.abs(np.angle(newer * older.conj())) > _TURN_RAD_S * seconds
        cases = {"turning": is_turning & (np.minimum(speed, before) > _WALK_M_S)}
    else:
        cases = {"changing lane": np.abs(x - x[oldest]) / (2 * seconds) > _SIDEWAYS_M_S}
    change = (speed - before) / seconds
    cases |= {
        "queueing": speed < _QUEUE_M_S,
        "braking": change < -_CHANGE_M_S2,
        "speeding up": change > _CHANGE_M_S2,
    }
    numbers = [SITUATIONS.index(name) for name in cases]
    return np.select(list(cases.values()), numbers, SITUATIONS.index("cruising"))
