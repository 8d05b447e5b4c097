"""Check the paper's claims."""

from pathlib import Path

from cofilter.pipeline.jobs import flow, reproduce
from cofilter.pipeline.script import run_script
from cofilter.settings import ReproduceSettings, load_settings

SETTINGS = Path(__file__).with_suffix(".toml")


@flow(name="paper-reproduction", flow_run_name="{config.name}")
def paper_reproduction(config: Path = SETTINGS, source: list[str] | None = None) -> str:
    return str(reproduce(load_settings(ReproduceSettings, config, {"source": source})).report)


if __name__ == "__main__":
    run_script(paper_reproduction)
