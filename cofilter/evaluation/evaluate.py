"""The stages of a run, in order. Each writes whole files, and skips those that exist."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cofilter import progress
from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.evaluation import fleet_fitting, kalman_tuning
from cofilter.evaluation.metrics import long_enough
from cofilter.evaluation.plan import Plan, horizons_of, variants_of
from cofilter.evaluation.results import RUN_FILE, Run
from cofilter.evaluation.scene import Scene
from cofilter.evaluation.scoring import score
from cofilter.evaluation.summary import summarise
from cofilter.sensors.streams import Streams, synthesize
from cofilter.settings import NO_EFFECT, LinkSettings, Settings
from cofilter.storage import (
    UNFINISHED,
    digest,
    records,
    remove_unfinished,
    write_json,
)
from cofilter.tracks.store import TrackStore
from cofilter.version import __version__
from cofilter.workspace import Workspace

# Calls function(shared, item) for every item, wherever it likes, under a title for the user.
Spread = Callable[[str, Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]
_KEPT = ("scores", "predictions", "models", "fitted")


@contextmanager
def evaluated(
    store: TrackStore, settings: Settings, workspace: Workspace, spread: Spread
) -> Iterator[Run]:
    """Yields the run in a hidden folder, to be completed and then published.

    The work behind it is kept for a rerun until the block ends well.
    """
    notes: list[str] = []
    variants, horizon_steps = variants_of(settings), horizons_of(settings, store, notes)
    streams = _streams(store, settings.only(LinkSettings), workspace, spread)
    variants = _with_data(variants, streams, notes)
    warm = fleet_fitting.warm_models(settings.warm_start) if settings.warm_start else []
    priors = [[axis.sum() for axis in model.knowledge.sums] for model in warm if model.knowledge]
    key = digest(streams.folder.name, settings.model_dump(exclude=NO_EFFECT), priors)
    plan = Plan(workspace / "work" / key, streams, settings, variants, horizon_steps)
    with workspace.locked(key):
        remove_unfinished(plan.folder)
        fleet_fitting.keep_priors(plan, notes)
        fits = [*plan.fleet_groups(), *([variant] for variant in plan.of_family("kalman"))]
        if fits:
            spread("Learning", learn, plan, store.partitions)
            spread("Fitting", fit, plan, fits)
        spread("Forecasting", score, plan, store.partitions)
        with progress.stage("Pooling scores"):
            run = _drafted(plan, workspace / "runs" / f"{UNFINISHED}{key}", notes)
        yield run
        shutil.rmtree(plan.folder)


def learn(plan: Plan, partition: int) -> None:
    if not plan.file("samples", partition).exists():
        scene = Scene.load(plan.streams, partition)
        fleet_fitting.add_sums(plan, scene, partition)
        kalman_tuning.keep_sample(plan, scene, partition)


def fit(plan: Plan, variants: list[Variant]) -> None:
    if plan.file("fitted", variants[-1].name).exists():
        return
    if variants[0].family == "fleet":
        fleet_fitting.fit(plan, variants)
    else:
        kalman_tuning.tune(plan, variants[0])


def _streams(
    store: TrackStore, link: LinkSettings, workspace: Workspace, spread: Spread
) -> Streams:
    key = digest(
        store.manifest["digest"], store.manifest["partitions"], link.model_dump(), __version__
    )
    streams = Streams(workspace / "streams" / key, store, link)
    with workspace.locked(key):
        remove_unfinished(streams.folder)
        missing = [p for p in store.partitions if not streams.part(p).exists()]
        if missing:
            spread("Synthesizing sensors", synthesize, streams, missing)
    return streams


def _with_data(
    variants: tuple[Variant, ...], streams: Streams, notes: list[str]
) -> tuple[Variant, ...]:
    others = tuple(variant for variant in variants if variant.predictor != "fleet-leader")
    if others == variants or streams.leader_rows():
        return variants
    notes.append(
        "fleet-leader is skipped: the data hold no leaders. It needs Space_Headway, or Preceding "
        "and those vehicles' tracks."
    )
    return others


def _drafted(plan: Plan, folder: Path, notes: list[str]) -> Run:
    summary, manifest = summarise(plan), plan.store.manifest
    if not summary.rmse_m.abs().lt(float("inf")).all():
        raise InputError("The forecasts overflow. Check that the positions are in feet or metres.")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    _share(plan.folder / "curves.npz", folder / "curves.npz")
    for name in _KEPT:
        if (plan.folder / name).exists():
            hidden = shutil.ignore_patterns(".*")
            shutil.copytree(plan.folder / name, folder / name, ignore=hidden, copy_function=_share)
    scored = len(long_enough(plan.store.index, plan.settings.warmup))
    about = {
        "name": plan.settings.name or default_name(plan.settings, manifest),
        "created": datetime.now(UTC).isoformat(),
        "version": __version__,
        "settings": plan.settings.model_dump(mode="json"),
        "data": manifest,
        "tracks_at": _reference(plan.store.folder, folder),
        "streams_at": _reference(plan.streams.folder, folder),
        "horizon_steps": plan.horizon_steps,
        "tracks_scored": scored,
        "tracks_too_short": manifest["tracks"] - scored,
        "process_noise": {
            variant.name: densities.tolist()
            for variant, densities in kalman_tuning.load_process_noise(plan).items()
        },
        "notes": notes,
        "summary": records(summary),
    }
    write_json(folder / RUN_FILE, about)
    return Run(folder)


def default_name(settings: Settings, manifest: dict[str, Any]) -> str:
    """The data's name, then each link setting that is not the default."""
    name = (
        settings.source[0].resolve().name.split(".")[0] if settings.source else "simulated freeway"
    )
    name += f" and {len(settings.source) - 1} more" if settings.source[1:] else ""
    name += " (simulated)" if manifest["simulated"] and "simulated" not in name else ""
    changed = settings.only(LinkSettings).model_dump(exclude_defaults=True)
    return " ".join([name, *(f"{key}={value:g}" for key, value in changed.items())])


def _share(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _reference(path: Path, run_folder: Path) -> str:
    """Relative within the workspace, so that the workspace can be moved."""
    inside = path.is_relative_to(run_folder.parents[1])
    return Path(os.path.relpath(path, run_folder)).as_posix() if inside else str(path)
