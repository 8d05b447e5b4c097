"""Algorithm 1 as the paper states it, for reading. `CoFilter` gives the same forecasts, quickly."""

import math

import numpy as np

__all__ = ["algorithm_1"]


def algorithm_1(
    y: np.ndarray, y_e: np.ndarray, d: int, beta: float = 1.0, lam: float = 1.0, T_init: int = 20
) -> np.ndarray:
    """Forecast each y[k] from y[0 .. k-1] and y_e[0 .. k-1-d].

    Parameters
    ----------
    y, y_e : ndarrays of shape (N, m) and (N, m_e)
        The local and the external samples. Row k was measured at step k.
    d : int
        The steps by which the external samples are late.
    beta, lam, T_init
        The growth of the window, the ridge penalty lambda, and the steps of the warm-up.

    Returns
    -------
    ndarray of shape (N, m)
        The forecasts, which are NaN during the warm-up.
    """

    def Z(t: int, p: int) -> np.ndarray:
        """All that is known before step t: p steps of both sensors, and d newer local ones."""
        return np.concatenate([y[t - d - p : t].ravel(), y_e[t - d - p : t - d].ravel()])

    y_tilde, T = np.full(y.shape, np.nan), T_init + 1
    while len(y) > T:  # Each epoch is twice as long as the last, and refits the whole past.
        p = math.ceil(beta * math.log(T))
        past = np.array([Z(t, p) for t in range(p + d, T)])
        V = lam * np.eye(past.shape[1]) + past.T @ past
        G = np.linalg.solve(V, past.T @ y[p + d : T]).T
        for k in range(T, min(2 * T - 1, len(y))):
            z = Z(k, p)
            y_tilde[k] = G @ z  # The forecast comes first. Then y[k] is seen, and learned from.
            V += np.outer(z, z)
            G += np.outer(y[k] - y_tilde[k], np.linalg.solve(V, z))
        T = 2 * T - 1
    return y_tilde
