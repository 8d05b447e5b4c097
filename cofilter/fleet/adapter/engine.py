"""The fleet over a partitioned store. Each round trains one step, and the last forecasts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cofilter.catalog import Method, Variant
from cofilter.evaluation.engines.base import Engine, Findings, Made, Radii
from cofilter.evaluation.engines.block_sums import total_sums, write_sums
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.engines.thinning import Thinning, thinning
from cofilter.experiment import Experiment
from cofilter.fleet.adapter.benchmark import FleetEntrant
from cofilter.fleet.adapter.table_model import FleetModel
from cofilter.fleet.adapter.traffic_reports import (
    Overheard,
    StoredReceiver,
    audiences,
    keep_probes,
)
from cofilter.fleet.adapter.warm_start import AXES, keep_priors, seen_in, sites_of, warm_models
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.step import LearningStep, SparseStep, drive, expanded
from cofilter.fleet.core.targets import EVERY_FORECAST
from cofilter.fleet.forecast.regions import USUAL_RADIUS
from cofilter.fleet.forecast.ridge import ONES
from cofilter.fleet.guard.fallback import fall_back, move_modes
from cofilter.fleet.guard.monitor import guard_of
from cofilter.fleet.migrations.runs import as_scored, fleet_fit
from cofilter.fleet.migrations.saved_fleets import load_fleet
from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge, SavedFleet
from cofilter.fleet.model.wording import fault_notes
from cofilter.fleet.modes.branches import stored_modes
from cofilter.forecast import Forecast, mapped, rows_of_forecast, with_modes
from cofilter.predictors.clock import Blocks, before_each_block
from cofilter.predictors.filtering.arrivals import Channel
from cofilter.predictors.filtering.memory import ArrayStore
from cofilter.support.compiled import Floats, Ints
from cofilter.support.storage import Arrays, read_arrays, records, share_file, write_arrays

# A run whose forecasts mostly rest on fewer rows than this concludes from another method.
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
    "fleet",
    "fleet",
    "a filter that finds the sensors' errors itself, with a correction learned from all vehicles",
    "#0072B2",
    ("external",),
    LOCAL,
    rank=10,
)
LEADER = FLEET.varied(
    "fleet-leader",
    "fleet, with messages from the vehicle ahead too",
    "#009E73",
    ("leaders",),
    rank=60,
)
TRAFFIC = FLEET.varied(
    "fleet-traffic",
    "fleet, with messages from all traffic ahead",
    "#6A1FD0",
    ("traffic", "leaders"),
    rank=59,
)
_PROTECTED = Variant(LOCAL.name, described=LOCAL)
# Such a group of variants shares the filter, the features and the sums of its last and widest
# member.
Siblings = list[Variant]


class Protected(NamedTuple):
    """The local fleet's solution, on which the guard of every other variant falls back."""

    forecast: Forecast
    spreads: Floats


class _StoredPool:
    """One partition's view of a variant: earlier rounds are fitted, and one may be learning."""

    def __init__(
        self, folder: Path, name: str, design: Design, keys: Any, round: int | None
    ) -> None:
        self._folder, self._name, self._design, self._keys = folder, name, design, keys
        self._earlier = {step.name for steps in design.rounds[:round] for step in steps}
        self._fitted: dict[str, Arrays] = {}
        learning = [] if round is None else design.rounds[round]
        self.learned = {step.name: step.blank(design, AXES, keys) for step in learning}

    def sums(self, step: LearningStep) -> Arrays | None:
        return self.learned.get(step.name)

    def fitted(self, step: LearningStep) -> Arrays | None:
        """It is read when it is first used, since variants that share a step need only one."""
        if step.name not in self._fitted and step.name in self._earlier:
            stored = fleet_fit(self._folder, self._name, self._design, step.name)
            self._fitted[step.name] = step.during(expanded(stored), self._keys)
        return self._fitted.get(step.name)


class Fleet(Engine):
    methods = (LOCAL, FLEET, LEADER, TRAFFIC)
    carries_training = True

    def __init__(self, plan: Plan, variants: list[Variant]) -> None:
        """The guard falls back on the local fleet, which therefore runs in any case."""
        super().__init__(plan, list(dict.fromkeys([_PROTECTED, *variants])))
        self._asked = variants

    @classmethod
    def contents(cls, experiment: Experiment) -> dict[str, Any]:
        warm = warm_models(experiment.warm_start) if experiment.warm_start else []
        return {"warm_start": [[axis.sum() for axis in known.sums] for _, known, _ in warm]}

    @classmethod
    def saved_model(cls, path: Path) -> FleetModel:
        return FleetModel(path)

    in_benchmark = FleetEntrant.trained

    def prepare(self, notes: list[str]) -> None:
        keep_priors(self.plan, {variant: self._cold(variant) for variant in self.variants}, notes)

    @property
    def rounds(self) -> int:
        """The regions, which come last, are learned while the forecasts are scored."""
        return max(len(start.design.rounds) for start in self._starts.values()) - 1

    def jobs(self, round: int) -> list[Siblings | int]:
        """The groups to fit, and at first the numbers of the audiences that hear the traffic."""
        count = len(audiences(self.plan.store)) if round == 0 and self._listening else 0
        return [*range(count), *self._learning(round)]

    def learn(self, round: int, scene: Scene) -> None:
        for design in self._listening if round == 0 else ():
            keep_probes(self.plan, design, scene.partition, scene)
        is_training = self._thinning.is_training[scene.tracks.index]
        training = scene if is_training.all() else scene.only(np.flatnonzero(is_training))
        for group in self._learning(round):
            steps = self._design(group).rounds[round]
            (pool,) = self._pools(group[-1:], scene, round)
            for _, rows in self._rows(
                group, scene, scene if steps[-1].needs_every_track else training
            ):
                drive(self._design(group).chain, rows, pool)
            self._keep(group[-1], pool, scene)

    def fit(self, round: int, job: Siblings | int) -> None:
        if isinstance(job, int):
            Overheard.keep(self.plan, self._listening, job)
            return
        for step in self._design(job).rounds[round]:
            sums = self._merged(job[-1], step)
            for variant in job:
                if variant == job[0] or step.uses_features:
                    self._fit(variant, step, sums)
                    continue
                for kind in ("fitted", "totals"):
                    share_file(
                        *(self.plan.file(kind, f"{v.name}.{step.name}") for v in (job[0], variant))
                    )

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        pools = partial(self._pools, scene=scene, round=-1)
        for made, rows in self._solutions(scene, pools, is_sized=False):
            kinds = np.arange(rows.design.kinds)
            cells = (rows.blocks.keys[:, None] * len(kinds) + kinds).ravel()
            yield made._replace(
                cells=cells, cell_of_row=rows.blocks.of_row * len(kinds) + rows.kinds
            )

    def replay(self, scene: Scene) -> Iterator[Made]:
        pools = partial(self._pools, scene=scene, round=None)
        for made, rows in self._solutions(scene, pools, is_sized=True):
            listener = rows.receiver if "traffic" in made.variant.method.hears else None
            senders = listener.senders() if isinstance(listener, StoredReceiver) else None
            if made.variant in self._asked:
                yield made._replace(senders=senders)

    def _solutions(
        self, scene: Scene, pools_of: Callable[[Siblings], list[_StoredPool]], is_sized: bool
    ) -> Iterator[tuple[Made, Rows]]:
        """The rows last until the next. Unless it `is_sized`, a forecast's regions are shapes."""
        protected: dict[int, Protected] = {}  # by chunk
        radius = 1.0 if is_sized else USUAL_RADIUS
        for group in sorted(self._groups, key=lambda group: _PROTECTED not in group):
            pools, design = pools_of(group), self._design(group)
            for chunk, variant, rows in self._driven(group, scene, pools):
                spreads = design.regions.spreads(rows)
                fused = rows.forecast(rows.semi_axes if is_sized else spreads)
                made, held = mapped(fused, np.copy), np.zeros(len(spreads))
                if variant == _PROTECTED:
                    alone = protected[id(chunk)] = Protected(mapped(made, np.copy), spreads.copy())
                    alone.forecast.positions[chunk.steps < design.warmup] = np.nan  # as it is live
                if design.protected:
                    alone, kept = protected[id(chunk)], ArrayStore(len(rows.spans))
                    held = fall_back(
                        made, *alone, guard_of(rows), rows.spans, kept, chunk.step_s, radius
                    )
                laid = partial(_with_modes, rows, chunk.steps, (fused, made), held, radius)
                yield (
                    Made(chunk, variant, made, with_modes=laid if design.modes > 1 else None),
                    rows,
                )
            for variant, pool in zip(group, pools, strict=True):
                self._keep(variant, pool, scene)

    def finish(self, variant: Variant) -> Findings:
        """Size the regions, and save the model."""
        design, prior, earlier = self._starts[variant]
        fitted, learned = self._protected if variant == _PROTECTED else self._finished(variant)
        if design.protected:
            is_same = design.protected == self._starts[_PROTECTED].design
            learned.protected = self._protected[1] if is_same else prior.protected
        cells = (fitted["keys"][:, None] * design.kinds + np.arange(design.kinds)).ravel()
        radii = fitted["radii"].swapaxes(1, 2).reshape(len(cells), -1)

        about = {name: sorted({*earlier.get(name, ()), *now}) for name, now in self._seen.items()}
        about |= {"simulated": self.plan.store.manifest["simulated"], "sites": sites_of(self.plan)}
        SavedFleet(design, learned, about).save(self.plan.file("models", variant.name))

        starved = read_arrays(self.plan.file("totals", f"{variant.name}.ridge"))[1]["starved"]
        found = Findings(Radii(cells, radii), starved=starved)
        if "sensors" in learned.by_step:
            found.sensors = records(tables.sensors(design, learned).reset_index())
        found.fitted = next(
            (a for a in tables.alignments(design, learned).values() if any(a.values())), {}
        )
        found.registrations = self._on_file_axes(tables.registrations(design, learned))
        if variant.method == FLEET:
            found.notes += fault_notes(variant.name, design, learned, found.registrations)
        if not variant.method.hears and self.plan.experiment.sensing.local.errors["drift_var"]:
            found.notes.append(
                f"To {variant.predictor}, a slow drift looks like motion, so its region is about "
                "the local sensor's reading."
            )
        return found

    def _on_file_axes(self, found: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        """A straight road is turned to run along the last axis."""
        store, tracks = self.plan.store, self.plan.store.index[:1].assign(rows=2, offset=0)
        for one in found.values():
            given = np.array([[one["x_m"], one["centre_x_m"]], [one["y_m"], one["centre_y_m"]]])
            x, y = store.turned(tracks, given, back=True).tolist()
            one |= {"x_m": x[0], "centre_x_m": x[1], "y_m": y[0], "centre_y_m": y[1]}
        return found

    @cached_property
    def _protected(self) -> tuple[Arrays, Knowledge]:
        return self._finished(_PROTECTED)

    def _finished(self, variant: Variant) -> tuple[Arrays, Knowledge]:
        """The fit of its regions, and all that it has learned, in its compact form."""
        design = self._starts[variant].design
        fitted = self._fit(variant, design.regions, self._merged(variant, design.regions))
        files = {
            s.name: self.plan.file("totals", f"{variant.name}.{s.name}") for s in design.learners
        }
        return fitted, Knowledge(AXES, {name: read_arrays(file)[0] for name, file in files.items()})

    def _cold(self, variant: Variant) -> Design:
        plan, hears, links = self.plan, variant.method.hears, self.plan.links(variant)
        channels = tuple(one._replace(place=place) for place, one in enumerate(links.channels))
        is_usual = channels == (Channel("external", 0, links.delay or 0),)
        return Design(
            links.delay,
            plan.horizon_steps,
            plan.store.step_s,
            plan.experiment.sensing.leaders if "leaders" in hears else 0,
            plan.experiment.warmup,
            traffic="traffic" in hears,
            max_age_s=links.max_age_s,
            road=plan.store.road,
            modes=plan.modes,
            channels=() if is_usual else channels,
        )

    @cached_property
    def _starts(self) -> dict[Variant, SavedFleet]:
        """What each variant starts from. Of a stored run, only the designs are of use."""
        found = {}
        for variant in self.variants:
            file = self.plan.file("models" if self.plan.is_stored else "priors", variant.name)
            cold = SavedFleet(design := self._cold(variant), Knowledge.empty(design, AXES), {})
            if file.exists() and self.plan.is_stored:
                design = as_scored(file, design.channels, self.plan.is_listed)
                cold = SavedFleet(design, Knowledge.empty(design, AXES), {})
            is_warm = file.exists() and not self.plan.is_stored
            found[variant] = start = load_fleet(file) if is_warm else cold
            if not self.plan.is_guarded:
                found[variant] = start._replace(design=replace(start.design, local_error_m=np.inf))
        return found

    @cached_property
    def _groups(self) -> list[Siblings]:
        groups: dict[object, Siblings] = {}
        for variant, (design, known, _) in self._starts.items():
            shared = (known.of(step) for step in design.learners if not step.uses_features)
            sums = tuple(array.tobytes() for arrays in shared for array in arrays.values())
            # A stored run's variants may have started from different models, which are gone.
            start = (
                variant.name if self.plan.is_stored and self.plan.experiment.warm_start else sums
            )
            groups.setdefault((self.plan.links(variant), design.edition, start), []).append(variant)
        return list(groups.values())

    @cached_property
    def _seen(self) -> dict[str, list[str]]:
        return seen_in(self.plan)

    @property
    def _thinning(self) -> Thinning:
        return thinning(self.plan.store, self.plan.recordings_in_turn)

    @property
    def _listening(self) -> list[Design]:
        return [design for design in map(self._design, self._groups) if design.traffic]

    def _learning(self, round: int) -> list[Siblings]:
        return [group for group in self._groups if round < len(self._design(group).rounds) - 1]

    def _design(self, group: Siblings) -> Design:
        return self._starts[group[-1]].design

    def _pools(self, group: Siblings, scene: Scene, round: int | None) -> list[_StoredPool]:
        keys, folder = self._blocks(group, scene).keys, self.plan.folder / "fitted"
        return [_StoredPool(folder, v.name, self._starts[v].design, keys, round) for v in group]

    def _blocks(self, group: Siblings, scene: Scene) -> Blocks:
        return scene.blocks(self._design(group).clock)

    def _rows(
        self, group: Siblings, scene: Scene, training: Scene | None = None
    ) -> Iterator[tuple[Scene, Rows]]:
        """Of the whole scene, or of those of its tracks that are learned from."""
        design, keys = self._design(group), self._blocks(group, scene).keys
        overheard = Overheard(self.plan, design, scene.tracks)
        for chunk in (training or scene).chunks:
            own = chunk.blocks(design.clock)
            blocks = Blocks(keys, np.searchsorted(keys, own.keys)[own.of_row])
            arrivals = chunk.arrivals(self.plan.links(group[-1]))
            strides = EVERY_FORECAST if training else self._thinning.strides[chunk.tracks.index]
            listener = StoredReceiver(overheard, chunk)
            yield chunk, Rows(design, arrivals, chunk.spans, blocks, listener, strides=strides)

    def _driven(
        self, group: Siblings, scene: Scene, pools: list[_StoredPool]
    ) -> Iterator[tuple[Scene, Variant, Rows]]:
        chain = self._design(group).chain
        from_ridge = chain[chain.index(self._design(group).learner("ridge")) :]
        for chunk, rows in self._rows(group, scene):
            for variant, pool in zip(group, pools, strict=True):
                drive(chain if variant == group[0] else from_ridge, rows, pool)
                yield chunk, variant, rows

    def _sums_file(self, variant: Variant, step: str, partition: int) -> Path:
        return self.plan.file("sums", f"{variant.name}.{step}.{partition}")

    def _keep(self, variant: Variant, pool: _StoredPool, scene: Scene) -> None:
        for step, sums in pool.learned.items():
            write = write_sums if "keys" in sums else write_arrays
            write(self._sums_file(variant, step, scene.partition), sums)

    def _merged(self, variant: Variant, step: LearningStep) -> Arrays:
        files = [self._sums_file(variant, step.name, p) for p in self.plan.store.partitions]
        if isinstance(step, SparseStep):
            return step.merged(read_arrays(file)[0] for file in files)
        return total_sums(files)

    def _fit(self, variant: Variant, step: LearningStep, sums: Arrays) -> Arrays:
        design, prior, _ = self._starts[variant]
        name, keys = f"{variant.name}.{step.name}", sums.get("keys", np.zeros(1, np.int64))
        if self.plan.experiment.frozen:
            fitted = step.held(design, AXES, keys, prior.of(step))
            sums = step.blank(design, AXES, keys)
            total = step.total(design, sums, prior.of(step))
        else:
            fitted, total = step.fit_and_total(design, AXES, sums, prior.of(step))
        write_arrays(self.plan.file("fitted", name), step.compact(fitted))
        starved = "sums_0" in sums and _is_starved(sums, prior)
        write_arrays(self.plan.file("totals", name), step.compact(total), starved=starved)
        return fitted


def _with_modes(
    rows: Rows,
    steps: Ints,
    forecasts: tuple[Forecast, Forecast],  # before the guard, and after it
    held: Floats,
    radius: float,
    wanted: Ints,
) -> Forecast:
    fused, guarded = (rows_of_forecast(one, wanted) for one in forecasts)
    made = with_modes(guarded, **stored_modes(rows, steps, wanted))
    move_modes(made, guarded, (fused.positions, fused.semi_axes), held[wanted], radius)
    return made


def _is_starved(sums: Arrays, prior: Knowledge) -> bool:
    rows = sums["sums_0"][:, 0, ONES, ONES]
    before = before_each_block(sums["keys"], rows, prior.sums[0][0, ONES, ONES])
    return bool(
        before.min() < _FEWEST_ROWS and rows[before < _FEWEST_ROWS].sum() >= 0.5 * rows.sum()
    )
