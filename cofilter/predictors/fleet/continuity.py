"""When a vehicle's samples stop being one track: after a long gap, or an impossible jump."""

import math

import numpy as np

from cofilter.predictors.spans import FIRST, STATE, STOP
from cofilter.support.compiled import Floats, Ints, kernel

# The fleet coasts over a gap of up to this long.
LONGEST_GAP_S = 3.0
_JUMP_M, _FASTEST_M_S, _USUAL_STEPS = 10.0, 60.0, 4.0
# What becomes of a row. One impossible sample is taken as lost; the second begins a new track.
CONTINUES, BEGINS, DOUBTED, WAITS = range(4)
# Columns of a state. The last believed position follows.
_SEEN, _SILENT_STEPS, _USUAL_STEP_M, _IN_DOUBT, _POSITION = range(5)


def no_states(tracks: int, axes: int) -> Floats:
    return np.zeros((tracks, _POSITION + axes))


@kernel
def judge(
    local: Floats,  # (rows, m), NaN where lost
    spans: Ints,  # (tracks, 5)
    step_s: float,
    states: Floats,  # (tracks, ...)
) -> Ints:
    """Each row's verdict. A track WAITS for its first local sample."""
    verdicts = np.full(len(local), CONTINUES)
    for span in spans:
        state = states[span[STATE]]
        for i in range(span[FIRST], span[STOP]):
            state[_SILENT_STEPS] += 1
            if math.isnan(local[i, 0]):
                verdicts[i] = CONTINUES if state[_SEEN] else WAITS
                continue
            squares = 0.0
            for axis in range(local.shape[1]):
                squares += (local[i, axis] - state[_POSITION + axis]) ** 2
            moved, steps = math.sqrt(squares), state[_SILENT_STEPS]
            reach = (
                _JUMP_M
                + steps * _FASTEST_M_S * step_s
                + (steps + _USUAL_STEPS) * state[_USUAL_STEP_M]
            )
            if state[_SEEN] > 3 and moved > reach:
                if not state[_IN_DOUBT]:
                    verdicts[i], state[_IN_DOUBT] = DOUBTED, 1.0
                    continue
                state[_SEEN] = 0.0
            if state[_SEEN]:
                state[_USUAL_STEP_M] += (moved / steps - state[_USUAL_STEP_M]) / min(
                    state[_SEEN], 20
                )
            else:
                verdicts[i] = BEGINS
            state[_SEEN], state[_SILENT_STEPS], state[_IN_DOUBT] = state[_SEEN] + 1, 0.0, 0.0
            state[_POSITION:] = local[i]
    return verdicts
