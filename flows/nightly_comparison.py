"""Compare the predictors on all the data that the settings name."""

from pathlib import Path

from cofilter.pipeline.jobs import compare, flow
from cofilter.pipeline.script import run_script
from cofilter.settings import Settings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="nightly-comparison", flow_run_name="{config.name}")
def nightly_comparison(config: Path = SETTINGS, source: list[str] | None = None) -> str:
    return str(compare(load_settings(Settings, config, {"source": source})).report)


if __name__ == "__main__":
    run_script(nightly_comparison)
