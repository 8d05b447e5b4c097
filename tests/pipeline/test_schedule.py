import json
import shutil
import signal
import sys
import time
from itertools import pairwise
from pathlib import Path

import httpx
import psutil
import pytest
import yaml
from mlflow import MlflowClient

from cofilter import InputError
from cofilter.errors import PassingError
from cofilter.pipeline import schedule
from cofilter.pipeline.servers.children import answers, free_port
from cofilter.settings import ReproduceSettings, Settings, SweepSettings, load_settings
from helpers import all_ended, cli, running, until

FLOWS = Path(__file__).parents[2] / "flows"
TICK = """
import json, sys
from cofilter.pipeline.watch import watch
from cofilter.settings import Settings
from cofilter.workspace import Workspace
base = {"source": "inbox", "workspace": "data", "predictor": "local"}
for changes, settle_s in json.loads(sys.argv[1]):
    state = watch(Settings(**base | changes), settle_s, return_state=True)
    print("TICK", state.name, len(list(Workspace.at("data").root.glob("runs/*"))))
"""


def check_graph(api):
    """The run is five stages with arrows. A partition's task lies inside its stage."""
    stages = ["ingest", "synthesize", "forecast", "report", "log"]
    runs = api.post("/flow_runs/filter").json()
    (run,) = (r for r in runs if r["parent_task_run_id"] and r["state_name"] == "Completed")

    def graph():
        nodes = dict(api.get(f"/flow_runs/{run['id']}/graph-v2").json()["nodes"]).values()
        return nodes if "log" in {node["label"] for node in nodes} else None

    nodes = until(graph, 60)
    outer = {node["label"]: node for node in nodes if not node["encapsulating"]}
    assert sorted(outer) == sorted(stages)
    for earlier, later in pairwise(stages):
        assert {edge["id"] for edge in outer[later]["parents"]} == {outer[earlier]["id"]}
    inner = {node["label"].split("-")[0]: node["encapsulating"] for node in nodes}
    assert inner["score"] == [{"id": outer["forecast"]["id"]}]
    query = {"logs": {"task_run_id": {"any_": [outer["ingest"]["id"]]}}}
    assert "10 tracks of 10 vehicles" in api.post("/logs/filter", json=query).text


def test_a_schedule_fires_on_a_real_server_and_stops_cleanly(platoon_csv, tmp_path):
    (inbox := tmp_path / "inbox").mkdir()
    (inbox / "bad.csv").write_text("Vehicle_ID,Frame_ID,Local_X\n1,1,1\n")
    shutil.copy(platoon_csv, inbox)
    port = free_port()
    api = httpx.Client(base_url=f"http://127.0.0.1:{port}/api", timeout=30)

    def ticks(*names):
        time.sleep(0.5)
        found = api.post(
            "/flow_runs/filter", json={"flows": {"name": {"any_": ["cofilter-watch"]}}}
        )
        return [tick for tick in found.json() if tick["state_name"] in names]

    def artifacts(key):
        """Each flow run has its own, and Prefect lists them in the order of their random ids."""
        found = api.post("/artifacts/filter", json={"artifacts": {"key": {"any_": [key]}}})
        return {artifact["flow_run_id"]: artifact["data"] for artifact in found.json()}

    flags = ["--interval", 6, "--settle", 0, "--port", port, "--predictor", "local"]
    with running("serve", inbox, *flags, "--workspace", tmp_path / "data") as serve:
        until(lambda: answers(f"http://127.0.0.1:{port}/api/health", 2))
        (busy, *_) = until(lambda: ticks("Running"))
        asked = {"name": "my try", "state": {"type": "SCHEDULED"}}
        api.post(
            f"/deployments/{busy['deployment_id']}/create_flow_run", json=asked
        ).raise_for_status()
        until(lambda: ticks("Idle"))
        check_graph(api)
        # It waits for the tick at work, keeps its name, and tries the failed file again.
        until(lambda: "my try" in [tick["name"] for tick in ticks("Failed")], 300)
        worked = sorted(ticks("Failed", "Idle"), key=lambda tick: tick["start_time"])
        # Ticks do not pile up while the slot is held. An idle tick may still give one back.
        slot = f"/v2/concurrency_limits/deployment:{busy['deployment_id']}"
        api.patch(slot, json={"active_slots": 2}).raise_for_status()
        before = {tick["id"] for tick in ticks("Cancelled")}
        late = until(lambda: [tick for tick in ticks("Cancelled") if tick["id"] not in before])
        assert "still at work" in late[0]["state"]["message"]
        watched, (summary,) = artifacts("cofilter-watch"), artifacts("cofilter-summary").values()
        logged = api.post("/logs/filter", json={}).text
        family = psutil.Process(serve.pid).children(recursive=True)
        serve.send_signal(signal.SIGINT)
        said = "".join(serve.communicate(timeout=20))
    assert worked[0]["state_name"] == "Failed"
    assert worked[0]["end_time"] <= worked[1]["start_time"]
    # On a busy machine, one tick may start before the runner has seen that the run waits.
    assert "my try" in [tick["name"] for tick in worked[1:3]]
    first, retry = (watched[tick["id"]] for tick in worked if tick["state_name"] == "Failed")
    assert ("bad.csv has no column" in first, "report.html" in first) == (True, True)
    assert ("bad.csv has no column" in retry, "report.html" in retry) == (True, False)
    assert ("bad.csv has no column" in logged, "Traceback" in logged) == (True, False)
    assert "RMSE" in summary
    assert len(list(tmp_path.glob("data/runs/*/mlflow.json"))) == 1
    assert "Traceback" not in said
    until(lambda: all_ended(family), 5)


def test_a_tick_works_only_on_settled_new_data_or_new_settings(platoon_csv, prefect, tmp_path):
    (tmp_path / "inbox").mkdir()
    shutil.copy(platoon_csv, tmp_path / "inbox")
    (tmp_path / "inbox/gone.csv").symlink_to(tmp_path / "nowhere")
    shutil.copytree(tmp_path / "inbox", tmp_path / "other", ignore_dangling_symlinks=True)
    changes = [{}, {"threads": 1}, {"source": "other"}, {"seed": 1}]
    plan = json.dumps([({}, 3600), *((change, 0) for change in changes)])
    done = cli(plan, command=[sys.executable, "-c", TICK], cwd=tmp_path, environment=prefect)
    outcomes = [line[5:] for line in done.stdout.splitlines() if line.startswith("TICK")]
    assert outcomes == ["Failed 0", "Completed 1", "Idle 1", "Completed 2", "Failed 3"], done.stderr
    assert done.stdout.count("gone.csv") == 2  # once for each set of settings


def test_the_ready_jobs_are_deployable(prefect, tmp_path):
    kinds = {
        "nightly_comparison": Settings,
        "delay_sweep": SweepSettings,
        "paper_reproduction": ReproduceSettings,
    }
    entries = [
        job["entrypoint"]
        for job in yaml.safe_load((FLOWS / "prefect.yaml").read_text())["deployments"]
    ]
    assert entries == [f"{name}.py:{name}" for name in kinds]
    for name, kind in kinds.items():
        assert load_settings(kind, FLOWS / f"{name}.toml", {}).experiment == name.replace("_", " ")

    shutil.copytree(FLOWS, tmp_path, dirs_exist_ok=True)
    pool = cli(command=[sys.executable, "create_pool.py"], cwd=tmp_path, environment=prefect)
    assert "Created" in pool.stdout, pool.stderr
    deploy = [sys.executable, "-m", "prefect", "--no-prompt", "deploy", "--all"]
    assert (
        cli(command=deploy, cwd=tmp_path, environment=prefect).stdout.count("successfully created")
        == 3
    )


def test_each_watched_file_is_run_once_or_listed_though_a_tick_is_killed(few, prefect, tmp_path):
    (inbox := tmp_path / "inbox").mkdir()
    few.to_csv(inbox / "friday.1.csv", index=False)
    few[1:].to_csv(inbox / "friday.1.txt", index=False)
    shutil.copy(inbox / "friday.1.csv", inbox / "the same.log")
    (inbox / "notes.docx").touch()
    killed = "from cofilter.pipeline import jobs; import os; jobs.log = lambda *_: os._exit(9)"
    how = {"cwd": tmp_path, "environment": prefect}
    assert cli("[[{}, 0]]", command=[sys.executable, "-c", killed + TICK], **how).returncode == 9
    said = cli("[[{}, 0], [{}, 0]]", command=[sys.executable, "-c", TICK], **how).stdout
    assert [line for line in said.splitlines() if "TICK" in line] == [
        "TICK Completed 2",
        "TICK Idle 2",
    ]
    assert (said.count("notes.docx"), said.count("the same content")) == (1, 1)
    client = MlflowClient(f"sqlite:///{tmp_path / 'data/mlflow.db'}")
    runs = client.search_runs([client.get_experiment_by_name("cofilter").experiment_id])
    assert [run.info.status for run in runs] == ["FINISHED"] * 4
    assert all("friday.1" in run.info.run_name for run in runs)


def test_a_file_is_tried_again_only_after_a_fault_that_may_pass(here, tmp_path, monkeypatch):
    from cofilter.pipeline import jobs, watch

    faults, tried = {"a": PassingError("It may pass."), "b": InputError("It is final.")}, []

    def compare(settings):
        tried.append(settings.source[0].stem)
        raise faults[tried[-1]]

    monkeypatch.setattr(jobs, "compare", compare)
    (tmp_path / "inbox").mkdir()
    for name in faults:
        (tmp_path / f"inbox/{name}.csv").write_text(name)
    for _ in range(2):
        watch.watch(Settings(source="inbox", predictor="local"), 0, return_state=True)
    assert tried == ["a", "b", "a"]


def test_prefect_judges_a_cron_line():
    for cron in ("@daily", "0 0 * * SAT-SUN", "0 0 L * *"):
        schedule._next_ticks(cron, "Europe/Berlin")
    for cron in ("0 0 LW * *", "0 0 31 2 *", "daily"):
        with pytest.raises(InputError, match="five fields"):
            schedule._next_ticks(cron, None)
