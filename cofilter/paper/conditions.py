"""Spectral tests behind the paper's assumptions."""

import numpy as np
from scipy.linalg import null_space

# A repeated eigenvalue of a Jordan block is only found to about a root of the precision.
_SAME_EIGENVALUE = 1e-5
_RANK_TOLERANCE = 1e-8


def spectral_radius(M: np.ndarray) -> float:
    return float(max(abs(value) for value, _ in _distinct_eigenvalues(M)))


def is_detectable(A: np.ndarray, C: np.ndarray) -> bool:
    """Whether C sees every mode of A that does not decay (the Hautus test)."""
    sensor = C / (np.linalg.norm(C) or 1)
    return all(
        _nullity(np.vstack([A - value * np.eye(len(A)), sensor])) == 0
        for value, _ in _distinct_eigenvalues(A)
        if abs(value) >= 1 - 1e-9
    )


def is_diagonalizable(M: np.ndarray) -> bool:
    if np.linalg.cond(np.linalg.eig(M).eigenvectors) < 1e6:
        return True
    return all(
        _nullity(M - value * np.eye(len(M))) >= count for value, count in _distinct_eigenvalues(M)
    )


def is_invertible(M: np.ndarray) -> bool:
    return bool(np.linalg.matrix_rank(M) == len(M))


def jordan_order_at_one(A: np.ndarray) -> int:
    """The size of A's largest Jordan block at the eigenvalue 1; 0 without one."""
    shifted = A - np.eye(len(A))
    count = sum(n for value, n in _distinct_eigenvalues(A) if abs(value - 1) < _SAME_EIGENVALUE)
    orders = range(len(A) + 1)
    return next((k for k in orders if _nullity(np.linalg.matrix_power(shifted, k)) >= count), count)


def symplectic_matrix(A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    G, inverse = C.T @ np.linalg.solve(R, C), np.linalg.inv(A)
    return np.block([[A.T + G @ inverse @ Q, -G @ inverse], [-inverse @ Q, inverse]])


def share_stable_eigenvector(S: np.ndarray, S_bar: np.ndarray) -> bool:
    """Whether both matrices have one stable eigenvalue with one eigenvector in common."""
    identity, gap = np.eye(len(S)), S_bar - S
    scale = np.linalg.norm(gap, 2)
    for value, _ in _distinct_eigenvalues(S):
        if abs(value) < 1:
            # An eigenvector of S is one of S_bar, at the same value, exactly if the gap kills it.
            shifted = S - value * identity
            space = null_space(shifted, rcond=1e-13)
            if not space.shape[1]:
                space = np.linalg.svd(shifted).Vh[-1:].conj().T
            if np.linalg.svd(gap @ space, compute_uv=False)[-1] <= 1e-12 * scale:
                return True
    return False


def _nullity(M: np.ndarray) -> int:
    values = np.linalg.svd(M, compute_uv=False)
    return int(np.sum(values <= _RANK_TOLERANCE * max(1.0, values[0])))


def _distinct_eigenvalues(M: np.ndarray) -> list[tuple[complex, int]]:
    """Eigenvalues with their multiplicities. The mean of a cluster is accurate."""
    remaining, found = np.linalg.eigvals(M), []
    while len(remaining):
        same = abs(remaining - remaining[0]) < _SAME_EIGENVALUE
        found.append((complex(remaining[same].mean()), int(same.sum())))
        remaining = remaining[~same]
    return found
