"""The stages of a run, in order. Each writes whole files, and skips those that exist."""

import dataclasses
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from cofilter.catalog import Variant
from cofilter.errors import InputError, PredictorError
from cofilter.evaluation.engines.base import Findings, engines
from cofilter.evaluation.engines.hindsight import keep_sample
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.engines.warm_start import warm_models
from cofilter.evaluation.externals import external_notes, with_ablations
from cofilter.evaluation.outcomes import RUN_FILE
from cofilter.evaluation.planning import horizons_of, own_code_of, variants_of, with_data
from cofilter.evaluation.results import HEADINGS, TRACE, Run
from cofilter.evaluation.scoring import score
from cofilter.evaluation.summary import summarise
from cofilter.evaluation.wording import default_name
from cofilter.idle import idle_in_run
from cofilter.sensors.link import read_trace
from cofilter.sensors.own_streams import adopted, has_own_streams
from cofilter.sensors.streams import Streams, synthesize
from cofilter.settings import NO_EFFECT, LinkSettings, Settings
from cofilter.support import progress
from cofilter.support.storage import (
    UNFINISHED,
    digest,
    records,
    remove_unfinished,
    share_file,
    write_arrays,
    write_json,
    write_text,
)
from cofilter.support.threads import in_order, one_blas_thread
from cofilter.tracks.heading import AlongRoads, find_headings
from cofilter.tracks.store import INTERPOLATED, TrackStore, long_enough, marks_of
from cofilter.version import __version__
from cofilter.workspace import Workspace

# Calls function(shared, item) for every item, wherever it likes, under a title for the user.
Spread = Callable[[str, Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]
_KEPT = ("scores", "predictions", "models", "fitted")
_FITTING_TASKS = 4


def on_threads(threads: int | None = None) -> Spread:
    """In this process, and without Prefect."""

    def spread(
        title: str, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]
    ) -> list[Any]:
        results = []
        with one_blas_thread(), progress.stage(title, len(items)) as advance:
            for result in in_order(lambda item: function(shared, item), items, threads):
                results.append(result)
                advance(1)
        return results

    return spread


@contextmanager
def evaluated(
    store: TrackStore, settings: Settings, workspace: Workspace, spread: Spread
) -> Iterator[Run]:
    """Yields the run in a hidden folder, to be completed and then published.

    The work behind it is kept for a rerun until the block ends well, unless a user's code has a
    part in it: that may have changed by then.
    """
    notes = [INTERPOLATED] if "interpolated" in marks_of(store.manifest) else []
    is_like_simulated = True
    if has_own_streams(store):
        settings, is_like_simulated = adopted(store, settings, notes)
    own_code = own_code_of(settings)
    variants, horizon_steps = variants_of(settings, own_code), horizons_of(settings, store, notes)
    streams = _streams(store, settings, workspace, spread, notes)
    variants = with_data(variants, settings, streams, notes)
    notes += idle_in_run(settings, [variant.method for variant in variants], store.step_s)
    warm = warm_models(settings.warm_start) if settings.warm_start else []
    priors = [[axis.sum() for axis in known.sums] for _, known, _ in warm]
    once = uuid.uuid4().hex if own_code else None
    key = digest(streams.folder.name, settings.model_dump(exclude=NO_EFFECT), priors, once)
    plan = Plan(workspace / "work" / key, streams, settings, variants, horizon_steps, own_code)
    plan = with_ablations(dataclasses.replace(plan, has_simulated_sensors=is_like_simulated))
    with workspace.locked(key):
        try:
            remove_unfinished(plan.folder)
            run = _completed(plan, workspace / "runs" / f"{UNFINISHED}{key}", spread, notes)
            yield run
            shutil.rmtree(plan.folder)
        finally:
            if own_code:
                shutil.rmtree(plan.folder, ignore_errors=True)


def _completed(plan: Plan, folder: Path, spread: Spread, notes: list[str]) -> Run:
    for engine in engines(plan).values():
        engine.prepare(notes)
    working = engines(plan)
    for round in range(max(engine.rounds for engine in working.values())):
        spread("Learning", learn, (plan, round), plan.store.partitions)
        jobs = [
            (family, job)
            for family, engine in working.items()
            if round < engine.rounds
            for job in range(len(engine.jobs(round)))
        ]
        # A task costs more than a small fit, so each takes several.
        tasks = min(len(jobs), max(_FITTING_TASKS, len(plan.store.partitions) // 4))
        shares = [jobs[first::tasks] for first in range(tasks)]
        spread("Fitting", fit, (plan, round), shares)
    failures = {n: why for engine in working.values() for n, why in engine.failures().items()}
    plan = dataclasses.replace(
        plan, variants=tuple(v for v in plan.variants if v.predictor not in failures)
    )
    if not plan.variants:
        raise PredictorError("\n".join(dict.fromkeys(failures.values())))
    notes += [f"{name} failed, and has no results." for name in failures]
    spread("Forecasting", score, plan, plan.store.partitions)
    with progress.stage("Pooling scores"), one_blas_thread():
        shown = [variant for variant in plan.variants if not variant.without]
        found = in_order(lambda v: working[v.family].finish(v), shown, plan.settings.threads)
        findings = dict(zip(shown, found, strict=True))
        return _drafted(plan, folder, findings, notes, list(dict.fromkeys(failures.values())))


def learn(shared: tuple[Plan, int], partition: int) -> None:
    plan, round = shared
    done = plan.folder / "learned" / f"{round}-{partition}"
    if not done.exists():
        scene = Scene.load(plan, partition)
        if round == 0 and any(variant.method.hindsight for variant in plan.variants):
            keep_sample(plan, scene)
        for engine in engines(plan).values():
            if round < engine.rounds:
                engine.learn(round, scene)
        write_text(done, "")


def fit(shared: tuple[Plan, int], jobs: list[tuple[str, int]]) -> None:
    plan, round = shared
    working = engines(plan)
    for family, job in jobs:
        done = plan.folder / "fits" / f"{round}-{family}-{job}"
        if not done.exists():
            working[family].fit(round, working[family].jobs(round)[job])
            write_text(done, "")


def _streams(
    store: TrackStore, settings: Settings, workspace: Workspace, spread: Spread, notes: list[str]
) -> Streams:
    link = settings.only(LinkSettings)
    trace = read_trace(link.latency_trace) if link.latency_trace else None
    replayed = trace and [values.tolist() for values in trace]
    made_of = link.model_dump(exclude={"latency_trace"}), replayed, settings.road, __version__
    key = digest(store.manifest["digest"], store.manifest["partitions"], *made_of)
    folder = workspace / "streams" / key
    roads = AlongRoads(store.folder, folder / "_headings.npz")
    streams = Streams(folder, roads, link, trace)
    with workspace.locked(key):
        remove_unfinished(folder)
        if not roads.headings.exists():
            find_headings(store, roads.headings, settings.road, settings.threads)
        missing = [p for p in store.partitions if not streams.part(p).exists()]
        if missing:
            spread("Synthesizing sensors", synthesize, streams, missing)
    notes += roads.notes()
    return streams


def _drafted(
    plan: Plan,
    folder: Path,
    findings: dict[Variant, Findings],
    notes: list[str],
    failures: list[str],
) -> Run:
    (summary, situations, externals, calibration), manifest = (
        summarise(plan, findings),
        plan.store.manifest,
    )
    if not summary.rmse_m.abs().lt(float("inf")).all():
        raise InputError("The forecasts overflow. Check that the positions are in feet or metres.")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    share_file(plan.folder / "curves.npz", folder / "curves.npz")
    share_file(plan.streams.folder / "_headings.npz", folder / HEADINGS)
    if plan.streams.trace:
        write_arrays(folder / TRACE, plan.streams.trace._asdict())
    for name in _KEPT:
        if (plan.folder / name).exists():
            hidden = shutil.ignore_patterns(".*")
            shutil.copytree(
                plan.folder / name, folder / name, ignore=hidden, copy_function=share_file
            )
    scored = len(long_enough(plan.store.index, plan.settings.warmup))
    notes += external_notes(plan, externals)
    fitted = {variant.name: found.fitted for variant, found in findings.items() if found.fitted}
    about = {
        "name": plan.settings.name or default_name(plan.settings, marks_of(manifest)),
        "created": datetime.now(UTC).isoformat(),
        "version": __version__,
        "settings": plan.settings.model_dump(mode="json"),
        "data": manifest,
        "tracks_at": _reference(plan.store.folder, folder),
        "streams_at": _reference(plan.streams.folder, folder),
        "road": plan.store.road,
        "horizon_steps": plan.horizon_steps,
        "tracks_scored": scored,
        "tracks_too_short": manifest["tracks"] - scored,
        "methods": {v.predictor: dataclasses.asdict(v.method) for v in plan.variants},
        "code": {name: code.fingerprint() for name, code in plan.own_code.items()},
        "fitted": fitted,
        "process_noise": {n: f["process_noise"] for n, f in fitted.items() if "process_noise" in f},
        "starved": [variant.name for variant, found in findings.items() if found.starved],
        "sensors": [v.key | row for v, found in findings.items() for row in found.sensors],
        "notes": list(
            dict.fromkeys(notes + [n for found in findings.values() for n in found.notes])
        ),
        "failures": failures,
        "conventions": {"has_simulated_sensors": plan.has_simulated_sensors, "blind": plan.blind},
        "calibration": calibration,
        "own_streams": has_own_streams(plan.store),
        "externals": records(pd.DataFrame(externals)),
        "summary": records(summary),
        "situations": records(situations),
    }
    write_json(folder / RUN_FILE, about)
    return Run(folder)


def raise_failures(run: Run) -> None:
    """A run is stored first, so that one learner's fault does not cost the others' results."""
    if run.about["failures"]:
        kept = f"The other predictors' results are kept in {run.folder}."
        raise PredictorError("\n".join([*run.about["failures"], kept]))


def _reference(path: Path, run_folder: Path) -> str:
    """Relative within the workspace, so that the workspace can be moved."""
    inside = path.is_relative_to(run_folder.parents[1])
    return Path(os.path.relpath(path, run_folder)).as_posix() if inside else str(path)
