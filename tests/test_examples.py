"""The notebooks and the docs' Python run as written."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import cofilter
from helpers import evaluate

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
@pytest.mark.long
def test_a_notebook_runs_and_draws(path, traffic, tmp_path, monkeypatch):
    evaluate(traffic, tmp_path)
    monkeypatch.setenv("COFILTER_WORKSPACE", str(tmp_path))
    # Learning from the real junction takes minutes, so a few simulated vehicles stand in.
    traffic[traffic.Vehicle_ID.between(30, 37)].to_csv(tmp_path / "few.csv", index=False)
    text = path.read_text().replace("dlr:junction", "few.csv").replace("_s = 600", "_s = 20")
    notebook = nbclient.execute(nbformat.reads(text, as_version=4), cwd=tmp_path, timeout=200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_the_library_page_runs(traffic, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text(), re.DOTALL)
    names = {"__name__": "library"}
    exec("\n".join(blocks), names)
    assert "up to a delay of 2 steps" in capsys.readouterr().out
    own = cofilter.evaluate(traffic, predictor=names["AlphaBeta"], delay=1, report=False).summary
    assert own[own.predictor == "AlphaBeta"].gain.iloc[0] > 0.05
