"""A baseline that also hears the leader: the Intelligent Driver Model, tuned in hindsight."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from cofilter.catalog import Variant
from cofilter.evaluation.engines import kalman
from cofilter.evaluation.engines.scene import Scene
from cofilter.predictors.filtering.car_following import Driver, leader_motion, roll
from cofilter.predictors.filtering.several import as_pair
from cofilter.support.compiled import Floats
from cofilter.support.storage import Arrays

# The search starts from a textbook driver, and its bounds are far outside what drivers do.
_START, _LOWEST, _HIGHEST = np.log(
    [Driver(25, 1, 7, 1, 1.5), Driver(5, 0.02, 0.5, 0.02, 0.05), Driver(80, 4, 20, 6, 30)]
)
# Five parameters need no more forecasts and rounds than these.
_ORIGINS, _ROUNDS, _TOLERANCE = 6000, 15, 1e-4
# A horizon may take up to this multiple of the change that the driver makes.
_LARGEST_SHARE = 1.5

_SUMMARY = "kalman with a car-following model, and messages from the vehicle ahead"
IDM = replace(kalman.KALMAN.varied("idm", _SUMMARY, "#7A9A01", ("leaders",), rank=61), family="idm")


class States(NamedTuple):
    """Filtered positions and speeds along a line: the road, or on any road, that to the leader."""

    own: Floats  # (2, rows), like the next two
    leader: Floats
    line: Floats


class Idm(kalman.Kalman):
    """It is the tuned Kalman filter across that line, and wherever no leader is heard."""

    methods = (IDM,)

    def states(self, variant: Variant, fitted: Arrays, scene: Scene) -> States:
        densities, arrivals = fitted["process_noise"][-1], self.arrivals(variant, scene)
        told = self.told([self.plan.experiment.sensing.senders])
        noise = as_pair([densities[-arrivals.leaders.shape[-1] :].mean()], told)
        ahead = leader_motion(arrivals, scene.spans, self.timing(variant), noise)
        axes = range(-len(ahead), 0)
        own = np.stack([self.motion(variant, densities[axis], scene, axis) for axis in axes])
        if len(ahead) == 1:
            return States(own[0], ahead[0], np.tile([[0.0], [1.0]], len(arrivals.local)))
        apart = ahead[:, 0] - own[:, 0]
        towards = apart / np.maximum(np.hypot(*apart), np.finfo(float).eps)
        own, ahead = ((towards[:, None] * both).sum(axis=0) for both in (own, ahead))
        return States(own, ahead, towards)

    def tuned(self, variant: Variant, sample: Scene, truth: Floats) -> Arrays:
        """One driver for all horizons. Each horizon then takes its best share of the change that
        the driver makes to the Kalman filter's forecast.
        """
        fitted, steps = super().tuned(variant, sample, truth), np.array(self.plan.horizon_steps)
        states = self.states(variant, fitted, sample)
        is_led = np.isfinite(states.leader[0]) & (sample.steps >= self.plan.experiment.warmup)
        # Rows are chosen by step rather than by place, so that the partitioning does not matter.
        rows = np.flatnonzero(is_led & (sample.steps % max(1, is_led.sum() // _ORIGINS) == 0))
        own, leader, line = (values.take(rows, axis=1) for values in states)
        scored = sample.steps_left[rows] >= steps[:, None]
        targets = (truth[np.where(scored, rows + steps[:, None], 0)] * line.T).sum(axis=-1)
        plain = super().positions(variant, fitted, sample)[..., rows]
        plain = ((plain * line).sum(axis=1) - targets) * scored
        size = np.linalg.norm(plain, axis=1, keepdims=True) + 1e-9

        def residuals(logs: np.ndarray) -> np.ndarray:
            return (roll(own, leader, self.plan.lead_s, Driver(*np.exp(logs))) - targets) * scored

        logs = _START
        if scored.sum() > len(_START):
            found = least_squares(
                lambda logs: (residuals(logs) / size).ravel(),
                _START,
                bounds=(_LOWEST, _HIGHEST),
                max_nfev=_ROUNDS,
                ftol=_TOLERANCE,
            )
            logs = found.x.round(3)
        change = residuals(logs) - plain
        share = -(change * plain).sum(axis=1) / ((change**2).sum(axis=1) + 1e-12)
        share = np.clip(share, 0, _LARGEST_SHARE)
        return fitted | {"driver": np.exp(logs).round(3), "share": share.round(3)}

    def positions(self, variant: Variant, fitted: Arrays, scene: Scene) -> np.ndarray:
        out = super().positions(variant, fitted, scene)
        own, leader, line = self.states(variant, fitted, scene)
        rolled = roll(own, leader, self.plan.lead_s, Driver(*fitted["driver"]))
        # Each forecast moves along the line, by its horizon's share of the way to the driver's.
        change = fitted["share"][:, None] * (rolled - out[:, 0] * line[0] - out[:, 1] * line[1])
        np.add(out, change[:, None] * line, out=out, where=~np.isnan(change[:, None]))
        return out
