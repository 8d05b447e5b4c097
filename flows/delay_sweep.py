"""Find the delay at which the external sensor stops paying."""

from pathlib import Path

from cofilter.pipeline.jobs import flow, sweep
from cofilter.pipeline.script import run_script
from cofilter.settings import SweepSettings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="delay-sweep", flow_run_name="{config.name}")
def delay_sweep(config: Path = SETTINGS, source: list[str] | None = None) -> str:
    return str(sweep(load_settings(SweepSettings, config, {"source": source})).report)


if __name__ == "__main__":
    run_script(delay_sweep)
