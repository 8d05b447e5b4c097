"""The forecast stage, in order. Each step writes whole files, and skips those that exist."""

import shutil
import uuid
from dataclasses import replace

from cofilter.catalog import Variant, engine_of
from cofilter.errors import PredictorError
from cofilter.evaluation.conflicts.pairing import flag_pairs, stretches
from cofilter.evaluation.drafting import draft_run
from cofilter.evaluation.engines.base import Engine, Findings, engines
from cofilter.evaluation.engines.hindsight import keep_sample
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.externals import with_ablations
from cofilter.evaluation.predictions import save_predictions
from cofilter.evaluation.preparing import Prepared
from cofilter.evaluation.results import Run
from cofilter.evaluation.scoring import score
from cofilter.sensors.streams import Streams
from cofilter.settings import NO_EFFECT
from cofilter.support import progress
from cofilter.support.storage import UNFINISHED, digest, remove_unfinished, write_text
from cofilter.support.threads import Spread, in_order, one_blas_thread
from cofilter.workspace import Workspace

_FITTING_TASKS = 4


def evaluated(prepared: Prepared, workspace: Workspace, spread: Spread) -> Run:
    """Learn, fit, forecast and score, and store the run.

    The work behind it is kept for a rerun until all ends well, unless a user's code has a part in
    it: that may have changed by then.
    """
    plan, notes = prepared.plan, list(prepared.notes)
    once = uuid.uuid4().hex if plan.own_code else None
    resolved = plan.experiment.model_dump(exclude=NO_EFFECT)
    key = digest(plan.streams.folder.name, resolved, prepared.contents, once)
    plan = with_ablations(replace(plan, folder=workspace / "work" / key))
    with workspace.locked(key):
        try:
            remove_unfinished(plan.folder)
            if prepared.training:
                plan = replace(plan, training=_trained(plan, prepared.training, spread))
            plan, findings, failures = _completed(plan, spread, notes)
            about = {"failures": failures, "contents": prepared.contents}
            about |= {"warnings": prepared.warnings, "notes": notes}
            folder = workspace / "runs" / f"{UNFINISHED}{key}"
            draft = draft_run(prepared.settings, plan, folder, findings, about)
            run = Run(workspace.publish(draft.folder, draft.about["name"]))
            shutil.rmtree(plan.folder)
        finally:
            if plan.own_code:
                shutil.rmtree(plan.folder, ignore_errors=True)
    return run


def _trained(plan: Plan, streams: Streams, spread: Spread) -> Plan:
    """Run the engines that carry what they learn over the training data."""
    training = replace(
        plan,
        folder=plan.folder / "training",
        streams=streams,
        experiment=plan.experiment.changed(frozen=False, save_predictions=False, conflicts=False),
        variants=tuple(v for v in plan.variants if engine_of(v.family).carries_training),
    )
    if any(variant.method.hindsight for variant in plan.variants):
        spread("Choosing tracks to tune on", _keep_sample, training, streams.store.partitions)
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
    _learned(plan, working, spread)
    failures = {n: why for engine in working.values() for n, why in engine.failures().items()}
    plan = replace(plan, variants=tuple(v for v in plan.variants if v.predictor not in failures))
    if not plan.variants:
        raise PredictorError("\n".join(dict.fromkeys(failures.values())))
    notes += [f"{name} failed, and has no results." for name in failures]
    spread("Forecasting", score, plan, plan.store.partitions)
    if plan.experiment.conflicts:
        spread("Looking for conflicts", flag_pairs, plan, stretches(plan.store))
    with progress.stage("Pooling scores"), one_blas_thread():
        shown = [variant for variant in plan.variants if not variant.without]
        found = in_order(lambda v: working[v.family].finish(v), shown, plan.threads)
        findings = dict(zip(shown, found, strict=True))
    if plan.experiment.save_predictions:
        spread("Saving predictions", save_predictions, plan, plan.store.partitions)
    return plan, findings, list(dict.fromkeys(failures.values()))


def _learned(plan: Plan, working: dict[str, Engine], spread: Spread) -> None:
    rounds = max(engine.rounds for engine in working.values())
    title = f"Learning the sensors' errors and the traffic, in {progress.counted(rounds, 'round')}"
    with progress.stage(title if rounds else "", 2 * rounds) as advance:
        for round in range(rounds):
            spread("", learn, (plan, round), plan.store.partitions)
            advance(1)
            jobs = [
                (family, job)
                for family, engine in working.items()
                if round < engine.rounds
                for job in range(len(engine.jobs(round)))
            ]
            # A task costs more than a small fit, so each takes several.
            tasks = min(len(jobs), max(_FITTING_TASKS, len(plan.store.partitions) // 4))
            spread("", fit, (plan, round), [jobs[first::tasks] for first in range(tasks)])
            advance(1)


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


def raise_failures(run: Run) -> None:
    """A run is stored first, so that one learner's fault does not cost the others' results."""
    if run.about["failures"]:
        kept = f"The other predictors' results are kept in {run.folder}."
        raise PredictorError("\n".join([*run.about["failures"], kept]))
