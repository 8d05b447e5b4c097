"""The Kalman baselines: told the noise model, with their process noise tuned in hindsight."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from cofilter.catalog import Method, Variant
from cofilter.errors import InputError
from cofilter.methods.base import Engine, Findings, Made
from cofilter.methods.hindsight import Sample, keep_sample
from cofilter.methods.scene import Scene
from cofilter.predictors.base import Batch
from cofilter.predictors.constant_velocity import ConstantVelocityKalman
from cofilter.predictors.spans import oldest_age
from cofilter.settings import Settings
from cofilter.support.compiled import Floats, Ints, summing_kernel
from cofilter.support.storage import read_arrays, write_arrays

_LOG_DENSITY_RANGE = (-5, 4)

LOCAL = Method(
    "kalman-local",
    "kalman",
    "kalman with the local sensor alone",
    "#999999",
    by_delay=False,
    headline=False,
)
KALMAN = Method(
    "kalman", "kalman", "a Kalman filter that is told the noise, and tuned in hindsight", "#CC79A7",
    ("external",), LOCAL, rank=21,
)  # fmt: skip
WITH_OFFSET = Method(
    "kalman-bias", "kalman", "kalman, which also estimates the external sensor's offset", "#332288",
    ("external",), LOCAL, rank=20,
)  # fmt: skip


class Kalman(Engine):
    methods: tuple[Method, ...] = (LOCAL, KALMAN, WITH_OFFSET)
    rounds = 1

    @classmethod
    def by_default(cls, method: Method, settings: Settings) -> bool:
        return method != WITH_OFFSET or settings.bias > 0

    @classmethod
    def check(cls, variant: Variant, settings: Settings) -> None:
        if variant.method == WITH_OFFSET and not settings.bias:
            raise InputError("kalman-bias estimates an offset. Give the sensor one with --bias.")

    def max_age(self, variant: Variant) -> int:
        return oldest_age(variant.delay, self.plan.settings.max_age_s, self.plan.store.step_s)

    def offset_std(self, variant: Variant) -> float:
        estimates_it = variant.method != KALMAN and variant.method.hears
        return self.plan.settings.bias if estimates_it else 0.0

    def filter(self, variant: Variant, density: float) -> ConstantVelocityKalman:
        """With this process noise on both axes."""
        settings = self.plan.settings
        told: dict[str, Any] = settings.noise_model()
        if self.plan.format_version == 1:  # It was told the variances alone.
            told = {name: getattr(settings, name) for name in ("noise_var", "external_noise_var")}
        return ConstantVelocityKalman(
            variant.delay,
            process_noise=(density, density),
            offset_std=self.offset_std(variant),
            max_age_s=settings.max_age_s,
            step_s=self.plan.store.step_s,
            **told,
        )

    def learn(self, round: int, scene: Scene) -> None:
        keep_sample(self.plan, scene)

    def fit(self, round: int, job: Variant) -> None:
        sample = Sample.load(self.plan, self.max_age(job))
        write_arrays(self.plan.file("fitted", job.name), self.tuned(job, sample))

    def tuned(self, variant: Variant, sample: Sample) -> dict[str, np.ndarray]:
        """Methods that build on one filter share its tuning."""
        path = self.plan.file("densities", f"{variant.delay}-{self.offset_std(variant)}")
        if not path.exists():
            densities = [self.densities(variant, sample, axis) for axis in range(2)]
            write_arrays(path, {"process_noise": np.column_stack(densities)})
        return read_arrays(path)[0]

    def densities(self, variant: Variant, sample: Sample, axis: int) -> np.ndarray:
        """The best density for the next step, and the best for the longer horizons together.
        Each horizon takes the better of the two.
        """
        plan, steps = self.plan, np.array(self.plan.horizon_steps)
        truth, tried = np.ascontiguousarray(sample.truth[:, axis]), {}

        def losses(log_density: float) -> np.ndarray:
            if log_density not in tried:
                motion = self.filter(variant, 10**log_density).motion(sample.batch, axis)
                squares = _squared_errors(
                    motion,
                    truth,
                    sample.batch.bounds,
                    steps,
                    plan.store.step_s,
                    plan.settings.warmup,
                )
                tried[log_density] = np.log(squares + 1e-12)
            return tried[log_density]

        def best(loss: Callable[[float], float]) -> float:
            return minimize_scalar(loss, bounds=_LOG_DENSITY_RANGE, options={"xatol": 0.03}).x

        near = best(lambda log_density: losses(log_density)[0])
        far = best(lambda log_density: losses(log_density)[1:].sum()) if len(steps) > 1 else near
        chosen = np.where(losses(far) < losses(near), far, near)
        return np.array([float(f"{10**log_density:.3g}") for log_density in chosen])

    def fitted(self, variant: Variant) -> dict[str, np.ndarray]:
        return read_arrays(self.plan.file("fitted", variant.name))[0]

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        for variant in self.variants:
            fitted = self.fitted(variant)
            for chunk in scene.chunks():
                batch = chunk.batch(variant.delay, self.max_age(variant))
                yield Made(chunk, variant, self.positions(variant, fitted, batch))

    def positions(
        self, variant: Variant, fitted: dict[str, np.ndarray], batch: Batch
    ) -> np.ndarray:
        lead_s = np.array(self.plan.horizon_steps) * self.plan.store.step_s
        out = np.empty((len(lead_s), 2, len(batch.local)))
        for axis, densities in enumerate(fitted["process_noise"].T):
            for density in set(densities.tolist()):
                position, speed = self.filter(variant, density).motion(batch, axis)
                for h in np.flatnonzero(densities == density):
                    np.multiply(speed, lead_s[h], out=out[h, axis])
                    out[h, axis] += position
        return out

    def finish(self, variant: Variant) -> Findings:
        return Findings(fitted={name: v.tolist() for name, v in self.fitted(variant).items()})


@summing_kernel
def _squared_errors(
    motion: Floats,  # (2, rows): position and speed
    truth: Floats,  # (rows,)
    bounds: Ints,  # (tracks + 1,)
    steps: Ints,  # (H,)
    step_s: float,
    warmup: int,
) -> Floats:
    totals = np.zeros(len(steps))
    for track in range(len(bounds) - 1):
        first = bounds[track] + warmup
        position, speed = motion[0, first:], motion[1, first:]
        for h in range(len(steps)):
            target, total = truth[first + steps[h] : bounds[track + 1]], 0.0
            for i in range(len(target)):
                total += (position[i] + steps[h] * step_s * speed[i] - target[i]) ** 2
            totals[h] += total
    return totals


ENGINE = Kalman
