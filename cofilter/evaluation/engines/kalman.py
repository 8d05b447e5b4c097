"""The Kalman baselines: told the noise model, with their process noise tuned in hindsight."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize_scalar

from cofilter.catalog import Method, Variant
from cofilter.errors import InputError
from cofilter.evaluation.engines.base import Engine, Findings, Made
from cofilter.evaluation.engines.error_modes import error_modes, with_error_modes
from cofilter.evaluation.engines.hindsight import load_sample
from cofilter.evaluation.engines.scene import Scene
from cofilter.experiment import Experiment, Sensor
from cofilter.forecast import rows_first, rows_last
from cofilter.predictors.clusters import Modes
from cofilter.predictors.filtering import several
from cofilter.predictors.filtering.alignment import Alignment, aligned
from cofilter.predictors.filtering.arrivals import Arrivals, Timing
from cofilter.support.compiled import Floats, Ints, Records, summing_kernel
from cofilter.support.storage import Arrays, digest, read_arrays, write_arrays

# Densities are searched over these decades of m^2/s^3, to within 7%.
LOG_DENSITY_RANGE, _LOG_TOLERANCE = (-5, 4), 0.03
HINDSIGHT = "It is given the sensors' true noise, and tuned on the recorded positions."

LOCAL = Method(
    "kalman-local",
    "kalman",
    "kalman with the local sensor alone",
    "#999999",
    by_delay=False,
    headline=False,
    hindsight=HINDSIGHT,
)
KALMAN = Method(
    "kalman",
    "kalman",
    "a Kalman filter that is given the sensors' true noise, and tuned on the recorded positions",
    "#CC79A7",
    ("external",),
    LOCAL,
    rank=21,
    hindsight=HINDSIGHT,
)
WITH_OFFSET = KALMAN.varied(
    "kalman-bias", "kalman, which also estimates the external sensor's offset", "#00C8C8", rank=20
)


class Kalman(Engine):
    methods: tuple[Method, ...] = (LOCAL, KALMAN, WITH_OFFSET)

    @property
    def rounds(self) -> int:
        return 1

    @classmethod
    def by_default(cls, method: Method, experiment: Experiment) -> bool:
        return method != WITH_OFFSET or _has_offsets(experiment)

    @classmethod
    def check(cls, variant: Variant, experiment: Experiment) -> None:
        if variant.method == WITH_OFFSET and not _has_offsets(experiment):
            raise InputError("kalman-bias estimates an offset. Give the sensor one with --bias.")

    def timing(self, variant: Variant) -> Timing:
        return self.plan.links(variant).timing

    def estimates_offsets(self, variant: Variant) -> bool:
        is_able = variant.predictor != KALMAN.name and bool(variant.method.hears)
        return is_able and _has_offsets(self.plan.experiment)

    def heard(self, variant: Variant) -> list[Sensor]:
        externals = self.plan.experiment.sensing.externals
        return [externals[channel.place] for channel in self.plan.links(variant).channels]

    def told(self, sensors: Sequence[Sensor], with_offsets: bool = False) -> Records:
        """The true errors of the local sensor, and then of these."""
        every = [self.plan.experiment.sensing.local, *sensors]
        if not self.plan.tells_correlation:
            every = [one.changed(noise_time_s=0.0) for one in every]
        told = several.told_sensors([one.errors for one in every])
        told["offset_var"] *= with_offsets
        return told

    def sensors(self, variant: Variant) -> Records:
        return self.told(self.heard(variant), self.estimates_offsets(variant))

    def arrivals(self, variant: Variant, scene: Scene) -> Arrivals:
        """It is told each lag and lever arm too, and undoes them."""
        links = self.plan.links(variant)
        arrivals = scene.arrivals(links)
        faults = np.array([[one.lag_s, *one.lever_arm_m] for one in self.heard(variant)])
        if not faults.any():
            return arrivals

        def undone() -> Arrivals:
            moved = arrivals._replace(external=arrivals.external.copy())
            for place in np.flatnonzero(faults.any(axis=1)):
                pair = arrivals._replace(external=arrivals.by_sensor()[:, :, place].copy())
                pair = aligned(pair, scene.spans, links.timing, Alignment.of(faults[[place]]))
                moved.by_sensor()[:, :, place] = pair.external
            return moved

        return scene.shared(("aligned", links), undone)

    def estimates(
        self, variant: Variant, density: float, arrivals: Arrivals, scene: Scene
    ) -> Records:
        """The filter's `Estimate` after each row, from the arrivals of one axis."""
        given = arrivals, scene.spans, self.timing(variant)
        return several.follow_told(*given, density, self.sensors(variant))[:, 0]

    def motion(self, variant: Variant, density: float, scene: Scene, axis: int) -> Floats:
        """The filter's position and speed on one axis: (2, rows)."""

        def filtered() -> Floats:
            found = self.estimates(
                variant, density, self.arrivals(variant, scene).axis(axis), scene
            )
            return np.stack([found["position"], found["speed"]])

        key = self.plan.links(variant), self.estimates_offsets(variant), density, axis % 2
        return scene.shared(key, filtered)

    def fit(self, round: int, job: Variant) -> None:
        sample, truth = load_sample(self.plan)
        fitted = self.tuned(job, sample, truth)
        write_arrays(self.plan.file("fitted", job.name), fitted)
        if self.plan.modes > 1 and not job.without:
            made = rows_first(self.positions(job, fitted, sample))
            found = error_modes(self.plan, made, sample, truth)
            write_arrays(self.plan.file("fitted", f"{job.name}.modes"), found._asdict())

    def tuned(self, variant: Variant, sample: Scene, truth: Floats) -> Arrays:
        """Methods that build on one filter share its tuning."""
        path = self.plan.file(
            "densities", digest(self.plan.links(variant), self.estimates_offsets(variant))
        )
        if not path.exists():
            densities = [
                self.densities(variant, sample, truth[:, axis].copy(), axis) for axis in range(2)
            ]
            write_arrays(path, {"process_noise": np.column_stack(densities)})
        return read_arrays(path)[0]

    def densities(self, variant: Variant, sample: Scene, truth: Floats, axis: int) -> np.ndarray:
        """The best density for the next step, and the best for the longer horizons together.
        Each horizon takes the better of the two.
        """
        steps, warmup = np.array(self.plan.horizon_steps), self.plan.experiment.warmup
        arrivals = self.arrivals(variant, sample).axis(axis)

        @cache
        def losses(log_density: float) -> np.ndarray:
            found = self.estimates(variant, 10**log_density, arrivals, sample)
            squares = _squared_errors(found, truth, sample.spans, steps, self.plan.lead_s, warmup)
            return np.log(squares + np.finfo(float).eps)

        def best(loss: Callable[[float], float]) -> float:
            return minimize_scalar(
                loss, bounds=LOG_DENSITY_RANGE, options={"xatol": _LOG_TOLERANCE}
            ).x

        near = best(lambda log_density: losses(log_density)[0])
        far = best(lambda log_density: losses(log_density)[1:].sum()) if len(steps) > 1 else near
        chosen = np.where(losses(far) < losses(near), far, near)
        return np.array([float(f"{10**log_density:.3g}") for log_density in chosen])

    def fitted(self, variant: Variant) -> Arrays:
        return read_arrays(self.plan.file("fitted", variant.name))[0]

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        fitted = {variant: self.fitted(variant) for variant in self.variants}
        files = {v: self.plan.file("fitted", f"{v.name}.modes") for v in self.variants}
        modes = {v: Modes(**read_arrays(file)[0]) for v, file in files.items() if file.exists()}
        store = self.plan.store
        for chunk in scene.chunks:
            on_road, turns = chunk, None
            if store.road == "any":
                # Each axis has its own tuning, which is worth most along the commonest line.
                turns = store.turns[chunk.tracks.index].repeat(np.diff(chunk.bounds), axis=0)
                on_road = chunk.shared("on road", partial(chunk.turned, turns))
            for variant in self.variants:
                positions = self.positions(variant, fitted[variant], on_road)
                if turns is not None:
                    positions = np.einsum("abr,har->hbr", rows_last(turns), positions)
                made = self.made(chunk, variant, positions=positions)
                if variant in modes:
                    laid = partial(with_error_modes, self.plan, made.forecast, modes[variant])
                    made = made._replace(with_modes=laid)
                yield made

    def positions(self, variant: Variant, fitted: Arrays, scene: Scene) -> np.ndarray:
        out = np.empty((len(self.plan.horizon_steps), 2, len(scene.time_s)))
        for axis, densities in enumerate(fitted["process_noise"].T):
            for h, lead_s in enumerate(self.plan.lead_s):
                position, speed = self.motion(variant, densities[h], scene, axis)
                out[h, axis] = position + lead_s * speed
        return out

    def finish(self, variant: Variant) -> Findings:
        return Findings(fitted={name: v.tolist() for name, v in self.fitted(variant).items()})


def _has_offsets(experiment: Experiment) -> bool:
    return any(sensor.bias_m for sensor in experiment.sensing.externals)


@summing_kernel
def _squared_errors(
    estimates: Records, truth: Floats, spans: Records, steps: Ints, lead_s: Floats, warmup: int
) -> Floats:
    totals = np.zeros(len(steps))
    for span in spans:
        made = estimates[span.first + warmup :]
        for h in range(len(steps)):
            target, total = truth[span.first + warmup + steps[h] : span.stop], 0.0
            for i in range(len(target)):
                total += (made[i].position + lead_s[h] * made[i].speed - target[i]) ** 2
            totals[h] += total
    return totals
