"""A baseline that can turn: a constant-turn-rate Kalman filter, tuned in hindsight."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from cofilter.catalog import Variant
from cofilter.evaluation.engines import kalman
from cofilter.evaluation.engines.scene import Scene
from cofilter.predictors.filtering.constant_turn import along_arc, follow_turns
from cofilter.support.compiled import Floats
from cofilter.support.storage import Arrays

# The search is over the decades of both densities. It starts from these and their neighbours, in
# m^2/s^3 and rad^2/s^3, and ends when a step gains under a thousandth.
_FIRST_TRIES, _TOLERANCES = ((0, -2.5), (-0.7, -2.5), (0, -3.5)), {"xatol": 0.2, "fatol": 2e-3}
_LOG_RATE_NOISE_RANGE = (-8, 1)
# Two densities are tuned well on the first tracks that hold this many rows.
_ROWS = 40_000

LOCAL = replace(
    kalman.LOCAL,
    name="kalman-turn-local",
    family="turn",
    summary="kalman-turn with the local sensor alone",
    colour="#777777",
    for_bends=True,
)
TURN = replace(
    kalman.KALMAN,
    name="kalman-turn",
    family="turn",
    summary="kalman with a constant rate of turn",
    colour="#882255",
    reference=LOCAL,
    rank=22,
    for_bends=True,
)


class Turn(kalman.Kalman):
    methods = (LOCAL, TURN)

    def states(self, variant: Variant, densities: Floats, scene: Scene) -> Floats:
        arrivals, sensors = self.arrivals(variant, scene), self.sensors(variant)
        return follow_turns(arrivals, scene.spans, self.timing(variant), sensors, densities)

    def tuned(self, variant: Variant, sample: Scene, truth: Floats) -> Arrays:
        """As for `kalman`, the next step and the longer horizons each have their own densities.
        A turn does not last, so each horizon also takes its best share of the turn rate.
        """
        by_rank = sample.tracks.sort_values("rank")["rows"]
        sample = sample.only(by_rank.index[by_rank.cumsum() - by_rank < _ROWS].to_numpy())
        truth, steps = truth[sample.rows], self.plan.horizon_steps
        # Neighbouring forecasts are nearly alike, so one in four is scored.
        is_scored = (sample.steps >= self.plan.experiment.warmup) & (sample.steps % 4 == 0)
        origins = [np.flatnonzero(is_scored & (sample.steps_left >= n)) for n in steps]

        @cache
        def states(logs: tuple[float, ...]) -> Floats:
            return self.states(variant, 10 ** np.array(logs), sample)

        def loss(logs: Floats, h: int, share: float) -> float:
            made = along_arc(states(tuple(logs))[origins[h]], self.plan.lead_s[h], share)
            squares = (made.T - truth[origins[h] + steps[h]]) ** 2
            return float(np.log(squares.sum() + np.finfo(float).eps))

        def best_densities(shares: dict[int, float]) -> Floats:
            return minimize(
                lambda logs: np.mean([loss(logs, h, share) for h, share in shares.items()]),
                _FIRST_TRIES[0],
                method="Nelder-Mead",
                bounds=[kalman.LOG_DENSITY_RANGE, _LOG_RATE_NOISE_RANGE],
                options={"initial_simplex": _FIRST_TRIES} | _TOLERANCES,
            ).x.round(2)

        def best_share(logs: Floats, h: int) -> tuple[float, float]:
            found = minimize_scalar(
                lambda s: loss(logs, h, s), bounds=(0, 1.2), options={"xatol": 0.02}
            )
            return found.fun, round(found.x, 2)

        near = best_densities({0: 1.0})
        shares = {h: best_share(near, h)[1] for h in range(1, len(steps))}
        tried = [near, best_densities(shares)] if shares else [near]
        chosen = [min((*best_share(logs, h), *logs) for logs in tried) for h in range(len(steps))]
        return {"turn_share": np.array(chosen)[:, 1], "densities": 10 ** np.array(chosen)[:, 2:]}

    def positions(self, variant: Variant, fitted: Arrays, scene: Scene) -> np.ndarray:
        distinct, which = np.unique(fitted["densities"], axis=0, return_inverse=True)
        states = [self.states(variant, densities, scene) for densities in distinct]
        horizons = zip(which, self.plan.lead_s, fitted["turn_share"], strict=True)
        return np.stack([along_arc(states[n], lead_s, share) for n, lead_s, share in horizons])
