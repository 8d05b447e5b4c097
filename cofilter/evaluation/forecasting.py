"""Every predictor of a plan, over any of its tracks."""

from collections.abc import Iterator

import numpy as np

from cofilter.catalog import Variant
from cofilter.evaluation.fleet_fitting import load_schedule
from cofilter.evaluation.kalman_tuning import load_process_noise, tuned_forecasts
from cofilter.evaluation.plan import Plan, paper_predictor
from cofilter.evaluation.scene import Scene
from cofilter.predictors.fleet import batch as fleet


class Forecaster:
    """Ready for rows in these blocks of road time, once the plan has been fitted."""

    def __init__(self, plan: Plan, blocks: np.ndarray) -> None:
        self.plan, self.keys = plan, np.unique(blocks)
        self.spreads: dict[Variant, tuple[np.ndarray, np.ndarray]] = {}
        self._groups = []
        for group in plan.fleet_groups():
            schedules = [load_schedule(plan, variant) for variant in group]
            places, fits = np.searchsorted(schedules[0].keys, self.keys), [s.fit for s in schedules]
            self._groups.append((group, fleet.stack_weights(plan.design(group[-1]), fits, places)))
            for variant, fit in zip(group, fits, strict=True):
                self.spreads[variant] = fit.observed_spread[places], fit.true_spread[places]
        self._process_noise = load_process_noise(plan)

    def forecasts(self, scene: Scene) -> Iterator[tuple[Scene, Variant, np.ndarray]]:
        """Parts of the scene in order, with arrays of shape (horizons, 2, rows) whose column k
        was made after local sample k.
        """
        plan = self.plan
        # Whole, because these run tracks of like length side by side.
        for variant in plan.of_family("paper", "ensemble"):
            of_step = paper_predictor(variant, plan.settings).run_batch(scene.batch(variant.delay))
            yield scene, variant, np.ascontiguousarray(np.roll(of_step.T, -1, axis=1))[None]
        for chunk in scene.chunks():
            for variant, densities in self._process_noise.items():
                batch = chunk.batch(variant.delay)
                yield chunk, variant, tuned_forecasts(plan, variant, densities, batch)
            slots = np.searchsorted(self.keys, chunk.blocks)
            for group, weights in self._groups:
                batch = chunk.batch(group[-1].delay)
                together = fleet.forecast(plan.design(group[-1]), batch, slots, weights)
                yield from zip([chunk] * len(group), group, together, strict=True)
