import json
import re
from pathlib import Path
from urllib.parse import unquote

import httpx
import mlflow
import numpy as np
import pandas as pd
import psutil
import pytest
from mlflow import MlflowClient
from numpy.testing import assert_allclose

from cofilter import CofilterError, FleetCoFilter, load_run
from cofilter.pipeline.servers.children import answers, free_port
from cofilter.pipeline.tracking import ui
from cofilter.pipeline.tracking.ui import mlflow_server
from helpers import all_ended, cli_json, command, command_json, running, until

SMALL = ["--predictor", "cofilter", "--delay", 1]


@pytest.fixture(scope="module")
def default(tmp_path_factory):
    """As a newcomer runs it: no source, no server, an empty folder, and a proxy that is down."""
    folder = tmp_path_factory.mktemp("newcomer")
    proxy = {"ALL_PROXY": f"socks5://127.0.0.1:{free_port()}"}
    result = cli_json("run", cwd=folder, environment=proxy)
    return result, folder / "data", MlflowClient(f"sqlite:///{folder}/data/mlflow.db")


def children(client, parent):
    experiment = client.get_run(parent).info.experiment_id
    found = client.search_runs([experiment], f"tags.mlflow.parentRunId = '{parent}'")
    return {run.data.tags["cofilter.variant"]: run for run in found}


def test_the_default_run_logs_a_comparison_a_model_and_pages_to_browse(default, monkeypatch):
    result, workspace, client = default
    assert [path.name for path in workspace.parent.iterdir()] == ["data"]
    assert result["simulated"]
    assert Path(result["report"]).parent == Path(result["folder"])
    assert load_run(result["run_id"], workspace).about["summary"] == result["summary"]

    runs, parent = children(client, result["run_id"]), client.get_run(result["run_id"])
    assert len(runs) == 3 + 7 * 3 + 2 * 3
    assert {run.info.status for run in (parent, *runs.values())} == {"FINISHED"}
    assert len({frozenset(run.data.metrics) for run in runs.values()}) == 1
    fleet, summary = runs["fleet-d3"], pd.DataFrame(result["summary"]).query("predictor == 'fleet'")
    assert fleet.data.metrics["rmse_m_at_5s"] == summary.query("delay == 3").rmse_m.iloc[-1]
    assert {"seed": "0", "delay": "3", "simulated": "True"}.items() <= fleet.data.params.items()
    assert fleet.inputs.dataset_inputs[0].dataset.digest == parent.data.params["data_digest"]
    answer = {name: runs["fleet-d1"].data.metrics[name] for name in ("gain", "rmse_m_at_5s")}
    assert answer.items() <= parent.data.metrics.items()
    chart = client.get_metric_history(parent.info.run_id, "gain_by_delay_up_to_0.5s/fleet")
    gains = summary.query("horizon_s == 0.1").set_index("delay").gain
    assert {point.step: point.value for point in chart} == gains.to_dict()
    figures = {
        Path(found.path).stem for found in client.list_artifacts(parent.info.run_id, "figures")
    }
    assert figures == {
        "trajectory", "cumulative_gain", "gain_by_delay", "error_by_horizon", "time_space",
    }  # fmt: skip
    assert parent.data.metrics["sensors/local/lateral/noise_var"] == pytest.approx(0.1, rel=0.05)
    queue = pd.DataFrame(result["situations"]).query("predictor == 'fleet' and delay == 3")
    queue = queue.query("situation == 'queueing' and horizon_s == 5")
    assert fleet.data.metrics["situations/queueing/rmse_m_at_5s"] == queue.rmse_m.item()

    monkeypatch.setenv("MLFLOW_TRACKING_URI", client.tracking_uri)
    check_logged_model(result, workspace, runs["fleet-leader-d1"])
    check_ui(workspace, parent)


def check_logged_model(result, workspace, run):
    model = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/model")
    streams = pd.read_parquet(next(workspace.glob("streams/*"))).astype({"track_id": str})
    rows = streams[streams.track_id == streams.track_id.iloc[100_000]].drop(columns="frame")
    fleet = FleetCoFilter.load(Path(result["folder"]) / "models" / "fleet-leader-d1.npz")
    (expected,) = fleet.forecast_many(
        [rows.filter(like="local")], [rows.filter(like="external")],
        leaders=[rows.leader1_y_m], senders=[rows.leader1_sender],
    )  # fmt: skip
    out = model.predict(rows)
    assert np.isfinite(out.iloc[20:]).all(axis=None)
    assert_allclose(out[["x_m_5s", "y_m_5s"]], expected.positions[:, -1])
    assert_allclose(out[["region_x_m_1s", "region_y_m_1s"]], expected.semi_axes[:, 1])
    assert model.metadata.signature.outputs.input_names() == list(out)

    (listed,) = json.loads(run.data.tags["mlflow.log-model.history"])
    assert (listed["run_id"], listed["artifact_path"]) == (run.info.run_id, "model")
    logged = MlflowClient().get_logged_model(run.outputs.model_outputs[0].model_id)
    assert logged.params["predictor"] == "fleet-leader"
    (rmse,) = [metric for metric in logged.metrics if metric.key == "rmse_m"]
    assert (rmse.value, rmse.dataset_digest) == (
        run.data.metrics["rmse_m"],
        logged.params["data_digest"],
    )
    assert_allclose(mlflow.pyfunc.load_model(logged.model_uri).predict(rows), out)


def test_a_trained_model_names_both_its_files(platoon_csv, traffic_csv, here, tmp_path):
    flags = ["--predictor", "fleet", "--delay", 1, "--horizon", 1, "--train", traffic_csv]
    parent = command_json("run", platoon_csv, *flags)["run_id"]
    run = children(MlflowClient(f"sqlite:///{tmp_path}/data/mlflow.db"), parent)["fleet-d1"]
    assert {one.tags[0].value: one.dataset.name for one in run.inputs.dataset_inputs} == {
        "training": "traffic (simulated)",
        "evaluation": "platoon (simulated)",
    }


def check_ui(workspace, parent):
    port = free_port()
    with running("ui", "--workspace", workspace, "--port", port) as ui:
        until(lambda: answers(f"http://127.0.0.1:{port}/health", 2))
        query = {"run_id": parent.info.run_id, "path": "report.html"}
        assert (
            "simulated freeway"
            in httpx.get(f"http://127.0.0.1:{port}/get-artifact", params=query, timeout=60).text
        )
        family = psutil.Process(ui.pid).children(recursive=True)
        listening = [
            c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
        ]
        assert set(listening) == {"127.0.0.1"}
    until(lambda: all_ended(family), 20)


def test_results_wait_for_a_tracking_server_that_is_down(platoon_csv, here, tmp_path, monkeypatch):
    port = free_port()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
    said = command("run", platoon_csv, *SMALL)
    assert said.index("does not answer") < said.index("Rows read")
    assert "not logged yet" in said
    assert "RMSE (m)" in said
    with pytest.raises(CofilterError, match="does not answer"):
        command("log")

    remote = tmp_path / "remote"
    with mlflow_server(f"sqlite:///{remote}.db", port, "--artifacts-destination", str(remote)):
        parent, client = command("log").split()[1], MlflowClient(f"http://127.0.0.1:{port}")
        assert set(children(client, parent)) == {"local", "local-window-d1", "cofilter-d1"}
        assert "report.html" in [found.path for found in client.list_artifacts(parent)]
        assert "Nothing" in command("log")
    assert not (tmp_path / "data/mlflow.db").exists()
    artifacts = httpx.post(here["PREFECT_API_URL"] + "/artifacts/filter", json={}).json()
    summaries = [found["data"] for found in artifacts if found["key"] == "cofilter-summary"]
    assert any(tmp_path.name in summary.replace("\\", "") for summary in summaries)


def test_a_sweep_ingests_once_and_logs_comparable_runs(traffic_csv, here, tmp_path):
    (tmp_path / "grid.toml").write_text(
        "delay = [1, 9]\nloss = [0, 0.5]\nhorizon = 0.1\npredictor = 'fleet'"
    )
    result = command_json("sweep", traffic_csv, "--config", "grid.toml")
    assert len(list(tmp_path.glob("data/tracks/*"))) == 1
    client = MlflowClient(f"sqlite:///{tmp_path}/data/mlflow.db")
    clean, lossy = (children(client, run["run_id"])["fleet-d1"].data for run in result["runs"])
    assert (clean.params["loss"], lossy.params["loss"]) == ("0.0", "0.5")
    assert clean.metrics["gain"] > lossy.metrics["gain"] > 0
    assert (Path(result["folder"]) / "figures" / "gain_by_delay.png").exists()
    page = Path(result["folder"]) / "report.html"
    linked = {
        (page.parent / unquote(to)).resolve()
        for to in re.findall('<a href="(.*?)"', page.read_text())
    }
    assert linked == {Path(run["folder"]) / "report.html" for run in result["runs"]}
    assert f"{lossy.metrics['gain']:.1%}" in page.read_text()
    assert "the delay matters most" in page.read_text()
    whole = client.get_run(result["run_id"])
    assert whole.data.metrics["gain"] == pytest.approx(
        (clean.metrics["gain"] + lossy.metrics["gain"]) / 2
    )
    assert ui._columns(client, whole.info.experiment_id) == [
        "metrics.`gain`",
        "metrics.`rmse_m`",
        "params.`loss`",
    ]
    assert len(client.get_metric_history(result["runs"][0]["run_id"], "gain_by_delay")) == 2
    flow_runs = httpx.post(here["PREFECT_API_URL"] + "/flow_runs/filter", json={}).json()
    (flow_run,) = [found for found in flow_runs if found["name"].startswith("traffic loss=0,0.5")]
    query = {"artifacts": {"flow_run_id": {"any_": [flow_run["id"]]}}}
    said = httpx.post(here["PREFECT_API_URL"] + "/artifacts/filter", json=query).text
    assert f"/runs/{result['run_id']}/artifacts/report.html" in said
    command("report", result["folder"], "--export", tmp_path / "paper")
    assert (tmp_path / "paper/figures/gain_by_delay.pdf").exists()

    client.delete_experiment(client.get_run(result["run_id"]).info.experiment_id)
    with pytest.raises(CofilterError, match="--experiment"):
        command("run", traffic_csv)


def test_reproduce_computes_each_claim(traffic_csv, here, tmp_path):
    few = ["--seeds", 4, "--draws", 2, "--seed", 21, "--vehicle", 30]
    result = command_json("reproduce", traffic_csv, *few)
    holds = {claim["claim"]: claim["holds"] for claim in result["claims"]}
    assert all(held for claim, held in holds.items() if claim.startswith(("Example", "Theorem")))
    assert all(held for claim, held in holds.items() if "negative, falling" in claim)
    assert holds["Experiment 2 (simulated): beats local at d = 1, beta = 1"]
    assert not holds["Experiment 2 (simulated): beats local at every delay (1, 3, 5, 10)"]
    client = MlflowClient(f"sqlite:///{tmp_path}/data/mlflow.db")
    assert len(client.list_artifacts(result["run_id"], "figures")) == 8
