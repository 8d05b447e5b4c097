"""How the filter takes one sample, and which state it blames when a sensor has jumped for good."""

import math
from typing import NamedTuple

from cofilter.predictors.filtering import kalman
from cofilter.predictors.filtering.kalman import Belief, Dynamics, Observation, State
from cofilter.predictors.filtering.outliers import BELIEVED, JUMPED, MOST_SKIPPED, verdict
from cofilter.support.compiled import inlined

# A sample is wild if it is off by six standard deviations, and by a slack that spares a precise
# sensor whose vehicle defies the model: a metre, and a step at three times the hardest braking.
WILD_VARIANCES, _SLACK_M, _HARDEST_M_S2 = 36.0, 1.0, 24.0
# If the other sensor was believed this recently and saw no jump, outliers are skipped for longer
# than a burst among buildings lasts.
_WITNESS_S, PATIENCE_S = 0.45, 5.0
# A witness would have noticed a jump of this many of its own variances.
_NOTICED_VARIANCES = 16.0
# `mean_nis` is the mean of a sensor's last few normalized innovations squared (NIS). Chance
# seldom takes it above 4. So while the local sensor is calm, any more in the external one is taken
# for noise that has not been learned yet.
_NIS_SAMPLES, _USUAL_NIS, _CALM_NIS = 4.0, 4.0, 1.5


class Gate(NamedTuple):
    slack_m: float = math.inf  # With this default, every sample is believed.
    is_watchful: bool = False  # Each sensor vouches for the other, and mean_nis counts.

    @classmethod
    def at(cls, step_s: float) -> "Gate":
        return cls(_SLACK_M + _HARDEST_M_S2 * step_s**2, True)


class Model(NamedTuple):
    dynamics: Dynamics
    local: Observation
    external: Observation
    start_vars: State
    gate: Gate


class SensorHealth(NamedTuple):
    """How one sensor has fared."""

    skipped: float  # It gave this many wild samples in a row.
    unheard_s: float  # It was last believed this long ago.
    innovation_var: float  # Its innovation then had this variance.
    mean_nis: float


class Filter(NamedTuple):
    belief: Belief
    local: SensorHealth
    external: SensorHealth


@inlined
def unstarted(model: Model) -> Filter:
    unheard = SensorHealth(0.0, math.inf, 0.0, 0.0)
    return Filter(kalman.independent(math.nan, model.start_vars), unheard, unheard)


@inlined
def coasted(state: Filter, model: Model) -> Filter:
    own, other, dt = state.local, state.external, model.dynamics.step_s
    return Filter(
        kalman.predict(state.belief, model.dynamics),
        SensorHealth(own.skipped, own.unheard_s + dt, own.innovation_var, own.mean_nis),
        SensorHealth(other.skipped, other.unheard_s + dt, other.innovation_var, other.mean_nis),
    )


@inlined
def heard(state: Filter, sample: float, is_local: bool, model: Model) -> Filter:
    """Condition on one sample, unless it is lost or wild."""
    if math.isnan(sample):
        return state
    belief, sensor = state.belief, model.local if is_local else model.external
    own, other = (state.local, state.external) if is_local else (state.external, state.local)
    if math.isnan(belief.mean.position):
        belief = Belief(State(sample, 0.0, 0.0, 0.0, 0.0), belief.covariance)
    innovation, variance = kalman.innovation_of(belief, sensor, sample)
    skipped, mean_nis = 0.0, own.mean_nis
    is_witnessed = model.gate.is_watchful and not other.skipped and other.unheard_s < _WITNESS_S
    is_witnessed &= innovation * innovation > _NOTICED_VARIANCES * other.innovation_var
    allowed = WILD_VARIANCES * variance + model.gate.slack_m**2
    judged = verdict(innovation * innovation, allowed, own.skipped, MOST_SKIPPED)
    if judged != BELIEVED:
        skipped = own.skipped + 1
        if judged == JUMPED and not (is_witnessed and own.unheard_s < PATIENCE_S):
            drift_vars = model.dynamics.local_drift_var, model.dynamics.external_drift_var
            size = innovation * innovation
            jump = blame(size, is_local, not other.skipped, is_witnessed, *drift_vars)
            belief = kalman.widened(belief, jump)
            skipped *= jump.position + jump.local_drift + jump.external_drift == 0
    elif model.gate.is_watchful:
        mean_nis += (innovation * innovation / variance - mean_nis) * (1 / _NIS_SAMPLES)
        if not is_local and mean_nis > _USUAL_NIS and is_witnessed and other.mean_nis < _CALM_NIS:
            sensor = Observation(sensor[0] + (mean_nis - _USUAL_NIS) * variance, *sensor[1:])
    if not skipped:
        belief = kalman.condition(belief, sensor, sample)
    own = SensorHealth(skipped, own.unheard_s if skipped else 0.0, variance, mean_nis)
    return Filter(belief, own, other) if is_local else Filter(belief, other, own)


@inlined
def blame(
    size: float,
    is_local: bool,
    is_alone: bool,
    is_witnessed: bool,
    own_var: float,
    other_var: float,
) -> State:
    """The variances that explain a lasting jump, which this sensor may have seen alone.

    A contradiction is charged to the sensor that drifts more, and in doubt to the external one,
    which is then ignored if it has no drift to hold it. The variances are those of the local
    drift and of the external one.
    """
    if is_alone and is_local and own_var > other_var:
        return State(0.0, 0.0, size, 0.0, 0.0)
    if is_alone and not is_local and other_var > own_var:
        return State(0.0, 0.0, 0.0, size, 0.0)
    if is_witnessed and not is_local:
        return (
            State(size, 0.0, size, 0.0, 0.0)
            if own_var > other_var
            else State(0.0, 0.0, 0.0, 0.0, 0.0)
        )
    return State(size, size, 0.0, 0.0, 0.0)
