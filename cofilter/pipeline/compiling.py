"""After an install, other cores compile the kernels while a run starts. It then finds them made."""

import tempfile

import numpy as np

from cofilter.filtering.fusion import follow
from cofilter.predictors.base import Forecast
from cofilter.processes.imports import uncollected
from cofilter.processes.worker import Worker
from cofilter.support import progress
from cofilter.support.compiled import waits_for_cache
from cofilter.support.threads import cores


def compile_ahead() -> None:
    if cores() > 1 and waits_for_cache(follow):
        progress.compiling()
        for function in (_try_fleet, _try_others):
            worker = Worker("A compiler", is_quiet=True)
            worker.submit(f"{__name__}:{function.__name__}").add_done_callback(worker.close)


@uncollected()
def _try_fleet() -> None:
    from cofilter.predictors.fleet.model import FleetCoFilter

    local, external = np.random.default_rng(0).normal(size=(2, 1, 40, 2))
    fleet = FleetCoFilter(horizons_s=[1], leaders=1, traffic=True)
    fleet.forecast_many(local, external, leaders=external[..., 1], senders=np.ones((1, 40)))


class _Standing:
    """A predictor with regions, so that their scoring is compiled without waiting for a fleet."""

    def __init__(self, delay: int | None, horizons_s: tuple[float, ...], step_s: float) -> None:
        self._made = Forecast(horizons_s, *np.ones((2, len(horizons_s), 2)))

    def update(self, local: np.ndarray, external: np.ndarray | None) -> None:
        pass

    def forecast(self) -> Forecast:
        return self._made


@uncollected()
def _try_others() -> None:
    from cofilter.datasets.simulate import simulated_traffic
    from cofilter.evaluation.evaluate import evaluated, on_threads
    from cofilter.settings import ReadSettings, Settings
    from cofilter.tracks.fingerprint import stretch_digests
    from cofilter.tracks.frames import source_paths
    from cofilter.tracks.ingest import ingest
    from cofilter.workspace import Workspace

    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace.at(scratch).prepared()
        paths = source_paths(simulated_traffic(seconds=20, lanes=1).to_pandas(), workspace.root)
        store = ingest(paths, workspace, ReadSettings())
        settings = Settings(predictor=("cofilter", "idm", f"{__name__}:_Standing"), delay=(1,))
        with evaluated(store, settings, workspace, on_threads(1)):
            stretch_digests(store)
