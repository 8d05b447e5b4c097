"""The model-based baseline for vehicles: a delayed constant-velocity Kalman filter per axis."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofilter.errors import InputError, positive_number
from cofilter.predictors import fusion
from cofilter.predictors.base import (
    Batch,
    ExternalTracks,
    Forecast,
    HorizonPredictor,
    Tracks,
    check_width,
    checked_age,
)
from cofilter.predictors.fusion import Noise
from cofilter.predictors.spans import NO_AGES, Timing, oldest_age, whole_tracks


class ConstantVelocityKalman(HorizonPredictor):
    """`DelayedKalman` in its time-varying form, compiled for white acceleration on each axis.

    Both sensors measure the position. A lost external number skips its update.

    Parameters
    ----------
    delay : int or None
    process_noise : one float per axis
        The density of the white acceleration, in m^2/s^3.
    noise_var, external_noise_var : float
        Of the white noise per axis, in m^2.
    drift_var, drift_time_s, external_drift_var, external_drift_time_s : float
        Each sensor's Gauss-Markov drift: its variance per axis, and its correlation time.
    offset_std : float
        Above 0, the filter also estimates a constant offset of the external sensor, whose
        standard deviation per axis is this many metres.
    max_age_s : float
        How late a message may come through `receive` or `latencies_s`, if later than `delay`.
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
        drift_var: float = 0.0,
        drift_time_s: float = 10.0,
        external_drift_var: float = 0.0,
        external_drift_time_s: float = 10.0,
        offset_std: float = 0.0,
        max_age_s: float = 0.0,
        horizons_s: Iterable[float] = (),
        step_s: float = 0.1,
    ) -> None:
        super().__init__(delay, horizons_s, step_s)
        densities = process_noise if isinstance(process_noise, Iterable) else ()
        self.process_noise = tuple(positive_number("process_noise", q) for q in densities)
        if not self.process_noise:
            raise InputError("process_noise must hold one density for each axis.")

        def amount(name: str, value: float) -> float:
            return positive_number(name, value, or_zero=True)

        sensors = (
            max(amount("noise_var", noise_var), fusion.SMALLEST_NOISE_VAR),
            amount("drift_var", drift_var),
            positive_number("drift_time_s", drift_time_s),
            max(amount("external_noise_var", external_noise_var), fusion.SMALLEST_NOISE_VAR),
            amount("external_drift_var", external_drift_var),
            positive_number("external_drift_time_s", external_drift_time_s),
            amount("offset_std", offset_std) ** 2,
        )
        self._noises = [Noise(q, *sensors) for q in self.process_noise]
        max_age = oldest_age(self.delay, amount("max_age_s", max_age_s), self.step_s)
        self._timing = Timing(self.delay or 0, max_age, self.step_s)
        self._lead_s = self.horizon_steps * self.step_s

        m = len(self.process_noise)
        self._step = 0
        self._unsettled = np.full((2, m, max_age + 1), np.nan)  # local and external, newest last
        self._states = np.zeros((m, 1, fusion.STATE_SIZE))
        self._positions = np.full((len(self._lead_s), m), np.nan)

    def forecast(self) -> Forecast:
        return Forecast(self.horizons_s, self._positions.copy())

    def receive(self, external: ArrayLike, age: int) -> None:
        """Before an `update`, take a message that was measured `age` steps before its sample."""
        m, kept = self._unsettled.shape[1:]
        message = self._checked_samples(np.zeros(m), external, age, (m, m))[1]
        if (
            checked_age(age, self._timing.delay) <= min(self._step, kept - 1)
            and message is not None
        ):
            self._unsettled[1, :, -1 - age] = message

    def update(self, local: ArrayLike, external: ArrayLike | None = None) -> None:
        m, kept = self._unsettled.shape[1:]
        local, external = self._checked_samples(local, external, self._step, (m, m))
        self._unsettled[0, :, -1] = local
        if external is not None:
            self._unsettled[1, :, -1 - self._timing.delay] = external
        span, estimates = np.array([[kept - 1, kept, self._step, 0, 0]]), np.empty((2, kept))
        for axis, noise in enumerate(self._noises):
            own, other = self._unsettled[:, axis]
            fusion.follow_told(
                own, other, NO_AGES, span, self._timing, noise, self._states[axis], estimates
            )
            self._positions[:, axis] = (
                estimates[fusion.X, -1] + self._lead_s * estimates[fusion.V, -1]
            )
        self._unsettled[..., :-1] = self._unsettled[..., 1:]
        self._unsettled[..., -1] = np.nan
        self._step += 1

    def forecast_many(
        self, locals: Tracks, externals: ExternalTracks = None, *, latencies_s: Tracks | None = None
    ) -> list[Forecast]:
        """`latencies_s` holds, for each track, how long the message of each step takes."""
        batch = self._checked_batch(locals, externals)
        return [] if batch is None else self._by_track(batch.arriving(latencies_s, self._timing))

    def motion(self, batch: Batch, axis: int) -> np.ndarray:
        """Position and speed after each sample, unchecked: (2, rows)."""
        spans, estimates = whole_tracks(batch.bounds), np.empty((2, len(batch.local)))
        fusion.follow_told(
            *batch.axis(axis, hears=self.delay is not None),
            NO_AGES if batch.ages is None else batch.ages,
            spans,
            self._timing,
            self._noises[axis],
            np.zeros((len(spans), fusion.STATE_SIZE)),
            estimates,
        )
        return estimates

    def forecast_batch(self, batch: Batch) -> np.ndarray:
        m = len(self._noises)
        check_width("local", batch.local, m)
        check_width("external", batch.external, m)
        out = np.empty((len(self._lead_s), m, len(batch.local)))
        for axis in range(m):
            position, speed = self.motion(batch, axis)
            np.multiply(self._lead_s[:, None], speed, out=out[:, axis])
            out[:, axis] += position
        return out

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_paired" in stored:
            stored = _from_format_1(stored)
        vars(self).update(stored)


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Its states were position, speed and offset, and it kept the local samples in a queue."""
    _, step_s, noise_var, external_noise_var, offset_var = stored["_models"][0]
    fresh = ConstantVelocityKalman(
        stored["delay"],
        process_noise=stored["process_noise"],
        noise_var=noise_var,
        external_noise_var=external_noise_var,
        offset_std=offset_var**0.5,
        horizons_s=stored["horizons_s"],
        step_s=step_s,
    )
    names = ("x", "v", "c", "xx", "xv", "xc", "vv", "vc", "cc")
    fresh._states[:, 0, [fusion.Belief._fields.index(name) for name in names]] = stored["_paired"]
    for back, sample in zip(range(stored["_lateness"]), reversed(stored["_recent"]), strict=False):
        fresh._unsettled[0, :, -2 - back] = sample
    return vars(fresh) | {"_step": stored["_step"], "_positions": stored["_positions"].copy()}
