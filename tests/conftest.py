import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

from cofilter.ingest.datasets.simulate import simulated_traffic
from cofilter.pipeline.prefect_api import prefect_api
from cofilter.support.services import set_service_defaults
from cofilter.support.threads import one_blas_thread

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")

# Several workers share the cores, so no library's idle threads may spin on them.
os.environ |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Each command would compile all that it imports.
one_blas_thread()
set_service_defaults()  # Tests import MLflow and Prefect themselves.

# Tests use only servers and workspaces that they made.
for name in list(os.environ):
    if name.startswith(
        ("PREFECT_API_", "MLFLOW_TRACKING_", "COFILTER_PORTAL_", "COFILTER_WORKSPACE")
    ):
        del os.environ[name]


@pytest.fixture(scope="session")
def samples():
    default = Path(__file__).parents[2] / "shared" / "ngsim"
    folder = Path(os.environ.get("COFILTER_NGSIM_SAMPLES", default))
    if not (folder / "us101_sample.csv").exists():
        pytest.skip("real NGSIM files are absent; set COFILTER_NGSIM_SAMPLES to their folder")
    return folder


@pytest.fixture(scope="session")
def real():
    folder = Path(__file__).parents[2] / "shared" / "real"
    if not (folder / "mcity_log.csv").exists():
        pytest.skip("the real platoons, log and latencies are absent from ../shared/real")
    return folder


@pytest.fixture(scope="session")
def traffic():
    """Simulated, in NGSIM's columns. Shared, so copy it before changing it."""
    return simulated_traffic(seconds=70, lanes=2).to_pandas()


@pytest.fixture(scope="session")
def traffic_csv(traffic, tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "traffic.csv"
    traffic.to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def platoon(traffic):
    """Ten vehicles of that traffic."""
    return traffic[traffic.Vehicle_ID.between(30, 39)]


@pytest.fixture(scope="session")
def few(traffic):
    """Six simulated vehicles, placed on US-101's clock so that a file may lack its site."""
    rows = traffic[traffic.Vehicle_ID.isin(traffic.Vehicle_ID.unique()[-30:-24])]
    clock = 1118846978900 + 100 * rows.Frame_ID
    return rows.assign(Global_Time=clock, Location="us-101", Total_Frames=1156).reset_index(
        drop=True
    )


@pytest.fixture(scope="session")
def platoon_csv(platoon, tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "platoon.csv"
    platoon.to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def paths(traffic):
    """Each vehicle's positions in metres."""
    tracks = traffic.groupby("Vehicle_ID")[["Local_X", "Local_Y"]]
    return [0.3048 * track.to_numpy() for _, track in tracks if len(track) > 100]


@pytest.fixture(scope="session")
def prefect():
    """The environment of a command that reports to one shared server, to save its start."""
    with prefect_api() as url:
        environment = {name: os.environ.pop(name) for name in ("PREFECT_API_URL", "PREFECT_HOME")}
        yield environment
        os.environ.update(environment | {"PREFECT_API_URL": url})


@pytest.fixture
def here(prefect, tmp_path, monkeypatch):
    """For flows that run in this process, which saves loading Prefect and MLflow for each."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.chdir(tmp_path)
    for name, value in prefect.items():
        monkeypatch.setenv(name, value)
    with temporary_settings({PREFECT_API_URL: prefect["PREFECT_API_URL"]}):
        yield prefect


def pytest_collection():
    gc.disable()


def pytest_collection_finish():
    """The collector need not look again and again at all that the tests import."""
    gc.freeze()
    gc.enable()
    gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    """`make test` leaves out what needs a server, a browser, a notebook or real files."""
    for item in items:
        is_outside = {"browser", "prefect", "samples", "real"} & set(
            getattr(item, "fixturenames", ())
        )
        if is_outside or item.path.parent.name == "pipeline":
            item.add_marker(pytest.mark.slow)
    # No long test is then left until the end. And while one worker compiles the fleet's kernels,
    # the other has tests that need not wait for them.
    first = ["pipeline", "test_faults.py", "ingest", "test_cofilter.py", "test_theory.py"]
    items.sort(key=lambda item: [name not in item.path.parts for name in first])
