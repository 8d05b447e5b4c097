"""The fleet under sensors that drift, drop out and go wild."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from cofilter import ConstantVelocityKalman, FleetCoFilter
from helpers import sensor_error


def sensed(paths, seed, *error):
    random = np.random.default_rng(seed)
    return [path + sensor_error(random, path.shape, *error) for path in paths]


def rmse(predictor, paths, *sensors):
    misses = [
        (made - path)[21:] for made, path in zip(predictor.run_many(*sensors), paths, strict=True)
    ]
    return np.sqrt(2 * np.mean(np.vstack(misses) ** 2))


@pytest.mark.parametrize("drifting", ["local", "external"])
def test_it_finds_which_sensor_drifts_and_how(drifting, paths):
    poor, good = sensed(paths, 0, 0.05, 1, 5), sensed(paths, 1, 0.02)
    sensors = (poor, good) if drifting == "local" else (good, poor)
    found = FleetCoFilter(1).fit(*sensors).sensors.groupby("sensor").mean()
    assert found.loc[drifting].tolist()[:3] == pytest.approx([0.05, 1, 5], rel=0.25)
    assert found.drop(drifting).noise_var.item() == pytest.approx(0.02, rel=0.1)
    assert found.drop(drifting).drift_var.item() < 0.01


def test_it_forecasts_the_vehicle_like_a_filter_that_is_told(paths):
    sensors = sensed(paths, 0, 0.01, 2, 10), sensed(paths, 1, 0.01)
    told = ConstantVelocityKalman(
        1, process_noise=(0.05, 1), noise_var=0.01, drift_var=2, external_noise_var=0.01
    )
    assert rmse(FleetCoFilter(1), paths, *sensors) < 1.05 * rmse(told, paths, *sensors)


def test_a_drift_that_is_not_gauss_markov_is_removed_too(paths):
    random = np.random.default_rng(0)
    smooth = [gaussian_filter1d(random.normal(0, 12, (2000, 2)), 40, 0)[200:] for _ in paths]
    local = [y + drift[: len(y)] for y, drift in zip(sensed(paths, 0, 0.001), smooth, strict=True)]
    assert np.std(smooth) > 0.9
    sensors = local, sensed(paths, 1, 0.04)
    fleet = FleetCoFilter(1).fit(*sensors)
    drifts = fleet.sensors.drift_var
    assert drifts["external"].sum() < 0.05 * drifts["local"].sum()
    assert rmse(fleet, paths, *sensors) < 0.25


@pytest.mark.parametrize(("added", "share", "most"), [(np.nan, 0.1, 1.06), (40, 0.005, 1.03)])
def test_lost_or_wild_local_samples_hardly_hurt(added, share, most, paths):
    local, external, random = sensed(paths, 0, 0.1), sensed(paths, 1, 0.1), np.random.default_rng(2)
    clean = rmse(FleetCoFilter(1), paths, local, external)
    for track in local:
        track[5:][random.random(len(track) - 5) < share] += added
    assert rmse(FleetCoFilter(1), paths, local, external) < most * clean
