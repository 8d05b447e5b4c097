"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

# The types of kernels' arrays. A comment beside each argument gives its shape.
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]

# No "nnan" among the fast-math flags: NaN marks a lost message.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any], *, reorder_sums: bool = False) -> Any:
    """Compile on first use, and keep the result beside the source or in the user's cache."""
    options = _OPTIONS | ({"fastmath": {"contract", "reassoc"}} if reorder_sums else {})
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither place is writable.
        return numba.njit(**options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, which lets the compiler vectorize them."""
    return kernel(function, reorder_sums=True)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call; it is cached as a part of them."""
    return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is copied into each caller, so that its tuples stay in registers."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
