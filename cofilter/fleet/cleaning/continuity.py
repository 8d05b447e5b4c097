"""When a vehicle's samples stop being one track: after a long gap, or an impossible jump."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cofilter.filtering.memory import ArrayStore
from cofilter.filtering.outliers import BELIEVED, SKIPPED, verdict
from cofilter.filtering.spans import whole_tracks
from cofilter.fleet.core.settings import FleetSettings
from cofilter.support.compiled import Floats, Ints, Record, Records, kernel

# The fleet coasts over a gap of up to this long.
LONGEST_GAP_S = 3.0
# A move is impossible beyond a poor sensor's error, plus the fastest driving, plus a few of the
# track's usual steps, which spare samples that are not in metres.
_JUMP_M, _FASTEST_M_S, _SPARE_STEPS = 10.0, 60.0, 4.0
# The usual step is a mean over about this many samples, and is known after a few.
_USUAL_SAMPLES, _FIRST_JUDGED = 20, 3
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
    last = by_track("last_believed", float, local.shape[1])
    verdicts = np.zeros(len(local), np.int64)
    _judge(spans, local, limits, by_track("trail", Trail), last, verdicts)
    return verdicts


def judge_each(slots: Ints, local: Floats, limits: Limits, by_track: ArrayStore) -> Ints:
    """The same for one new row of each of these tracks."""
    spans = _single_rows(len(slots)).copy()
    spans["track"] = slots
    return judge(spans, local, limits, by_track)


@lru_cache(maxsize=8)
def _single_rows(count: int) -> Records:
    return whole_tracks(np.arange(count + 1))


@kernel
def _judge(
    spans: Records, local: Floats, limits: Limits, trails: Records, last: Floats, verdicts: Ints
) -> None:
    for span in spans:
        trail, believed = trails[span.track], last[span.track]
        for row in range(span.first, span.stop):
            trail.silent_steps += 1
            if math.isnan(local[row, 0]):
                verdicts[row] = CONTINUES if trail.seen else WAITS
                continue
            squares, steps = 0.0, trail.silent_steps
            for axis in range(len(believed)):
                squares += (local[row, axis] - believed[axis]) ** 2
            moved, spare = math.sqrt(squares), (steps + _SPARE_STEPS) * trail.usual_step_m
            allowed = _JUMP_M + steps * _FASTEST_M_S * limits.step_s + spare
            judged = verdict(moved, allowed, trail.is_in_doubt, 1)
            if trail.seen > _FIRST_JUDGED and judged != BELIEVED:
                if judged == SKIPPED or moved < limits.burst_m:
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
