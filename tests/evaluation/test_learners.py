"""Users' learners, and the windows that they see."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import BayesianRidge, Ridge

import cofilter
from cofilter import InputError, PredictorError
from cofilter.evaluation.engines import learner as engine
from helpers import evaluate, score

GIVEN = {"delay": 2, "horizon": 2}
SOURCE = """import numpy as np

class Mine:
    def fit(self, windows, futures):
        self.shape = futures.shape[1:]

    def predict(self, windows):
        return {}
"""


class Plain:
    def fit(self, windows, futures):
        self.model = Ridge().fit(windows.flat(), futures.reshape(len(futures), -1))

    def predict(self, windows):
        return self.model.predict(windows.flat()).reshape(len(windows), -1, 2)


@pytest.fixture(scope="module")
def run(traffic, tmp_path_factory):
    given = GIVEN | {"predictor": ["kalman", Plain], "loss": 0.2}
    return cofilter.evaluate(traffic, workspace=tmp_path_factory.mktemp("run"), **given)


def test_a_learner_gets_a_gain_regions_and_a_report(run):
    near, far = (score(run, "Plain", 2, seconds) for seconds in (0.1, 2))
    assert far.rmse_m < score(run, "kalman", 2, 2).rmse_m
    assert 0.03 < far.gain_low < far.gain < far.gain_high
    assert 0.85 < far.coverage_90 < 0.98  # In so short a run, errors from before the fit count.
    assert 0.85 < near.coverage_90 < 0.97
    assert '"name": "Plain"' in run.report.read_text()


def test_a_window_holds_the_streams_as_they_had_arrived(run):
    (windows, futures), streams = run.windows(), run.streams()
    place = np.flatnonzero(np.isfinite(windows.neighbours[:, 0, 0, 1]))[3000]
    track = streams[streams.track_id == windows.track_id[place]].reset_index(drop=True)
    now = round(10 * (windows.time_s[place] - track.time_s[0] + streams.time_s.min()))
    local, external = (track.filter(regex=f"^{n}_._m").to_numpy() for n in ("local", "external"))
    velocity, here = np.polyfit(np.arange(-9, 1) / 10, local[now - 9 : now + 1], 1)
    seen, is_on_its_way = slice(now - 29, now + 1), np.arange(30) >= 28
    assert_allclose(windows.own[place], local[seen] - here, atol=1e-6)
    heard = np.where(is_on_its_way[:, None], np.nan, external[seen] - here)
    assert_allclose(windows.external[place], heard, atol=1e-6)
    ahead = np.where(is_on_its_way, np.nan, track.leader1_y_m[seen] - here[1])
    assert_allclose(windows.neighbours[place, 0, :, 1], ahead, atol=1e-6)
    steady = here + np.outer([0.1, 2], velocity)
    assert_allclose(futures[place], local[[now + 1, now + 20]] - steady, atol=1e-6)
    assert np.isfinite(windows.flat()).all()
    assert np.isnan(run.windows(external=False, every=9)[0].external).all()


def test_fits_are_bounded_and_precede_their_forecasts(platoon, tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "MOST_ROWS", 1100)
    sizes, leads_s = [], []

    class Spy:
        def fit(self, windows, futures):
            sizes.append(len(windows))
            self.known_s = windows.time_s.max() + windows.horizons_s[-1]

        def predict(self, windows):
            leads_s.append(windows.time_s.min() - self.known_s)
            return np.zeros((len(windows), 2, 2))

    run = evaluate(platoon, tmp_path, predictor=Spy(), save_predictions=True, **GIVEN)
    assert max(sizes) == 1100
    assert 0.05 < min(leads_s) < 0.35
    made = pd.read_parquet(run.folder / "predictions").query(
        "predictor == 'Spy' and horizon_s == 2"
    )
    track = run.streams().query("track_id == @made.track_id.iloc[0]").set_index("frame").local_y_m
    for row in made[made.track_id == made.track_id.iloc[0]][::40].itertuples():
        line = np.polyfit(np.arange(-9, 1) / 10, track.loc[row.frame - 9 : row.frame], 1)
        assert row.y_m == pytest.approx(np.polyval(line, 2))


def test_any_regressor_is_a_learner_however_the_tracks_are_divided(platoon, tmp_path):
    given = GIVEN | {"predictor": cofilter.learner(BayesianRidge()), "road": "any"}
    whole, parted = (evaluate(platoon, tmp_path / str(n), n, **given) for n in (10**6, 800))
    pd.testing.assert_frame_equal(whole.summary, parted.summary, rtol=1e-6)
    assert score(whole, "BayesianRidge", 2).gain > 0
    with pytest.raises(InputError, match=r"cofilter\.learner"):
        cofilter.evaluate(platoon, predictor=Ridge())


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("1 / 0", r'(?s)mine\.py", line 8.*ZeroDivisionError'),
        ("np.zeros((len(windows), 2))", r"mine\.py, line 7\) gave a forecast of shape"),
        ("np.full((len(windows), *self.shape), np.nan)", r"mine\.py, line 7\) gave NaN"),
    ],
)
def test_a_fault_is_placed_and_costs_no_other_result(
    answer, message, platoon, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(SOURCE.format(answer))
    given = GIVEN | {"predictor": ["kalman", f"{tmp_path}/mine.py:Mine"], "report": False}
    with pytest.raises(PredictorError, match=message):
        cofilter.evaluate(platoon, workspace=tmp_path / "data", **given)
    kept = cofilter.load_run(workspace=tmp_path / "data")
    assert set(kept.summary.predictor) == {"kalman", "kalman-local"}


def test_a_plain_ridge_beats_kalman_on_real_traffic(samples, tmp_path):
    run = evaluate(samples / "us101_sample.csv", tmp_path, predictor=["kalman", Plain], delay=1)
    assert score(run, "Plain", 1, 5).rmse_m <= score(run, "kalman", 1, 5).rmse_m
    assert score(run, "Plain", 1, 5).gain > 0.05
