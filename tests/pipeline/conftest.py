import os

import pytest

from cofilter.pipeline.prefect_api import prefect_api


@pytest.fixture(scope="session")
def prefect(tmp_path_factory):
    """The environment of a command that reports to one lasting server, to save its start."""
    with prefect_api(home=tmp_path_factory.mktemp("prefect"), port=0) as url:
        environment = {name: os.environ.pop(name) for name in ("PREFECT_API_URL", "PREFECT_HOME")}
        yield environment
        os.environ.update(environment | {"PREFECT_API_URL": url})
