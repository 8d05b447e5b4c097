import json
import signal
import sys

import pandas as pd
import psutil
import pytest
from mlflow import MlflowClient
from pandas.testing import assert_frame_equal

from cofilter import load_run
from cofilter.pipeline.servers.children import answers, free_port
from helpers import all_ended, cli, cli_json, command, evaluate, refusal, running, stored, until

PREDICTORS = ["idm", "fleet-traffic"]
FLAGS = ["--delay", 1, "--horizon", 1, *(f"--predictor={name}" for name in PREDICTORS)]
# Runs the command, but dies or fails when it is about to publish a file whose path has a mark.
# The mark "artifact" kills it in the middle of logging to MLflow.
SABOTEUR = """
import errno, os, signal, sys
from cofilter.cli.main import main
fault, mark, replace = sys.argv.pop(1), sys.argv.pop(1), os.replace
def sabotaged(draft, path):
    if mark in str(path) and fault == "kill":
        os.truncate(draft, 10)
        os.kill(os.getpid(), signal.SIGKILL)
    if mark in str(path):
        raise OSError(getattr(errno, fault), "", str(path))
    replace(draft, path)
def on_copy(event, paths):
    if event == "os.link" and mark == "artifact" and "mlartifacts" in str(paths[1]):
        os.kill(os.getpid(), signal.SIGKILL)
os.replace = sabotaged
sys.addaudithook(on_copy)
main()
"""


# A Prefect server that is too busy for the first three requests to create a run.
BUSY_PREFECT = """
import os, sys, uvicorn
from starlette.responses import Response
from cofilter.pipeline.servers.prefect_app import serve
run, refusals = uvicorn.run, [Response("{}", 503, {"Retry-After": "0"})] * 3
def busy(app, **options):
    async def answer(scope, receive, send):
        is_refused = refusals and scope.get("path") == "/api/flow_runs/"
        await (refusals.pop() if is_refused else app)(scope, receive, send)
    run(answer, **options)
uvicorn.run = busy
serve(int(sys.argv[1]), os.environ["PREFECT_HOME"] + "/prefect.db")
"""


def sabotaged(*arguments, environment):
    return cli(*arguments, environment=environment, command=[sys.executable, "-c", SABOTEUR])


def statuses(workspace):
    client = MlflowClient(f"sqlite:///{workspace}/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("cofilter").experiment_id])
    return {run.info.status for run in runs}


@pytest.fixture(scope="module")
def expected(traffic_csv, tmp_path_factory):
    return evaluate(
        traffic_csv, tmp_path_factory.mktemp("calm"), predictor=PREDICTORS, delay=1, horizon=1
    ).summary


def test_killed_at_every_stage_it_resumes_to_the_same_scores(traffic_csv, expected, here, tmp_path):
    store = stored(traffic_csv, tmp_path, 8000)
    run = ["run", store.folder, *FLAGS, "--workspace", tmp_path, "--threads", 1]
    finished = {}
    for mark in ("samples/2", "tallies/2", "report.html"):
        assert sabotaged("kill", mark, *run, environment=here).returncode == -signal.SIGKILL
        for pattern in ("streams/*/part*", "work/*/samples/[0-9]*", "work/*/tallies/[0-9]*"):
            for path in tmp_path.glob(pattern):
                assert finished.setdefault(path, path.stat().st_mtime_ns) == path.stat().st_mtime_ns
    # Two partitions were scored before a kill. The others' tallies went when the run was stored.
    assert len(finished) == 2 * len(store.partitions) + 2

    command(*run)
    # The run that was killed at its report is whole, and gets its page when it is logged.
    command("log", "--workspace", tmp_path)
    assert statuses(tmp_path) == {"FINISHED"}
    for folder in tmp_path.glob("runs/*"):
        assert_frame_equal(load_run(folder).summary, expected, rtol=1e-7)
    assert not list(tmp_path.rglob(".unfinished-*"))


def test_killed_while_logging_it_is_logged_later(platoon, tmp_path):
    evaluate(platoon, tmp_path, predictor="local").report.write_text("a report")
    killed = sabotaged("kill", "artifact", "log", "--workspace", tmp_path, environment={})
    assert killed.returncode == -signal.SIGKILL
    assert statuses(tmp_path) == {"KILLED"}
    command("log", "--workspace", tmp_path)
    assert statuses(tmp_path) == {"FINISHED"}


def test_killed_during_ingest_it_leaves_nothing_half_written(traffic, traffic_csv, tmp_path):
    command = ["ingest", traffic_csv, "--workspace", tmp_path]
    for mark in ("plan.json", "parts", "manifest.json"):
        assert sabotaged("kill", mark, *command, environment={}).returncode == -signal.SIGKILL
    assert len(pd.read_parquet(cli_json(*command)["folder"] + "/parts")) == len(traffic)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_stopping_leaves_no_child(stop, traffic_csv, tmp_path):
    with running("run", traffic_csv, "--workspace", tmp_path) as process:
        until(lambda: list(tmp_path.glob("work/*/samples")))
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        said = process.communicate(timeout=10)[1]
    assert family
    assert "Traceback" not in said
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    until(lambda: all_ended(family), 5)


def test_two_runs_at_once_both_finish_right(traffic_csv, expected, prefect, tmp_path):
    command = ["run", traffic_csv, *FLAGS, "--workspace", tmp_path, "--json"]
    with (
        running(*command, environment=prefect) as one,
        running(*command, environment=prefect) as two,
    ):
        said = [process.communicate(timeout=200) for process in (one, two)]
    assert (one.returncode, two.returncode) == (0, 0), said
    results = [json.loads(out) for out, _ in said]
    assert len({result["run_id"] for result in results} - {None}) == 2
    for result in results:
        assert_frame_equal(load_run(result["folder"]).summary, expected)


def test_a_full_disk_damages_nothing(traffic_csv, prefect, tmp_path):
    earlier = evaluate(traffic_csv, tmp_path, predictor="local")
    run = ["run", traffic_csv, "--predictor", "local", "--workspace", tmp_path]
    process = sabotaged("ENOSPC", "scores", *run, environment=prefect)
    assert "No space left on device" in refusal(process)
    assert process.stderr.endswith("Earlier results are unharmed.\n")
    assert load_run(workspace=tmp_path) == earlier
    assert load_run(workspace=tmp_path).summary.equals(earlier.summary)
    assert not list(tmp_path.glob("*/**/.unfinished-*"))


def test_a_read_only_workspace_is_refused(traffic_csv, tmp_path):
    process = sabotaged(
        "EROFS", "workspace.json", "run", traffic_csv, "--workspace", tmp_path, environment={}
    )
    assert "Cannot write to the workspace" in refusal(process)
    assert not list(tmp_path.iterdir())


def test_a_prefect_server_that_is_down_is_named(traffic_csv, tmp_path):
    environment = {
        "PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api",
        "PREFECT_HOME": str(tmp_path),
    }
    assert "PREFECT_API_URL" in refusal(
        cli("run", traffic_csv, cwd=tmp_path, environment=environment)
    )


def test_a_prefect_server_that_wants_a_login_is_busy_and_dies_costs_no_result(
    traffic_csv, tmp_path
):
    port, home = free_port(), {"PREFECT_HOME": str(tmp_path)}
    server = [sys.executable, "-c", BUSY_PREFECT]
    secret = home | {"PREFECT_SERVER_API_AUTH_STRING": "me:s3cret"}
    secret["PREFECT_SERVER_DATABASE_MIGRATE_ON_START"] = "False"
    secret["PREFECT_SERVER_UI_ENABLED"] = "False"
    client = home | {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    command = ["run", traffic_csv, "--predictor", "local", "--workspace", tmp_path / "w"]
    with running(port, command=server, environment=secret, is_read=False) as process:
        until(lambda: answers(client["PREFECT_API_URL"] + "/health", 2))
        assert "PREFECT_API_AUTH_STRING" in refusal(cli(*command, environment=client))
        client["PREFECT_API_AUTH_STRING"] = "me:s3cret"
        with running(*command, "--json", environment=client) as run:
            until(lambda: list(tmp_path.glob("w/work/*")) or run.poll() is not None)
            process.kill()
            out, said = run.communicate(timeout=120)
    assert json.loads(out)["run_id"]
    assert "stopped answering" in said
    assert "Traceback" not in said
