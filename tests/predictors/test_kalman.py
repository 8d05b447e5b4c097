import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from cofilter import ConstantVelocityKalman, DelayedKalman, LinearSystem
from cofilter.paper.examples import consensus_system

SYSTEM = consensus_system(seed=3, n=4)
DELAYS = [None, 0, 1, 3]


def replayed(system, local, external, delay, mean, covariance, shown=None):
    """For each step, a new filterpy filter over exactly what has arrived."""
    forecasts = []
    for k in range(len(local)):
        peer = KalmanFilter(len(mean), 1)
        peer.x, peer.P, peer.F, peer.Q = (
            np.array(mean, float),
            covariance.copy(),
            system.A,
            system.Q,
        )
        for t in range(k):
            peer.update(local[t], system.R, system.C)
            if delay is not None and t < k - delay and not np.isnan(external[t, 0]):
                peer.update(external[t], system.R_ext, system.C_ext)
            peer.predict()
        forecasts.append((system.C if shown is None else shown) @ peer.x)
    return np.array(forecasts)


@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("lost", [[], [5, 6, 20]])
def test_delayed_kalman_equals_a_replay_of_what_has_arrived(delay, steady, lost):
    _, local, external = SYSTEM.simulate(50, seed=1)
    external[lost] = np.nan
    start = SYSTEM.covariance(None if delay is None else 0) if steady else SYSTEM.Q
    expected = replayed(SYSTEM, local, external, delay, np.zeros(4), start)
    assert_allclose(
        DelayedKalman(SYSTEM, delay, steady=steady).run(local, external), expected, atol=1e-8
    )


@pytest.mark.parametrize("delay", DELAYS)
def test_the_steady_filter_is_the_autoregression(delay):
    _, local, external = SYSTEM.simulate(400, seed=2)
    d, lags = delay or 0, 300
    regressor = [
        np.r_[local[-2 - back], external[-2 - back] if delay is not None and back >= d else []]
        for back in range(d + lags)
    ]
    expected = SYSTEM.autoregressive_weights(delay, lags) @ np.concatenate(regressor)
    assert_allclose(DelayedKalman(SYSTEM, delay).run(local, external)[-1], expected, atol=1e-8)


@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize("offset", [0, 1.5])
def test_constant_velocity_equals_filterpy(delay, offset):
    A = block_diag([[1, 0.1], [0, 1]], 1)
    Q = block_diag(Q_continuous_white_noise(2, 0.1, 1.3), 0)
    system = LinearSystem(A, [1, 0, 0], [1, 0, 1], Q, 0.1, 0.3)
    _, local, external = system.simulate(40, seed=0)
    external += offset
    external[[7, 8]] = np.nan
    start = np.diag([1e4, 1e4, offset**2])
    expected = replayed(system, local, external, delay, [local[0, 0], 0, 0], start)
    ours = ConstantVelocityKalman(
        delay, process_noise=[1.3], external_noise_var=0.3, offset_std=offset
    )
    assert_allclose(ours.run(local, external)[1:], expected[1:], atol=1e-7)


@pytest.mark.parametrize("step_s", [0.1, 0.5])
def test_horizons_are_seconds(step_s):
    path = 7.0 * step_s * np.arange(100)
    ours = ConstantVelocityKalman(None, process_noise=[1], horizons_s=[1, 5], step_s=step_s)
    (forecast,) = ours.forecast_many([path])
    assert forecast.horizons_s == (step_s, 1, 5)
    assert_allclose(forecast.positions[-1, :, 0] - path[-1], [7 * step_s, 7, 35], atol=1e-4)
    with pytest.raises(ValueError, match="whole number"):
        ConstantVelocityKalman(process_noise=[1], horizons_s=[1.25], step_s=step_s)


def test_drifts_and_messages_out_of_order_equal_filterpy():
    keep = np.exp(-0.1 / np.array([5, 0.7]))
    A = block_diag([[1, 0.1], [0, 1]], *keep)
    Q = block_diag(Q_continuous_white_noise(2, 0.1, 1.3), *([2, 0.4] * (1 - keep**2)))
    system = LinearSystem(A, [1, 0, 1, 0], [1, 0, 0, 1], Q, 0.1, 0.3)
    _, local, external = system.simulate(40, seed=0)
    ages = np.random.default_rng(0).integers(0, 8, 40)

    def ours():
        return ConstantVelocityKalman(
            1, process_noise=[1.3], external_noise_var=0.3, drift_var=2, drift_time_s=5,
            external_drift_var=0.4, external_drift_time_s=0.7, max_age_s=0.5,
        )  # fmt: skip

    (batch,) = ours().forecast_many([local], [external], latencies_s=[ages / 10])
    live, steps, ages = ours(), np.arange(40), np.maximum(ages, 1)
    for k in steps[:-1]:
        arrived = np.where(((steps + ages <= k) & (ages <= 5))[:, None], external, np.nan)
        start = [local[0, 0], 0, 0, 0], np.diag([1e4, 1e4, 2, 0.4])
        expected = replayed(system, local[: k + 2], arrived, 0, *start, np.eye(1, 4))[-1]
        for sent in np.flatnonzero(steps + ages == k):
            live.receive(external[sent], int(ages[sent]))
        live.update(local[k])
        assert_allclose([batch.positions[k, 0], live.predict()], [expected] * 2, atol=1e-7)


@pytest.mark.parametrize("nothing", [None, np.nan, [np.nan]])
def test_a_lost_message_does_not_erase_one_that_was_received(nothing):
    def after(take):
        kalman = ConstantVelocityKalman(1, process_noise=[1])
        for k in range(5):
            kalman.update([k])
        take(kalman)
        return kalman.predict()

    received = after(lambda kalman: (kalman.receive([6], 1), kalman.update([5], nothing)))
    assert received == after(lambda kalman: kalman.update([5], [6]))
    assert received != after(lambda kalman: kalman.update([5]))
