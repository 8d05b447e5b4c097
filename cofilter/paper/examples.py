"""The paper's systems."""

import numpy as np

from cofilter.paper.linear import LinearSystem

__all__ = ["EXAMPLE_1", "EXAMPLE_2", "consensus_system"]

EXAMPLE_1 = LinearSystem([[0.2, 0.8], [0.4, 0.6]], [1, 0], [0, 1], np.eye(2), 1, 1)
EXAMPLE_2 = LinearSystem(0.9 * np.eye(2), [1, 0], [0, 1], np.eye(2), 1, 1)


def consensus_system(seed: int, n: int = 10, neighbours: int | None = None) -> LinearSystem:
    """A random system of Experiment 1, whose distribution the paper does not give.

    A has uniform entries, and rows scaled to sum to 1. With `neighbours`, a row keeps only
    its own state, the next one around a ring, and that many others. Q = B B' / n, with B
    standard normal.

    Parameters
    ----------
    seed : int
    n : int
        The number of states.
    neighbours : int, optional

    Returns
    -------
    LinearSystem
    """
    rng = np.random.default_rng(seed)
    A, B, identity = rng.uniform(size=(n, n)), rng.standard_normal((n, n)), np.eye(n)
    if neighbours is not None:
        links = identity + np.roll(identity, 1, axis=1)
        for row in links:
            row[rng.choice(np.flatnonzero(row == 0), neighbours, replace=False)] = 1
        A *= links
    A /= A.sum(axis=1, keepdims=True)
    return LinearSystem(A, identity[0], identity[1], B @ B.T / n, 0.01, 0.01)
