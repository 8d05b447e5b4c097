"""A real scheduler and two workers on loopback."""

import json
import sys
from contextlib import ExitStack

from distributed import Client
from pandas.testing import assert_frame_equal

from cofilter import load_run
from cofilter.processes.children import free_port
from helpers import evaluate, running, stored, until

DASK = [sys.executable, "-m", "dask"]
GUEST = """
class Mine:
    def __init__(self, delay, horizons_s, step_s):
        self.rows = len(horizons_s)
    def update(self, local, external):
        self.last = local
    def forecast(self):
        return [self.last] * self.rows
"""
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def test_a_cluster_gives_the_local_scores_although_a_worker_dies(traffic_csv, prefect, tmp_path):
    (tmp_path / "mine.py").write_text(GUEST)
    predictors = ["cofilter", "idm", "fleet-traffic", f"{tmp_path}/mine.py:Mine"]
    expected = evaluate(traffic_csv, tmp_path / "local", predictor=predictors, delay=1).summary
    store, port = stored(traffic_csv, tmp_path, 4000), free_port()
    flags = ["--delay", 1, *(f"--predictor={name}" for name in predictors), "--json"]
    address, environment = (
        f"tcp://127.0.0.1:{port}",
        prefect | {"DASK_LOGGING__DISTRIBUTED": "critical"},
    )
    with ExitStack() as stack:

        def start(*arguments, **how):
            return stack.enter_context(running(*arguments, environment=environment, **how))

        start("scheduler", "--port", port, *LOOPBACK, command=DASK)
        worker = ["worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path]
        workers = [start(*worker, *LOOPBACK, "--name", name, command=DASK) for name in "ab"]
        client = stack.enter_context(Client(address, timeout=60, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        names = {at: about["name"] for at, about in client.scheduler_info()["workers"].items()}

        def first_is_scoring():
            assert run.poll() is None, run.communicate()[1]
            busy = [names[at] for at, tasks in client.processing().items() if tasks]
            return "a" in busy and list(tmp_path.glob("work/*/tallies/[0-9]*"))

        run = start("run", store.folder, "--dask", address, "--workspace", tmp_path, *flags)
        done_before = until(first_is_scoring)
        workers[0].kill()
        out, said = run.communicate(timeout=200)
    assert run.returncode == 0, said
    assert len(done_before) < len(store.partitions)
    assert_frame_equal(load_run(json.loads(out)["folder"]).summary, expected, rtol=1e-7)
