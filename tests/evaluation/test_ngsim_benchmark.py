import numpy as np
import pytest

from cofilter.evaluation.studies.ngsim_benchmark import benchmark
from helpers import on_threads, stored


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
