"""The Kalman filter over whole tracks, under a noise that may change from block to block."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from cofilter.predictors.filtering import kalman
from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.predictors.filtering.gate import (
    Filter,
    Gate,
    Model,
    SensorHealth,
    coasted,
    heard,
    unstarted,
)
from cofilter.predictors.filtering.kalman import Dynamics, Observation, State
from cofilter.predictors.filtering.spans import HISTORY, Span, Visit, end_of_block, replay_loop
from cofilter.support.compiled import Floats, Ints, Record, Records, inlined, kernel

# This variance, in m^2 and m^2/s^2, is so wide that the first two samples set position and speed.
UNKNOWN_VAR = 1e4
# A sensor without noise is given this much, in m^2, so that no variance becomes zero.
LEAST_NOISE_VAR = 1e-9
# Drifts below this share of the white noise do not count in the error of a measured position.
SLIGHT_DRIFT = 0.2

_BELIEVING = Gate()


class Noise(Record):
    """The motion's and the sensors' errors on one axis, in m^2/s^3, m^2 and s."""

    process_noise: float
    noise_var: float
    drift_var: float
    drift_time_s: float
    external_noise_var: float
    external_drift_var: float
    external_drift_time_s: float
    offset_var: float
    offset_is_local: float  # 1 charges the offset to the local sensor, and 0 to the external one.
    added_var: float  # The position's variance is stated as this, plus a share of the filter's.
    stated_share: float


class Estimate(Record):
    """The filter's belief about the present step."""

    position: float
    speed: float
    position_var: float
    covariance: float
    speed_var: float


class Settled(Record):
    """What is known of the step that settles now, which is `max_age` steps old."""

    position: float
    position_var: float
    measured: float  # The samples' mean less their drifts owes nothing to the model of motion.
    measured_var: float  # This is its error, or NaN where drifts make that unknown.
    is_local_wild: bool
    is_external_wild: bool


class Progress(Record):
    """Where the filter stands on one axis of one track."""

    belief: Annotated[Floats, kalman.STORED]
    local: Annotated[Floats, len(SensorHealth._fields)]
    external: Annotated[Floats, len(SensorHealth._fields)]
    block: int  # The belief was formed under the noise of the block with this key.


class Schedule(NamedTuple):
    """The noise in force in each block of time."""

    noises: Records  # (blocks, axes) of Noise
    keys: Ints  # (blocks,)
    block_of: Ints  # (rows,)
    gate: Gate


class Results(NamedTuple):
    progress: Records  # (tracks, axes) of Progress
    estimates: Records  # (rows, axes) of Estimate
    settled: Records  # (rows, axes) of Settled, or (0, axes) if they are not wanted


def told_noises(process_noise: Sequence[float], **sensors: float) -> Records:
    """The `Noise` of each axis, with these fields. A sensor has no drift unless one is given."""
    noises = Noise.zeros(len(process_noise))
    noises["drift_time_s"] = noises["external_drift_time_s"] = noises["stated_share"] = 1.0
    for name, value in (sensors | {"process_noise": process_noise}).items():
        noises[name] = np.maximum(value, LEAST_NOISE_VAR) if "noise_var" in name else value
    return noises


def follow_told(
    arrivals: Arrivals,
    spans: Records,
    timing: Timing,
    noises: Records,
    progress: Records | None = None,
    gate: Gate = _BELIEVING,
) -> Records:
    """The estimates (rows, axes) under one known noise for each axis."""
    shape, block = arrivals.local.shape, np.zeros(1, np.int64)
    progress = Progress.zeros(len(spans), shape[1]) if progress is None else progress
    results = Results(progress, np.empty(shape, Estimate.dtype), Settled.zeros(0, shape[1]))
    schedule = Schedule(noises[None], block, block.repeat(shape[0]), gate)
    follow(arrivals, spans, timing, schedule, results)
    return results.estimates


@kernel
def follow(
    arrivals: Arrivals, spans: Records, timing: Timing, schedule: Schedule, results: Results
) -> None:
    """Fill the results of the spans' rows."""
    for span in spans:
        first = span.first
        while first < span.stop:
            stop = end_of_block(schedule.block_of, first, span.stop)
            for axis in range(arrivals.local.shape[1]):
                noise = schedule.noises[schedule.block_of[first], axis]
                rows = (first, stop, axis)
                # Each case is compiled by itself, and the white one is several times as quick.
                if noise.drift_var + noise.external_drift_var + noise.offset_var == 0:
                    _follow_block(arrivals, span, rows, timing, schedule, True, results)
                else:
                    _follow_block(arrivals, span, rows, timing, schedule, False, results)
            first = stop


@inlined
def _follow_block(
    arrivals: Arrivals,
    span: Span,
    rows: tuple[int, int, int],
    timing: Timing,
    schedule: Schedule,
    is_white: bool,
    results: Results,
) -> None:
    (first, stop, axis), start = rows, span.first - span.step
    block, progress = schedule.block_of[first], results.progress[span.track, axis]
    noise = schedule.noises[block, axis]
    model = model_of(noise, timing.step_s, is_white, schedule.gate)
    belief = kalman.recall(progress.belief, is_white)
    kept, again = Filter(belief, _health(progress.local), _health(progress.external)), 0
    if first == start or progress.block != schedule.keys[block]:
        # Under a new noise the old belief is void, so the recent past is filtered again.
        kept, again = unstarted(model), HISTORY

    given = arrivals, timing, axis, model, noise, results
    kept = _replay(kept, given, (start, first, stop), timing, again)
    kalman.store(kept.belief, progress.belief, is_white)
    for i in range(len(kept.local)):
        progress.local[i], progress.external[i] = kept.local[i], kept.external[i]
    progress.block = schedule.keys[block]


@inlined
def _advance(state: Filter, visit: Visit, given: Any) -> Filter:
    """Take one step's samples, note what is then known, and predict the next step."""
    arrivals, timing, axis, model, noise, results = given
    local = arrivals.local[np.uint64(visit.row), axis]
    external = (
        arrivals.external[visit.known_at, visit.place, axis] if visit.has_messages else math.nan
    )
    state = heard(heard(state, local, True, model), external, False, model)
    mean, p = state.belief
    stated_var = noise.added_var + noise.stated_share * p.position.position
    if visit.row == visit.now - timing.max_age and len(results.settled):
        settled = results.settled[visit.now, axis]
        settled.position, settled.position_var = mean.position, stated_var
        settled.measured, settled.measured_var = _measured(state, local, external, model)
        settled.is_local_wild = state.local.skipped > 0 and not math.isnan(local)
        settled.is_external_wild = state.external.skipped > 0 and not math.isnan(external)
    if visit.row == visit.now:
        estimate = results.estimates[visit.now, axis]
        estimate.position, estimate.speed = mean.position, mean.speed
        estimate.position_var, estimate.speed_var = stated_var, p.speed.speed
        estimate.covariance = p.position.speed
    return coasted(state, model)


_replay = replay_loop(_advance)


@inlined
def _health(stored: Floats) -> SensorHealth:
    skipped, unheard_s, innovation_var, mean_nis = stored
    return SensorHealth(skipped, unheard_s, innovation_var, mean_nis)


@inlined
def model_of(noise: Noise, step_s: float, is_white: bool, gate: Gate) -> Model:
    own_var, other_var = noise.drift_var, noise.external_drift_var
    own_kept = math.exp(-step_s / noise.drift_time_s)
    other_kept = math.exp(-step_s / noise.external_drift_time_s)
    return Model(
        Dynamics(step_s, noise.process_noise, own_kept, other_kept, own_var, other_var),
        Observation(noise.noise_var, is_white, 1.0, 0.0, noise.offset_is_local),
        Observation(noise.external_noise_var, is_white, 0.0, 1.0, 1 - noise.offset_is_local),
        State(UNKNOWN_VAR, UNKNOWN_VAR, own_var, other_var, noise.offset_var),
        gate,
    )


@inlined
def _measured(state: Filter, local: float, external: float, model: Model) -> tuple[float, float]:
    mean, own_var, other_var = state.belief.mean, model.local.noise_var, model.external.noise_var
    own = local - (kalman.reading(mean, model.local) - mean.position)
    other = external - (kalman.reading(mean, model.external) - mean.position)
    has_own = not (math.isnan(own) or state.local.skipped)
    has_other = not (math.isnan(other) or state.external.skipped)
    if has_own and has_other:
        share = own_var / (own_var + other_var)
        measured, variance = own + share * (other - own), share * other_var
    elif has_own or has_other:
        measured, variance = (own, own_var) if has_own else (other, other_var)
    else:
        return mean.position, math.nan
    drift_var = model.dynamics.local_drift_var + model.dynamics.external_drift_var
    return measured, variance if drift_var < SLIGHT_DRIFT * variance else math.nan
