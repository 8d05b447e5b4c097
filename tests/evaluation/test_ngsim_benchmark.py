from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from cofilter import Windows
from cofilter.evaluation.engines.user_code import OwnCode
from cofilter.evaluation.studies.ngsim_benchmark import benchmark
from cofilter.reports.benchmark import benchmark_study
from cofilter.reports.export import export
from cofilter.reports.sweep import sweep_study
from cofilter.workspace import Workspace
from helpers import evaluate, on_threads, stored


@pytest.fixture(scope="module")
def found(traffic, tmp_path_factory):
    return benchmark(stored(traffic, tmp_path_factory.mktemp("benchmark"), 9000), on_threads)


def test_constant_velocity_follows_the_protocol(found, traffic):
    test = traffic[traffic.Vehicle_ID > 0.8 * traffic.Vehicle_ID.max()]
    paths = [t[["Local_X", "Local_Y"]].to_numpy() * 0.3048 for _, t in test.groupby("Vehicle_ID")]
    for seconds in (1, 5):
        misses = [
            path[k] + (path[k] - path[k - 2]) * 5 * seconds - path[k + 10 * seconds]
            for path in paths
            for k in range(30, len(path) - 10 * seconds)
        ]
        rmse = np.sqrt(np.mean(np.sum(np.square(misses), axis=1)))
        assert found.rmse_m.loc["constant velocity", seconds] == pytest.approx(rmse)


def test_the_leader_and_the_traffic_help(found):
    assert found.rmse_m.loc["fleet-leader", 5] < found.rmse_m.loc["fleet-local", 5]
    assert found.rmse_m.loc["fleet-traffic", 5] < found.rmse_m.loc["fleet-leader", 5]


def test_anything_less_than_the_whole_data_is_not_comparable(found, traffic, tmp_path):
    assert "simulated" in found.shortfall
    part = benchmark(stored(traffic.assign(Location="us-101"), tmp_path), on_threads)
    assert "of us-101's 6,101 vehicles" in part.shortfall
    other = benchmark(stored(traffic.assign(Location="i-80"), tmp_path), on_threads).shortfall
    assert "of i-80's" in other
    assert "us-101's" not in other


class Linear:
    def fit(self, windows, futures):
        self.model = Ridge().fit(windows.flat(), futures.reshape(len(futures), -1))

    def predict(self, windows):
        return self.model.predict(windows.flat()).reshape(len(windows), -1, 2)


def plainly(tracks):
    """Every window with 5 s of future, and that future less constant velocity."""
    own, velocity, futures = [], [], []
    for _, track in tracks.groupby("Vehicle_ID"):
        path = track[["Local_X", "Local_Y"]].to_numpy() * 0.3048
        for k in range(30, len(path) - 50):
            slope, now = np.polyfit(np.arange(-4, 1) / 5, path[k - 8 : k + 1 : 2], 1)
            own.append(path[k - 30 : k + 1 : 2] - now)
            velocity.append(slope)
            futures.append(path[k + 10 : k + 51 : 10] - now - np.outer(range(1, 6), slope))
    own = np.array(own)
    given = own, np.nan * own, np.nan * own[:, None], np.array(velocity), None, None
    return Windows(*given, 0.2, (1, 2, 3, 4, 5)), np.array(futures)


def test_a_users_ridge_regression_is_the_same_fit_done_plainly(found, traffic, tmp_path):
    both = benchmark(stored(traffic, tmp_path, 9000), on_threads, [OwnCode("Linear", Linear)])
    share, model = traffic.Vehicle_ID / traffic.Vehicle_ID.max(), Linear()
    model.fit(*plainly(traffic[share <= 0.7]))
    windows, futures = plainly(traffic[share > 0.8])
    rmse = np.sqrt(((model.predict(windows) - futures)[:, -1] ** 2).sum(axis=1).mean())
    assert both.rmse_m.loc["Linear", 5] == pytest.approx(rmse, abs=1e-6)
    pd.testing.assert_frame_equal(both.rmse_m.drop("Linear"), found.rmse_m)


def test_a_learner_that_asks_gets_the_grid_of_neighbours(traffic, tmp_path):
    class Ready:
        wants_neighbours = True

        def predict(self, windows):
            seen.append(windows[:: len(windows) // 40 + 1])
            return np.zeros((len(windows), 5, 2))

    seen = []
    found = benchmark(stored(traffic, tmp_path, 3000), on_threads, [OwnCode("Ready", Ready)])
    assert found.inputs["Ready"] == "local, neighbours"
    windows, rows = (
        Windows.joined(seen),
        traffic[traffic.Vehicle_ID > 0.8 * traffic.Vehicle_ID.max()],
    )
    rows, filled = rows.assign(step=rows.groupby("Vehicle_ID").cumcount()), 0
    for n in range(len(windows)):
        now = rows[rows.Frame_ID == traffic.Frame_ID.min() + round(10 * windows.time_s[n])]
        own = now[now.Vehicle_ID == int(windows.track_id[n].split("/")[2])].iloc[0]
        now = now.assign(ahead=now.Local_Y - own.Local_Y, side=now.Lane_ID - own.Lane_ID)
        near = now.query("0 < abs(ahead) < 90 and abs(side) < 2 and step >= 30")
        right = np.full(39, np.nan)
        right[(13 * (near.side + 1) + np.floor((near.ahead + 90) / 15 + 0.5)).astype(int)] = (
            near.ahead
        )
        np.testing.assert_allclose(
            (windows.neighbours[n, :, -1, 1] - windows.own[n, -1, 1]) / 0.3048, right
        )
        filled += len(near)
    assert filled > 20


def test_published_rows_stand_only_beside_the_whole_data(found):
    manifest = {"simulated": False, "credits": [], "sites": {}}
    part, whole = (
        benchmark_study(one, manifest).page for one in (found, replace(found, shortfall=None))
    )
    assert whole.tables[0].rows[-1] == [
        "CS-LSTM, published",
        "local, neighbours",
        *[""] * 4,
        "4.37",
    ]
    assert len(part.tables[0].rows) == 4
    assert "CS-LSTM 4.37 m" in part.notes[0]


def test_an_export_has_one_table_of_numbers_with_a_reference(found, few, tmp_path):
    workspace = Workspace.at(tmp_path).prepared()
    study = benchmark_study(found, {"simulated": True, "credits": [], "sites": {}})
    export(study.store(workspace, {}).folder, tmp_path / "a", "fleet-local")
    row = pd.read_csv(tmp_path / "a" / "predictors.csv", index_col=0).loc["fleet-traffic"]
    assert row.difference_at_5s_m == pytest.approx(
        found.rmse_m[5]["fleet-traffic"] - found.rmse_m[5]["fleet-local"]
    )
    assert row.difference_low_at_5s_m < row.difference_at_5s_m < row.difference_high_at_5s_m

    runs = [
        evaluate(few, tmp_path, predictor="kalman", delay=1, horizon=1, seed=seed)
        for seed in (0, 1)
    ]
    study = sweep_study(runs)
    study.findings["runs"] = [{"folder": str(run.folder)} for run in runs]
    assert study.page.title.endswith("2 seeds")
    export(study.store(workspace, {}).folder, tmp_path / "b")
    table = pd.read_csv(tmp_path / "b" / "predictors.csv")
    errors = np.array([run.summary.query("horizon_s == 1").rmse_m for run in runs])
    assert table[["inputs", "reference"]].iloc[1].tolist() == ["local, external", "kalman-local"]
    np.testing.assert_allclose(
        table[["rmse_at_1s_m", "rmse_sd_at_1s_m"]].T, [errors.mean(0), errors.std(0, ddof=1)]
    )
    assert not any("±" in file.read_text() for file in tmp_path.glob("b/**/*.csv"))
