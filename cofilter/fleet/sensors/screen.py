"""Wild samples are taken out before the sensors' errors are estimated, which they would swamp.

The Kalman filter cannot do this, as it needs those errors. A screen knows nothing of the noise:
it follows a line through the last samples, and learns how far they usually stray from it.
"""

import math
from typing import NamedTuple

from cofilter.fleet.memory import Memory
from cofilter.support.compiled import Floats, inlined, kernel
from cofilter.support.records import Record, Records

# A line needs this many samples before it can judge the next. It forgets after a few more.
_FIRST_JUDGED, _LINE_SAMPLES = 5, 7.0
# The usual stray is a mean over about this many samples.
_STRAY_SAMPLES = 50.0
# A sample is wild beyond six usual strays, a lane's sway, and what the hardest braking explains.
_WILD_STRAYS, _WILD_M, _HARDEST_M_S2 = 6.0, 0.7, 8.0
# After this many wild samples in a row, the next shows that the sensor has jumped for good.
_MOST_SKIPPED = 2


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
    miss, reach = sample - expected, _WILD_STRAYS * line.stray + _WILD_M
    if line.seen >= _FIRST_JUDGED and abs(miss) > reach + _HARDEST_M_S2 * elapsed**2:
        line.skipped += 1
        if line.skipped > _MOST_SKIPPED:
            line.seen, line.hidden_s = 0.0, how.burst_s
        return math.nan
    line.seen, line.silent_steps, line.skipped = line.seen + 1, 0.0, 0.0
    # These are the gains of a least-squares line through n samples.
    n = min(line.seen, _LINE_SAMPLES)
    share = 1 / (n * (n + 1))
    line.position = sample if n == 1 else expected + 2 * (2 * n - 1) * share * miss
    line.speed = 0.0 if n == 1 else line.speed + 6 * share * miss / elapsed
    if line.seen > 2:
        line.stray += (abs(miss) - line.stray) / min(line.seen - 2, _STRAY_SAMPLES)
    return sample if line.seen > _FIRST_JUDGED and line.hidden_s <= 0 else math.nan
