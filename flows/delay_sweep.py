"""Find the delay at which the external sensor stops paying."""

from pathlib import Path

from cofilter.pipeline.jobs import flow, sweep
from cofilter.pipeline.prefect_api import prefect_api
from cofilter.settings import SweepSettings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="delay-sweep")
def delay_sweep(config: Path = SETTINGS) -> str:
    return str(sweep(load_settings(SweepSettings, config, {})).report)


if __name__ == "__main__":
    with prefect_api():
        print(delay_sweep())
