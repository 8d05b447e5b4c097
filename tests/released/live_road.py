"""A made-up road for a live fleet, the same for every release that is played on it."""

import pickle

import numpy as np

CARS, DELAY, LATE_AGE = 4, 2, 3


def play(fleet, steps, pickled=None):
    """Positions and semi-axes at these steps. Every third message comes late.

    The fleet is written to `pickled` at the end, once it has received the next step's.
    """
    random = np.random.default_rng(0)
    moves = np.array([0.0, 1.0]) + np.cumsum(random.normal(0, 0.02, (161, CARS, 2)), axis=0)
    truth = np.cumsum(moves, axis=0) + np.outer(np.arange(CARS), [0, 25])
    local, external = truth + random.normal(0, 0.3, (2, *truth.shape))
    local += np.cumsum(random.normal(0, 0.1, truth.shape), axis=0)
    ahead, senders = external[..., 1:] + 25, np.arange(1, CARS + 1)[:, None]
    made = []
    for k in steps:
        sent = k - DELAY
        messages = {"external": external[sent], "leaders": ahead[sent], "senders": senders}
        forecast = fleet.tick(
            range(CARS),
            local[k],
            time_s=k / 10,
            report_latency_s=0.3,
            **(messages if sent >= 0 and sent % 3 else {}),
        )
        made.append([forecast.positions, forecast.semi_axes])
        late = k + 1 - LATE_AGE
        for car in range(CARS if late >= 0 and late % 3 == 0 else 0):
            fleet.receive(
                external[late, car],
                LATE_AGE,
                leaders=ahead[late, car],
                senders=senders[car],
                vehicle=car,
            )
    if pickled:
        pickled.write_bytes(pickle.dumps(fleet))
    return np.array(made)


def bend():
    """Local and external samples (steps, cars, 2) of cars that follow each other round a ring.

    The external sensor lags by 0.3 s and sees a point 2 m ahead.
    """
    random = np.random.default_rng(0)
    time_s = np.arange(400)[:, None] / 10

    def on_ring(time_s, ahead_m):
        driven_m = 10 * time_s + 12 * np.sin(time_s / 2.5) + 25 * np.arange(CARS) + ahead_m
        return 60 * np.stack([np.sin(driven_m / 60), np.cos(driven_m / 60)], axis=-1)

    noise = random.normal(0, 0.2, (2, 400, CARS, 2))
    return on_ring(time_s, 0) + noise[0], on_ring(time_s - 0.3, 2) + noise[1]


def play_bend(fleet, steps):
    """Positions and semi-axes at these steps of `bend`. Each car follows the next."""
    (local, external), made = bend(), []
    senders = np.arange(1, CARS + 1)[:, None]
    for k in steps:
        sent = external[k - DELAY] if k >= DELAY else np.full((CARS, 2), np.nan)
        ahead = np.vstack([sent[1:], [np.nan, np.nan]])
        forecast = fleet.tick(
            range(CARS), local[k], sent, time_s=k / 10, leaders=ahead, senders=senders
        )
        made.append([forecast.positions, forecast.semi_axes])
    return np.array(made)


def play_broken(fleet, steps):
    """Positions at these steps of `bend`, where the first car's external sensor wanders off."""
    (local, external), made = bend(), []
    external[:, 0, 0] += np.clip(np.arange(400) - 150, 0, None) / 10
    for k in steps:
        sent = external[k - DELAY] if k >= DELAY else None
        made.append(fleet.tick(range(CARS), local[k], sent, time_s=k / 10).positions)
    return np.array(made)


def play_surveyed(fleet, steps):
    """Five simulated cars fan out. The first of two external sensors is 4 m off for all."""
    velocities = np.c_[np.cos(np.arange(5)), np.sin(np.arange(5))]
    made = []
    for k in steps:
        own, a, b = np.random.default_rng(k).normal(0, 0.3, (3, 5, 2))
        sent = (k - 1) * velocities[:, None] + np.stack([a + np.array([4, 0]), b], axis=1)
        made.append(fleet.tick(range(5), k * velocities + own, sent, time_s=k / 10).positions)
    return np.array(made)
