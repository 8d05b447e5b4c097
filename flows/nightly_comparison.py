"""Compare the predictors on all the data that the settings name."""

from pathlib import Path

from cofilter.pipeline.script import run_script
from cofilter.pipeline.stages import flow, forecast, ingest, log, report, synthesize
from cofilter.settings import Settings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="nightly-comparison", flow_run_name="{config.name}")
def nightly_comparison(config: Path = SETTINGS, source: list[str] | None = None) -> str:
    settings = load_settings(Settings, config, {"source": source})
    tracks = ingest(settings)  # clean trajectories in Parquet
    streams = synthesize(tracks, settings)  # a noisy local stream, and a late external one
    run = forecast(streams, settings)  # each predictor's scores, which `run.summary` gives
    return str(log(report(run)).report)  # a page, and a run in MLflow


if __name__ == "__main__":
    run_script(nightly_comparison)
