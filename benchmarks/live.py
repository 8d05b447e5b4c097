"""Microseconds for one step of one simulated vehicle.

Usage: live loop|tick LEADERS [VEHICLES], or live batch.
It runs as a script, with whichever release of cofilter is in the working directory.
"""

import sys
import time
import timeit
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cofilter import CoFilter, FleetCoFilter

_VEHICLES, _UNTIMED_STEPS, _STEPS, _STEP_S = 200, 100, 300, 0.1


def microseconds(by_tick: bool, leaders: int, vehicles: int = _VEHICLES) -> float:
    """The timed steps include the refits at the ends of blocks."""
    random = np.random.default_rng(0)
    speeds = np.array([0.0, 1.0]) + random.normal(0, 0.01, (_STEPS, vehicles, 2)).cumsum(axis=0)
    local, external = speeds.cumsum(axis=0) + random.normal(0, 0.3, (2, *speeds.shape))
    ahead = external[..., 1:] + 20 + random.normal(0, 0.3, (_STEPS, vehicles, 1))
    fleet = FleetCoFilter(1, horizons_s=[1, 2, 3, 4, 5], leaders=leaders)
    cars, senders = range(vehicles), np.ones((vehicles, 1), np.int64)
    for car in cars:  # Nothing has arrived at the first step.
        fleet.update(local[0, car], vehicle=car, time_s=0.0)
    for k in range(1, _STEPS):
        if k == _UNTIMED_STEPS:
            start = time.perf_counter()
        led: dict[str, Any] = {"leaders": ahead[k - 1], "senders": senders} if leaders else {}
        if by_tick:
            fleet.tick(cars, local[k], external[k - 1], time_s=k * _STEP_S, **led)
            continue
        for car in cars:
            own = {name: values[car] for name, values in led.items()}
            fleet.update(
                local[k, car], external[k - 1, car], vehicle=car, time_s=k * _STEP_S, **own
            )
            fleet.forecast(car)
    return 1e6 * (time.perf_counter() - start) / (vehicles * (_STEPS - _UNTIMED_STEPS))


def batch_microseconds() -> float:
    tracks = np.random.default_rng(0).normal(size=(2, _VEHICLES, 2 * _STEPS, 2)).cumsum(axis=2)
    seconds = timeit.repeat(lambda: CoFilter(1).run_many(*tracks), number=1, repeat=9)
    return 1e6 * min(seconds) / tracks[0, ..., 0].size


if __name__ == "__main__":
    with threadpool_limits(1):
        how = sys.argv[1]
        print(
            batch_microseconds()
            if how == "batch"
            else microseconds(how == "tick", *map(int, sys.argv[2:]))
        )
