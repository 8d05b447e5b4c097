"""The model-based baseline for vehicles: a delayed constant-velocity Kalman filter per axis."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofilter.errors import InputError, positive_number
from cofilter.forecast import Forecast, rows_first, split
from cofilter.predictors.base import (
    ExternalTracks,
    HorizonPredictor,
    Tracks,
    ages_from,
    check_width,
    checked_age,
)
from cofilter.predictors.filtering import fusion
from cofilter.predictors.filtering.arrivals import Measured, Timing
from cofilter.predictors.filtering.fusion import told_noises
from cofilter.predictors.filtering.spans import whole_tracks
from cofilter.predictors.migrations import kalman_state
from cofilter.support.pickling import public


@public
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

        sensors = {
            "noise_var": noise_var,
            "drift_var": drift_var,
            "external_noise_var": external_noise_var,
            "external_drift_var": external_drift_var,
            "offset_std": offset_std,
            "max_age_s": max_age_s,
        }
        sensors = {n: positive_number(n, value, or_zero=True) for n, value in sensors.items()}
        self._timing = Timing.of(self.delay, sensors.pop("max_age_s"), self.step_s)
        self._noises = told_noises(
            self.process_noise,
            drift_time_s=positive_number("drift_time_s", drift_time_s),
            external_drift_time_s=positive_number("external_drift_time_s", external_drift_time_s),
            offset_var=sensors.pop("offset_std") ** 2,
            **sensors,
        )
        self._lead_s = self.horizon_steps * self.step_s

        m = len(self.process_noise)
        self._step = 0
        # These are the local and the external samples of the steps that have not yet settled.
        self._recent = np.full((2, self._timing.max_age + 1, m), np.nan)
        self._progress = fusion.Progress.zeros(1, m)
        self._positions = np.full((len(self._lead_s), m), np.nan)

    def forecast(self) -> Forecast:
        return Forecast(self.horizons_s, self._positions.copy())

    def receive(self, external: ArrayLike, age: int) -> None:
        """Before an `update`, take a message that was measured `age` steps before its sample.

        Parameters
        ----------
        external : array_like of shape (m,)
            In metres. NaN is not there.
        age : int
            In steps, and at least the delay. A message older than `max_age_s` is not used.
        """
        m, oldest = len(self._noises), min(self._step, self._timing.max_age)
        message = self._checked_samples(np.zeros(m), external, age, (m, m))[1]
        if checked_age(age, self._timing.delay) <= oldest and message is not None:
            np.copyto(self._recent[1, -1 - age], message, where=~np.isnan(message))

    def update(self, local: ArrayLike, external: ArrayLike | None = None) -> None:
        (_, kept, m), timing = self._recent.shape, self._timing
        local, external = self._checked_samples(local, external, self._step, (m, m))
        self._recent[0, -1] = local
        if external is not None:  # NaN must not erase what `receive` took.
            np.copyto(self._recent[1, -1 - timing.delay], external, where=~np.isnan(external))
        arrivals = Measured(np.array([0, kept]), *self._recent).delivered(timing)
        span = whole_tracks(np.array([kept - 1, kept]))
        span["step"] = self._step
        now = fusion.follow_told(arrivals, span, timing, self._noises, self._progress)[-1]
        self._positions = now["position"] + self._lead_s[:, None] * now["speed"]
        self._recent[:, :-1], self._recent[:, -1] = self._recent[:, 1:], np.nan
        self._step += 1

    def forecast_many(
        self, locals: Tracks, externals: ExternalTracks = None, *, latencies_s: Tracks | None = None
    ) -> list[Forecast]:
        """`forecast` after every sample of each track, from a fresh state.

        Parameters
        ----------
        locals : iterable of arrays of shape (N, m)
            Each track's local samples. Row k was measured at step k.
        externals : iterable of arrays of shape (N, m_ext), optional
            Its external samples, in the rows in which they were measured, and NaN where lost. The
            predictor applies the delay.
        latencies_s : iterable of arrays of shape (N,), optional
            How long the message of each step takes, in seconds. NaN never arrives.

        Returns
        -------
        list of Forecast
            One for each track, with positions of shape (N, H, m) in metres.
        """
        batch = self._checked_batch(locals, externals)
        if batch is None:
            return []
        batch = replace(batch, ages=ages_from(batch, "latencies_s", latencies_s, 1, self.step_s))
        return split(
            Forecast(self.horizons_s, rows_first(self.forecast_batch(batch))), batch.bounds
        )

    def forecast_batch(self, batch: Measured) -> np.ndarray:
        now = self._estimates(batch)
        return now["position"] + self._lead_s[:, None, None] * now["speed"]

    def motion(self, batch: Measured, axis: int) -> np.ndarray:
        """Position and speed after each sample: (2, rows)."""
        now = self._estimates(batch)[axis]
        return np.stack([now["position"], now["speed"]])

    def _estimates(self, batch: Measured) -> np.ndarray:
        check_width("local", batch.local, len(self._noises))
        check_width("external", batch.external, len(self._noises))
        arrivals = batch.delivered(None if self.delay is None else self._timing)
        return fusion.follow_told(
            arrivals, whole_tracks(batch.bounds), self._timing, self._noises
        ).T

    def _to_plain(self) -> dict[str, Any]:
        return vars(self) | {"_timing": tuple(self._timing)}

    def _from_plain(self, stored: dict[str, Any]) -> dict[str, Any]:
        return stored | {"_timing": Timing(*stored["_timing"])}

    def _from_unversioned(self, stored: dict[str, Any]) -> dict[str, Any]:
        return kalman_state(stored)
