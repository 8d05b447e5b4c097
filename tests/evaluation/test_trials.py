"""Fair trials: the pooled co-Filter, splits, frozen models, comparisons and repeated runs."""

import sys

import numpy as np
import pandas as pd
import pytest
import typer
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import Ridge

import cofilter
from cofilter import CoFilter, InputError, PredictorError
from cofilter.evaluation.comparing import paired_difference
from cofilter.pipeline import launch
from cofilter.reports.sweep import sweep_study
from cofilter.settings import SweepSettings
from helpers import command, command_json, evaluate, score

HOW = {"delay": 1, "horizon": 1}


@pytest.fixture
def quick(tmp_path):
    def run(source=None, **given):
        return cofilter.evaluate(source, report=False, workspace=tmp_path / "data", **given)

    return run


def predictions(run, predictor):
    rows = pd.read_parquet(run.folder / "predictions").astype({"track_id": str})
    return (
        rows[rows.predictor == predictor].set_index(["track_id", "frame", "horizon_s"]).sort_index()
    )


def test_the_pooled_cofilter_is_one_least_squares_fit_of_the_training_data(platoon, traffic, quick):
    test, how = traffic[traffic.Vehicle_ID == 45], {"predictor": "cofilter-pooled", "delay": 2}
    learned = quick(platoon, **how).streams()  # A table keeps its noise when it is trained on.
    run = quick(test, train=learned, frozen=True, ridge=1e-6, save_predictions=True, **how)

    def rows(streams):
        own, other = (streams.groupby("track_id")[f"{n}_y_m"] for n in ("local", "external"))
        lagged = [own.shift(n) for n in (-1, *range(1, 12))] + [
            other.shift(n) for n in range(2, 12)
        ]
        return pd.concat(lagged, axis=1).sub(streams.local_y_m, axis=0).to_numpy()

    seen = pd.DataFrame(rows(learned)).dropna().to_numpy()
    weights, streams = np.linalg.lstsq(seen[:, 1:], seen[:, 0])[0], run.streams()
    expected = streams.local_y_m + rows(streams)[:, 1:] @ weights
    assert_allclose(predictions(run, "cofilter-pooled").y_m, expected[20:-1], atol=1e-5)


def test_on_real_traffic_the_pooled_cofilter_is_level_with_the_kalman_filter(samples, quick):
    run = quick(samples / "us101_sample.csv", predictor=["cofilter-pooled", "kalman"], **HOW)
    assert score(run, "cofilter-pooled", 1).rmse_m < 1.02 * score(run, "kalman", 1).rmse_m


def test_a_configured_cofilter_is_run_as_it_is(few, quick):
    own = CoFilter(2, beta=1.5, ridge=30, warmup=25, max_lags=5)
    run = quick(few, predictor=own, save_predictions=True)
    track = run.streams().query("track_id == track_id.iloc[0]")
    made = own.run(track[["local_x_m", "local_y_m"]], track[["external_x_m", "external_y_m"]])
    assert_allclose(predictions(run, "cofilter").loc[track.track_id.iloc[0]].y_m, made[26:, 1])


@pytest.mark.parametrize("more", [{}, {"road": "any", "external": ["name=a", "name=b"]}])
def test_frozen_predictors_learn_nothing_from_another_test_vehicle(more, traffic, quick):
    training, test = (traffic[traffic.Vehicle_ID.between(n, n + 5)] for n in (20, 40))
    moved = test.assign(
        Local_X=test.Local_X + (test.Vehicle_ID == 41) * 4 * np.sin(test.Frame_ID / 9)
    )
    names = ["fleet", "kalman", "cofilter-pooled"]
    for is_frozen in (True, False)[: 1 if more else 2]:
        how = HOW | more | {"train": training, "frozen": is_frozen, "save_predictions": True}
        runs = [quick(rows, predictor=names, **how) for rows in (test, moved)]
        for name in names:
            apart = (predictions(runs[1], name).x_m - predictions(runs[0], name).x_m).abs()
            others = apart[~apart.index.get_level_values(0).str.contains("/41/")]
            assert (others.max() < 1e-9) == (is_frozen or name == "kalman"), name


def test_a_split_in_time_has_a_gap_and_recorded_targets_are_marked(traffic, quick):
    seen = []

    class Spy:
        def fit(self, windows, futures):
            seen.append((windows.time_s.max(), futures[:, 0].std()))

        def predict(self, windows):
            return np.zeros((len(windows), 2, 2))

    how = HOW | {"predictor": Spy, "train_until": 30.0, "frozen": True, "save_predictions": True}
    run = quick(traffic, **how)
    assert predictions(run, "Spy").time_s.min() - traffic.Global_Time.min() / 1000 == pytest.approx(
        33
    )
    assert max(seen)[0] == pytest.approx(28.9)
    assert run.about["fitted"]["Spy-d1"]["stand_ins"] == 0
    noisy, marked = seen[-1][1], quick(traffic, target="recorded", **how)
    assert seen[-1][1] < 0.7 * noisy
    assert "recorded positions" in " ".join(marked.about["warnings"])
    with pytest.raises(InputError, match="nothing to score"):
        quick(traffic, **how | {"train_until": 500.0})


class Elsewhere:
    def predict(self, windows):
        return np.nan_to_num(windows.external[:, -2:]) * 0.3 + 2


class Idle(Elsewhere):
    def fit(self, windows, futures):
        pass


def test_a_model_from_elsewhere_gets_no_false_gain_and_is_warned_of(platoon, quick):
    brings = type("Brings", (Elsewhere,), {"baseline": Elsewhere()})
    run = quick(platoon, predictor=[Elsewhere, Idle, brings], sensors="gnss-roadside", **HOW)
    assert [score(run, name, 1).gain for name in ("Elsewhere", "Idle")] == [None, None]
    assert score(run, "Brings", 1).gain is not None
    assert (
        run.about["fitted"]["Elsewhere-d1"]["stand_ins"]
        == 0
        < run.about["fitted"]["Idle-d1"]["stand_ins"]
    )
    said = " ".join(run.about["warnings"])
    assert "Elsewhere loses to constant velocity" in said
    assert "cannot see the local sensor's drift" in said


def test_a_learner_that_diverges_costs_no_other_result(platoon, quick, tmp_path):
    wild = type("Wild", (), {"predict": lambda _, windows: np.full((len(windows), 2, 2), 1e200)})
    with pytest.raises(PredictorError, match=r"gave 1e\+200"):
        quick(platoon, predictor=[wild, "kalman"], **HOW)
    assert "kalman" in cofilter.load_run(workspace=tmp_path / "data").methods


@pytest.mark.parametrize(("tracks", "shared"), [(30, 0), (60, 1), (1, 0)])
def test_the_interval_holds_zero_19_times_in_20(tracks, shared):
    """Two equal predictors, whose luck differs by track, by block of time and by cell."""
    random, held = np.random.default_rng(0), []
    track = np.arange(tracks).repeat(3 if tracks > 1 else 30)
    block = np.arange(len(track)) if tracks == 1 else track // 4 + np.arange(len(track)) % 3
    for _ in range(400):
        luck = (
            random.normal(size=(len(track), 2))
            + (tracks > 1) * random.normal(size=(tracks, 2))[track]
        )
        luck += shared * random.normal(size=(block.max() + 1, 2))[block]
        difference, reach = paired_difference(
            np.c_[np.ones(len(track)), np.exp(0.2 * luck)], track, block
        )
        held.append(abs(difference) < reach)
    assert 0.92 <= np.mean(held) <= 0.98


def test_compare_pairs_two_predictors_or_two_runs(platoon, few, quick, tmp_path):
    run, where = (
        quick(platoon, predictor=["kalman", "cofilter"], delay=[1, 3]),
        ["--workspace", tmp_path / "data"],
    )
    rows = command_json("compare", run.folder, "kalman", "cofilter", *where)["comparison"]
    by_track = (
        run.scores(0.1)
        .query("delay == 3")
        .pivot(index="track_id", columns="predictor", values="rmse_m")
    )
    assert [(row["delay"], row["horizon_s"]) for row in rows] == [(1, 0.1), (3, 0.1)]
    assert rows[1]["difference_m"] == pytest.approx(
        score(run, "kalman", 3).rmse_m - score(run, "cofilter", 3).rmse_m
    )
    assert rows[1]["wins"] == (by_track.kalman < by_track.cofilter).mean()
    assert rows[1]["high_m"] == run.compare("kalman", "cofilter").high_m[1] < 0
    lossy = quick(like=run, loss=0.8, warmup=30)
    said = command("compare", run.folder, lossy.folder, *where)
    assert "loss differs: 0.0 in A, and 0.8 in B" in said
    assert "At 0.1 s ahead, A is better" in said
    assert 0 < run.compare(lossy).forecasts[0] <= score(lossy, "kalman", 1).forecasts
    with pytest.raises(InputError, match="different data"):
        run.compare(quick(few, predictor="kalman", delay=1))


def test_a_run_is_repeated_unless_its_data_or_code_changed(few, quick, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    few.to_csv("few.csv", index=False)
    code = "class Mine:\n    def predict(self, windows):\n        return 0 * windows.own[:, -2:]"
    (tmp_path / "mine.py").write_text(code)
    first = quick(
        "few.csv", predictor=["kalman", "mine.py:Mine"], sensors="two-lidars", seed=3, **HOW
    )
    monkeypatch.chdir(tmp_path / "data")
    pd.testing.assert_frame_equal(quick(like=first).summary, first.summary)
    monkeypatch.setattr(launch, "launch", lambda settings: sys.exit(settings))
    with pytest.raises(SystemExit) as launched:
        command("run", "--like", first.folder, "--sensors", "paper")
    assert (launched.value.code.seed, launched.value.code.drift_var) == (3, 0)
    assert (first.about["libraries"]["numpy"], first.about["own_predictors"]["Mine"]["code"]) == (
        np.__version__,
        code,
    )
    (tmp_path / "mine.py").write_text(code + " + 1")
    with pytest.raises(InputError, match="code of Mine has changed"):
        quick(like=first)
    few[1:].to_csv(tmp_path / "few.csv", index=False)
    with pytest.raises(InputError, match="have changed since"):
        quick(like=first)


def test_an_object_is_recorded_by_its_parameters(few, quick):
    runs = [
        quick(few, predictor=cofilter.learner(Ridge(alpha=a)), **HOW).about for a in (1, 1e6, 1)
    ]
    assert runs[0]["code"] == runs[2]["code"] != runs[1]["code"]
    assert runs[0]["settings"]["predictor"] == runs[2]["settings"]["predictor"]
    assert runs[1]["own_predictors"]["Ridge"]["parameters"]["alpha"] == "1000000.0"


def test_any_number_is_swept_and_no_repeated_flag_is_dropped(few, tmp_path):
    points = SweepSettings(
        message_rate=[2, 5], seed=[0, 1], predictor="kalman", delay=1, horizon=[1, 2]
    ).points()
    runs = [evaluate(few, tmp_path, **point.model_dump(exclude={"source"})) for point in points]
    tables = {table.title: table.rows for table in sweep_study(runs).page.tables}
    errors = [score(run, "kalman", 1, 1).rmse_m for run in runs[2:]]
    assert tables["Gain 1 s ahead, by delay"][1][2:4] == [
        "message rate 5",
        f"{np.mean(errors):.3f} ± {np.std(errors, ddof=1):.3f}",
    ]
    for line in (
        "run --loss 0.1 --loss=0.2",
        "predict a.csv --time t --time u",
        "sweep --road any --road any",
    ):
        with pytest.raises(typer.BadParameter, match="more than once"):
            command(*line.split())


def test_too_little_training_for_several_futures_is_said(few, quick):
    with pytest.raises(InputError, match="Train on more data"):
        quick(few, predictor="kalman", delay=1, horizon=1, modes=3, train_until=2.5)


def test_an_interval_allows_for_what_vehicles_share_at_one_time():
    """All the variance here is that of the blocks, which a hundred tracks do not average out."""
    tracks, blocks = np.divmod(np.arange(100 * 12), 12)
    shared = np.random.default_rng(0).normal(0, 0.1, 12)
    sums = np.c_[np.ones(1200), 1 + shared[blocks], np.ones(1200)]
    right = stats.t.ppf(0.975, 11) * stats.sem(shared) / 2
    assert paired_difference(sums, tracks, blocks)[1] == pytest.approx(right, rel=0.1)
