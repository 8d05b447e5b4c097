"""The one rule by which a sample is an outlier, and a screen that needs no noise model to apply it.

A sample is an outlier if it lies further from what was expected than is allowed. A few in a row are
skipped. One more shows that the sensor, or the vehicle, has jumped for good. The Kalman filter
expects by its belief, and a track's continuity by how fast vehicles can drive. The screen expects
by a line through the last samples, since it runs before the sensors' errors are known.
"""

import math
from typing import NamedTuple

from cofilter.predictors.filtering.memory import Memory
from cofilter.support.compiled import Floats, Record, Records, inlined, kernel
from cofilter.support.geometry import line_step

# A line needs this many samples before it can judge the next. It forgets after a few more.
_FIRST_JUDGED, _LINE_SAMPLES = 5, 7.0
# The usual stray is a mean over about this many samples.
_STRAY_SAMPLES = 50.0
# A sample is wild beyond six usual strays, a lane's sway, and what the hardest braking explains.
_WILD_STRAYS, _WILD_M, _HARDEST_M_S2 = 6.0, 0.7, 8.0
# This many outliers in a row are skipped.
MOST_SKIPPED = 2

BELIEVED, SKIPPED, JUMPED = range(3)


@inlined
def verdict(innovation: float, allowed: float, skipped: float, most_skipped: int) -> int:
    """On a sample that follows `skipped` outliers. The first two may both be given as squares."""
    if not abs(innovation) > allowed:
        return BELIEVED
    return SKIPPED if skipped < most_skipped else JUMPED


class Screen(Record):
    position: float
    speed: float
    stray: float
    seen: float
    silent_steps: float
    skipped: float
    hidden_s: float  # After a jump, the samples stay hidden for this much longer.


class Screening(NamedTuple):
    step_s: float
    burst_s: float = 0.0  # A jump may be the start of a burst of wild fixes that lasts this long.


def screened(spans: Records, samples: Floats, how: Screening, memory: Memory, name: str) -> Floats:
    """The samples (rows, axes), with NaN for those that are wild or too early to judge."""
    into = memory.by_row(name, float, samples.shape[1])
    _screen(spans, samples, how, memory.by_track(name, Screen, samples.shape[1]), into)
    return into


@kernel
def _screen(
    spans: Records, samples: Floats, how: Screening, screens: Records, into: Floats
) -> None:
    for span in spans:
        for row in range(span.first, span.stop):
            for axis in range(samples.shape[1]):
                into[row, axis] = _judged(samples[row, axis], screens[span.track, axis], how)


@inlined
def _judged(sample: float, line: Screen, how: Screening) -> float:
    line.silent_steps, line.hidden_s = line.silent_steps + 1, line.hidden_s - how.step_s
    if math.isnan(sample):
        return sample
    elapsed = how.step_s * line.silent_steps
    expected = line.position + elapsed * line.speed
    innovation, reach = sample - expected, _WILD_STRAYS * line.stray + _WILD_M
    judged = verdict(innovation, reach + _HARDEST_M_S2 * elapsed**2, line.skipped, MOST_SKIPPED)
    if line.seen >= _FIRST_JUDGED and judged != BELIEVED:
        line.skipped += 1
        if judged == JUMPED:
            line.seen, line.hidden_s = 0.0, how.burst_s
        return math.nan
    line.seen, line.silent_steps, line.skipped = line.seen + 1, 0.0, 0.0
    n = min(line.seen, _LINE_SAMPLES)
    line.position, line.speed = line_step(line.position, line.speed, sample, elapsed, n)
    if line.seen > 2:
        line.stray += (abs(innovation) - line.stray) / min(line.seen - 2, _STRAY_SAMPLES)
    return sample if line.seen > _FIRST_JUDGED and line.hidden_s <= 0 else math.nan
