"""The Kalman baselines: told the noise model, with their process noise tuned in hindsight."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from cofilter.catalog import Method, Variant
from cofilter.errors import InputError
from cofilter.filtering.alignment import Alignment, aligned
from cofilter.filtering.arrivals import Arrivals, Timing
from cofilter.filtering.fusion import follow_told, told_noises
from cofilter.fleet.step import Arrays
from cofilter.methods.base import Engine, Findings, Made
from cofilter.methods.hindsight import Sample
from cofilter.methods.scene import Scene
from cofilter.settings import Settings
from cofilter.support.compiled import Floats, Ints, kernel, summing_kernel
from cofilter.support.records import Records
from cofilter.support.storage import read_arrays, write_arrays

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
    "kalman-bias", "kalman, which also estimates the external sensor's offset", "#332288", rank=20
)


class Tracks(NamedTuple):
    arrivals: Arrivals
    spans: Records
    filtered: dict[object, Floats]  # Methods that build on one filter share its results here.


class Kalman(Engine):
    methods: tuple[Method, ...] = (LOCAL, KALMAN, WITH_OFFSET)

    @property
    def rounds(self) -> int:
        return 1

    @classmethod
    def by_default(cls, method: Method, settings: Settings) -> bool:
        return method != WITH_OFFSET or settings.bias > 0

    @classmethod
    def check(cls, variant: Variant, settings: Settings) -> None:
        if variant.method == WITH_OFFSET and not settings.bias:
            raise InputError("kalman-bias estimates an offset. Give the sensor one with --bias.")

    def timing(self, variant: Variant) -> Timing:
        return Timing.of(variant.delay, self.plan.settings.max_age_s, self.plan.store.step_s)

    def offset_std(self, variant: Variant) -> float:
        estimates_it = variant.predictor != KALMAN.name and variant.method.hears
        return self.plan.settings.bias if estimates_it else 0.0

    def noises(self, variant: Variant, densities: Sequence[float]) -> Records:
        told = self.plan.told or self.plan.settings.noise_model()
        return told_noises(densities, offset_var=self.offset_std(variant) ** 2, **told)

    def aligned(self, variant: Variant, arrivals: Arrivals, spans: Records) -> Arrivals:
        """It is told the lag and the lever arm too."""
        told = np.array([[self.plan.settings.lag, *self.plan.settings.lever_arm]])
        if not told.any() or variant.delay is None:
            return arrivals
        return aligned(arrivals, spans, self.timing(variant), Alignment.of(told))

    def estimates(
        self, variant: Variant, density: float, arrivals: Arrivals, spans: Records
    ) -> Records:
        """The filter's `Estimate` after each row, from the arrivals of one axis."""
        noises = self.noises(variant, [density])
        return follow_told(arrivals, spans, self.timing(variant), noises)[:, 0]

    def motion(self, variant: Variant, density: float, tracks: Tracks, axis: int) -> Floats:
        """The filter's position and speed on one axis: (2, rows)."""
        key = variant.delay, self.offset_std(variant), density, axis % 2
        if key not in tracks.filtered:
            found = self.estimates(variant, density, tracks.arrivals.axis(axis), tracks.spans)
            tracks.filtered[key] = np.stack([found["position"], found["speed"]])
        return tracks.filtered[key]

    def fit(self, round: int, job: Variant) -> None:
        sample = Sample.load(self.plan, job.delay, self.timing(job))
        sample = replace(sample, arrivals=self.aligned(job, sample.arrivals, sample.spans))
        write_arrays(self.plan.file("fitted", job.name), self.tuned(job, sample))

    def tuned(self, variant: Variant, sample: Sample) -> Arrays:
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
        steps, warmup = np.array(self.plan.horizon_steps), self.plan.settings.warmup
        truth, arrivals = np.ascontiguousarray(sample.truth[:, axis]), sample.arrivals.axis(axis)

        @cache
        def losses(log_density: float) -> np.ndarray:
            found = self.estimates(variant, 10**log_density, arrivals, sample.spans)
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
        fitted, store = (
            {variant: self.fitted(variant) for variant in self.variants},
            self.plan.store,
        )
        for chunk in scene.chunks():
            # Each axis has its own tuning, which is worth most along the commonest line.
            is_turned = store.road == "any"
            turns = store.turns[chunk.tracks.index].repeat(
                np.diff(chunk.bounds) * is_turned, axis=0
            )
            on_road = chunk.turned(turns) if is_turned else chunk
            for variant in self.variants:
                arrivals = on_road.arrivals(variant.delay, self.plan.settings.max_age_s)
                arrivals = self.aligned(variant, arrivals, chunk.spans)
                tracks = Tracks(arrivals, chunk.spans, chunk.shared)
                made = self.positions(variant, fitted[variant], tracks)
                if is_turned:
                    _turn_back(turns, made)
                yield Made(chunk, variant, made)

    def positions(self, variant: Variant, fitted: Arrays, tracks: Tracks) -> np.ndarray:
        out = np.empty((len(self.plan.horizon_steps), 2, len(tracks.arrivals.local)))
        for axis, densities in enumerate(fitted["process_noise"].T):
            for h, lead_s in enumerate(self.plan.lead_s):
                _go_on(self.motion(variant, densities[h], tracks, axis), lead_s, out[h, axis])
        return out

    def finish(self, variant: Variant) -> Findings:
        return Findings(fitted={name: v.tolist() for name, v in self.fitted(variant).items()})


@kernel
def _turn_back(turns: Floats, made: Floats) -> None:
    """Onto the file's axes, with a matrix for each row."""
    for h, row in np.ndindex(len(made), len(turns)):
        across, along = made[h, 0, row], made[h, 1, row]
        for axis in range(2):
            made[h, axis, row] = turns[row, 0, axis] * across + turns[row, 1, axis] * along


@kernel
def _go_on(motion: Floats, lead_s: float, into: Floats) -> None:
    for row in range(len(into)):
        into[row] = motion[0, row] + lead_s * motion[1, row]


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


ENGINE = Kalman
