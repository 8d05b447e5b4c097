"""Accuracy on real US-101 tracks."""

import pytest

from helpers import evaluate, score


@pytest.fixture(scope="module")
def on_sample(samples, tmp_path_factory):
    workspace = tmp_path_factory.mktemp("sample")
    return lambda **given: evaluate(samples / "us101_sample.csv", workspace, **given)


@pytest.fixture(scope="module")
def run(on_sample):
    return on_sample(delay=1)


def test_the_paper_and_the_baselines(run):
    known = {
        ("local", None): 0.366,
        ("cofilter", 1): 0.337,
        ("kalman-local", None): 0.298,
        ("kalman", 1): 0.263,
    }
    assert {key: score(run, *key).rmse_m for key in known} == pytest.approx(known, abs=0.004)


def test_the_fleet_one_step_ahead(run):
    assert score(run, "fleet", 1).rmse_m <= 0.259
    assert score(run, "fleet", 1).share_gaining >= 0.98


def test_the_leader_five_seconds_ahead(run):
    kalman = score(run, "kalman", 1, 5).rmse_m
    assert kalman < 8.25
    assert score(run, "fleet-leader", 1, 5).rmse_m <= 0.78 * kalman


def test_regions_cover_nine_in_ten(run):
    assert run.summary.coverage_90.dropna().between(0.88, 0.92).sum() == 18


def test_the_fleet_beats_kalman_at_every_delay(on_sample):
    run = on_sample(delay=list(range(11)), predictor=["kalman", "fleet"], horizon=0.1)
    for delay in range(11):
        assert score(run, "fleet", delay).rmse_m < score(run, "kalman", delay).rmse_m
        assert score(run, "fleet", delay).gain > -0.005


@pytest.mark.parametrize(
    ("link", "least", "most"),
    [({"loss": 0.5}, 0.04, 0.1), ({"loss": 1}, -0.005, 0.005), ({"bias": 1}, 0.08, 0.12)],
)
def test_realistic_links(on_sample, link, least, most):
    run = on_sample(delay=1, predictor="fleet", horizon=0.1, **link)
    assert least < score(run, "fleet", 1).gain < most
