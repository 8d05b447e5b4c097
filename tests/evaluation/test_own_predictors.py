"""Users' own predictors."""

import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cofilter
from cofilter import InputError, PredictorError
from helpers import cli, command, command_json, refusal, score

SOURCE = """
import numpy as np
from shift import SHIFT

class Mine:
    def __init__(self, delay, horizons_s, step_s):
        self.rows = len(horizons_s)

    def update(self, local, external=None):
        self.last = local

    def forecast(self):
        return np.tile(self.last + SHIFT, (self.rows, 1))
"""


@pytest.fixture
def evaluate(platoon, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [p for p in sys.path if not Path(p, "mine.py").exists()])
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "shift.py").write_text("SHIFT = 0")
    given = {"delay": 2, "horizon": 1, "report": False}
    yield lambda predictor, **more: cofilter.evaluate(platoon, predictor=predictor, **given | more)
    sys.modules.pop("shift", None)


class Wrapped(cofilter.ConstantVelocityKalman):
    def __init__(self, delay, horizons_s, step_s):
        super().__init__(delay, horizons_s=horizons_s, step_s=step_s, process_noise=(0.1, 1))


def test_a_class_is_scored_like_any_other(evaluate):
    run = evaluate(Wrapped, loss=0.3)
    for delay, name in ((2, "Wrapped"), (None, "Wrapped-local")):
        squares = []
        for _, track in run.streams().groupby("track_id"):
            made = Wrapped(delay, [1], 0.1).run(
                track.filter(like="local"), track.filter(like="external")
            )
            squares += list(((made - track[["x_m", "y_m"]].to_numpy())[21:] ** 2).sum(axis=1))
        assert score(run, name, delay).rmse_m == pytest.approx(np.mean(squares) ** 0.5)
    assert 0 < score(run, "Wrapped", 2).gain_low < score(run, "Wrapped", 2).gain
    assert "your own predictor" in run._repr_html_()


def test_it_is_shown_each_step_alone_and_each_message_late(evaluate):
    shown = []

    class Spy(Wrapped):
        def update(self, local, external=None):
            shown.append((self.delay, local, external))
            super().update(local, external)

    streams = evaluate(Spy).streams()
    first = streams[streams.track_id == streams.track_id[0]]
    assert all(sample is None or sample.base is None for _, *pair in shown for sample in pair)
    assert all(external is None for delay, _, external in shown if delay is None)
    heard = [external for delay, _, external in shown if delay == 2][: len(first)]
    assert heard[:2] == [None, None]
    assert_allclose(heard[2:], first.filter(like="external")[:-2])


@pytest.mark.parametrize("name", ["mine.py:Mine", "mine:Mine"])
def test_an_edit_to_it_or_its_helpers_is_not_answered_from_a_cache(name, evaluate, tmp_path):
    def lateral():
        return score(evaluate(name), "Mine", 2).rmse_lateral_m

    assert lateral() < 1
    (tmp_path / "shift.py").write_text("SHIFT = 5")
    assert lateral() == pytest.approx(5, abs=0.2)
    (tmp_path / "mine.py").write_text(SOURCE.replace("+ SHIFT", "- 9.000"))
    assert lateral() == pytest.approx(9, abs=0.2)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("1 / 0", r'failed:\nTraceback.*\n  File ".*mine.py", line 13, in forecast'),
        ("self.last", r"gave a forecast of shape \(2,\). Return \(2, 2\)"),
        ("np.full((2, 2), np.nan)", "gave NaN"),
    ],
)
def test_a_fault_names_the_predictor_the_track_and_the_step(answer, message, evaluate, tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE.replace("return ", f"return {answer}  # "))
    with pytest.raises(PredictorError, match=rf"Mine-local, on track \S+ at step 20, {message}"):
        evaluate("mine.py:Mine")
    assert not list(tmp_path.glob("data/runs/*"))


def test_a_wrong_name_lists_the_classes(evaluate):
    with pytest.raises(InputError, match=r"no class Yours\. Its predictors: Mine"):
        evaluate("mine.py:Yours")
    assert "no module absent" in refusal(cli("run", "--predictor", "absent:Mine"))


def test_a_stored_run_is_drawn_without_the_code_that_it_names(evaluate, tmp_path):
    evaluate("mine.py:Mine")
    (tmp_path / "mine.py").write_text("open('imported', 'w')")
    assert "10 pages" in command("report", "--all")
    assert "Mine" in command("runs")
    assert not (tmp_path / "imported").exists()


def test_it_forecasts_a_log(evaluate, tmp_path):
    (tmp_path / "log.csv").write_text("a,b\n" + "".join(f"{k},{k}\n" for k in range(60)))
    flags = ["--local", "a", "--external", "b", "--delay", 1, "--predictor", "mine.py:Mine"]
    assert command_json("predict", "log.csv", *flags)["mse"] == 1
