import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cofilter
from cofilter.settings import Settings, SweepSettings, load_settings
from helpers import cli, cli_json, command, refusal


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "absent.csv"], "absent.csv does not exist"),
        (["run", "--loss", "2"], "--loss"),
        (["run", "--noise-var", "nan"], "--noise-var"),
        (["run", "--predictor", "magic"], "fleet-leader"),
        (["run", "--delay", "30"], "smallest warmup that works is 34"),
        (["run", "--config", "typo.toml"], "'noize_var'. Did you mean noise_var?"),
        (["run", "narrow.csv"], "no column Local_Y"),
        (["run", "--predictor", "absent.py:Mine"], "absent.py does not exist"),
        (["run", "--sensors", "radar"], "gnss-roadside"),
        (["run", "--latency-trace", "narrow.csv"], "needs time_s and latency_s"),
        (["sweep", "--config", "seeds.toml"], "seeds = [0, 1, 2]"),
        (["clean", "--older-than", "soon"], "30d"),
        (["run", "--warm-start", "typo.toml"], "did not write it"),
        (["run", "--workspace", "newer"], "Upgrade cofilter"),
        (["sweep", "--loss", "0.9", "--burst", "2"], "--burst of at least 9"),
        (["reproduce", "experiment-3"], "experiment-1"),
        (["serve", "--cron", "daily"], "five fields"),
        (["serve"], "--interval"),
        (["predict", "narrow.csv", "--local", "a", "--external", "b"], "--delay is required"),
        (["report"], "There is no run"),
        (["ui"], "no MLflow store"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_input_is_refused_before_anything_starts(arguments, cause, tmp_path, monkeypatch):
    (tmp_path / "typo.toml").write_text("noize_var = 1")
    (tmp_path / "narrow.csv").write_text("Vehicle_ID,Frame_ID,Local_X\n1,1,1\n")
    (tmp_path / "seeds.toml").write_text("seeds = 30")
    (tmp_path / "newer").mkdir()
    (tmp_path / "newer" / "workspace.json").write_text('{"format_version": 99}')
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cofilter.CofilterError, match=re.escape(cause)):
        command(*arguments)
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize(("flag", "code"), [("--delya", 2), ("--loss", 1)])
def test_a_refusal_is_one_message_and_an_exit_code(flag, code, tmp_path):
    done = cli("run", flag, 2, cwd=tmp_path)
    assert ("--delay" if code == 2 else flag) in refusal(done)
    assert done.returncode == code
    assert "Starting" not in done.stderr


def test_flags_win_over_the_file_whose_paths_are_its_own(tmp_path):
    (tmp_path / "a.toml").write_text('source = "in.csv"\ndelays = 2\nnoise-var = 1\nseed = 4')
    settings = load_settings(Settings, tmp_path / "a.toml", {"seed": 0, "loss": None})
    assert (settings.source, settings.delay) == ((tmp_path / "in.csv",), (2,))
    assert (settings.noise_var, settings.seed) == (1, 0)
    assert len(load_settings(SweepSettings, tmp_path / "a.toml", {"loss": [0, 0.5]}).points()) == 2


def test_ingest_prints_its_counts(traffic, traffic_csv, tmp_path):
    found = cli_json("ingest", traffic_csv, environment={"COFILTER_WORKSPACE": str(tmp_path)})
    assert (found["rows_kept"], found["tracks"]) == (len(traffic), traffic.Vehicle_ID.nunique())
    assert Path(found["folder"]).is_relative_to(tmp_path)


def python(code, **how):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **how
    ).stdout


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from cofilter import *", {"prefect", "mlflow", "matplotlib"}),
        ("import cofilter.cli.main", {"numpy", "pydantic", "pandas"}),
        ("import cofilter.cli.commands", {"numba", "pandas", "scipy"}),
    ],
)
def test_imports_are_light(code, unwanted):
    assert not unwanted & set(python(f"{code}; import sys; print(*sys.modules)").split())


def test_importing_sets_no_variable_and_prefect_sees_its_telemetry_off():
    code = """
import os
before = dict(os.environ)
import cofilter.pipeline.fleet_model, cofilter.pipeline.launch
import cofilter.pipeline.pool, cofilter.pipeline.jobs, cofilter.pipeline.watch
from prefect.settings import get_current_settings
new = os.environ.keys() - before.keys()
ours = [name for name in new if name.startswith(("DO_", "PREFECT_", "MLFLOW_D"))]
print(ours, get_current_settings().server.analytics_enabled)
"""
    plain = {n: v for n, v in os.environ.items() if not n.startswith(("DO_NOT", "PREFECT_"))}
    assert python(code, env=plain) == "[] False\n"
