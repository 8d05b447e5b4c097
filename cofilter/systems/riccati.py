"""The Riccati recursion, and the local updates that bridge a delay."""

from typing import Protocol

import numpy as np


class LocalModel(Protocol):
    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray


def riccati_step(
    A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gain L = A P C' (C P C' + R)^-1, and the next prediction covariance."""
    L = np.linalg.solve(C @ P @ C.T + R, C @ P @ A.T).T
    closed = A - L @ C
    following = closed @ P @ closed.T + L @ R @ L.T + Q  # Joseph's form stays positive.
    return L, (following + following.T) / 2


def local_replay(
    model: LocalModel, P: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compose local updates that start from an estimate x with covariance P.

    Returns Phi (n, n), W (n, m * steps) and the final covariance, where the new estimate is
    ``Phi @ x + W @ [y_newest, ..., y_oldest]``.
    """
    Phi, W = np.eye(len(P)), np.zeros((len(P), 0))
    for _ in range(steps):
        L, P = riccati_step(model.A, model.C, model.Q, model.R, P)
        closed = model.A - L @ model.C
        Phi, W = closed @ Phi, np.hstack([L, closed @ W])
    return Phi, W, P
