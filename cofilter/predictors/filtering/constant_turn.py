"""An extended Kalman filter for a vehicle that keeps its speed and its rate of turn.

The state is the position and velocity on two axes, and the turn rate w, anticlockwise. The velocity
turns by w dt in each step. White acceleration disturbs it, and white noise disturbs w. Sensors that
drift add two states each.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.predictors.filtering.several import sample_of
from cofilter.predictors.filtering.spans import Visit, replay_loop
from cofilter.support.compiled import Floats, Records, allocating_kernel, inlined

X, Y, X_SPEED, Y_SPEED, RATE, _DRIFTS = range(6)
# The first samples set position and speed. A turn rate is seldom above 0.2 rad/s.
START_VARS = (1e4, 1e4, 1e4, 1e4, 0.04)
# Below this angle, in radians, series stand in for the quotients of an arc.
_SMALL_ANGLE = 1e-3


class Arc(NamedTuple):
    """A velocity v moves the vehicle by ahead * v + aside * (v turned left)."""

    ahead: float
    aside: float
    cos: float
    sin: float
    ahead_by_rate: float  # These two are derivatives.
    aside_by_rate: float


@inlined
def _arc(rate: float, dt: float) -> Arc:
    angle = rate * dt
    cos, sin = math.cos(angle), math.sin(angle)
    if abs(angle) < _SMALL_ANGLE:
        return Arc(
            dt * (1 - angle**2 / 6), dt * angle / 2, cos, sin, -dt * dt * angle / 3, dt * dt / 2
        )
    ahead, aside = sin / rate, (1 - cos) / rate
    return Arc(ahead, aside, cos, sin, (dt * cos - ahead) / rate, (dt * sin - aside) / rate)


@allocating_kernel
def follow_turns(
    arrivals: Arrivals, spans: Records, timing: Timing, sensors: Records, densities: Floats
) -> Floats:
    """The first five states after each row: (rows, 5).

    `sensors` are the `SensorNoise` of the local one and of the external ones. `densities`
    are of the acceleration, in m^2/s^3, and of the turn rate's change, in rad^2/s^3.
    """
    found = np.empty((len(arrivals.local), _DRIFTS))
    n = _DRIFTS + (2 * len(sensors) if sensors["drift_var"].any() else 0)
    # A belief is its covariance, with the mean as a last row. The first is the settled one.
    beliefs, shared = np.empty((2, n + 1, n)), np.empty(n)
    for span in spans:
        _begin(beliefs[0], arrivals.local[span.first], sensors)
        given = arrivals, timing, sensors, densities, span.first, found, shared, beliefs
        _replay(np.int64(0), given, (span.first, span.first, span.stop), timing, 0)
    return found


@inlined
def _advance(which: int, visit: Visit, given: Any) -> int:
    arrivals, timing, sensors, densities, start, found, shared, beliefs = given
    belief = beliefs[which]
    if visit.row > start:
        _predict(belief, sensors, densities, timing.step_s)
    for axis, place in np.ndindex(2, len(sensors)):
        state = axis + (X_SPEED if sensors[place].is_velocity else X)
        sample, drift = sample_of(arrivals, visit, place, axis), _DRIFTS + 2 * place + axis
        _condition(belief, sample, state, drift, sensors[place].noise_var, shared)
    for i in range(_DRIFTS):
        found[visit.now, i] = belief[-1, i]
    return which


@inlined
def _branch(which: int, given: Any) -> int:
    beliefs = given[-1]
    for i, j in np.ndindex(beliefs.shape[1:]):
        beliefs[1, i, j] = beliefs[0, i, j]
    return 1


_replay = replay_loop(_advance, _branch)


@inlined
def _begin(belief: Floats, sample: Floats, sensors: Records) -> None:
    belief[:], n = 0.0, belief.shape[1]
    belief[n, X], belief[n, Y] = sample[0], sample[1]
    for i in range(n):
        belief[i, i] = START_VARS[i] if i < _DRIFTS else sensors[(i - _DRIFTS) // 2].drift_var


@inlined
def _predict(belief: Floats, sensors: Records, densities: Floats, dt: float) -> None:
    """m <- f(m), and P <- F P F' + Q, where F is the Jacobian of f."""
    n = belief.shape[1]
    u, v, arc = belief[n, X_SPEED], belief[n, Y_SPEED], _arc(belief[n, RATE], dt)
    by_rate = (
        arc.ahead_by_rate * u - arc.aside_by_rate * v,
        arc.ahead_by_rate * v + arc.aside_by_rate * u,
        -dt * (arc.sin * u + arc.cos * v),
        dt * (arc.cos * u - arc.sin * v),
    )
    _move(belief, n, arc, (0.0, 0.0, 0.0, 0.0))
    for i in range(n):
        _move(belief, i, arc, by_rate)
    for i in range(n):
        _move(belief.T, i, arc, by_rate)
    for axis in range(2):
        q, speed = densities[0] * dt, X_SPEED + axis
        belief[axis, axis] += q * dt * dt / 3
        belief[axis, speed] += q * dt / 2
        belief[speed, axis] += q * dt / 2
        belief[speed, speed] += q
    belief[RATE, RATE] += densities[1] * dt
    for i in range(_DRIFTS, n):
        sensor = sensors[(i - _DRIFTS) // 2]
        kept = math.exp(-dt / sensor.drift_time_s)
        for j in range(n):
            belief[i, j] *= kept
        for j in range(n + 1):
            belief[j, i] *= kept
        belief[i, i] += (1 - kept**2) * sensor.drift_var


@inlined
def _move(rows: Floats, i: int, arc: Arc, by_rate: tuple[float, float, float, float]) -> None:
    u, v, rate = rows[i, X_SPEED], rows[i, Y_SPEED], rows[i, RATE]
    rows[i, X] += arc.ahead * u - arc.aside * v + by_rate[X] * rate
    rows[i, Y] += arc.ahead * v + arc.aside * u + by_rate[Y] * rate
    rows[i, X_SPEED] = arc.cos * u - arc.sin * v + by_rate[X_SPEED] * rate
    rows[i, Y_SPEED] = arc.cos * v + arc.sin * u + by_rate[Y_SPEED] * rate


@inlined
def _condition(
    belief: Floats, sample: float, state: int, drift: int, noise_var: float, shared: Floats
) -> None:
    """On a sample of this state plus this drift, if the belief has one."""
    if math.isnan(sample):
        return
    n = belief.shape[1]
    for i in range(n):
        shared[i] = belief[state, i] + (belief[drift, i] if drift < n else 0.0)
    innovation = sample - belief[n, state] - (belief[n, drift] if drift < n else 0.0)
    weight = 1 / (shared[state] + (shared[drift] if drift < n else 0.0) + noise_var)
    for i in range(n):
        belief[n, i] += weight * innovation * shared[i]
        for j in range(n):
            belief[i, j] -= shared[i] * shared[j] * weight


@allocating_kernel
def along_arc(states: Floats, lead_s: float, share: float) -> Floats:
    """The positions (2, rows) this much later, at this share of each state's turn rate."""
    positions = np.empty((2, len(states)))
    for row, state in enumerate(states):
        u, v, arc = state[X_SPEED], state[Y_SPEED], _arc(share * state[RATE], lead_s)
        positions[X, row] = state[X] + arc.ahead * u - arc.aside * v
        positions[Y, row] = state[Y] + arc.ahead * v + arc.aside * u
    return positions
