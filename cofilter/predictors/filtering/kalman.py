"""The one Kalman filter of the fleet, the leaders' trackers and the baselines.

It follows one axis. With x the position, a and b the sensors' drifts and c a constant offset:

    x' = x + dt v, with white acceleration       local sample    = x + a + white noise
    a' = exp(-dt / time) a + noise, and so b     external sample = x + b + c + white noise

Vectors and matrices are named tuples, which the compiler keeps in registers.
"""

from typing import NamedTuple

from cofilter.support.compiled import Floats, inlined


class State(NamedTuple):
    """The state, or one row of its covariance."""

    position: float
    speed: float
    local_drift: float
    external_drift: float
    offset: float


class Covariance(NamedTuple):
    position: State
    speed: State
    local_drift: State
    external_drift: State
    offset: State


class Belief(NamedTuple):
    mean: State
    covariance: Covariance


class Dynamics(NamedTuple):
    """What one step does to the state."""

    step_s: float
    process_noise: float  # This is the density of the white acceleration, in m^2/s^3.
    local_kept: float  # This share of each drift is left after a step.
    external_kept: float
    local_drift_var: float  # These are the drifts' lasting variances, in m^2.
    external_drift_var: float


class Observation(NamedTuple):
    """A sensor reads the position, plus these shares of the other states, plus white noise."""

    noise_var: float
    # Where this is a constant True, the compiler drops the three states that nothing reads.
    is_white: bool
    local_drift: float
    external_drift: float
    offset: float


@inlined
def predict(belief: Belief, dynamics: Dynamics) -> Belief:
    """The belief one step later: m <- F m, and P <- F P F' + Q."""
    p = _times_transition(_transposed(_times_transition(belief.covariance, dynamics)), dynamics)
    dt, q = dynamics.step_s, dynamics.process_noise
    own = (1 - dynamics.local_kept**2) * dynamics.local_drift_var
    other = (1 - dynamics.external_kept**2) * dynamics.external_drift_var
    covariance = Covariance(
        _plus(p.position, q * dt * dt, State(dt * (1 / 3), 0.5, 0.0, 0.0, 0.0)),
        _plus(p.speed, q * dt, State(dt * 0.5, 1.0, 0.0, 0.0, 0.0)),
        p.local_drift,
        p.external_drift,
        p.offset,
    )
    coasted = Belief(_transition(belief.mean, dynamics), _symmetric(covariance))
    return widened(coasted, State(0.0, 0.0, own, other, 0.0))


@inlined
def condition(belief: Belief, sensor: Observation, sample: float) -> Belief:
    """The belief given a sample z: K = P h / S, m <- m + K (z - h m), and P <- P - K h P."""
    p = belief.covariance
    innovation, variance = innovation_of(belief, sensor, sample)
    shared, weight = _times_reading(p, sensor), 1 / variance
    covariance = Covariance(
        _plus(p.position, -weight * shared.position, shared),
        _plus(p.speed, -weight * shared.speed, shared),
        _plus(p.local_drift, -weight * shared.local_drift, shared),
        _plus(p.external_drift, -weight * shared.external_drift, shared),
        _plus(p.offset, -weight * shared.offset, shared),
    )
    return Belief(_plus(belief.mean, weight * innovation, shared), _symmetric(covariance))


@inlined
def innovation_of(belief: Belief, sensor: Observation, sample: float) -> tuple[float, float]:
    """How far a sample lies from the expected one, z - h m, and its variance S = h P h' + R."""
    variance = reading(_times_reading(belief.covariance, sensor), sensor) + sensor.noise_var
    return sample - reading(belief.mean, sensor), variance


@inlined
def reading(state: State, sensor: Observation) -> float:
    """What the sensor would read without its white noise: h m."""
    if sensor.is_white:
        return state.position
    drift = sensor.local_drift * state.local_drift + sensor.external_drift * state.external_drift
    return state.position + drift + sensor.offset * state.offset


@inlined
def steady(step_s: float, process_noise: float) -> Dynamics:
    """Constant velocity, with no drift."""
    return Dynamics(step_s, process_noise, 1.0, 1.0, 0.0, 0.0)


@inlined
def white(noise_var: float) -> Observation:
    return Observation(noise_var, True, 0.0, 0.0, 0.0)


@inlined
def independent(position: float, variances: State) -> Belief:
    """A belief in this position and in zero for the rest, without any correlation."""
    zero = State(0.0, 0.0, 0.0, 0.0, 0.0)
    certain = Belief(State(position, 0.0, 0.0, 0.0, 0.0), Covariance(zero, zero, zero, zero, zero))
    return widened(certain, variances)


@inlined
def widened(belief: Belief, variances: State) -> Belief:
    """The belief with these variances added to the diagonal of its covariance."""
    p = belief.covariance
    covariance = Covariance(
        _plus(p.position, 1.0, State(variances.position, 0.0, 0.0, 0.0, 0.0)),
        _plus(p.speed, 1.0, State(0.0, variances.speed, 0.0, 0.0, 0.0)),
        _plus(p.local_drift, 1.0, State(0.0, 0.0, variances.local_drift, 0.0, 0.0)),
        _plus(p.external_drift, 1.0, State(0.0, 0.0, 0.0, variances.external_drift, 0.0)),
        _plus(p.offset, 1.0, State(0.0, 0.0, 0.0, 0.0, variances.offset)),
    )
    return Belief(belief.mean, covariance)


# A stored belief is its mean above its covariance. White sensors need the corner alone.
STORED, STORED_WHITE = (6, 5), (3, 2)


@inlined
def store(belief: Belief, into: Floats, is_white: bool) -> None:
    states = 2 if is_white else 5
    for i in range(states):
        into[0, i] = belief.mean[i]
        for j in range(states):
            into[1 + i, j] = belief.covariance[i][j]


@inlined
def recall(stored: Floats, is_white: bool) -> Belief:
    covariance = Covariance(
        _row(stored, 1, is_white),
        _row(stored, 2, is_white),
        _row(stored, 3, is_white),
        _row(stored, 4, is_white),
        _row(stored, 5, is_white),
    )
    return Belief(_row(stored, 0, is_white), covariance)


@inlined
def _row(stored: Floats, i: int, is_white: bool) -> State:
    if not is_white:
        return State(stored[i, 0], stored[i, 1], stored[i, 2], stored[i, 3], stored[i, 4])
    if i < STORED_WHITE[0]:
        return State(stored[i, 0], stored[i, 1], 0.0, 0.0, 0.0)
    return State(0.0, 0.0, 0.0, 0.0, 0.0)


@inlined
def _transition(state: State, dynamics: Dynamics) -> State:
    return State(
        state.position + dynamics.step_s * state.speed,
        state.speed,
        dynamics.local_kept * state.local_drift,
        dynamics.external_kept * state.external_drift,
        state.offset,
    )


@inlined
def _times_transition(p: Covariance, dynamics: Dynamics) -> Covariance:
    """P F'."""
    return Covariance(
        _transition(p[0], dynamics),
        _transition(p[1], dynamics),
        _transition(p[2], dynamics),
        _transition(p[3], dynamics),
        _transition(p[4], dynamics),
    )


@inlined
def _times_reading(p: Covariance, h: Observation) -> State:
    """P h'."""
    return State(
        reading(p[0], h), reading(p[1], h), reading(p[2], h), reading(p[3], h), reading(p[4], h)
    )


@inlined
def _transposed(p: Covariance) -> Covariance:
    return Covariance(_column(p, 0), _column(p, 1), _column(p, 2), _column(p, 3), _column(p, 4))


@inlined
def _symmetric(p: Covariance) -> Covariance:
    """The upper triangle, mirrored. Rounding cannot skew it, and the rest is never computed."""
    return Covariance(
        p[0],
        State(p[0][1], p[1][1], p[1][2], p[1][3], p[1][4]),
        State(p[0][2], p[1][2], p[2][2], p[2][3], p[2][4]),
        State(p[0][3], p[1][3], p[2][3], p[3][3], p[3][4]),
        _column(p, 4),
    )


@inlined
def _column(p: Covariance, j: int) -> State:
    return State(p[0][j], p[1][j], p[2][j], p[3][j], p[4][j])


@inlined
def _plus(u: State, k: float, v: State) -> State:
    """u + k v."""
    return State(
        u[0] + k * v[0], u[1] + k * v[1], u[2] + k * v[2], u[3] + k * v[3], u[4] + k * v[4]
    )
