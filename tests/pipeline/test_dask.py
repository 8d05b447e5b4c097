"""A real scheduler and two workers on loopback."""

import signal
import sys
from contextlib import ExitStack

from distributed import Client
from pandas.testing import assert_frame_equal

from cofilter import load_run
from cofilter.pipeline.servers.children import free_port
from helpers import cli_json, evaluate, running, stored

DASK = [sys.executable, "-m", "dask"]
# The first worker to begin a track after a partition has been scored ends itself there.
GUEST = """
import contextlib, os, pathlib, signal

class Mine:
    def __init__(self, delay, horizons_s, step_s):
        self.rows = len(horizons_s)
        home = os.environ.get("DIES_IN")
        if home and any(pathlib.Path(home).glob("work/*/tallies/[0-9]*")):
            with contextlib.suppress(FileExistsError):
                os.mkdir(f"{home}/died")
                os.kill(os.getpid(), signal.SIGKILL)
    def update(self, local, external):
        self.last = local
    def forecast(self):
        return [self.last] * self.rows
"""
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def test_a_cluster_gives_the_local_scores_although_a_worker_dies(platoon_csv, prefect, tmp_path):
    (tmp_path / "mine.py").write_text(GUEST)
    predictors = ["cofilter", "idm", "fleet-traffic", f"{tmp_path}/mine.py:Mine"]
    expected = evaluate(platoon_csv, tmp_path / "local", predictor=predictors, delay=1).summary
    store, port = stored(platoon_csv, tmp_path, 1000), free_port()
    assert len(store.partitions) > 2  # One is left when both workers have scored their first.
    flags = ["--delay", 1, *(f"--predictor={name}" for name in predictors), "--workspace", tmp_path]
    address, environment = f"tcp://127.0.0.1:{port}", prefect | {"DIES_IN": str(tmp_path)}
    with ExitStack() as stack:

        def start(*arguments):
            return stack.enter_context(
                running(*arguments, *LOOPBACK, environment=environment, command=DASK, is_read=False)
            )

        start("scheduler", "--port", port)
        worker = ["worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path]
        workers = [start(*worker) for _ in range(2)]
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        found = cli_json("run", store.folder, "--dask", address, *flags, environment=prefect)
        assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
    assert_frame_equal(load_run(found["folder"]).summary, expected, rtol=1e-7)
