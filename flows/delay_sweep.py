"""Find the delay at which the external sensor stops paying."""

from pathlib import Path

from cofilter.pipeline.script import run_script
from cofilter.pipeline.stages import flow, forecast, ingest, log, report, synthesize
from cofilter.pipeline.studies import sum_up
from cofilter.settings import SweepSettings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="delay-sweep", flow_run_name="{config.name}")
def delay_sweep(config: Path = SETTINGS, source: list[str] | None = None) -> str:
    settings = load_settings(SweepSettings, config, {"source": source})
    tracks = ingest(settings)
    outcomes = []
    for point in settings.points():
        streams = synthesize(tracks, point)
        run = forecast(streams, point)
        outcomes.append(log(report(run)))
    return str(log(sum_up(outcomes, settings)).report)


if __name__ == "__main__":
    run_script(delay_sweep)
