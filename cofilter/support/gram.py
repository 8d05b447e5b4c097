"""BLAS's symmetric product for kernels, which takes half the work of numba's `np.dot`."""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from cofilter.support.compiled import Floats, helper

# Called by a name, because a kernel that holds an address cannot be cached.
binding.add_symbol(
    "cofilter_dsyrk", get_cython_function_address("scipy.linalg.cython_blas", "dsyrk")
)
_dsyrk = types.ExternalFunction("cofilter_dsyrk", types.void(*[types.voidptr] * 10))
_UPPER, _PLAIN = np.array([ord("U")], np.uint8), np.array([ord("N")], np.uint8)
_ONE, _ZERO = np.ones(1), np.zeros(1)


@helper
def gram_of(rows: Floats) -> Floats:
    """``rows.T @ rows``, of a C-contiguous array."""
    count, n = rows.shape
    out, width, height = np.empty((n, n)), np.full(1, n, np.int32), np.full(1, count, np.int32)
    _dsyrk(
        _UPPER.ctypes, _PLAIN.ctypes, width.ctypes, height.ctypes, _ONE.ctypes, rows.ctypes,
        width.ctypes, _ZERO.ctypes, out.ctypes, width.ctypes,
    )  # fmt: skip
    for i in range(n):
        for j in range(i):
            out[j, i] = out[i, j]
    return out
