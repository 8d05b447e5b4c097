"""The model-based baseline for vehicles: a delayed constant-velocity Kalman filter per axis."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofilter.compiled import helper, kernel
from cofilter.errors import InputError, positive_number
from cofilter.predictors.base import Batch, Forecast, HorizonPredictor, check_width

# So wide that the first two samples set position and speed.
_UNKNOWN_VARIANCE = 1e4
_SMALLEST_NOISE_VAR = 1e-9


class ConstantVelocityKalman(HorizonPredictor):
    """`DelayedKalman` in its time-varying form, compiled for white acceleration on each axis.

    Both sensors measure the position. A lost external number skips its update.

    Parameters
    ----------
    delay : int or None
    process_noise : one float per axis
        The density of the white acceleration, in m^2/s^3.
    noise_var, external_noise_var : float
        Per axis, in m^2.
    offset_std : float
        Above 0, the filter also estimates a constant offset of the external sensor, whose
        standard deviation per axis is this many metres.
    horizons_s, step_s
        The horizons of `forecast`, and the sampling step, in seconds.
    """

    def __init__(
        self,
        delay: int | None = 1,
        *,
        process_noise: Iterable[float],
        noise_var: float = 0.1,
        external_noise_var: float = 0.1,
        offset_std: float = 0.0,
        horizons_s: Iterable[float] = (),
        step_s: float = 0.1,
    ) -> None:
        super().__init__(delay, horizons_s, step_s)
        densities = process_noise if isinstance(process_noise, Iterable) else ()
        self.process_noise = tuple(positive_number("process_noise", q) for q in densities)
        if not self.process_noise:
            raise InputError("process_noise must hold one density for each axis.")
        sensors = (
            max(positive_number(name, value, or_zero=True), _SMALLEST_NOISE_VAR)
            for name, value in (
                ("noise_var", noise_var),
                ("external_noise_var", external_noise_var),
            )
        )
        offset_var = positive_number("offset_std", offset_std, or_zero=True) ** 2
        shared = (self.step_s, *sensors, offset_var)
        self._models = [(q, *shared) for q in self.process_noise]
        self._lateness = self.delay or 0
        self._lead_s = self.horizon_steps * self.step_s

        m = len(self.process_noise)
        self._step = 0
        self._recent: deque[np.ndarray] = deque(maxlen=self._lateness + 1)
        self._paired = np.zeros((m, 9))
        self._positions = np.full((len(self._lead_s), m), np.nan)

    def forecast(self) -> Forecast:
        return Forecast(self.horizons_s, self._positions.copy())

    def update(self, local: ArrayLike, external: ArrayLike | None = None) -> None:
        m = len(self._models)
        local, external = self._checked_samples(local, external, self._step, (m, m))
        self._recent.append(local.copy())
        recent = np.array(self._recent)
        late = np.full_like(recent, np.nan)
        if external is not None:
            late[0] = external
        out = np.empty((len(self._lead_s), m, len(recent)))
        span = (len(recent) - 1, len(recent), self._step)
        for axis, model in enumerate(self._models):
            state = self._paired[axis]
            _filter(recent, late, axis, span, self._lateness, model, state, self._lead_s, out)
        self._positions = out[:, :, -1]
        self._step += 1

    def forecast_batch(self, batch: Batch) -> np.ndarray:
        m = len(self._models)
        check_width("local", batch.local, m)
        check_width("external", batch.external, m)
        external = np.full_like(batch.local, np.nan) if self.delay is None else batch.external
        out = np.empty((len(self._lead_s), m, len(batch.local)))
        for axis, model in enumerate(self._models):
            _filter_tracks(
                batch.local, external, axis, batch.bounds, self._lateness, model, self._lead_s, out
            )
        return out


@helper
def _coast(state: Any, model: Any) -> Any:
    """One step ahead. The state is (x, v, b) and the upper triangle of its covariance."""
    x, v, b, xx, xv, xb, vv, vb, bb = state
    q, dt = model[0], model[1]
    xx += dt * (2 * xv + dt * vv) + q * dt * dt * dt / 3
    xv += dt * vv + q * dt * dt / 2
    return x + dt * v, v, b, xx, xv, xb + dt * vb, vv + q * dt, vb, bb


@helper
def _observe(state: Any, z: float, sees_offset: float, noise_var: float) -> Any:
    """Condition on z = x + sees_offset * b + noise."""
    x, v, b, xx, xv, xb, vv, vb, bb = state
    zx, zv, zb = xx + sees_offset * xb, xv + sees_offset * vb, xb + sees_offset * bb
    inverse = 1 / (zx + sees_offset * zb + noise_var)
    kx, kv, kb = zx * inverse, zv * inverse, zb * inverse
    miss = z - x - sees_offset * b
    return (
        x + kx * miss, v + kv * miss, b + kb * miss,
        xx - kx * zx, xv - kx * zv, xb - kx * zb, vv - kv * zv, vb - kv * zb, bb - kb * zb,
    )  # fmt: skip


@kernel
def _filter(
    local: Any, external: Any, axis: int, span: Any, delay: int, model: Any, kept: Any,
    lead_s: Any, out: Any,
) -> None:  # fmt: skip
    """Forecast from rows span[0]..span[1]-1, the first of which is step span[2] of its track.

    `kept` carries the centralized filter's prediction of the oldest row still unpaired.
    """
    first, stop, step = span
    paired = (kept[0], kept[1], kept[2], kept[3], kept[4], kept[5], kept[6], kept[7], kept[8])
    if step == 0:
        wide = _UNKNOWN_VARIANCE
        paired = (local[first, axis], 0.0, 0.0, wide, 0.0, 0.0, wide, 0.0, model[4])
    for row in range(first, stop):
        oldest = row - min(step, delay)
        state = _observe(paired, local[oldest, axis], 0.0, model[2])
        if step >= delay:
            if not math.isnan(external[oldest, axis]):
                state = _observe(state, external[oldest, axis], 1.0, model[3])
            paired = _coast(state, model)
        for later in range(oldest + 1, row + 1):
            state = _observe(_coast(state, model), local[later, axis], 0.0, model[2])
        for h in range(len(lead_s)):
            out[h, axis, row] = state[0] + lead_s[h] * state[1]
        step += 1
    for i in range(9):
        kept[i] = paired[i]


@kernel
def _filter_tracks(
    local: Any, external: Any, axis: int, bounds: Any, delay: int, model: Any, lead_s: Any, out: Any
) -> None:
    kept = np.zeros(9)
    for i in range(len(bounds) - 1):
        if bounds[i + 1] > bounds[i]:
            span = (bounds[i], bounds[i + 1], np.int64(0))
            _filter(local, external, axis, span, delay, model, kept, lead_s, out)
