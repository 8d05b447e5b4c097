import json

import pytest

import cofilter
from cofilter import InputError, load_run
from cofilter.support.threads import cpu_quota
from cofilter.workspace import Workspace
from helpers import command, command_json


@pytest.fixture
def runs(platoon, tmp_path, monkeypatch):
    """An old one and a new one, on the same tracks."""
    monkeypatch.setenv("COFILTER_WORKSPACE", str(tmp_path))
    given = {"predictor": "cofilter", "delay": 1, "name": "twin", "report": False}
    old, new = (cofilter.evaluate(platoon, seed=seed, **given) for seed in (0, 1))
    about = json.loads((old.folder / "run.json").read_text())
    (old.folder / "run.json").write_text(json.dumps(about | {"created": "2020-01-01T00:00:00Z"}))
    return old, new


def test_runs_are_listed_with_their_settings_and_headline(runs):
    old, new = command_json("runs")["runs"]
    assert ("seed" in old["settings"], new["settings"]["seed"]) == (False, 1)
    assert f"{runs[1].summary.gain.iloc[-1]:.1%}" in new["headline"]
    with pytest.raises(InputError, match=f"Several runs.*\n.*\n  {runs[1].folder.name}"):
        load_run("twin")


def test_cleaning_shows_first_and_spares_what_a_kept_run_needs(runs, tmp_path):
    (abandoned := tmp_path / "work" / ("a" * 20)).mkdir()
    (notes := tmp_path / "work" / "my notes").mkdir()
    assert [item["why"] for item in command_json("clean")["items"]] == ["abandoned work"]
    assert "Add --yes" in command("clean", "--older-than", "30d")
    assert abandoned.exists()
    assert runs[0].folder.exists()

    freed = command_json("clean", "--older-than", "30d", "--yes")["items"]
    assert [item["why"] for item in freed] == ["abandoned work", "old run", "unused cache"]
    assert list(tmp_path.glob("runs/*")) == [runs[1].folder]
    assert list(tmp_path.glob("work/*")) == [notes]
    assert "10 pages" in command("report", "--all")


def test_cleaning_spares_what_a_running_run_uses(runs, tmp_path):
    (tracks,) = tmp_path.glob("tracks/*")
    with Workspace.at(tmp_path).leased() as workspace:
        workspace.uses(tracks.name)
        command("clean", "--older-than", "0s", "--yes")
        assert tracks.exists()
    command("clean", "--yes")
    assert not tracks.exists()


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "max 100000", "pod/job/cpu.max": "200000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, float("inf")),
    ],
)
def test_a_containers_quota_is_found(files, cores, tmp_path):
    for name, text in (files | {"groups": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path, tmp_path / "groups") == cores
