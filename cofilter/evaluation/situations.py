"""What a vehicle is doing when a forecast is made, by its recorded last 2 s. For scoring only."""

import numpy as np

SITUATIONS = ("queueing", "braking", "speeding up", "cruising", "changing lane")
_QUEUE_M_S, _CHANGE_M_S2, _SIDEWAYS_M_S = 3.0, 0.5, 0.5


def situations_of(truth: np.ndarray, steps: np.ndarray, step_s: float) -> np.ndarray:
    """Each row's place in SITUATIONS, from positions (2, rows) and each row's step in its track."""
    back = np.minimum(max(1, round(1 / step_s)), steps // 2)
    rows, seconds = np.arange(len(steps)), np.maximum(back, 1) * step_s
    (x, y), middle, oldest = truth, rows - back, rows - 2 * back
    speed, before = np.abs(y - y[middle]) / seconds, np.abs(y[middle] - y[oldest]) / seconds
    change, sideways = (speed - before) / seconds, np.abs(x - x[oldest]) / (2 * seconds)
    cases = [
        sideways > _SIDEWAYS_M_S,
        speed < _QUEUE_M_S,
        change < -_CHANGE_M_S2,
        change > _CHANGE_M_S2,
    ]
    return np.select(cases, [4, 0, 1, 2], 3)
