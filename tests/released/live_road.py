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
