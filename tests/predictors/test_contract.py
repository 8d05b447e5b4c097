"""What every predictor promises."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cofilter import (
    CoFilter,
    ConstantVelocityKalman,
    DelayedKalman,
    EnsembleCoFilter,
    FleetCoFilter,
    LinearSystem,
)

POSITIONS = np.kron(np.eye(2), [1, 0])
CAR = LinearSystem(
    np.kron(np.eye(2), [[1, 0.1], [0, 1]]), POSITIONS, POSITIONS, 0.05 * np.eye(4),
    0.1 * np.eye(2), 0.1 * np.eye(2),
)  # fmt: skip
MAKERS = {
    "cofilter": CoFilter,
    "capped": lambda delay: CoFilter(delay, max_lags=4),
    "holding": lambda delay: CoFilter(delay, fill="hold"),
    "ensemble": lambda delay: EnsembleCoFilter(delay, betas=(1, 2)),
    "steady": lambda delay: DelayedKalman(CAR, delay),
    "varying": lambda delay: DelayedKalman(CAR, delay, steady=False),
    "velocity": lambda delay: ConstantVelocityKalman(delay, process_noise=(0.1, 1)),
    "offset": lambda delay: ConstantVelocityKalman(delay, process_noise=(0.1, 1), offset_std=1),
    "drifting": lambda delay: ConstantVelocityKalman(delay, process_noise=(0.1, 1), drift_var=1),
    "fleet": lambda delay: FleetCoFilter(delay, horizons_s=[1]),
}
pytestmark = [
    pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS),
    pytest.mark.parametrize("delay", [None, 0, 1, 4]),
]


def track(steps=330, seed=0, lost=0.0):
    _, local, external = CAR.simulate(steps, seed)
    external[np.random.default_rng(seed).random(steps) < lost] = np.nan
    return local, external


def stream(predictor, local, external, steps):
    forecasts, delay = [], predictor.delay
    for k in steps:
        forecasts.append(np.broadcast_to(predictor.predict(), 2))
        arrived = None if delay is None or k < delay else external[k - delay]
        predictor.update(local[k], None if arrived is None or np.isnan(arrived).all() else arrived)
    return np.array(forecasts)


def test_undelivered_data_cannot_change_a_forecast(make, delay):
    local, external = track()
    before = make(delay).run(local, external)
    for k in (21, 41, 100):
        later_local, later_external = local.copy(), external.copy()
        later_local[k:] += 50
        later_external[0 if delay is None else k - delay :] -= 20
        after = make(delay).run(later_local, later_external)
        assert_allclose(after[: k + 1], before[: k + 1], rtol=0, atol=1e-10)
        assert np.abs(after[k + 1] - before[k + 1]).max() > 0.1


def test_the_newest_delivered_message_is_used(make, delay):
    local, external = track()
    before = make(delay).run(local, external)
    external[299 - (delay or 0)] += 5
    moved = np.abs(make(delay).run(local, external) - before)[300].max()
    assert (moved > 1e-6) == (delay is not None)


@pytest.mark.parametrize("lost", [0, 0.3])
def test_streaming_equals_batch_across_pickling(make, delay, lost):
    local, external = track(lost=lost)
    predictor = make(delay)
    first = stream(predictor, local, external, range(57))
    rest = stream(pickle.loads(pickle.dumps(predictor)), local, external, range(57, len(local)))
    assert_allclose(np.vstack([first, rest]), make(delay).run(local, external), rtol=0, atol=1e-7)


def test_inputs_are_not_modified(make, delay):
    local, external = track(60, lost=0.3)
    copies = local.copy(), external.copy()
    make(delay).run(local, external)
    stream(make(delay), local, external, range(60))
    assert_array_equal((local, external), copies)


@pytest.mark.parametrize("place", [0.0, 2e6])
def test_a_stopped_car_gives_finite_output(make, delay, place):
    still = np.full((300, 2), place)
    forecasts = make(delay).run(still, still)
    assert np.isfinite(forecasts[21:]).all()
    assert_allclose(forecasts[-1], place, atol=1e-3)


def test_tracks_may_have_any_length(make, delay):
    tracks = [track(steps, steps) for steps in (0, 1, 3, 21, 22, 45)]
    forecasts = make(delay).run_many(*zip(*tracks, strict=True))
    assert [f.shape for f in forecasts] == [local.shape for local, _ in tracks]
    # A fleet learns from the others too.
    apart = 0.2 if isinstance(make(delay), FleetCoFilter) else 1e-9
    assert_allclose(forecasts[-1], make(delay).run(*tracks[-1]), atol=apart)


def test_bad_samples_are_refused_by_name(make, delay):
    local, external = track(30)
    with pytest.raises(ValueError, match="local"):
        make(delay).run(local[None], external)
    with pytest.raises(ValueError, match="local"):
        make(delay).update([np.nan, 0])
    if delay is not None:
        with pytest.raises(ValueError, match="external"):
            make(delay).run(local, external[1:])
    with pytest.raises(ValueError, match="delay"):
        make(-1)
