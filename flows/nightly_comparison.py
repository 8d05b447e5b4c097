"""Compare the predictors on all the data that the settings name."""

from pathlib import Path

from cofilter.pipeline.jobs import compare, flow
from cofilter.pipeline.prefect_api import prefect_api
from cofilter.settings import Settings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="nightly-comparison")
def nightly_comparison(config: Path = SETTINGS) -> str:
    return str(compare(load_settings(Settings, config, {})).report)


if __name__ == "__main__":
    with prefect_api():
        print(nightly_comparison())
