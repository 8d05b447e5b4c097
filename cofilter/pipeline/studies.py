"""Stages that sum up several runs: a sweep, the paper's claims and the NGSIM benchmark.

Each gives a study, which `stages.log` takes like a run.
"""

from collections.abc import Sequence

from cofilter.catalog import PAPER_BETAS
from cofilter.evaluation.replay import find_track
from cofilter.evaluation.results import Run
from cofilter.evaluation.studies import consensus, ngsim_benchmark
from cofilter.evaluation.studies.ngsim_learners import learners_of
from cofilter.pipeline.outcome import Outcome
from cofilter.pipeline.tasks import spreading, stage
from cofilter.pipeline.work import Ingested
from cofilter.reports.benchmark import benchmark_study
from cofilter.reports.reproduction import reproduction_study
from cofilter.reports.study import StoredStudy, Study
from cofilter.reports.sweep import sweep_study
from cofilter.reports.vehicles import Vehicles
from cofilter.settings import JobSettings, ReproduceSettings, Settings, SweepSettings
from cofilter.support import progress
from cofilter.workspace import Workspace

__all__ = ["benchmark", "check_claims", "experiment_2", "sum_up"]

_TRAFFIC_DELAYS = (1, 3, 5, 10)


@stage
def sum_up(outcomes: Sequence[Outcome], settings: SweepSettings) -> StoredStudy:
    """Compare the runs of a sweep on one page.

    Parameters
    ----------
    outcomes : sequence of Outcome
        From `log`, for each of `settings.points()`.
    settings : SweepSettings
    """
    study = sweep_study([Run(outcome.folder) for outcome in outcomes])
    study.findings["runs"] = [{"run_id": o.run_id, "folder": str(o.folder)} for o in outcomes]
    return _stored(study, settings)


def experiment_2(tracks: Ingested, settings: ReproduceSettings) -> list[Settings]:
    """The settings of the paper's two runs on traffic: one over delays, and one over betas.

    There are none if `settings.part` leaves that experiment out.

    Parameters
    ----------
    tracks
        From `ingest`.
    settings : ReproduceSettings
    """
    if settings.part not in ("all", "experiment-2"):
        return []
    store, given = tracks.store, {k: v for k, v in settings if k in Settings.model_fields}
    if settings.vehicle:  # A wrong one is refused before the work.
        find_track(store.index, settings.vehicle, Settings().warmup)
    name = "Experiment 2" + (" (simulated)" if store.manifest["simulated"] else "")
    given["horizon"] = (store.step_s,)
    by_delay = {"predictor": ("cofilter", "kalman-local"), "delay": _TRAFFIC_DELAYS}
    by_beta = {"predictor": ("cofilter",), "delay": (1,), "beta": PAPER_BETAS}
    return [
        Settings(**given | own, name=f"{name} by {what}")
        for what, own in (("delay", by_delay), ("beta", by_beta))
    ]


@stage
def check_claims(outcomes: Sequence[Outcome], settings: ReproduceSettings) -> StoredStudy:
    """Compute the paper's examples and its Experiment 1, and judge all its claims.

    Parameters
    ----------
    outcomes : sequence of Outcome
        From `log`, for each of `experiment_2`. Without them, that experiment is left out.
    settings : ReproduceSettings
    """
    found = traffic = None
    if outcomes:
        by_delay, by_beta = (Run(outcome.folder) for outcome in outcomes)
        vehicles = Vehicles(by_delay)
        index, warmup = vehicles.plan.store.index, vehicles.plan.experiment.warmup
        chosen = settings.vehicle and find_track(index, settings.vehicle, warmup)
        traffic = by_delay, by_beta, chosen or vehicles.notable()["Median"]
    if settings.part in ("all", "experiment-1"):
        with spreading() as spread, progress.stage("Experiment 1"):
            found = consensus.experiment(settings.seed, settings.seeds, settings.draws, spread)
    with progress.stage("Checking the claims"):
        study = reproduction_study(settings.part in ("all", "examples"), found, traffic)
    return _stored(study, settings)


@stage
def benchmark(tracks: Ingested, settings: ReproduceSettings) -> StoredStudy:
    """Score predictors by the protocol of published figures on NGSIM.

    Parameters
    ----------
    tracks
        From `ingest`.
    settings : ReproduceSettings
    """
    with spreading() as spread:
        found = ngsim_benchmark.benchmark(tracks.store, spread, learners_of(settings))
    return _stored(benchmark_study(found, tracks.store.manifest), settings)


def _stored(study: Study, settings: JobSettings) -> StoredStudy:
    with Workspace.at(settings.workspace).prepared().leased() as workspace:
        return study.store(workspace, settings.model_dump(mode="json"))
