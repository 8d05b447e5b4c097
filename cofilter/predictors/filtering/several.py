"""The Kalman filter for any list of sensors.

The state is the position x and the speed v, and then a drift and an offset for each sensor that has
one. Each sample is one observation row: x or v, plus that sensor's drift and offset. The local
sensor is the first. `fusion.py` is the same filter for one external position, and much quicker.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cofilter.predictors.filtering import fusion
from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.predictors.filtering.fusion import (
    LEAST_NOISE_VAR,
    SLIGHT_DRIFT,
    UNKNOWN_VAR,
    Estimate,
    Schedule,
    Settled,
    told_noises,
)
from cofilter.predictors.filtering.gate import PATIENCE_S, WILD_VARIANCES, Gate, blame
from cofilter.predictors.filtering.memory import ArrayStore
from cofilter.predictors.filtering.outliers import BELIEVED, JUMPED, MOST_SKIPPED, verdict
from cofilter.predictors.filtering.spans import HISTORY, Visit, end_of_block, replay_loop
from cofilter.support.compiled import Floats, Ints, Record, Records, allocating_kernel, inlined

_POSITION, _SPEED, _ABSENT = 0, 1, -1
# For each sensor, the filter counts the wild samples in a row and the seconds since a sound one.
_SKIPPED, _UNHEARD_S = range(2)
# A sensor that was believed this recently vouches for the filter.
_WITNESS_S = 1.1


class SensorNoise(Record):
    """One sensor's errors on one axis, in its own unit squared and in seconds."""

    noise_var: float
    drift_var: float
    drift_time_s: float
    offset_var: float
    is_velocity: float


class _Work(NamedTuple):
    """One block and axis of a track. Each array's first axis is the settled and the newest."""

    beliefs: Floats  # (2, n + 1, n): the covariance, with the mean as a last row
    health: Floats  # (2, sensors, 2)
    sensors: Records  # (sensors,) of SensorNoise
    states: Ints  # (sensors, 3): those that each sensor reads, or _ABSENT
    kept: Floats  # (n,): the share of each state that is left after a step
    start_vars: Floats  # (n,)
    shared: Floats  # (n,): room for P h'


def told_sensors(sensors: Sequence[dict[str, float]]) -> Records:
    """A `SensorNoise` with each of these sets of fields."""
    told = SensorNoise.zeros(len(sensors))
    for place, fields in enumerate(sensors):
        for name, value in fields.items():
            told[name][place] = value
    told["noise_var"] = np.maximum(told["noise_var"], LEAST_NOISE_VAR)
    return told


def as_pair(process_noise: Sequence[float], sensors: Records) -> Records:
    """The `Noise` of each axis, for the local sensor and one external position at most."""
    own, other = sensors[0], sensors[-1]
    fields = {name: own[name] for name in ("noise_var", "drift_var", "drift_time_s")}
    fields |= {f"external_{name}": other[name] for name in fields}
    return told_noises(process_noise, offset_var=other["offset_var"], **fields)


class Kept(NamedTuple):
    """Where the filter stands on each axis of each track."""

    beliefs: Floats  # (tracks, axes, n + 1, n), with room for the most states that it can have
    health: Floats  # (tracks, axes, sensors, 2)
    blocks: Ints  # (tracks, axes): the key of the block whose noise the belief was formed under

    @classmethod
    def of(cls, by_track: ArrayStore, axes: int, sensors: int) -> "Kept":
        n = 2 + 2 * sensors
        return cls(
            by_track("list_beliefs", float, axes, n + 1, n),
            by_track("list_health", float, axes, sensors, 2),
            by_track("list_blocks", int, axes),
        )


def follow_told(
    arrivals: Arrivals, spans: Records, timing: Timing, process_noise: float, sensors: Records
) -> Records:
    """The estimates (rows, axes) under known errors, which are the same on each axis."""
    (rows, axes), block = arrivals.local.shape, np.zeros(1, np.int64)
    noises = as_pair([process_noise] * axes, sensors)
    if len(sensors) <= 2 and not sensors["is_velocity"].any():
        return fusion.follow_told(arrivals, spans, timing, noises)
    schedule = Schedule(noises[None], block, block.repeat(rows), Gate())
    results = Estimate.zeros(rows, axes), Settled.zeros(rows, axes)
    kept = Kept.of(ArrayStore(len(spans)), axes, len(sensors))
    follow(arrivals, spans, timing, schedule, np.tile(sensors, (1, axes, 1)), kept, results)
    return results[0]


@allocating_kernel
def follow(
    arrivals: Arrivals,
    spans: Records,
    timing: Timing,
    schedule: Schedule,  # Of its noises, only the motion's and the stated variance's count.
    sensors: Records,  # (blocks, axes, 1 + channels) of SensorNoise
    kept: Kept,
    results: tuple[Records, Records],  # (rows, axes) of Estimate, and of Settled
) -> None:
    for span in spans:
        first, start = span.first, span.first - span.step
        while first < span.stop:
            stop = end_of_block(schedule.block_of, first, span.stop)
            block = schedule.block_of[first]
            for axis in range(arrivals.local.shape[1]):
                own = sensors[block, axis]
                n = 2 + (own["drift_var"] > 0).sum() + (own["offset_var"] > 0).sum()
                work = _Work(
                    np.zeros((2, n + 1, n)),
                    np.zeros((2, len(own), 2)),
                    own,
                    np.full((len(own), 3), _ABSENT),
                    np.ones(n),
                    np.full(n, UNKNOWN_VAR),
                    np.empty(n),
                )
                _begin(work, timing.step_s)
                belief, health = kept.beliefs[span.track, axis], kept.health[span.track, axis]
                # Under a new noise the old belief is void, so the recent past is filtered again.
                goes_on = first > start and kept.blocks[span.track, axis] == schedule.keys[block]
                if goes_on:
                    _copy(belief, work.beliefs[0], n + 1, n)
                    _copy(health, work.health[0], len(own), 2)
                noise = schedule.noises[block, axis]
                given = arrivals, timing, axis, noise, schedule.gate, results, work
                _replay(np.int64(0), given, (start, first, stop), timing, 0 if goes_on else HISTORY)
                _copy(work.beliefs[0], belief, n + 1, n)
                _copy(work.health[0], health, len(own), 2)
                kept.blocks[span.track, axis] = schedule.keys[block]
            first = stop


@inlined
def _copy(source: Floats, into: Floats, rows: int, columns: int) -> None:
    for i, j in np.ndindex(rows, columns):
        into[i, j] = source[i, j]


@inlined
def _begin(work: _Work, step_s: float) -> None:
    n = 2
    for place, sensor in enumerate(work.sensors):
        work.states[place, 0] = _SPEED if sensor.is_velocity else _POSITION
        work.health[0, place, _UNHEARD_S] = math.inf
        for kind, variance in enumerate((sensor.drift_var, sensor.offset_var)):
            if variance > 0:
                work.states[place, 1 + kind], work.start_vars[n] = n, variance
                work.kept[n] = 1.0 if kind else math.exp(-step_s / sensor.drift_time_s)
                n += 1
    for i in range(n):
        work.beliefs[0, i, i] = work.start_vars[i]
    work.beliefs[0, n, _POSITION] = math.nan


@inlined
def _advance(which: int, visit: Visit, given: Any) -> int:
    """Take one step's samples, note what is then known, and predict the next step."""
    arrivals, timing, axis, noise, gate, (estimates, settled), work = given
    belief, health = work.beliefs[which], work.health[which]
    for place in range(len(health)):
        _hear(belief, health, place, sample_of(arrivals, visit, place, axis), gate, work)
    stated_var = noise.added_var + noise.stated_share * belief[_POSITION, _POSITION]
    if visit.row == visit.now - timing.max_age:
        _settle(settled[visit.now, axis], arrivals, visit, axis, which, work)
        settled[visit.now, axis].position_var = stated_var
    if visit.row == visit.now:
        now = estimates[visit.now, axis]
        now.position, now.speed = belief[-1, _POSITION], belief[-1, _SPEED]
        now.position_var, now.speed_var = stated_var, belief[_SPEED, _SPEED]
        now.covariance = belief[_POSITION, _SPEED]
    _predict(belief, timing.step_s, noise.process_noise, work)
    for place in range(len(health)):
        health[place, _UNHEARD_S] += timing.step_s
    return which


@inlined
def _branch(which: int, given: Any) -> int:
    work = given[-1]
    for both in (work.beliefs, work.health):
        _copy(both[0], both[1], both.shape[1], both.shape[2])
    return 1


_replay = replay_loop(_advance, _branch)


@inlined
def sample_of(arrivals: Arrivals, visit: Visit, place: int, axis: int) -> float:
    if place == 0:
        return arrivals.local[visit.row, axis]
    if not visit.has_messages:
        return math.nan
    column = (place - 1) * arrivals.local.shape[1] + axis
    return arrivals.external[visit.known_at, visit.place, column]


@inlined
def _predict(belief: Floats, dt: float, q: float, work: _Work) -> None:
    """m <- F m, and P <- F P F' + Q."""
    n = belief.shape[1]
    for j in range(n):
        belief[_POSITION, j] += dt * belief[_SPEED, j]
    for i in range(n + 1):
        belief[i, _POSITION] += dt * belief[i, _SPEED]
        for j in range(n):
            belief[i, j] *= work.kept[j] * (work.kept[i] if i < n else 1.0)
    for i in range(2, n):
        belief[i, i] += (1 - work.kept[i] ** 2) * work.start_vars[i]
    belief[_POSITION, _POSITION] += q * dt**3 / 3
    belief[_POSITION, _SPEED] += q * dt**2 / 2
    belief[_SPEED, _POSITION] += q * dt**2 / 2
    belief[_SPEED, _SPEED] += q * dt


@inlined
def _reading(values: Floats, states: Ints) -> float:
    """h times a vector."""
    total = 0.0
    for state in states:
        total += 0.0 if state == _ABSENT else values[state]
    return total


@inlined
def _hear(
    belief: Floats, health: Floats, place: int, sample: float, gate: Gate, work: _Work
) -> None:
    """Condition on one sample, unless it is lost or wild."""
    n, states, shared = belief.shape[1], work.states[place], work.shared
    if math.isnan(belief[n, _POSITION]) and states[0] == _POSITION:
        belief[n, _POSITION] = sample
    if math.isnan(sample):
        return
    innovation = sample - _reading(belief[n], states)
    for i in range(n):
        shared[i] = _reading(belief[i], states)
    variance = _reading(shared, states) + work.sensors[place].noise_var
    allowed = WILD_VARIANCES * variance + gate.slack_m**2
    judged = verdict(innovation**2, allowed, health[place, _SKIPPED], MOST_SKIPPED)
    if judged != BELIEVED:
        health[place, _SKIPPED] += 1
        if judged == JUMPED:
            _explain_jump(belief, health, place, innovation**2, work)
        return
    health[place, _SKIPPED] = health[place, _UNHEARD_S] = 0.0
    for i in range(n):
        belief[n, i] += innovation * shared[i] / variance
        for j in range(n):
            belief[i, j] -= shared[i] * shared[j] / variance


@inlined
def _explain_jump(belief: Floats, health: Floats, place: int, size: float, work: _Work) -> None:
    """Widen the states that `blame` names. The witness is the other sensor that drifts least."""
    witness_var, own_var = math.inf, work.sensors[place].drift_var
    for other, sensor in enumerate(work.sensors):
        is_heard = health[other, _UNHEARD_S] < _WITNESS_S and not health[other, _SKIPPED]
        if is_heard and not sensor.is_velocity:
            if place and other:
                return  # It is outvoted, and stays skipped.
            witness_var = min(witness_var, sensor.drift_var)
    is_witnessed = math.isfinite(witness_var)
    if is_witnessed and (health[place, _UNHEARD_S] < PATIENCE_S or work.sensors[place].is_velocity):
        return
    drift_vars = (own_var, witness_var) if place == 0 else (witness_var, own_var)
    jump = blame(size, place == 0, is_witnessed, is_witnessed, *drift_vars)
    states = _POSITION, _SPEED, work.states[0, 1], work.states[place, 1]
    for state, variance in zip(states, jump[:4]):  # noqa: B905  (numba has no strict)
        if state != _ABSENT:
            belief[state, state] += variance


@inlined
def _settle(
    into: Settled, arrivals: Arrivals, visit: Visit, axis: int, which: int, work: _Work
) -> None:
    """The measured position is the mean of the believed samples, less their drifts."""
    mean, health = work.beliefs[which, -1], work.health[which]
    total = weight = drift_var = 0.0
    into.is_local_wild = into.is_external_wild = False
    for place, sensor in enumerate(work.sensors):
        sample = sample_of(arrivals, visit, place, axis)
        if math.isnan(sample):
            continue
        if health[place, _SKIPPED]:
            into.is_local_wild |= place == 0
            into.is_external_wild |= place > 0
        elif not sensor.is_velocity:
            total += (sample - _reading(mean, work.states[place])) / sensor.noise_var
            weight, drift_var = weight + 1 / sensor.noise_var, drift_var + sensor.drift_var
    into.position = mean[_POSITION]
    into.measured = into.position + (total / weight if weight else 0.0)
    is_known = weight > 0 and drift_var * weight < SLIGHT_DRIFT
    into.measured_var = 1 / weight if is_known else math.nan
