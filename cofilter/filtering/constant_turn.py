"""An extended Kalman filter for a vehicle that keeps its speed and its rate of turn.

The state is the position and velocity on two axes, and the turn rate w, anticlockwise. The velocity
turns by w dt in each step. White acceleration disturbs it, and white noise disturbs w. Sensors that
drift add two states each.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cofilter.filtering.arrivals import Arrivals, Timing
from cofilter.filtering.fusion import Noise
from cofilter.filtering.spans import Visit, replay_loop
from cofilter.support.compiled import Floats, Records, allocating_kernel, inlined

X, Y, X_SPEED, Y_SPEED, RATE, _LOCAL_DRIFT = range(6)
_EXTERNAL_DRIFT, _STATES = _LOCAL_DRIFT + 2, _LOCAL_DRIFT + 4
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
    arrivals: Arrivals, spans: Records, timing: Timing, noise: Records, rate_noise: float
) -> Floats:
    """The first five states after each row: (rows, 5). `noise` holds one `Noise` for both axes,
    and `rate_noise` is the density of the turn rate's change, in rad^2/s^3.
    """
    told, found = noise[0], np.empty((len(arrivals.local), _LOCAL_DRIFT))
    n = _STATES if told.drift_var + told.external_drift_var else _LOCAL_DRIFT
    # A belief is its covariance, with the mean as a last row. The first is the settled one.
    beliefs, shared = np.empty((2, n + 1, n)), np.empty(n)
    for span in spans:
        _begin(beliefs[0], arrivals.local[span.first], told)
        given = arrivals, timing, told, rate_noise, span.first, found, shared, beliefs
        _replay(np.int64(0), given, (span.first, span.first, span.stop), timing, 0)
    return found


@inlined
def _advance(which: int, visit: Visit, given: Any) -> int:
    arrivals, timing, told, rate_noise, start, found, shared, beliefs = given
    belief = beliefs[which]
    if visit.row > start:
        _predict(belief, told, rate_noise, timing.step_s)
    for axis in range(2):
        _condition(
            belief, arrivals.local[visit.row, axis], axis, _LOCAL_DRIFT, told.noise_var, shared
        )
        if visit.has_messages:
            sample = arrivals.external[visit.known_at, visit.place, axis]
            _condition(belief, sample, axis, _EXTERNAL_DRIFT, told.external_noise_var, shared)
    for i in range(_LOCAL_DRIFT):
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
def _begin(belief: Floats, sample: Floats, told: Noise) -> None:
    belief[:], n = 0.0, belief.shape[1]
    belief[n, X], belief[n, Y] = sample[0], sample[1]
    for i in range(n):
        drift_var = told.drift_var if i < _EXTERNAL_DRIFT else told.external_drift_var
        belief[i, i] = START_VARS[i] if i < _LOCAL_DRIFT else drift_var


@inlined
def _predict(belief: Floats, told: Noise, rate_noise: float, dt: float) -> None:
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
        q, speed = told.process_noise * dt, X_SPEED + axis
        belief[axis, axis] += q * dt * dt / 3
        belief[axis, speed] += q * dt / 2
        belief[speed, axis] += q * dt / 2
        belief[speed, speed] += q
    belief[RATE, RATE] += rate_noise * dt
    for i in range(_LOCAL_DRIFT, n):
        is_local = i < _EXTERNAL_DRIFT
        kept = math.exp(-dt / (told.drift_time_s if is_local else told.external_drift_time_s))
        for j in range(n):
            belief[i, j] *= kept
        for j in range(n + 1):
            belief[j, i] *= kept
        belief[i, i] += (1 - kept**2) * (told.drift_var if is_local else told.external_drift_var)


@inlined
def _move(rows: Floats, i: int, arc: Arc, by_rate: tuple[float, float, float, float]) -> None:
    u, v, rate = rows[i, X_SPEED], rows[i, Y_SPEED], rows[i, RATE]
    rows[i, X] += arc.ahead * u - arc.aside * v + by_rate[X] * rate
    rows[i, Y] += arc.ahead * v + arc.aside * u + by_rate[Y] * rate
    rows[i, X_SPEED] = arc.cos * u - arc.sin * v + by_rate[X_SPEED] * rate
    rows[i, Y_SPEED] = arc.cos * v + arc.sin * u + by_rate[Y_SPEED] * rate


@inlined
def _condition(
    belief: Floats, sample: float, axis: int, drifts: int, noise_var: float, shared: Floats
) -> None:
    """On a sample of one axis, from the sensor whose drifts begin at this state."""
    if math.isnan(sample):
        return
    n, drift = belief.shape[1], drifts + axis
    for i in range(n):
        shared[i] = belief[axis, i] + (belief[drift, i] if drift < n else 0.0)
    innovation = sample - belief[n, axis] - (belief[n, drift] if drift < n else 0.0)
    weight = 1 / (shared[axis] + (shared[drift] if drift < n else 0.0) + noise_var)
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
