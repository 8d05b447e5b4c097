"""The one way that kernels are compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

from cofilter.support import progress

# The types of kernels' arrays. A comment beside each argument gives its shape.
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]

# NaN marks a lost message, so the compiler must not assume that there is none.
_FAST_MATH = {"contract", "nsz"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
_LONGEST_COMPILE_S = 60
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (cofilter[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that works in the arrays that it is given, and can neither make nor return one.

    It then needs no counting of references, which costs more than most loops' own work.
    """
    return _cached(function, _nrt=False)


def allocating_kernel(function: Callable[..., Any]) -> Any:
    return _cached(function, _nrt=True)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """An allocating kernel whose sums may be reordered, which lets the compiler vectorize them."""
    return _cached(function, _nrt=True, fastmath=_FAST_MATH | {"reassoc"})


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the result beside the source or in the user's cache."""
    compiled = numba.njit(**_OPTIONS | options, no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # Neither place is writable, so each process compiles anew.
        compiled._cache = _KernelCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call; it is cached as a part of them."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is copied into each caller, so that its tuples stay in registers.

    Like a `kernel`, it must neither make nor return an array.
    """
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options, **_OPTIONS, _nrt=False)(function)


def waits_for_cache(compiled: Any) -> bool:
    """Whether this kernel has yet to be compiled, and will then be kept for other processes."""
    own = compiled._cache
    return isinstance(own, _KernelCache) and not own._cache_file._load_index()


class _KernelCache(FunctionCache):
    """numba stamps a kernel with its own file alone, although helpers and constants from other
    files are compiled into it. This stamp covers every file that the kernel's file can reach.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp(Path(function.__code__.co_filename))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """What another process is compiling is waited for, and not compiled again."""
        if (found := super().load_overload(signature, context)) is not None:
            return found
        progress.compiling()
        with suppress(OSError):
            self._lock.acquire(_LONGEST_COMPILE_S)
        if (found := super().load_overload(signature, context)) is not None:
            self._lock.release(force=True)
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full disk or another user's file costs only time.
            super().save_overload(signature, compiled)
        self._lock.release(force=True)

    @cached_property
    def _lock(self) -> FileLock:
        return FileLock(f"{self._cache_file._index_path}.lock", thread_local=False)


@cache
def _stamp(file: Path) -> str:
    reached, waiting = {file}, [file]
    while waiting:
        new = _source(waiting.pop())[1] - reached
        reached, waiting = reached | new, [*waiting, *new]
    return hashlib.sha256(
        "".join(sorted(_source(path)[0] for path in reached)).encode()
    ).hexdigest()


@cache
def _source(file: Path) -> tuple[str, frozenset[Path]]:
    """A file's text, and the files of this package that it imports."""
    text = file.read_text(encoding="utf-8")
    paths = (
        _ROOT.joinpath(*module.split("."), *name).with_suffix(".py")
        for module, names in _IMPORT.findall(text)
        for name in [[], *([word] for word in re.findall(r"\w+", names))]
    )
    return text, frozenset(path for path in paths if path.is_file())
