"""Accuracy on real US-101 tracks."""

import numpy as np
import pandas as pd
import pytest

import cofilter
from helpers import evaluate, score


@pytest.fixture(scope="module")
def on_sample(samples, tmp_path_factory):
    workspace = tmp_path_factory.mktemp("sample")
    return lambda **given: evaluate(samples / "us101_sample.csv", workspace, **given)


@pytest.fixture(scope="module")
def run(on_sample):
    return on_sample(delay=1)


def ratio(run, predictor, horizon_s, over="kalman"):
    return score(run, predictor, 1, horizon_s).rmse_m / score(run, over, 1, horizon_s).rmse_m


def test_the_paper_and_the_baselines(run):
    known = {
        ("local", None): 0.366,
        ("local-window", 1): 0.358,
        ("cofilter", 1): 0.337,
        ("kalman-local", None): 0.298,
        ("kalman", 1): 0.263,
    }
    assert {key: score(run, *key).rmse_m for key in known} == pytest.approx(known, abs=0.004)


@pytest.mark.parametrize("lag", [0.3, 1])
def test_a_lag_on_a_straight_road_brings_no_false_lever_arm(lag, on_sample):
    lagging = on_sample(predictor="fleet", delay=1, horizon=0.1, lag=lag)
    assert "lever arm" not in " ".join(lagging.about["notes"])
    assert score(lagging, "fleet", 1).gain > -0.15


def test_the_fleet_one_step_ahead(run):
    assert score(run, "fleet", 1).rmse_m <= 0.259
    assert ratio(run, "fleet", 0.1) <= 0.975
    assert score(run, "fleet", 1).share_gaining >= 0.98


def test_the_kalman_baseline_is_as_good_as_any_on_a_grid(run):
    tracks = [track for _, track in run.streams().groupby("track_id")]
    local, external, truth = (
        [track[[f"{name}x_m", f"{name}y_m"]].to_numpy() for track in tracks]
        for name in ("local_", "external_", "")
    )

    def squares(density):
        kalman = cofilter.ConstantVelocityKalman(1, process_noise=[density] * 2, horizons_s=[5])
        pairs = zip(kalman.forecast_many(local, external), truth, strict=True)
        return (
            np.vstack([made.positions[20:-50, 1] - true[70:] for made, true in pairs]) ** 2
        ).mean(axis=0)

    best = np.min([squares(density) for density in np.logspace(-4, 2, 13)], axis=0).sum() ** 0.5
    # One density serves all of 1 to 5 s, which may cost a hundredth at any one of them.
    assert score(run, "kalman", 1, 5).rmse_m <= 1.01 * best


def test_the_leader_five_seconds_ahead(run):
    kalman = score(run, "kalman", 1, 5).rmse_m

    assert score(run, "fleet-leader", 1, 5).rmse_m <= 0.78 * kalman


def test_the_traffic_five_seconds_ahead(run, samples, tmp_path):
    kalman = score(run, "kalman", 1, 5).rmse_m
    assert score(run, "fleet-traffic", 1, 5).rmse_m <= 0.68 * kalman
    rows = pd.read_csv(samples / "us101_sample.csv")
    unled = rows.drop(columns=rows.filter(regex="(?i)headway|preceding|following").columns)
    run = evaluate(unled, tmp_path, predictor=["fleet-traffic", "kalman"], delay=1, horizon=5)
    assert ratio(run, "fleet-traffic", 5) <= 0.81


def test_a_lossy_leader_does_no_harm_in_a_lane_change(on_sample):
    run = on_sample(delay=1, predictor=["fleet", "fleet-leader"], loss=0.5, burst=10)
    changing = run.situations.query("situation == 'changing lane'")
    rmse = changing.pivot_table("rmse_m", "horizon_s", "predictor")
    assert (rmse["fleet-leader"] / rmse["fleet"]).max() < 1.01


def test_regions_cover_nine_in_ten_in_every_situation(run):
    overall = run.summary.dropna(subset="coverage_90")
    assert overall.coverage_90.between(0.88, 0.925).sum() == len(overall) == 24
    far = run.situations.query("horizon_s == 5").dropna(subset="coverage_90")
    assert far.coverage_90.between(0.86, 0.945).sum() == len(far) == 20
    assert score(run, "fleet", 1, 5).region_area_m2 < 114.8  # Those of one size for all.
    assert score(run, "fleet-leader", 1, 5).region_area_m2 < 89.9


@pytest.mark.parametrize(
    "sensors",
    [
        {"noise_correlation": 10, "noise_var": 2, "external_noise_var": 0.01},
        {"message_rate": 2, "external_noise_var": 0.01},
        {"sensors": "gnss-roadside"},
        {"sensors": "two-lidars"},
    ],
    ids=str,
)
def test_told_nothing_the_fleet_keeps_up_with_a_kalman_filter_told_all(on_sample, sensors):
    run = on_sample(delay=1, predictor=["kalman", "fleet"], horizon=5, **sensors)
    assert ratio(run, "fleet", 0.1) <= 1.05
    assert ratio(run, "fleet", 5) <= 1
    assert 0.85 <= score(run, "fleet", 1).coverage_90 <= 0.95


@pytest.mark.parametrize("name", ["astazero", "zalazone", "i80_pairs"])
def test_real_platoons(real, name, tmp_path):
    roles = {"id": "id", "time": "time_s", "x": "x_m", "y": "y_m"}
    run = cofilter.evaluate(
        real / f"{name}.parquet", units="metres", delay=1, horizon=5, workspace=tmp_path,
        column=roles | {"recording": "recording", "preceding": "preceding"}, report=False,
        predictor=["kalman", "fleet", "fleet-leader", "fleet-traffic"],
    )  # fmt: skip
    assert ratio(run, "fleet", 0.1) <= 1
    assert ratio(run, "fleet", 5) <= 0.93
    assert ratio(run, "fleet-traffic", 5, "fleet-leader") <= 1.01


def test_the_fleet_beats_kalman_at_every_delay(on_sample):
    run = on_sample(delay=[0, 1, 3, 5, 10], predictor=["kalman", "fleet"], horizon=0.1)
    for delay in (0, 1, 3, 5, 10):
        assert score(run, "fleet", delay).rmse_m < score(run, "kalman", delay).rmse_m
        assert score(run, "fleet", delay).gain > -0.005


@pytest.mark.parametrize(
    ("link", "least", "most"),
    [({"loss": 0.5}, 0.04, 0.1), ({"loss": 1}, -0.005, 0.005), ({"bias": 1}, 0.08, 0.12)],
)
def test_realistic_links(on_sample, link, least, most):
    run = on_sample(delay=1, predictor="fleet", horizon=0.1, **link)
    assert least < score(run, "fleet", 1).gain < most
