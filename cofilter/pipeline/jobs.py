"""The commands' flows. Run them inside `prefect_api()`, or wherever PREFECT_API_URL is set."""

from cofilter.pipeline.quiet import flow

from prefect.runtime import flow_run

from cofilter.evaluation.idle import idle_in_reproduction
from cofilter.evaluation.repeating import with_like
from cofilter.evaluation.wording import default_name, forecast_words
from cofilter.pipeline import logging_process
from cofilter.pipeline.outcome import Outcome
from cofilter.pipeline.stages import forecast, ingest, log, report, synthesize
from cofilter.pipeline.studies import benchmark, check_claims, experiment_2, sum_up
from cofilter.pipeline.work import Ingested
from cofilter.settings import ReproduceSettings, Settings, SweepSettings
from cofilter.support import progress

# A script that takes `flow` from here imports Prefect after its telemetry is turned off.
__all__ = ["Outcome", "compare", "flow", "reproduce", "sweep"]


def _run_name() -> str:
    settings = flow_run.parameters["settings"]
    words = [default_name(settings), *forecast_words(settings.model_dump(mode="json"))]
    words += [settings.part] if isinstance(settings, ReproduceSettings) else []
    return getattr(settings, "name", None) or " ".join(words)


@flow(name="cofilter-run", flow_run_name=_run_name, persist_result=False)
def compare(settings: Settings) -> Outcome:
    """Ingest, synthesize, forecast, score, report and log.

    Parameters
    ----------
    settings : Settings

    Returns
    -------
    Outcome
        Its MLflow id, folder, page and findings.
    """
    with ingest(settings) as tracks:
        return _run(tracks, settings)


@flow(name="cofilter-sweep", flow_run_name=_run_name, persist_result=False)
def sweep(settings: SweepSettings) -> Outcome:
    """One run for each link of a grid, on tracks that are ingested once.

    Parameters
    ----------
    settings : SweepSettings

    Returns
    -------
    Outcome
        Its MLflow id, folder, page and findings.
    """
    points = (settings := with_like(settings)).points()
    with ingest(settings) as tracks, progress.stage("Sweeping", len(points)) as advance:
        outcomes = [_run(tracks, point) for point in progress.counting(points, advance)]
    return log(sum_up(outcomes, settings))


@flow(name="cofilter-reproduce", flow_run_name=_run_name, persist_result=False)
def reproduce(settings: ReproduceSettings) -> Outcome:
    """The paper's examples and experiments, or the field's benchmark.

    Parameters
    ----------
    settings : ReproduceSettings

    Returns
    -------
    Outcome
        Its MLflow id, folder, page and findings.
    """
    for note in idle_in_reproduction(settings):
        progress.say(note)
    outcomes = []
    if settings.part in ("all", "experiment-2", "ngsim-benchmark"):
        with ingest(settings) as tracks:
            if settings.part == "ngsim-benchmark":
                return log(benchmark(tracks, settings))
            outcomes = [_run(tracks, own) for own in experiment_2(tracks, settings)]
    return log(check_claims(outcomes, settings))


def _run(tracks: Ingested, settings: Settings) -> Outcome:
    run = forecast(synthesize(tracks, settings), settings)
    logging_process.begin(run.folder)
    return log(report(run))
