"""The Kalman filter of one axis, for two sensors that drift and messages that come late.

The state is position x, speed v, the sensors' drifts a and b, and a constant offset c:

    x' = x + dt v, with white acceleration      local    = x + a + white noise
    a' = exp(-dt / time) a + noise, and so b    external = x + b + c + white noise

The filter is kept at the newest settled row. Each estimate replays the rows after that, with the
messages that have arrived by now.
"""

import math
from typing import NamedTuple

import numpy as np

from cofilter.predictors.spans import FIRST, HISTORY, STATE, STEP, STOP, Timing
from cofilter.support.compiled import Floats, Ints, inlined, kernel

# So wide that the first two samples set position and speed.
_UNKNOWN_VARIANCE = 1e4
SMALLEST_NOISE_VAR = 1e-9
# A sample is wild beyond six standard deviations and a metre. The third in a row is believed.
_WILD_SQUARES, _WILD_M2, _STRIKES = 36.0, 1.0, 2.0

# Rows of `estimates`. The first five are as of each step. The others are filled when a row
# settles: its samples' weighted mean less their drifts, and the filter's position with variance.
X, V, XX, XV, VV, MEASURED, SETTLED, SETTLED_VAR = range(8)
ESTIMATES = 8


class Noise(NamedTuple):
    """Of one axis, in m^2, s and m^2/s^3."""

    process_noise: float
    noise_var: float
    drift_var: float
    drift_time_s: float
    external_noise_var: float
    external_drift_var: float
    external_drift_time_s: float
    offset_var: float
    offset_is_local: float = 0.0  # 1 adds the offset to the local sensor instead
    # The position's variance is stated as this, plus this share of the filter's own.
    added_var: float = 0.0
    stated_share: float = 1.0


class Belief(NamedTuple):
    """The state, the upper triangle of its covariance, and each sensor's wild samples in a row."""

    x: float
    v: float
    a: float
    b: float
    c: float
    xx: float
    xv: float
    xa: float
    xb: float
    xc: float
    vv: float
    va: float
    vb: float
    vc: float
    aa: float
    ab: float
    ac: float
    bb: float
    bc: float
    cc: float
    local_strikes: float
    external_strikes: float


# A state holds a belief, and then the stamp of the noise that it was formed under.
_STAMP = len(Belief._fields)
STATE_SIZE = _STAMP + 1


class _Model(NamedTuple):
    noise: Noise
    dt: float
    keep_a: float
    keep_b: float
    is_white: bool
    gated: bool


class _Streams(NamedTuple):
    local: Floats
    external: Floats
    ages: Ints


class _Stretch(NamedTuple):
    """Rows of one track and block."""

    origin: int  # the track's first row
    first: int
    stop: int
    again: int  # how many settled rows are filtered again before them


@inlined
def _model(row: Floats, dt: float, gated: bool) -> _Model:
    n = Noise(
        row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9], row[10]
    )
    keep_a, keep_b = math.exp(-dt / n.drift_time_s), math.exp(-dt / n.external_drift_time_s)
    return _Model(
        n, dt, keep_a, keep_b, n.drift_var + n.external_drift_var + n.offset_var == 0, gated
    )


@inlined
def _recalled(s: Floats) -> Belief:
    return Belief(
        s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11], s[12], s[13],
        s[14], s[15], s[16], s[17], s[18], s[19], s[20], s[21],
    )  # fmt: skip


@inlined
def _ignorance(noise: Noise) -> Belief:
    wide = _UNKNOWN_VARIANCE
    return Belief(
        math.nan, 0.0, 0.0, 0.0, 0.0, wide, 0.0, 0.0, 0.0, 0.0, wide, 0.0, 0.0, 0.0,
        noise.drift_var, 0.0, 0.0, noise.external_drift_var, 0.0, noise.offset_var, 0.0, 0.0,
    )  # fmt: skip


@inlined
def _coast(belief: Belief, model: _Model) -> Belief:
    x, v, a, b, c, xx, xv, xa, xb, xc, vv, va, vb, vc, aa, ab, ac, bb, bc, cc, own, other = belief
    noise, dt, ka, kb = model.noise, model.dt, model.keep_a, model.keep_b
    q = noise.process_noise * dt
    x += dt * v
    xx += dt * (2 * xv + dt * vv) + q * dt * dt * (1 / 3)
    xv += dt * vv + q * dt * 0.5
    vv += q
    if not model.is_white:
        a, b = ka * a, kb * b
        xa, xb, xc = ka * (xa + dt * va), kb * (xb + dt * vb), xc + dt * vc
        va, vb, ab, ac, bc = ka * va, kb * vb, ka * kb * ab, ka * ac, kb * bc
        aa = ka * ka * aa + (1 - ka * ka) * noise.drift_var
        bb = kb * kb * bb + (1 - kb * kb) * noise.external_drift_var
    return Belief(
        x, v, a, b, c, xx, xv, xa, xb, xc, vv, va, vb, vc, aa, ab, ac, bb, bc, cc, own, other
    )


@inlined
def _observe(belief: Belief, z: float, is_local: bool, model: _Model) -> Belief:
    """Condition on one sample, unless it is lost or wild."""
    x, v, a, b, c, xx, xv, xa, xb, xc, vv, va, vb, vc, aa, ab, ac, bb, bc, cc, own, other = belief
    if math.isnan(z):
        return belief
    if math.isnan(x):
        x = z
    noise = model.noise
    # The covariance of the sample with each state, and its variance.
    zx, zv, za, zb, zc, miss = xx, xv, 0.0, 0.0, 0.0, z - x
    zz = noise.noise_var if is_local else noise.external_noise_var
    if not model.is_white:
        sees = noise.offset_is_local if is_local else 1 - noise.offset_is_local
        zx += (xa if is_local else xb) + sees * xc
        zv += (va if is_local else vb) + sees * vc
        za = xa + (aa if is_local else ab) + sees * ac
        zb = xb + (ab if is_local else bb) + sees * bc
        zc = xc + (ac if is_local else bc) + sees * cc
        zz += (za if is_local else zb) + sees * zc
        miss -= (a if is_local else b) + sees * c
    zz += zx

    strikes = 0.0
    if model.gated and miss * miss > _WILD_SQUARES * zz + _WILD_M2:
        strikes = (own if is_local else other) + 1
        if strikes > _STRIKES:  # Something has jumped: the sensor that drifts more, or the vehicle.
            strikes, jump = 0.0, miss * miss
            zz += jump
            if is_local and other == 0 and noise.drift_var > noise.external_drift_var:
                aa, za = aa + jump, za + jump
            elif not is_local and own == 0 and noise.external_drift_var > noise.drift_var:
                bb, zb = bb + jump, zb + jump
            else:
                xx, zx, vv = xx + jump, zx + jump, vv + jump
    own, other = (strikes, other) if is_local else (own, strikes)

    inverse = 0.0 if strikes else 1 / zz
    kx, kv = zx * inverse, zv * inverse
    x, v = x + kx * miss, v + kv * miss
    xx, xv, vv = xx - kx * zx, xv - kx * zv, vv - kv * zv
    if not model.is_white:
        ka, kb, kc = za * inverse, zb * inverse, zc * inverse
        a, b, c = a + ka * miss, b + kb * miss, c + kc * miss
        xa, xb, xc = xa - kx * za, xb - kx * zb, xc - kx * zc
        va, vb, vc = va - kv * za, vb - kv * zb, vc - kv * zc
        aa, ab, ac = aa - ka * za, ab - ka * zb, ac - ka * zc
        bb, bc, cc = bb - kb * zb, bc - kb * zc, cc - kc * zc
    return Belief(
        x, v, a, b, c, xx, xv, xa, xb, xc, vv, va, vb, vc, aa, ab, ac, bb, bc, cc, own, other
    )


@inlined
def _measured(belief: Belief, local: float, external: float, noise: Noise) -> float:
    """Unlike the filter's position, this owes nothing to its model of the motion."""
    own = local - belief.a - noise.offset_is_local * belief.c
    other = external - belief.b - (1 - noise.offset_is_local) * belief.c
    if math.isnan(own) or belief.local_strikes:
        return belief.x if math.isnan(other) or belief.external_strikes else other
    if math.isnan(other) or belief.external_strikes:
        return own
    return own + (other - own) * noise.noise_var / (noise.noise_var + noise.external_noise_var)


@inlined
def _as_white(model: _Model, is_white: bool) -> _Model:
    return _Model(model.noise, model.dt, model.keep_a, model.keep_b, is_white, model.gated)


@inlined
def _filtered(
    kept: Belief,
    model: _Model,
    streams: _Streams,
    rows: _Stretch,
    timing: Timing,
    estimates: Floats,
) -> Belief:
    """Fill the estimates of these rows. Returns the belief after the newest settled one."""
    (local, external, ages), detailed, again = streams, len(estimates) > XX, rows.again
    for now in range(rows.first, rows.stop):
        settles = now - timing.max_age  # before the track's first row, at first
        belief = kept
        for row in range(max(rows.origin, settles - again), now + 1):
            at = np.uint64(row)
            belief = _observe(belief, local[at], True, model)
            if now - row >= timing.delay and not (len(ages) and now - row < ages[at]):
                belief = _observe(belief, external[at], False, model)
            stated = model.noise.added_var + model.noise.stated_share * belief.xx
            if row == settles and detailed:
                estimates[MEASURED, at] = _measured(belief, local[at], external[at], model.noise)
                estimates[SETTLED, at], estimates[SETTLED_VAR, at] = belief.x, stated
            if row == now:
                estimates[X, at], estimates[V, at] = belief.x, belief.v
                if detailed:
                    estimates[XX, at], estimates[XV, at] = stated, belief.xv
                    estimates[VV, at] = belief.vv
            belief = _coast(belief, model)
            if row == settles:
                kept = belief
        again = 0
    return kept


@kernel
def follow(
    local: Floats,  # (rows,), NaN where lost
    external: Floats,  # (rows,), NaN where lost
    ages: Ints,  # (rows,): the steps that each message takes, or (0,) if none is late
    spans: Ints,  # (tracks, 5)
    timing: Timing,
    noises: Floats,  # (blocks, fields of Noise)
    stamps: Ints,  # (blocks,), all different
    slots: Ints,  # (rows,): each row's block, or (0,) if there is only one
    gated: bool,  # whether wild samples are left out
    states: Floats,  # (tracks, STATE_SIZE)
    estimates: Floats,  # (ESTIMATES, rows), or (2, rows) for X and V alone
) -> None:
    """When a track enters another block, its last HISTORY rows are filtered again."""
    streams = _Streams(local, external, ages)
    for span in spans:
        state, first, origin = states[span[STATE]], span[FIRST], span[FIRST] - span[STEP]
        while first < span[STOP]:
            block, stop = slots[first] if len(slots) else 0, first + 1
            while stop < span[STOP] and (not len(slots) or slots[stop] == block):
                stop += 1
            model = _model(noises[block], timing.step_s, gated)
            kept, again = _recalled(state), 0
            if first == origin or state[_STAMP] != stamps[block]:
                state[_STAMP], kept, again = stamps[block], _ignorance(model.noise), HISTORY
            rows = _Stretch(origin, first, stop, again)
            # As constants, the two cases are compiled apart, and the white one fits in registers.
            if model.is_white:
                kept = _filtered(kept, _as_white(model, True), streams, rows, timing, estimates)
            else:
                kept = _filtered(kept, _as_white(model, False), streams, rows, timing, estimates)
            for field in range(_STAMP):
                state[field] = kept[field]
            first = stop


def follow_told(
    local: Floats,
    external: Floats,
    ages: Ints,
    spans: Ints,
    timing: Timing,
    noise: Noise,
    states: Floats,
    estimates: Floats,
) -> None:
    """`follow` under one known noise, believing every sample."""
    stamp = np.zeros(1, dtype=np.int64)
    noises = np.array([noise])
    follow(local, external, ages, spans, timing, noises, stamp, stamp[:0], False, states, estimates)
