"""The step that says how far the protected sensor may be off, and withholds what contradicts it.

The allowance rests on that sensor's own samples: how rough they are, whether they have jumped, and
how long they have been silent. The scatter between vehicles that is left after registration may
widen it. A vehicle whose external samples differ by far more loses them until they agree
again, so that nothing which the fleet pools can learn from them.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.fleet.cleaning.repeats import believed_samples
from cofilter.fleet.cleaning.survey import FEWEST_VEHICLES, RMS_MEDIANS
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import LearningStep
from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.support.compiled import Floats, Ints, Record, Records, inlined, kernel
from cofilter.support.geometry import line_step
from cofilter.support.storage import Arrays

# An ordinary receiver may be off by this much, however smooth it looks. A rough one may be off by
# this many of its usual innovations over the root of its interval, as a random walk would be.
_LEAST_ALLOWED_M, _ROUGHNESS = 3.3, 3.0
# The allowance is this many times the RMS error that the user states, or that a fleet shows. A
# stored run of format 4 had the wider one.
STATED_ERRORS, _LENIENT_ERRORS = 3.0, 4.0
# A fleet widens it up to this multiple, less so many of its errors.
_MOST_WIDENED, _DOUBTED_ERRORS = 4.0, 1.7
# A round Gaussian error stays within this multiple of its RMS 9 times in 10.
REACH_90 = 1.52
# The regions widen once the sensors have not been compared for this long, and fully at twice that.
_SILENT_S = 3.0

# The tracker is a line through about this much of the past, and through this many samples at least.
_LINE_S, _FEWEST_SAMPLES = 0.7, 2.5
_USUAL_SAMPLES = 50.0
# An innovation beyond this many usual ones is a jump. The sensor may then be off by this multiple
# of it, which fades over this long.
_JUMP_INNOVATIONS, _JUMP_SHARE, _JUMP_S = 4.0, 1.5, 20.0
# While the sensor is silent, the vehicle may accelerate by this much. Its filter has caught up this
# long after. A repeated fix is silence too, unless the vehicle stands.
_UNSEEN_M_S2, _CATCHING_UP_S = 4.0, 1.0

# A vehicle is suspect if the sensors' distance, or its change, is this many times the median.
# Beyond the fleet's evidence, the limit on the distance lies between these multiples of the
# allowance.
_SUSPECT_MEDIANS, _LEAST_LIMIT, _MOST_LIMIT, _LEAST_CHANGE_M = 4.0, 1.5, 2.5, 0.3
# Suspicion is a mean over this long, or this many samples, of the squares in units of the limit.
# One square counts as this much at most, and is withheld by itself if it reaches that.
_SUSPICION_S, _SUSPICION_SAMPLES, _MOST_SUSPICION = 2.0, 4.0, 4.0
# The histograms' bins are a quarter of an octave wide, and begin at this size.
_SMALLEST_M, _PER_OCTAVE, _BINS = 0.01, 4, 64
_FEWEST_PAIRS = 20


class Evidence(Record):
    """What is known of the two sensors at one row, in metres. NaN is unknown."""

    rough_m: float  # The protected sensor may be off by this much at any time,
    passing_m: float  # and by this much more after a jump or a silence.
    innovation_m: float  # This is the size of its last few innovations.
    speed: float  # in m/s
    distance_m: float  # The samples of the step that settles now are this far apart,
    change_m: float  # which differs by this much from the last pair.


class Allowance(Record):
    """What the guard works with at one output."""

    allowed_m: float  # The fused solution may lie this far from the protected one.
    lasting_m: float  # This is the part of it that no jump or silence explains.
    reach_m: float  # The protected one is within this of the truth 9 times in 10, noise apart.
    unaligned_m: float  # The fused one may hold this much of a lag, an arm or an unchecked drift.
    distance_m: float  # as in `Evidence`
    is_withheld: bool


class GuardInputs(NamedTuple):
    allowances: Records  # (outputs,) of Allowance
    sensed: Floats  # (outputs, axes): where the protected sensor's samples lead in one step

    def of(self, outputs: Ints) -> "GuardInputs":
        return GuardInputs(self.allowances[outputs], self.sensed[outputs])


class _Tracker(Record):
    seen: float
    speed: float
    silent_s: float
    interval_s: float
    usual_m: float
    recent_m: float
    jump_m: float
    unseen_m: float
    pairs: float
    unpaired_s: float


class _TrackerAxis(Record):
    position: float
    speed: float
    apart: float


class _Suspicion(Record):
    mean: float
    unpaired_s: float
    is_raised: bool


class _Limits(NamedTuple):
    stated_m: float
    is_lenient: bool
    timing: Timing


class _Judged(NamedTuple):
    evidence: Records
    allowances: Records
    medians: Floats
    block_of: Ints
    limits: _Limits


class Monitor(LearningStep):
    """It learns how far apart the two sensors usually are, as histograms over all vehicles."""

    name, is_of_sensors = "monitor", True

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        return {"sizes": np.zeros((2, _BINS)), "vehicles": np.zeros(1)}

    def kept_per_block(self, name: str) -> float:
        return 0.97 if name == "sizes" else 1.0

    def learn(self, rows: Rows, sums: Arrays) -> None:
        evidence = rows.memory.by_row("evidence", Evidence)
        seen = rows.memory.by_track("counted", bool)
        _count(rows.spans, rows.blocks.of_row, evidence, seen, sums["sizes"], sums["vehicles"])

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        """The median distance and change, or infinity while they are unknown."""
        below = np.cumsum(before["sizes"], axis=-1)
        middle = (below < 0.5 * below[..., -1:]).sum(axis=-1)
        medians = _SMALLEST_M * 2 ** ((middle + 0.5) / _PER_OCTAVE)
        medians[below[..., -1] < _FEWEST_PAIRS] = np.inf
        return {"medians": np.c_[medians, before["vehicles"]]}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        design, memory, given = rows.design, rows.memory, rows.arrivals
        limits = _Limits(design.local_error_m or 0.0, design.is_lenient, design.timing)
        evidence, allowances = memory.by_row("evidence", Evidence), guard_of(rows).allowances
        judged = _Judged(evidence, allowances, fitted["medians"], rows.blocks.of_row, limits)
        _allow(rows.spans, judged, rows.unsure_alignment, rows.scatter_m)
        if design.cautious:
            _allow_for_silence(rows.spans, judged, memory.by_track("unchecked_s", float))
        if design.trust == "local":
            kept = memory.by_row.starting_as("kept_external", given.external)
            suspicions = memory.by_track("suspicion", _Suspicion)
            places = memory.by_row("tracked", float, rows.axes)
            _withhold(rows.spans, judged, suspicions, places, given.external, kept)
            rows.arrivals = given._replace(external=kept)


def guard_of(rows: Rows) -> GuardInputs:
    by_output = rows.memory.by_output
    return GuardInputs(by_output("allowance", Allowance), by_output("sensed", float, rows.axes))


def compare_sensors(rows: Rows) -> None:
    """Fill the evidence of each row."""
    memory, is_local = rows.memory, rows.design.trust == "local"
    own = believed_samples(rows)[:, 0 if is_local else 1]
    trackers = (
        memory.by_track("tracker", _Tracker),
        memory.by_track("tracker_axes", _TrackerAxis, rows.axes),
    )
    tracked = memory.by_row.starting_as("tracked", rows.arrivals.local)
    into = (memory.by_row("evidence", Evidence), tracked, guard_of(rows).sensed)
    timing = rows.design.timing
    lead_s = timing.step_s * (1 if is_local else 1 + timing.max_age)
    _compare(rows.spans, own, lead_s, rows.arrivals, timing, trackers, into)


@kernel
def _compare(
    spans: Records,
    protected: Floats,  # (rows, axes)
    lead_s: float,  # from its samples to the first horizon
    arrivals: Arrivals,
    timing: Timing,
    trackers: tuple[Records, Records],
    into: tuple[Records, Floats, Floats],
) -> None:
    """`tracked` is where the local sensor puts each step, also between its samples."""
    evidence, tracked, sensed = into
    for span in spans:
        tracker, axes = trackers[0][span.track], trackers[1][span.track]
        for row in range(span.first, span.stop):
            _track(tracker, axes, protected[row], timing.step_s)
            found = evidence[row]
            found.rough_m = (
                _ROUGHNESS * tracker.usual_m / math.sqrt(max(tracker.interval_s, timing.step_s))
            )
            found.passing_m = math.hypot(_JUMP_SHARE * tracker.jump_m, tracker.unseen_m)
            found.innovation_m, found.speed = tracker.recent_m, tracker.speed
            for axis, line in enumerate(axes):
                sensed[span.out + row - span.first, axis] = (
                    line.position + (tracker.silent_s + lead_s) * line.speed
                )
                sample = arrivals.local[row, axis]
                tracked[row, axis] = (
                    line.position + tracker.silent_s * line.speed if math.isnan(sample) else sample
                )

            settling, tracker.unpaired_s = row - timing.max_age, tracker.unpaired_s + timing.step_s
            found.distance_m = found.change_m = math.nan
            if settling < span.first - span.step or math.isnan(arrivals.external[row, 0].sum()):
                continue
            distance = change = 0.0
            for axis, line in enumerate(axes):
                apart = arrivals.external[row, 0, axis] - tracked[settling, axis]
                distance, change = distance + apart**2, change + (apart - line.apart) ** 2
                line.apart = apart
            found.distance_m = math.sqrt(distance)
            if tracker.pairs:  # A drift changes by the root of the time.
                found.change_m = math.sqrt(change / (1 + tracker.unpaired_s))
            tracker.pairs, tracker.unpaired_s = tracker.pairs + 1, 0.0


@inlined
def _track(tracker: _Tracker, axes: Records, sample: Floats, step_s: float) -> None:
    """Follow the protected sensor with an alpha-beta filter, and note its innovations."""
    elapsed_s = tracker.silent_s = tracker.silent_s + step_s
    overdue_s = max(elapsed_s - tracker.interval_s, 0.0)
    unseen_m = 0.5 * _UNSEEN_M_S2 * overdue_s**2

    tracker.unseen_m = max(unseen_m, tracker.unseen_m * math.exp(-step_s / _CATCHING_UP_S))
    tracker.jump_m *= 1 - min(1.0, step_s / _JUMP_S)
    squares = speed = 0.0
    for axis, line in enumerate(axes):
        squares += (sample[axis] - line.position - elapsed_s * line.speed) ** 2
        speed += line.speed**2
    if math.isnan(squares):
        return
    tracker.speed = math.sqrt(speed)
    tracker.seen, tracker.silent_s, size_m = tracker.seen + 1, 0.0, math.sqrt(squares)
    if tracker.seen > 1:
        news_s = elapsed_s if tracker.seen == 2 else min(elapsed_s, 3 * tracker.interval_s)
        tracker.interval_s += (news_s - tracker.interval_s) / min(tracker.seen - 1, _USUAL_SAMPLES)
    if tracker.seen > 4:
        jump_m = size_m - _JUMP_INNOVATIONS * tracker.usual_m - unseen_m
        tracker.jump_m = max(tracker.jump_m, jump_m)
        tracker.recent_m = max(size_m, 0.8 * tracker.recent_m)
        size_m = min(size_m, 2 * tracker.usual_m + _SMALLEST_M)
    if tracker.seen > 2:
        tracker.usual_m += (size_m - tracker.usual_m) / min(tracker.seen - 2, _USUAL_SAMPLES)
    n = min(tracker.seen, max(_FEWEST_SAMPLES, _LINE_S / elapsed_s))
    for axis, line in enumerate(axes):
        line.position, line.speed = line_step(line.position, line.speed, sample[axis], elapsed_s, n)


@kernel
def _count(
    spans: Records,
    block_of: Ints,
    evidence: Records,
    is_counted: np.ndarray,
    sizes: Floats,
    vehicles: Floats,
) -> None:
    for span in spans:
        for row in range(span.first, span.stop):
            if not math.isnan(evidence[row].change_m):
                vehicles[block_of[row], 0] += not (is_counted[span.track] or span.is_again)
                is_counted[span.track] = True
                for which, size_m in enumerate((evidence[row].distance_m, evidence[row].change_m)):
                    place = _PER_OCTAVE * math.log2(max(size_m / _SMALLEST_M, 1.0))
                    sizes[block_of[row], which, int(min(place, _BINS - 1))] += 1


@kernel
def _allow(spans: Records, given: _Judged, unsure: Floats, scatter_m: Floats) -> None:
    evidence, into, medians, block_of, limits = given
    for span in spans:
        for row in range(span.first, span.stop):
            own_m = reach_m = max(_LEAST_ALLOWED_M, evidence[row].rough_m)
            median_m, _, vehicles = medians[block_of[row]]
            error_m = RMS_MEDIANS * median_m
            if limits.stated_m:
                own_m, reach_m = STATED_ERRORS * limits.stated_m, REACH_90 * limits.stated_m
            elif limits.is_lenient:
                own_m = max(own_m, _LENIENT_ERRORS * error_m)
            elif vehicles >= FEWEST_VEHICLES:
                # What all vehicles share is the external sensor's fault, and widens nothing. Nor
                # does far more than a sensor's own samples suggest.
                error_m = min(error_m, scatter_m[block_of[row]] or math.inf)
                believable_m = _MOST_WIDENED * own_m - _DOUBTED_ERRORS * error_m
                own_m = max(own_m, min(STATED_ERRORS * error_m, believable_m))
            found = into[span.out + row - span.first]
            found.allowed_m, found.reach_m = math.hypot(own_m, evidence[row].passing_m), reach_m
            lag_s, forward_m, right_m = unsure[block_of[row]]
            found.unaligned_m = math.hypot(lag_s * evidence[row].speed + forward_m, right_m)
            found.unaligned_m /= math.sqrt(max(vehicles, 1.0))
            found.distance_m, found.lasting_m = evidence[row].distance_m, own_m


@kernel
def _allow_for_silence(spans: Records, given: _Judged, unchecked_s: Floats) -> None:
    """A sensor by itself cannot see its drift, which may be all that the two usually differ by."""
    for span in spans:
        for row in range(span.first, span.stop):
            found = given.allowances[span.out + row - span.first]
            silent_s = unchecked_s[span.track] + given.limits.timing.step_s
            unchecked_s[span.track] = silent_s if math.isnan(found.distance_m) else 0.0
            median_m, change_m, _ = given.medians[given.block_of[row]]
            drift_m = found.reach_m
            if math.isfinite(median_m):  # White noise shows in the changes, and is taken off.
                lasting_var = max(median_m**2 - 0.5 * change_m**2, 0.0)
                drift_m = min(drift_m, REACH_90 * RMS_MEDIANS * math.sqrt(lasting_var))
            share = min(max(unchecked_s[span.track] / _SILENT_S - 1, 0.0), 1.0)
            found.unaligned_m = math.hypot(found.unaligned_m, share * drift_m)


@kernel
def _withhold(
    spans: Records,
    given: _Judged,
    suspicions: Records,
    tracked: Floats,
    external: Floats,
    kept: Floats,
) -> None:
    """A vehicle is judged as its steps settle, and each newer sample by its distance alone."""
    timing = given.limits.timing
    for span in spans:
        suspicion = suspicions[span.track]
        for row in range(span.first, span.stop):
            found, allowance = given.evidence[row], given.allowances[span.out + row - span.first]
            median_m, change_m, vehicles = given.medians[given.block_of[row]]
            is_fleet = vehicles >= FEWEST_VEHICLES and not given.limits.is_lenient
            least_m = (
                0.5 if is_fleet and not given.limits.stated_m else _LEAST_LIMIT
            ) * allowance.allowed_m
            limit_m = max(math.hypot(_SUSPECT_MEDIANS * median_m, found.passing_m), least_m)
            limit_m = min(limit_m, _MOST_LIMIT * allowance.allowed_m)
            square, suspicion.unpaired_s = 0.0, suspicion.unpaired_s + timing.step_s
            if not math.isnan(found.distance_m):
                excused_m = _LEAST_CHANGE_M + 2 * found.innovation_m + found.passing_m
                change = found.change_m / math.hypot(_SUSPECT_MEDIANS * change_m, excused_m)
                square = min(max(found.distance_m / limit_m, change) ** 2, _MOST_SUSPICION)
                share = min(suspicion.unpaired_s / _SUSPICION_S, 1 / _SUSPICION_SAMPLES)
                suspicion.mean += share * (square - suspicion.mean)
                suspicion.is_raised = suspicion.mean > (0.5 if suspicion.is_raised else 1.0)
                suspicion.unpaired_s = 0.0
            allowance.is_withheld = suspicion.is_raised
            for place in range(external.shape[1]):
                squares, step = 0.0, max(row - timing.max_age + place, span.first - span.step)
                for axis in range(external.shape[2]):
                    squares += (external[row, place, axis] - tracked[step, axis]) ** 2
                is_out = squares > _MOST_SUSPICION * limit_m**2 or (
                    place == 0 and square == _MOST_SUSPICION
                )
                for axis in range(external.shape[2]):
                    kept[row, place, axis] = (
                        math.nan if is_out or suspicion.is_raised else external[row, place, axis]
                    )
