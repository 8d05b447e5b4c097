"""Check the paper's claims."""

from pathlib import Path

from cofilter.pipeline.jobs import flow, reproduce
from cofilter.pipeline.prefect_api import prefect_api
from cofilter.settings import ReproduceSettings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="paper-reproduction")
def paper_reproduction(config: Path = SETTINGS) -> str:
    return str(reproduce(load_settings(ReproduceSettings, config, {})).report)


if __name__ == "__main__":
    with prefect_api():
        print(paper_reproduction())
