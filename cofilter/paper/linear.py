"""A linear system with a local and an external sensor."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_discrete_are

from cofilter.errors import InputError, positive_number, whole_number
from cofilter.paper import conditions
from cofilter.support.pickling import Picklable, public


class Simulation(NamedTuple):
    """Row k of each array belongs to step k."""

    states: np.ndarray
    local: np.ndarray
    external: np.ndarray


@dataclass(frozen=True)
class Check:
    """Whether an assumption holds, and why. True when it holds."""

    holds: bool
    reason: str

    def __bool__(self) -> bool:
        return self.holds


@dataclass(frozen=True)
class Assessment:
    """Whether the external sensor helps. `print` gives it in words.

    Attributes
    ----------
    gains : dict
        By delay, the fraction of the local filter's error variance that the sensor removes.
    max_useful_delay : int or None
        The longest delay examined whose gain reaches the threshold.
    """

    helps: bool
    gains: dict[int, float]
    max_useful_delay: int | None
    answer: str

    def __str__(self) -> str:
        return self.answer


@public
class LinearSystem(Picklable):
    """x[k+1] = A x[k] + w, y[k] = C x[k] + v, e[k] = C_ext x[k] + v_ext.

    The noises are white and Gaussian, with covariances Q, R and R_ext. In every method,
    ``delay=None`` means the local sensor alone and ``delay=0`` the centralized filter.

    Parameters
    ----------
    A, Q : array_like of shape (n, n)
    C : array_like of shape (m, n)
    C_ext : array_like of shape (m_ext, n)
    R, R_ext : array_like of shapes (m, m) and (m_ext, m_ext)
        Both are positive definite.

    Examples
    --------
    >>> system = LinearSystem([[0.2, 0.8], [0.4, 0.6]], [1, 0], [0, 1], np.eye(2), 1, 1)
    >>> [round(system.error_variance(delay), 4) for delay in (0, 1, None)]
    [2.4017, 2.8849, 3.1004]
    >>> system.assess().max_useful_delay
    2
    """

    def __init__(
        self, A: ArrayLike, C: ArrayLike, C_ext: ArrayLike,
        Q: ArrayLike, R: ArrayLike, R_ext: ArrayLike,
    ) -> None:  # fmt: skip
        n = len(checked_matrix("A", A, (None, None)))
        self.A = checked_matrix("A", A, (n, n))
        self.C = checked_matrix("C", C, (None, n))
        self.C_ext = checked_matrix("C_ext", C_ext, (None, n))
        self.Q = checked_covariance("Q", Q, n)
        self.R = checked_covariance("R", R, len(self.C), definite=True)
        self.R_ext = checked_covariance("R_ext", R_ext, len(self.C_ext), definite=True)
        self.C_bar = np.vstack([self.C, self.C_ext])
        self.R_bar = block_diag(self.R, self.R_ext)

    def simulate(self, steps: int, seed: int | np.random.Generator | None = None) -> Simulation:
        """Draw a trajectory whose first state is N(0, Q).

        Parameters
        ----------
        steps : int
        seed : int or Generator, optional

        Returns
        -------
        Simulation
            `states` (steps, n), `local` (steps, m) and `external` (steps, m_ext).
        """
        steps, rng = whole_number("steps", steps), np.random.default_rng(seed)
        states = rng.multivariate_normal(np.zeros(len(self.A)), self.Q, steps)
        for k in range(1, steps):
            states[k] += self.A @ states[k - 1]
        noise = rng.multivariate_normal(np.zeros(len(self.C_bar)), self.R_bar, steps)
        local, external = np.hsplit(states @ self.C_bar.T + noise, [len(self.C)])
        return Simulation(states, local, external)

    def covariance(self, delay: int | None = None) -> np.ndarray:
        """The steady-state prediction covariance of the state: P, P_bar or P^(d+1).

        Parameters
        ----------
        delay : int or None
            In steps. None is the local sensor alone.

        Returns
        -------
        ndarray of shape (n, n)
        """
        if delay is None:
            return self._steady_covariance(self.C, self.R, "The local sensor")
        return self._bridge(delay)[2]

    def gain(self, delay: int | None = None) -> np.ndarray:
        """The steady-state gain on the newest sample: L, L_bar (both sensors) or L^(d).

        Parameters
        ----------
        delay : int or None
            In steps. None is the local sensor alone.

        Returns
        -------
        ndarray of shape (n, m), or (n, m + m_ext) at delay 0
        """
        if delay is not None and whole_number("delay", delay) == 0:
            return riccati_step(self.A, self.C_bar, self.Q, self.R_bar, self.covariance(0))[0]
        P = self.covariance(None if delay is None else delay - 1)
        return riccati_step(self.A, self.C, self.Q, self.R, P)[0]

    def innovation_covariance(self, delay: int | None = None) -> np.ndarray:
        """C P^(d+1) C' + R: the covariance of the best possible forecast's error.

        Parameters
        ----------
        delay : int or None
            In steps. None is the local sensor alone.

        Returns
        -------
        ndarray of shape (m, m)
        """
        return self.C @ self.covariance(delay) @ self.C.T + self.R

    def error_variance(self, delay: int | None = None) -> float:
        """The trace of `innovation_covariance`: the least possible loss per step.

        Parameters
        ----------
        delay : int or None
            In steps. None is the local sensor alone.

        Returns
        -------
        float
        """
        return float(np.trace(self.innovation_covariance(delay)))

    def transition(self, delay: int) -> np.ndarray:
        """Phi_d, which carries the centralized estimate across the delay.

        Parameters
        ----------
        delay : int
            In steps.

        Returns
        -------
        ndarray of shape (n, n)
        """
        return self._bridge(delay)[0]

    def autoregressive_weights(self, delay: int | None, lags: int) -> np.ndarray:
        """The exact G for p = `lags`, in the column order of `CoFilter.weights`.

        Parameters
        ----------
        delay : int or None
            In steps. None is the local sensor alone.
        lags : int

        Returns
        -------
        ndarray of shape (m, m * delay + (m + m_ext) * lags), or (m, m * lags) without a delay
        """
        if delay is None:
            Phi, blocks = np.eye(len(self.A)), []
            L, C = self.gain(None), self.C
        else:
            Phi, recent, _ = self._bridge(delay)
            blocks, L, C = [recent], self.gain(0), self.C_bar
        for _ in range(whole_number("lags", lags, 1)):
            blocks.append(Phi @ L)
            Phi = Phi @ (self.A - L @ C)
        return self.C @ np.hstack(blocks)

    def required_beta(self) -> float:
        """Theorem 2's kappa / log(1 / rho(A - L_bar C_bar)).

        The theorem leaves a constant factor open; it is 1 here. kappa is the order of A's
        largest Jordan block at 1, and is taken as at least 1.

        Returns
        -------
        float
        """
        radius = conditions.spectral_radius(self._closed_loop())
        kappa = max(1, conditions.jordan_order_at_one(self.A))
        return kappa / -math.log(radius) if radius > 0 else 0.0

    def check_assumptions(self) -> dict[int, Check]:
        """The paper's Assumptions 1, 2 and 3, by number.

        Returns
        -------
        dict of int to Check
            Each is true if it holds, and has a `reason`.
        """
        return {1: self._check_detectable(), 2: self._check_diagonal(), 3: self._check_strict()}

    def assess(self, max_delay: int = 50, threshold: float = 0.01) -> Assessment:
        """Does the external sensor help, by how much, and up to what delay?

        Parameters
        ----------
        max_delay : int
            The longest delay to examine, in steps.
        threshold : float
            It helps at a delay where it removes at least this share of the error variance.

        Returns
        -------
        Assessment
        """
        delays = range(whole_number("max_delay", max_delay) + 1)
        threshold = positive_number("threshold", threshold)
        if not conditions.is_detectable(self.A, self.C):
            answer = (
                "No steady state to compare with: the local sensor misses a mode that does not "
                "decay. Remove the states that it cannot see, and ask again."
            )
            return Assessment(False, {}, None, answer)
        alone, P, gains = self.error_variance(None), self.covariance(0), {}
        for delay in delays:
            gains[delay] = max(0.0, 1 - float(np.trace(self.C @ P @ self.C.T + self.R)) / alone)
            P = riccati_step(self.A, self.C, self.Q, self.R, P)[1]
        longest = max((delay for delay in delays if gains[delay] >= threshold), default=None)
        answer = f"Without delay the external sensor removes {gains[0]:.1%} of the error variance"
        if longest is None:
            return Assessment(False, gains, None, f"No. {answer}.")
        reach = f"{longest} or more" if longest == max_delay else str(longest)
        answer = f"Yes. {answer}, and at least {threshold:.1%} up to a delay of {reach} steps."
        return Assessment(True, gains, longest, answer)

    def _bridge(self, delay: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        P_bar = self._steady_covariance(self.C_bar, self.R_bar, "The pair of sensors")
        return local_replay(self, P_bar, whole_number("delay", delay))

    def _closed_loop(self) -> np.ndarray:
        return self.A - self.gain(0) @ self.C_bar

    def _steady_covariance(self, C: np.ndarray, R: np.ndarray, sensor: str) -> np.ndarray:
        if not conditions.is_detectable(self.A, C):
            raise InputError(
                f"{sensor} misses a mode of A that does not decay, so the system is not "
                "detectable and has no steady state. Observe that mode, or remove it."
            )
        try:
            return solve_discrete_are(self.A.T, C.T, self.Q, R)
        except (np.linalg.LinAlgError, ValueError):
            raise InputError(
                "The Riccati equation has no stabilizing solution. Give every mode of A on the "
                "unit circle some process noise in Q."
            ) from None

    def _check_detectable(self) -> Check:
        radius = conditions.spectral_radius(self.A)
        faults = [
            f"(A, {name}) is not detectable"
            for name, C in (("C", self.C), ("C_ext", self.C_ext))
            if not conditions.is_detectable(self.A, C)
        ]
        if radius > 1 + 1e-9:
            faults.append(f"A is explosive (spectral radius {radius:.6g})")
        return Check(not faults, "; ".join(faults) or "both sensors detect A, and rho(A) <= 1")

    def _check_diagonal(self) -> Check:
        try:
            holds = conditions.is_diagonalizable(self._closed_loop())
        except InputError as error:
            return Check(False, str(error))
        return Check(holds, f"A - L_bar C_bar is {'' if holds else 'not '}diagonalizable")

    def _check_strict(self) -> Check:
        if not conditions.is_invertible(self.A):
            return Check(False, "A is singular, so the symplectic matrices do not exist")
        shared = conditions.share_stable_eigenvector(
            conditions.symplectic_matrix(self.A, self.C, self.Q, self.R),
            conditions.symplectic_matrix(self.A, self.C_bar, self.Q, self.R_bar),
        )
        count = "a" if shared else "no"
        return Check(not shared, f"the symplectic matrices share {count} stable eigenpair")


def checked_matrix(name: str, value: ArrayLike, shape: tuple[int | None, int | None]) -> np.ndarray:
    try:
        matrix = np.array(value, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a matrix of numbers.") from None
    fits = matrix.ndim == 2 and all(
        w in (None, n) for w, n in zip(shape, matrix.shape, strict=True)
    )
    if not fits or not matrix.size:
        wanted = ", ".join(str(size or "any") for size in shape)
        raise InputError(f"{name} must have shape ({wanted}), not {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity.")
    matrix.flags.writeable = False
    return matrix


def checked_covariance(name: str, value: ArrayLike, n: int, definite: bool = False) -> np.ndarray:
    matrix = checked_matrix(name, value, (n, n))
    values = np.linalg.eigvalsh(matrix)
    positive = values[0] > 0 if definite else values[0] >= -1e-12 * values[-1]
    if not (positive and np.allclose(matrix, matrix.T)):
        kind = "definite" if definite else "semidefinite"
        raise InputError(f"{name} must be symmetric and positive {kind}.")
    return (matrix + matrix.T) / 2


def riccati_step(
    A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gain L = A P C' (C P C' + R)^-1, and the next prediction covariance."""
    L = np.linalg.solve(C @ P @ C.T + R, C @ P @ A.T).T
    closed = A - L @ C
    following = closed @ P @ closed.T + L @ R @ L.T + Q  # Joseph's form stays positive.
    return L, (following + following.T) / 2


def local_replay(
    model: LinearSystem, P: np.ndarray, steps: int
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
