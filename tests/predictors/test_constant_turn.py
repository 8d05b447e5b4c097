import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import ExtendedKalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

from cofilter.predictors.filtering.arrivals import Measured, Timing
from cofilter.predictors.filtering.constant_turn import START_VARS, along_arc, follow_turns
from cofilter.predictors.filtering.several import told_sensors
from cofilter.predictors.filtering.spans import whole_tracks


def moved(state, seconds):
    rates = np.zeros((4, 4))
    rates[0, 2], rates[1, 3], rates[2, 3], rates[3, 2] = 1, 1, -state[4], state[4]
    return np.append(expm(rates * seconds) @ state[:4], state[4])


class Reference(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        nudges = 1e-5 * np.eye(5)
        self.F = (
            np.array([moved(self.x + d, 0.1) - moved(self.x - d, 0.1) for d in nudges]).T / 2e-5
        )
        self.x = moved(self.x, 0.1)


@pytest.mark.parametrize("delay", [0, 3])
def test_it_is_filterpys_extended_filter(delay):
    angles, bounds = np.arange(60) * 0.03, np.array([0, 60])
    noise = np.random.default_rng(0).normal(0, 0.3, (2, 60, 2))
    local, external = 30 * np.c_[np.cos(angles), np.sin(angles)] + noise
    timing = Timing.of(delay, 0, 0.1)
    arrivals = Measured(bounds, local, external).delivered(timing)
    sensors = told_sensors([{"noise_var": 0.1}, {"noise_var": 0.2}])
    found = follow_turns(arrivals, whole_tracks(bounds), timing, sensors, np.array([2.0, 0.01]))

    peer = Reference(5, 2)
    peer.x, peer.P = np.append(local[0], [0, 0, 0]), np.diag(START_VARS)
    peer.Q = block_diag(Q_continuous_white_noise(2, 0.1, 2.0, 2, order_by_dim=False), 0.001)
    for k in range(60):
        if k:
            peer.predict()
        for sample, variance in [(local[k], 0.1), (external[k], 0.2)][: 1 + (k < 60 - delay)]:
            peer.update(sample, lambda x: np.eye(2, 5), lambda x: x[:2], R=variance)
    assert_allclose(found[-1], peer.x, atol=1e-4)
    assert_allclose(along_arc(found[-1:], 4.0, 1.0)[:, 0], moved(found[-1], 4)[:2])
