"""The fleet's steps over a partitioned store: sums, weights in road time, then calibration."""

from pathlib import Path

import numpy as np

from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.evaluation.plan import Plan
from cofilter.evaluation.scene import Scene
from cofilter.predictors.fleet import batch as fleet
from cofilter.predictors.fleet import regions
from cofilter.predictors.fleet.batch import ByBlock, Knowledge, Schedule
from cofilter.predictors.fleet.model import FleetCoFilter, save_fleet
from cofilter.predictors.fleet.regression import Fit
from cofilter.storage import read_arrays, write_arrays

AXES = 2


def warm_models(path: Path) -> list[FleetCoFilter]:
    """From a model file, a folder of them, or a run's folder."""
    folder = path / "models" if (path / "models").is_dir() else path
    files = [path] if path.is_file() else sorted(folder.glob("*.npz"))
    if not files:
        raise InputError(f"There is no fleet model at {path}. Give --warm-start a run's folder.")
    return [FleetCoFilter.load(file) for file in files]


def keep_priors(plan: Plan, notes: list[str]) -> None:
    """Copy what the fleets start from into the run, and say what that means."""
    if not plan.settings.warm_start:
        return
    models = warm_models(plan.settings.warm_start)
    by_design = {model.design: model for model in models}
    warm = [variant for variant in plan.of_family("fleet") if plan.design(variant) in by_design]
    if not warm:
        raise InputError(
            f"No fleet of this run matches {plan.settings.warm_start}, which has delay "
            f"{models[0].delay}, horizons {list(models[0].horizons_s)} s, a warm-up of "
            f"{models[0].design.warmup} and {models[0].design.leaders} leaders. Use its settings."
        )
    seen = set()
    for variant in warm:
        model = by_design[plan.design(variant)]
        if len(model.knowledge.sums if model.knowledge else ()) != AXES:
            raise InputError("--warm-start needs a fleet of lateral and longitudinal positions.")
        model.save(plan.file("priors", variant.name))
        seen |= set(model.about.get("recordings", ()))
    cold = [variant.name for variant in plan.of_family("fleet") if variant not in warm]
    notes.append(
        f"Started warm: {', '.join(variant.name for variant in warm)}."
        + (f" Started cold, without a matching model: {', '.join(cold)}." if cold else "")
    )
    if seen & set(_recordings(plan)):
        notes.append(
            "The warm start learned from recordings that this run scores, so it may have seen "
            "their future. The fleet's scores are not out of sample."
        )


def add_sums(plan: Plan, scene: Scene, partition: int) -> None:
    keys = np.unique(scene.blocks)
    chunks = [(chunk, np.searchsorted(keys, chunk.blocks)) for chunk in scene.chunks()]
    for *_, widest in plan.fleet_groups():
        design = plan.design(widest)
        sums = fleet.no_block_sums(design, keys, AXES)
        for chunk, slots in chunks:
            fleet.add_block_sums(design, chunk.batch(widest.delay), slots, sums)
        write_blocks(plan.file("sums", f"{widest.name}-{partition}"), sums)


def fit(plan: Plan, group: list[Variant]) -> None:
    names = (f"{group[-1].name}-{partition}" for partition in plan.store.partitions)
    sums = ByBlock.total(read_blocks(plan.file("sums", name)) for name in names)
    for variant in group:
        (keys, found), final = fleet.schedule(plan.design(variant), sums, _prior(plan, variant))
        write_blocks(plan.file("totals", variant.name), ByBlock(keys[:0], final))
        arrays = [*found.weights, found.observed_spread, found.true_spread]
        write_blocks(plan.file("fitted", variant.name), ByBlock(keys, arrays))


def load_schedule(plan: Plan, variant: Variant) -> Schedule:
    stored = read_blocks(plan.file("fitted", variant.name))
    return Schedule(stored.keys, Fit(stored.arrays[:AXES], *stored.arrays[AXES:]))


def finish(plan: Plan, variant: Variant) -> dict[str, np.ndarray]:
    """Calibrate the regions and save the model. Returns the regions' scores by horizon."""
    names = (f"{variant.name}-{partition}" for partition in plan.store.partitions)
    counts = ByBlock.total(read_blocks(plan.file("counts", name)) for name in names)
    (observed, true), prior = counts.arrays, _prior(plan, variant)
    radius = fleet.calibrate(counts.keys, observed, prior)
    semi_axes = radius[..., None] * load_schedule(plan, variant).fit.true_spread
    write_blocks(plan.file("fitted", f"{variant.name}-regions"), ByBlock(counts.keys, [semi_axes]))

    start = plan.file("priors", variant.name)
    earlier = FleetCoFilter.load(start).about.get("recordings", []) if start.exists() else []
    about = {
        "recordings": sorted({*earlier, *_recordings(plan)}),
        "simulated": plan.store.manifest["simulated"],
    }
    sums = read_blocks(plan.file("totals", variant.name)).arrays
    learned = Knowledge(sums, prior.scores + observed.sum(axis=0))
    save_fleet(plan.file("models", variant.name), plan.design(variant), learned, about)

    share = true.sum(axis=-1) / true.sum(axis=(0, 2))
    return {
        "coverage_90": regions.count_inside(true, radius).sum(axis=0) / true.sum(axis=(0, 2)),
        "region_area_m2": (share * np.pi * semi_axes.prod(axis=-1)).sum(axis=0),
        "region_lateral_m": (share * semi_axes[..., 0]).sum(axis=0),
        "region_longitudinal_m": (share * semi_axes[..., 1]).sum(axis=0),
    }


def write_blocks(path: Path, blocks: ByBlock) -> None:
    write_arrays(path, {"keys": blocks.keys} | {f"a{i}": a for i, a in enumerate(blocks.arrays)})


def read_blocks(path: Path) -> ByBlock:
    stored = read_arrays(path)[0]
    return ByBlock(stored.pop("keys"), list(stored.values()))


def _prior(plan: Plan, variant: Variant) -> Knowledge:
    path = plan.file("priors", variant.name)
    known = FleetCoFilter.load(path).knowledge if path.exists() else None
    return known or Knowledge.empty(plan.design(variant), AXES)


def _recordings(plan: Plan) -> list[str]:
    index = plan.store.index
    return sorted(set(index.site + "/" + index.recording))
