"""A baseline that also hears the leader: the Intelligent Driver Model, tuned in hindsight."""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from cofilter.catalog import Method, Variant
from cofilter.methods import kalman
from cofilter.methods.hindsight import Sample
from cofilter.predictors.base import Batch
from cofilter.predictors.car_following import Driver, leader_motion, roll
from cofilter.predictors.constant_velocity import ConstantVelocityKalman
from cofilter.predictors.spans import Timing

_START, _LOWEST, _HIGHEST = np.log(
    [Driver(25, 1, 7, 1, 1.5), Driver(5, 0.02, 0.5, 0.02, 0.05), Driver(80, 4, 20, 6, 30)]
)
_ORIGINS = 6000

IDM = Method(
    "idm", "idm", "the Intelligent Driver Model behind the leader, tuned in hindsight", "#AA4499",
    ("external", "leaders"), kalman.LOCAL, rank=61,
)  # fmt: skip


class Idm(kalman.Kalman):
    """It is the tuned Kalman filter across the road, and wherever no leader is heard."""

    methods = (IDM,)

    def states(
        self, variant: Variant, density: float, batch: Batch
    ) -> tuple[np.ndarray, np.ndarray]:
        """The filtered position and speed of the vehicle, and of its leader."""
        settings, step_s = self.plan.settings, self.plan.store.step_s
        told: dict[str, Any] = {
            name: v for name, v in settings.noise_model().items() if name.startswith("external")
        }
        tracker = ConstantVelocityKalman(
            variant.delay,
            process_noise=[density],
            max_age_s=settings.max_age_s,
            step_s=step_s,
            **told,
        )
        timing = Timing(variant.delay or 0, self.max_age(variant), step_s)
        return self.filter(variant, density).motion(batch, 1), leader_motion(batch, timing, tracker)

    def tuned(self, variant: Variant, sample: Sample) -> dict[str, np.ndarray]:
        """One driver for all horizons. Each horizon then takes its best share of the change that
        the driver makes to the Kalman filter's forecast.
        """
        fitted, steps = super().tuned(variant, sample), np.array(self.plan.horizon_steps)
        own, leader = self.states(variant, fitted["process_noise"][-1, 1], sample.batch)
        led = np.flatnonzero(np.isfinite(leader[0]) & (sample.done >= self.plan.settings.warmup))
        # Chosen by step rather than by place, so that the partitioning does not matter.
        rows = led[sample.done[led] % max(1, len(led) // _ORIGINS) == 0]
        own, leader = own.take(rows, axis=1), leader.take(rows, axis=1)
        scored = sample.left[rows] > steps[:, None]
        targets = sample.truth[np.where(scored, rows + steps[:, None], 0), 1]
        plain = (super().positions(variant, fitted, sample.batch)[:, 1, rows] - targets) * scored
        size = np.linalg.norm(plain, axis=1, keepdims=True) + 1e-9

        def misses(logs: np.ndarray) -> np.ndarray:
            lead_s = steps * self.plan.store.step_s
            return (roll(own, leader, lead_s, Driver(*np.exp(logs))) - targets) * scored

        logs = _START
        if scored.sum() > len(_START):
            found = least_squares(
                lambda logs: (misses(logs) / size).ravel(),
                _START,
                bounds=(_LOWEST, _HIGHEST),
                max_nfev=15,
                ftol=1e-4,
            )
            logs = found.x.round(3)
        change = misses(logs) - plain
        share = np.clip(-(change * plain).sum(axis=1) / ((change**2).sum(axis=1) + 1e-12), 0, 1.5)
        return fitted | {"driver": np.exp(logs).round(3), "share": share.round(3)}

    def positions(
        self, variant: Variant, fitted: dict[str, np.ndarray], batch: Batch
    ) -> np.ndarray:
        out = super().positions(variant, fitted, batch)
        states = self.states(variant, fitted["process_noise"][-1, 1], batch)
        lead_s = np.array(self.plan.horizon_steps) * self.plan.store.step_s
        change = roll(*states, lead_s, Driver(*fitted["driver"])) - out[:, 1]
        out[:, 1] += fitted["share"][:, None] * np.where(np.isnan(change), 0, change)
        return out


ENGINE = Idm
