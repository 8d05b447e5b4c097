"""Logging to other people's MLflow stores. Nothing here needs Prefect."""

import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import threading
from contextlib import closing
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import httpx
import pytest
from mlflow import MlflowClient
from mlflow.store.db.utils import _get_alembic_config

import cofilter
from cofilter import CofilterError
from cofilter.evaluation.results import logged_ids
from cofilter.pipeline.servers.children import free_port
from cofilter.pipeline.tracking import own_store, records, store
from cofilter.pipeline.tracking.ui import mlflow_server
from cofilter.support.storage import write_json
from cofilter.workspace import Workspace
from helpers import cli, command, refusal, snippets


@pytest.fixture
def run(platoon, tmp_path, monkeypatch):
    monkeypatch.setenv("COFILTER_WORKSPACE", str(tmp_path / "data"))
    run = cofilter.evaluate(platoon, predictor="fleet", delay=1, horizon=1, report=False)
    run.report.write_text("a report")
    return run


@pytest.fixture(scope="module")
def empty_store(tmp_path_factory):
    """Copying one is quicker than MLflow's migrations."""
    workspace = Workspace.at(tmp_path_factory.mktemp("store"))
    own_store.opened(workspace)
    return workspace / "mlflow.db"


@pytest.fixture
def use_store(empty_store, tmp_path, monkeypatch):
    def use(name):
        shutil.copy(empty_store, tmp_path / name)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path / name}")
        return MlflowClient(os.environ["MLFLOW_TRACKING_URI"])

    return use


def logged(client):
    experiment = [client.get_experiment_by_name("cofilter").experiment_id]
    statuses = [run.info.status for run in client.search_runs(experiment)]
    return statuses, len(client.search_logged_models(experiment))


WHOLE = ["FINISHED"] * 3, 2


def test_a_retry_adds_nothing_twice_and_a_second_store_gets_its_own(run, use_store, monkeypatch):
    client = use_store("first.db")
    with monkeypatch.context() as patch:
        patch.setattr(records, "log_model", lambda *_, **__: 1 / 0)
        for _ in range(2):
            with pytest.raises(CofilterError, match="division by zero"):
                command("log")
    parent = command("log").split()[1]
    assert logged(client) == WHOLE
    assert len(client.get_metric_history(parent, "gain_by_delay_up_to_0.1s/fleet")) == 1
    assert "Nothing" in command("log")

    client = use_store("second.db")
    assert command("log").split()[1] != parent
    assert logged(client) == WHOLE
    assert cofilter.load_run(parent) == run


def test_runs_and_models_are_told_apart_and_load_as_documented(run, platoon, empty_store, tmp_path):
    shutil.copy(empty_store, tmp_path / "data/mlflow.db")
    for more in ({}, {"loss": 0.5}):
        again = cofilter.evaluate(
            platoon, predictor="fleet", delay=1, horizon=1, report=False, **more
        )
        again.report.write_text("a report")
    command("log")
    client = MlflowClient(f"sqlite:///{tmp_path}/data/mlflow.db")
    names = [found.info.run_name for found in client.search_runs(["1"])]
    assert len(set(names)) == len(names) == 9
    assert len({model.name for model in client.search_logged_models(["1"])}) == 6

    (snippet,) = [code for code in snippets("python", "docs/library.md") if "mlflow" in code]
    code = f"{snippet}\nprint(*model.metadata.signature.outputs.input_names())"
    done = cli(code, command=[sys.executable, "-c"], cwd=tmp_path)
    assert "y_m_1s" in done.stdout, done.stderr


def test_s3_without_boto3_is_said_before_anything_is_logged(run, use_store, monkeypatch):
    client = use_store("team.db")
    client.create_experiment("cofilter", "s3://bucket/runs")
    monkeypatch.setattr(store, "find_spec", lambda name: None)
    with pytest.raises(CofilterError, match=r'boto3.*".\[s3\]"'):
        command("log")
    assert logged(client) == ([], 0)


def test_the_workspaces_store_is_migrated_with_a_backup(run, tmp_path):
    from alembic.command import upgrade
    from alembic.script import ScriptDirectory
    from mlflow.store.tracking.dbmodels.initial_models import Base
    from sqlalchemy import create_engine

    uri = f"sqlite:///{tmp_path}/data/mlflow.db"
    Base.metadata.create_all(create_engine(uri))
    config = _get_alembic_config(uri)
    older = list(ScriptDirectory.from_config(config).walk_revisions())[5].revision
    upgrade(config, older)
    assert "Migrated" in command("log")
    assert logged(MlflowClient(uri)) == WHOLE
    with closing(sqlite3.connect(next(tmp_path.glob("data/mlflow.db.backup-*")))) as backup:
        assert (older,) in backup.execute("SELECT * FROM alembic_version").fetchall()


def test_a_moved_workspace_writes_nothing_to_its_old_place(run, platoon, empty_store, tmp_path):
    shutil.copy(empty_store, tmp_path / "data/mlflow.db")
    command("log")
    moved = (tmp_path / "data").rename(tmp_path / "moved")
    later = cofilter.evaluate(platoon, predictor="local", workspace=moved, report=False)
    later.report.write_text("a report")
    command("log", "--workspace", moved)
    assert not (tmp_path / "data").exists()
    assert len(list(moved.glob("mlartifacts/*/artifacts/report.html"))) == 2


@pytest.fixture
def postgres():
    found = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not any(found):
        pytest.skip("PostgreSQL's server is not installed")
    tools, port = Path(next(filter(None, found))).resolve().parent, free_port()
    user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def call(tool, *arguments):
            line = [tools / tool, "-D", folder, *arguments]
            subprocess.run(line, user=user, cwd="/", check=True, stdout=subprocess.DEVNULL)

        call("initdb", "-U", "team", "-A", "trust", "--no-sync")
        call("pg_ctl", "-w", "-o", f"-h 127.0.0.1 -p {port} -k '' -F", "start")
        try:
            yield f"postgresql://team@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "-m", "immediate", "stop")


def test_two_workspaces_on_a_real_postgres(run, platoon, postgres, here, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", postgres)
    command("log")
    assert logged(MlflowClient(postgres)) == WHOLE
    with pytest.raises(CofilterError, match="--experiment"):
        command("run", "--workspace", tmp_path / "second")
    assert not list(tmp_path.glob("second/runs/*"))

    MlflowClient(postgres).create_experiment("shared", (tmp_path / "shared").as_uri())
    for user in ("second", "third"):
        own = cofilter.evaluate(platoon, predictor="local", workspace=tmp_path / user, report=False)
        own.report.write_text(user)
        command("log", "--workspace", tmp_path / user, "--experiment", "shared")
    pages = tmp_path.glob("shared/*/artifacts/report.html")
    assert sorted(page.read_text() for page in pages) == ["second", "third"]


@pytest.mark.parametrize(
    ("scheme", "cause"), [("postgresql+pg8000", "needs the module pg8000"), ("postgresql", "used")]
)
def test_a_database_that_cannot_be_used_is_named_without_its_password(
    scheme, cause, run, monkeypatch
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{scheme}://me:s3cret@127.0.0.1:{free_port()}/db")
    with pytest.raises(CofilterError, match=cause) as refused:
        command("log")
    assert "s3cret" not in str(refused.value)


def test_a_proxy_that_cannot_be_used_is_named(tmp_path):
    proxy = {"all_proxy": f"socks4://127.0.0.1:{free_port()}"}
    assert "ALL_PROXY" in refusal(cli("run", "--workspace", tmp_path, environment=proxy))


def test_the_default_experiment_keeps_its_files_in_the_workspace(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("log", "--experiment", "Default")
    assert list(tmp_path.glob("data/mlartifacts/*/artifacts/report.html"))
    assert not (tmp_path / "mlruns").exists()


def test_scores_that_were_logged_ahead_of_the_page_are_taken_up(run, use_store):
    client = use_store("store.db")
    records.log_scores(run.folder, Workspace.of(run.folder))
    command("log")
    assert logged(client) == WHOLE


def test_a_server_with_logins_takes_a_run_that_another_store_had(
    run, empty_store, tmp_path, monkeypatch
):
    pytest.importorskip("flask_wtf")
    write_json(run.folder / "mlflow.json", {"run_id": "0" * 32})
    shutil.copy(empty_store, tmp_path / "server.db")
    password, port = "a made-up password", free_port()
    (tmp_path / "auth.ini").write_text(
        f"[mlflow]\ndefault_permission = READ\ndatabase_uri = sqlite:///{tmp_path / 'auth.db'}\n"
        f"admin_username = admin\nadmin_password = {password}\n"
    )
    monkeypatch.setenv("MLFLOW_AUTH_CONFIG_PATH", str(tmp_path / "auth.ini"))
    monkeypatch.setenv("MLFLOW_FLASK_SERVER_SECRET_KEY", password)
    flags = ["--app-name", "basic-auth", "--artifacts-destination", str(tmp_path / "artifacts")]
    url = f"http://127.0.0.1:{port}"
    with mlflow_server(f"sqlite:///{tmp_path / 'server.db'}", port, *flags):
        user = {"username": "user", "password": password}
        httpx.post(
            f"{url}/api/2.0/mlflow/users/create", json=user, auth=("admin", password)
        ).raise_for_status()
        for name, value in (user | {"uri": url}).items():
            monkeypatch.setenv(f"MLFLOW_TRACKING_{name.upper()}", value)
        command("log")
        assert logged(MlflowClient(url)) == WHOLE

        second = {"username": "second", "password": password}
        httpx.post(f"{url}/api/2.0/mlflow/users/create", json=second, auth=("admin", password))
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "second")
        with pytest.raises(CofilterError, match="--experiment"):
            records.check_store(Workspace.at(tmp_path), "cofilter")
        records.check_store(Workspace.at(tmp_path), "my own")


def test_an_old_server_is_named_before_any_work(tmp_path, monkeypatch):
    (tmp_path / "version").write_text("2.22.0")
    pages = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), pages) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{server.server_port}")
        with (
            pytest.raises(CofilterError, match=r"version 2\.22\.0, and logging needs 3\.0"),
            store.tracking(Workspace.at(tmp_path), "cofilter"),
        ):
            pass


def test_a_deleted_run_is_logged_again(run, use_store):
    client = use_store("store.db")
    client.delete_run(first := command("log").split()[1])
    assert command("log").split()[1] != first
    assert client.get_run(logged_ids(run.folder)[-1]).info.lifecycle_stage == "active"


def test_the_check_of_a_servers_version_carries_the_token(monkeypatch):
    class Guarded(SimpleHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.headers["Authorization"] == "Bearer s3cret" else 401)
            self.end_headers()
            self.wfile.write(b"2.9.0" * bool(self.headers["Authorization"]))

    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", "s3cret")
    with HTTPServer(("127.0.0.1", 0), Guarded) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.raises(CofilterError, match=r"version 2\.9"):
            store._check_version(f"http://127.0.0.1:{server.server_port}")


def test_the_own_store_links_a_runs_files_and_frees_them_with_it(run, empty_store, tmp_path):
    shutil.copy(empty_store, tmp_path / "data")
    command("log")
    (page,) = tmp_path.glob("data/mlartifacts/*/artifacts/report.html")
    assert page.samefile(run.report)
    assert (run.folder / "models/fleet-d1.npz").stat().st_nlink > 1
    command("clean", "--older-than", "0s", "--yes")
    assert [path for path in tmp_path.glob("data/mlartifacts/**/*") if path.is_file()] == []
