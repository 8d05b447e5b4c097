"""The fleet over a partitioned store: its sensors, its weights in road time, then its regions."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from cofilter.catalog import Method, Variant
from cofilter.errors import InputError
from cofilter.methods.base import Engine, Findings, Made, Regions, Tracks
from cofilter.methods.fleet_start import AXES, Model, keep_priors, seen_in
from cofilter.methods.scene import Scene
from cofilter.methods.situations import SITUATIONS
from cofilter.predictors.fleet import batch as fleet
from cofilter.predictors.fleet import inspection, regions, sensing
from cofilter.predictors.fleet.batch import ByBlock, Described, Heard
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.fleet.knowledge import Knowledge, load_fleet, save_fleet
from cofilter.predictors.fleet.model import FleetCoFilter
from cofilter.predictors.fleet.regression import Fit
from cofilter.predictors.spans import Timing
from cofilter.sensors.reports import Airwaves, probes_in
from cofilter.settings import PredictSettings
from cofilter.support.storage import read_arrays, records, write_arrays

_FEWEST_ROWS = 200

LOCAL = Method(
    "fleet-local",
    "fleet",
    "fleet with the local sensor alone",
    "#56B4E9",
    by_delay=False,
    headline=False,
)
FLEET = Method(
    "fleet", "fleet", "finds the sensors' errors by itself, and learns from all vehicles",
    "#0072B2", ("external",), LOCAL, rank=10,
)  # fmt: skip
LEADER = Method(
    "fleet-leader", "fleet", "fleet, which also hears the vehicle ahead", "#009E73",
    ("external", "leaders"), LOCAL, rank=60,
)  # fmt: skip
TRAFFIC = Method(
    "fleet-traffic", "fleet", "fleet-leader, which also hears the traffic ahead", "#117733",
    ("external", "traffic", "leaders"), LOCAL, rank=59,
)  # fmt: skip
# A group shares the filter, the features and the sums of its last and widest member.
Group = list[Variant]


class Fleet(Engine):
    methods = (LOCAL, FLEET, LEADER, TRAFFIC)
    rounds = 2
    takes_lost_local = True
    _airwaves: tuple[int, Airwaves] | None = None  # of the partition last asked for

    @classmethod
    def on_columns(
        cls, settings: PredictSettings, local: Tracks, external: Tracks
    ) -> tuple[Tracks, Tracks]:
        own, alone = (
            cls._for_log(settings, delay, step_s=settings.step or 0.1).run_many(local, external)
            for delay in (settings.delay, None)
        )
        return own, alone

    @classmethod
    def for_timed_log(cls, settings: PredictSettings, timing: Timing) -> tuple[Design, Design]:
        step_s = timing.step_s
        # A log's step is found from its stamps, so a horizon takes the nearest whole number.
        horizons_s = [
            max(1, round(seconds / step_s)) * step_s for seconds in settings.horizon or ()
        ]
        shared = {"step_s": step_s, "horizons_s": horizons_s, "trust": settings.trust or "local"}
        own = cls._for_log(settings, 0, max_age_s=timing.max_age * step_s, **shared)
        return own.design, cls._for_log(settings, None, **shared).design

    @classmethod
    def _for_log(cls, settings: PredictSettings, delay: int | None, **more: Any) -> FleetCoFilter:
        if settings.method != FLEET.name:
            raise InputError(
                "A log holds two sensors, and no other vehicles. Use --predictor fleet."
            )
        if len(settings.local) != len(settings.external):
            raise InputError(
                "fleet needs two sensors of the same axes. Use --predictor cofilter, "
                "without --time."
            )
        return FleetCoFilter(delay, warmup=settings.warmup, **more)

    def prepare(self, notes: list[str]) -> None:
        keep_priors(self.plan, {variant: self._cold(variant) for variant in self.variants}, notes)

    def _cold(self, variant: Variant) -> Design:
        plan, hears = self.plan, variant.method.hears
        return Design(
            variant.delay,
            plan.horizon_steps,
            plan.store.step_s,
            plan.settings.leaders if "leaders" in hears else 0,
            plan.settings.warmup,
            fused=True,
            traffic="traffic" in hears,
            max_age_s=plan.settings.max_age_s if hears else 0.0,
        )

    @cached_property
    def _starts(self) -> dict[Variant, Model]:
        """Of a stored run, only the designs are of use."""
        found = {}
        for variant in self.variants:
            file = self.plan.file("models" if self.plan.is_stored else "priors", variant.name)
            cold = self._cold(variant)
            found[variant] = (
                load_fleet(file) if file.exists() else (cold, Knowledge.empty(cold, AXES), {})
            )
        return found

    def design(self, variant: Variant) -> Design:
        return self._starts[variant][0]

    def jobs(self, round: int) -> list[Group]:
        groups: dict[object, Group] = {}
        for variant in self.variants:
            design, known, _ = self._starts[variant]
            groups.setdefault((design.delay, design.fused, known.sensing.tobytes()), []).append(
                variant
            )
        return list(groups.values())

    def learn(self, round: int, scene: Scene) -> None:
        if round == 0 and any(self.design(variant).traffic for variant in self.variants):
            probes_in(self.plan.streams, scene.partition, scene.measured)
        for group in self.jobs(round):
            design = self.design(group[-1])
            keys, slots = scene.blocks(design.clock)
            if round == 0:
                sums = ByBlock.zeros(keys, [np.zeros((AXES, *sensing.SHAPE))])
                batch = scene.batch(design.delay, design.timing.max_age)
                fleet.add_sensing(design, batch, slots, sums.arrays[0])
            else:
                sums = fleet.no_sums(design, keys, AXES)
                for _, described in self._described(group, scene, keys):
                    described.add_sums(sums)
            self._write(f"sums{round}", f"{group[-1].name}-{scene.partition}", sums)

    def fit(self, round: int, job: Group) -> None:
        sums = ByBlock.total(self._parts(f"sums{round}", job[-1]))
        if round == 0:
            design, prior, _ = self._starts[job[-1]]
            noises = fleet.noise_schedule(design, sums, prior)
            for variant in job:
                self._write("fitted", f"{variant.name}-noises", ByBlock(sums.keys, [noises]))
                self._write("sensed", variant.name, ByBlock(sums.keys[:0], [sums.arrays[0].sum(0)]))
            return
        for variant in job:
            design, prior, _ = self._starts[variant]
            fit, final = fleet.schedule(design, sums, prior)
            rows = sums.arrays[0][:, 0, 1, 1]
            self._write("totals", variant.name, ByBlock(sums.keys, [*final, rows]))
            self._write("fitted", variant.name, ByBlock(sums.keys, [*fit.weights, *fit[1:]]))

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        for group in self.jobs(1):
            design = self.design(group[-1])
            keys, (kinds, bins) = scene.blocks(design.clock).keys, design.calibration
            fits = [self._fit(variant, keys) for variant in group]
            weights, cells = (
                fleet.stack_weights(design, fits),
                (len(keys), len(design.horizon_steps)),
            )
            drawn = np.zeros((len(group), *cells, kinds, bins), np.int32)
            true = np.zeros((len(group), *cells, len(SITUATIONS) * kinds, bins), np.int32)
            sizes = np.zeros((*cells, kinds, 3))
            for chunk, described in self._described(group, scene, keys):
                made, where = described.forecasts(weights), (chunk.bounds, described.slots)
                groups = chunk.situations * kinds + described.kinds
                regions.add_sizes(
                    described.scales, *where, described.kinds, design.steps, design.warmup, sizes
                )
                for place, (variant, fit) in enumerate(zip(group, fits, strict=True)):
                    # Calibration sees the sensors alone; coverage is judged on the recording.
                    spreads = described.spreads(fit.observed_spread)
                    described.count_scores(made[place], spreads, drawn[place])
                    regions.count_scores(
                        made[place], chunk.truth,
                        spreads if design.fused else described.spreads(fit.true_spread), *where,
                        groups, design.steps, 0 * design.steps, design.warmup, true[place],
                    )  # fmt: skip
                    yield Made(chunk, variant, made[place])
            for place, variant in enumerate(group):
                name, filled = f"{variant.name}-{scene.partition}", np.flatnonzero(true[place])
                self._write("drawn", name, ByBlock(keys, [drawn[place]]))
                self._write(
                    "true", name, ByBlock(keys, [filled, true[place].ravel()[filled], sizes])
                )

    def replay(self, scene: Scene) -> Iterator[Made]:
        for group in self.jobs(1):
            design = self.design(group[-1])
            keys = scene.blocks(design.clock).keys
            weights = fleet.stack_weights(design, [self._fit(variant, keys) for variant in group])
            tables = [_by_kind(self._at(f"{variant.name}-regions", keys)[0]) for variant in group]
            for chunk, described in self._described(group, scene, keys):
                for variant, made, table in zip(
                    group, described.forecasts(weights), tables, strict=True
                ):
                    yield Made(chunk, variant, made, described.spreads(table))

    def finish(self, variant: Variant) -> Findings:
        """Calibrate the regions, and save the model."""
        design, prior, earlier = self._starts[variant]
        drawn = ByBlock.total(self._parts("drawn", variant))
        radius = fleet.calibrate(drawn.keys, drawn.arrays[0], prior)
        table = radius[..., None] * self._fit(variant, drawn.keys).true_spread
        self._write("fitted", f"{variant.name}-regions", ByBlock(drawn.keys, [table]))

        *sums, spreads, rows = self._read("totals", variant.name).arrays
        sensed = prior.sensing + self._read("sensed", variant.name).arrays[0]
        learned = Knowledge(sums, prior.scores + drawn.arrays[0].sum(axis=0), sensed, spreads)
        about = {name: sorted({*earlier.get(name, ()), *now}) for name, now in self._seen.items()}
        about["simulated"] = self.plan.store.manifest["simulated"]
        save_fleet(self.plan.file("models", variant.name), design, learned, about)

        before = fleet.before_each_block(drawn.keys, rows) + prior.sums[0][0, 1, 1]
        found = Findings(self._regions(variant, drawn.keys, radius, table))
        found.starved = bool(rows[before < _FEWEST_ROWS].sum() >= 0.5 * rows.sum())
        if design.fused:
            found.sensors = records(inspection.sensors(design, sensed).reset_index())
        if not variant.method.hears and self.plan.settings.noise_model()["drift_var"]:
            found.notes.append(
                f"To {variant.predictor}, a slow drift looks like motion, so its region is about "
                "the local sensor's reading."
            )
        return found

    @cached_property
    def _seen(self) -> dict[str, list[str]]:
        return seen_in(self.plan)

    def _regions(
        self, variant: Variant, keys: np.ndarray, radius: np.ndarray, table: np.ndarray
    ) -> Regions:
        _, horizons, kinds = radius.shape
        bins = self.design(variant).calibration.bins
        inside, sizes = np.zeros((len(SITUATIONS), horizons)), np.zeros((3, horizons))
        for part in self._parts("true", variant):
            (filled, counts, scales), own = part.arrays, np.searchsorted(keys, part.keys)
            shape = (len(own), horizons, len(SITUATIONS), kinds, bins)
            block, h, situation, kind, score = np.unravel_index(filled, shape)
            within = (score + 0.5) * regions.LARGEST_SCORE / bins < radius[own[block], h, kind]
            np.add.at(inside, (situation, h), (counts * within).astype(float))
            across, along = np.moveaxis(table[own], -1, 0)
            units = np.stack([np.pi * across * along, across, along], axis=-1)
            sizes += (units * scales).sum(axis=(0, 2)).T
        return Regions(inside, sizes)

    def _described(
        self, group: Group, scene: Scene, keys: np.ndarray
    ) -> Iterator[tuple[Scene, Described]]:
        design = self.design(group[-1])
        noises = (
            self._at(f"{group[-1].name}-noises", keys)[0]
            if design.fused
            else np.zeros((1, AXES, 1))
        )
        heard = self._heard(group[-1], scene.partition) if design.traffic else None
        slots, done = scene.blocks(design.clock).slots, 0
        for chunk in scene.chunks():
            own_slots = slots[done : (done := done + len(chunk.frames))]
            batch = chunk.batch(design.delay, design.timing.max_age)
            own = heard and heard._replace(latest=heard.latest[chunk.rows])
            yield chunk, Described(design, batch, own_slots, noises, own)

    def _heard(self, variant: Variant, partition: int) -> Heard:
        """Learning keeps it for forecasting."""
        path = self.plan.file("heard", f"{variant.name}-{partition}")
        if path.exists():
            return Heard(**read_arrays(path)[0])
        if self._airwaves is None or self._airwaves[0] != partition:
            self._airwaves = partition, Airwaves(self.plan.streams, partition)
        heard = self._airwaves[1].heard(self.design(variant).timing)
        if not self.plan.is_stored:
            write_arrays(path, heard._asdict())
        return heard

    def _fit(self, variant: Variant, keys: np.ndarray) -> Fit:
        *weights, observed, true = self._at(variant.name, keys)
        return Fit(weights, _by_kind(observed), _by_kind(true))

    def _at(self, name: str, keys: np.ndarray) -> list[np.ndarray]:
        """What was fitted for these blocks."""
        stored = self._read("fitted", name)
        return [array[np.searchsorted(stored.keys, keys)] for array in stored.arrays]

    def _parts(self, kind: str, variant: Variant) -> Iterator[ByBlock]:
        return (self._read(kind, f"{variant.name}-{p}") for p in self.plan.store.partitions)

    def _read(self, kind: str, name: str) -> ByBlock:
        stored = read_arrays(self.plan.file(kind, name))[0]
        return ByBlock(stored.pop("keys"), list(stored.values()))

    def _write(self, kind: str, name: str, blocks: ByBlock) -> None:
        arrays = {f"a{i}": array for i, array in enumerate(blocks.arrays)}
        write_arrays(self.plan.file(kind, name), {"keys": blocks.keys} | arrays)


def _by_kind(table: np.ndarray) -> np.ndarray:
    """Format 1 had one kind of state, and no axis for it."""
    return table[:, :, None] if table.ndim == 3 else table


ENGINE = Fleet
