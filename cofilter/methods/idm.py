"""A baseline that also hears the leader: the Intelligent Driver Model, tuned in hindsight."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from cofilter.catalog import Variant
from cofilter.filtering.arrivals import Arrivals
from cofilter.fleet.step import Arrays
from cofilter.methods import kalman
from cofilter.methods.hindsight import Sample
from cofilter.predictors.car_following import Driver, leader_motion, roll
from cofilter.support.records import Records

# The search starts from a textbook driver, and its bounds are far outside what drivers do.
_START, _LOWEST, _HIGHEST = np.log(
    [Driver(25, 1, 7, 1, 1.5), Driver(5, 0.02, 0.5, 0.02, 0.05), Driver(80, 4, 20, 6, 30)]
)
# Five parameters need no more forecasts and rounds than these.
_ORIGINS, _ROUNDS, _TOLERANCE = 6000, 15, 1e-4
# A horizon may take up to this multiple of the change that the driver makes.
_LARGEST_SHARE = 1.5

_SUMMARY = "the Intelligent Driver Model behind the leader, tuned in hindsight"
IDM = replace(kalman.KALMAN.varied("idm", _SUMMARY, "#AA4499", ("leaders",), rank=61), family="idm")


class Idm(kalman.Kalman):
    """It is the tuned Kalman filter across the road, and wherever no leader is heard."""

    methods = (IDM,)

    def states(
        self, variant: Variant, fitted: Arrays, arrivals: Arrivals, spans: Records
    ) -> tuple[np.ndarray, np.ndarray]:
        """The filtered position and speed of the vehicle, and of its leader: each (2, rows)."""
        density = fitted["process_noise"][-1, 1]
        own, noise = (
            self.estimates(variant, density, arrivals.axis(1), spans),
            self.noises(variant, [density]),
        )
        noise["offset_var"] = 0
        leader = leader_motion(arrivals, spans, self.timing(variant), noise)
        return np.stack([own["position"], own["speed"]]), leader[-1]

    def tuned(self, variant: Variant, sample: Sample) -> Arrays:
        """One driver for all horizons. Each horizon then takes its best share of the change that
        the driver makes to the Kalman filter's forecast.
        """
        fitted, steps = super().tuned(variant, sample), np.array(self.plan.horizon_steps)
        own, leader = self.states(variant, fitted, sample.arrivals, sample.spans)
        led = np.flatnonzero(np.isfinite(leader[0]) & (sample.done >= self.plan.settings.warmup))
        # Chosen by step rather than by place, so that the partitioning does not matter.
        rows = led[sample.done[led] % max(1, len(led) // _ORIGINS) == 0]
        own, leader = own.take(rows, axis=1), leader.take(rows, axis=1)
        scored = sample.left[rows] > steps[:, None]
        targets = sample.truth[np.where(scored, rows + steps[:, None], 0), 1]
        plain = super().positions(variant, fitted, sample.arrivals, sample.spans)[:, 1, rows]
        plain = (plain - targets) * scored
        size = np.linalg.norm(plain, axis=1, keepdims=True) + 1e-9

        def misses(logs: np.ndarray) -> np.ndarray:
            return (roll(own, leader, self.plan.lead_s, Driver(*np.exp(logs))) - targets) * scored

        logs = _START
        if scored.sum() > len(_START):
            found = least_squares(
                lambda logs: (misses(logs) / size).ravel(),
                _START,
                bounds=(_LOWEST, _HIGHEST),
                max_nfev=_ROUNDS,
                ftol=_TOLERANCE,
            )
            logs = found.x.round(3)
        change = misses(logs) - plain
        share = np.clip(
            -(change * plain).sum(axis=1) / ((change**2).sum(axis=1) + 1e-12), 0, _LARGEST_SHARE
        )
        return fitted | {"driver": np.exp(logs).round(3), "share": share.round(3)}

    def positions(
        self, variant: Variant, fitted: Arrays, arrivals: Arrivals, spans: Records
    ) -> np.ndarray:
        out = super().positions(variant, fitted, arrivals, spans)
        states = self.states(variant, fitted, arrivals, spans)
        change = roll(*states, self.plan.lead_s, Driver(*fitted["driver"])) - out[:, 1]
        out[:, 1] += fitted["share"][:, None] * np.where(np.isnan(change), 0, change)
        return out


ENGINE = Idm
