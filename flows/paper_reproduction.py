"""Check the paper's claims. Its Experiment 2 is two runs on traffic."""

from pathlib import Path

from cofilter.pipeline.script import run_script
from cofilter.pipeline.stages import flow, forecast, ingest, log, report, synthesize
from cofilter.pipeline.studies import benchmark, check_claims, experiment_2
from cofilter.settings import ReproduceSettings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="paper-reproduction", flow_run_name="{config.name}")
def paper_reproduction(config: Path = SETTINGS, source: list[str] | None = None) -> str:
    settings = load_settings(ReproduceSettings, config, {"source": source})
    tracks = ingest(settings)
    if settings.part == "ngsim-benchmark":
        return str(log(benchmark(tracks, settings)).report)
    outcomes = []
    for point in experiment_2(tracks, settings):
        streams = synthesize(tracks, point)
        run = forecast(streams, point)
        outcomes.append(log(report(run)))
    return str(log(check_claims(outcomes, settings)).report)


if __name__ == "__main__":
    run_script(paper_reproduction)
