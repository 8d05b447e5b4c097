"""The stages of a run, in order. Each writes whole files, and skips those that exist."""

import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from cofilter.catalog import Variant, engine_of
from cofilter.errors import PredictorError
from cofilter.evaluation.drafting import draft_run
from cofilter.evaluation.engines.base import Findings, engines
from cofilter.evaluation.engines.hindsight import keep_sample
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.externals import with_ablations
from cofilter.evaluation.planning import horizons_of, own_code_of, variants_of, with_data
from cofilter.evaluation.predictions import save_predictions
from cofilter.evaluation.repeating import check_unchanged, content_digests
from cofilter.evaluation.results import Run
from cofilter.evaluation.scoring import score
from cofilter.evaluation.splitting import training_and_test
from cofilter.idle import idle_in_run
from cofilter.sensors.link import read_trace
from cofilter.sensors.own_streams import adopted, has_own_streams
from cofilter.sensors.streams import Streams, synthesize
from cofilter.settings import NO_EFFECT, LinkSettings, Settings
from cofilter.support import progress
from cofilter.support.storage import UNFINISHED, digest, remove_unfinished, write_text
from cofilter.support.threads import in_order, one_blas_thread
from cofilter.tracks.heading import AlongRoads, find_headings
from cofilter.tracks.store import INTERPOLATED, TrackStore, marks_of, on_filled_in
from cofilter.version import __version__
from cofilter.workspace import Workspace

# Calls function(shared, item) for every item, wherever it likes, under a title for the user.
Spread = Callable[[str, Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]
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
    notes, warnings = [INTERPOLATED] * ("interpolated" in marks_of(store.manifest)), list[str]()
    notes += filter(None, [on_filled_in(store.manifest)])
    own_code, asked = own_code_of(settings), settings
    variants = variants_of(settings, own_code)
    gap_s = horizons_of(settings, store, [])[-1] * store.step_s
    training, store = training_and_test(store, settings, gap_s, workspace, notes, warnings)
    is_like_simulated = True
    if has_own_streams(store):
        settings, is_like_simulated = adopted(store, settings, notes)
    horizon_steps = horizons_of(settings, store, notes)
    streams = _streams(store, settings, workspace, spread, notes)
    variants = with_data(variants, settings, streams, notes)
    notes += idle_in_run(asked, [variant.method for variant in variants], store.step_s)
    plan = Plan(
        workspace.root,
        streams,
        settings,
        variants,
        horizon_steps,
        own_code,
        has_simulated_sensors=is_like_simulated,
    )
    contents = content_digests(plan, training)
    check_unchanged(plan, contents, notes)
    once = uuid.uuid4().hex if own_code else None
    key = digest(streams.folder.name, settings.model_dump(exclude=NO_EFFECT), contents, once)
    plan = with_ablations(replace(plan, folder=workspace / "work" / key))
    with workspace.locked(key):
        try:
            remove_unfinished(plan.folder)
            if training:
                plan = replace(plan, training=_trained(plan, training, workspace, spread))
            plan, findings, failures = _completed(plan, spread, notes)
            about = {
                "failures": failures,
                "contents": contents,
                "warnings": warnings,
                "notes": notes,
            }
            yield draft_run(plan, workspace / "runs" / f"{UNFINISHED}{key}", findings, about)
            shutil.rmtree(plan.folder)
        finally:
            if own_code:
                shutil.rmtree(plan.folder, ignore_errors=True)


def _trained(plan: Plan, store: TrackStore, workspace: Workspace, spread: Spread) -> Plan:
    """Run the engines that carry what they learn over the training data, with the same sensors."""
    settings = plan.settings.model_copy(
        update={"road": plan.store.road, "frozen": False, "save_predictions": False}
    )
    training = replace(
        plan,
        folder=plan.folder / "training",
        streams=_streams(store, settings, workspace, spread, []),
        settings=settings,
        variants=tuple(v for v in plan.variants if engine_of(v.family).carries_training),
    )
    if any(variant.method.hindsight for variant in plan.variants):
        spread("Choosing tracks to tune on", _keep_sample, training, store.partitions)
    if training.variants:
        _completed(training, spread, [])
    return training


def _keep_sample(plan: Plan, partition: int) -> None:
    keep_sample(plan, Scene.load(plan, partition))


def _completed(
    plan: Plan, spread: Spread, notes: list[str]
) -> tuple[Plan, dict[Variant, Findings], list[str]]:
    """The plan less the predictors that failed, what the others found, and why those failed."""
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
    plan = replace(plan, variants=tuple(v for v in plan.variants if v.predictor not in failures))
    if not plan.variants:
        raise PredictorError("\n".join(dict.fromkeys(failures.values())))
    notes += [f"{name} failed, and has no results." for name in failures]
    spread("Forecasting", score, plan, plan.store.partitions)
    with progress.stage("Pooling scores"), one_blas_thread():
        shown = [variant for variant in plan.variants if not variant.without]
        found = in_order(lambda v: working[v.family].finish(v), shown, plan.settings.threads)
        findings = dict(zip(shown, found, strict=True))
    if plan.settings.save_predictions:
        spread("Saving predictions", save_predictions, plan, plan.store.partitions)
    return plan, findings, list(dict.fromkeys(failures.values()))


def learn(shared: tuple[Plan, int], partition: int) -> None:
    plan, round = shared
    done = plan.folder / "learned" / f"{round}-{partition}"
    if not done.exists():
        scene = Scene.load(plan, partition)
        if (
            round == 0
            and not plan.training
            and any(variant.method.hindsight for variant in plan.variants)
        ):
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


def raise_failures(run: Run) -> None:
    """A run is stored first, so that one learner's fault does not cost the others' results."""
    if run.about["failures"]:
        kept = f"The other predictors' results are kept in {run.folder}."
        raise PredictorError("\n".join([*run.about["failures"], kept]))
