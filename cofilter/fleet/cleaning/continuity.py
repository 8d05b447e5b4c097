"""When a vehicle's samples stop being one track: after a long gap, or an impossible jump."""

import math
from typing import NamedTuple

import numpy as np

from cofilter.fleet.core.settings import FleetSettings
from cofilter.predictors.filtering.memory import ArrayStore
from cofilter.predictors.filtering.outliers import BELIEVED, SKIPPED, verdict
from cofilter.support.compiled import Floats, Ints, Record, Records, kernel

# The fleet coasts over a gap of up to this long.
LONGEST_GAP_S = 3.0
# A move is impossible beyond a poor sensor's error, plus the fastest driving, plus a few of the
# track's usual steps, which spare samples that are not in metres.
_JUMP_M, _FASTEST_M_S, _SPARE_STEPS = 10.0, 60.0, 4.0
# The usual step is a mean over about this many samples, and is known after a few. Until then, a
# move may be longer by the last number.
_USUAL_SAMPLES, _FIRST_JUDGED, _FIRST_JUMP_M = 20, 3, 1000.0
# Fixes among buildings jump by up to this much. A second sensor carries the track over that.
_BURST_M = 100.0
# These are the verdicts on a row. A track waits for its first local sample. One impossible sample
# is doubted and taken as lost, and a second begins a new track.
CONTINUES, BEGINS, DOUBTED, WAITS = range(4)


class Limits(NamedTuple):
    step_s: float
    has_repeats: bool
    burst_m: float  # A shorter jump is the sensor's fault, and never another vehicle.

    @classmethod
    def of(cls, design: FleetSettings) -> "Limits":
        is_bridged = design.cleans and design.delay is not None
        return cls(design.step_s, design.cleans, _BURST_M if is_bridged else 0.0)


class Trail(Record):
    seen: float
    silent_steps: float
    usual_step_m: float
    is_in_doubt: bool


def judge(spans: Records, local: Floats, limits: Limits, by_track: ArrayStore) -> Ints:
    """The verdict on each row of `local` (rows, axes), which is NaN where lost."""
    last = tuple(
        by_track(name, float, local.shape[1]) for name in ("last_believed", "last_doubted")
    )
    verdicts = np.zeros(len(local), np.int64)
    _judge(spans, local, limits, by_track("trail", Trail), last, verdicts)
    return verdicts


@kernel
def _judge(
    spans: Records,
    local: Floats,
    limits: Limits,
    trails: Records,
    last: tuple[Floats, Floats],
    verdicts: Ints,
) -> None:
    for span in spans:
        trail, believed, doubted = trails[span.track], last[0][span.track], last[1][span.track]
        for row in range(span.first, span.stop):
            trail.silent_steps += 1
            if math.isnan(local[row, 0]):
                verdicts[row] = CONTINUES if trail.seen else WAITS
                continue
            squares, steps, is_stuck = 0.0, trail.silent_steps, trail.is_in_doubt
            for axis in range(len(believed)):
                squares += (local[row, axis] - believed[axis]) ** 2
                is_stuck &= local[row, axis] == doubted[axis]
                doubted[axis] = local[row, axis]
            moved, spare = math.sqrt(squares), (steps + _SPARE_STEPS) * trail.usual_step_m
            allowed = _JUMP_M + steps * _FASTEST_M_S * limits.step_s + spare
            if trail.seen <= _FIRST_JUDGED:
                allowed += _FIRST_JUMP_M
            judged = verdict(moved, allowed, trail.is_in_doubt, 1)
            if trail.seen and judged != BELIEVED:
                # A receiver without a fix repeats one place, such as (0, 0). No vehicle is there.
                if judged == SKIPPED or is_stuck or moved < limits.burst_m:
                    verdicts[row], trail.is_in_doubt = DOUBTED, True
                    continue
                trail.seen = 0.0
            if limits.has_repeats and trail.seen and not moved:
                continue  # A frozen sensor is as good as silent.
            if trail.seen:
                news = moved / steps - trail.usual_step_m
                trail.usual_step_m += news / min(trail.seen, _USUAL_SAMPLES)
            else:
                verdicts[row] = BEGINS
            trail.seen, trail.silent_steps, trail.is_in_doubt = trail.seen + 1, 0.0, False
            for axis in range(len(believed)):
                believed[axis] = local[row, axis]
