"""The one way that kernels are compiled and cached, and the types of their arguments."""

import hashlib
import re
import shutil
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial, update_wrapper
from pathlib import Path
from traceback import walk_tb
from typing import Any, ClassVar, get_args

import numba
import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from cofilter.support import progress
from cofilter.support.caches import cache_folder

# A comment beside each of a kernel's arrays gives its shape.
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Records = NDArray[Any]

# NaN marks a lost message, so the compiler must not assume that there is none.
_FAST_MATH = {"contract", "nsz"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from cofilter([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_configuring = threading.Lock()
_LONGEST_COMPILE_S = 120


class Record:
    """The layout of a structured array, in which kernels keep state and results under names.

    A subclass lists its fields as annotations: float, int, bool or Annotated[Floats, shape].
    A kernel reads a field as ``states[i].speed``, and NumPy reads it as ``states["speed"]``.
    """

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        fields = [
            (name, float, get_args(kind)[1]) if get_args(kind) else (name, kind)
            for name, kind in cls.__annotations__.items()
        ]
        cls.dtype = np.dtype(fields, align=True)

    @classmethod
    def zeros(cls, *shape: int) -> Records:
        return np.zeros(shape, cls.dtype)

    @classmethod
    def of(cls, floats: NDArray[np.float64]) -> Records:
        """A view that names the last axis. Sums are kept as plain floats, so that they add."""
        return floats.view(cls.dtype)[..., 0]

    @classmethod
    def width(cls) -> int:
        return cls.dtype.itemsize // np.dtype(float).itemsize


class Kernel:
    """A function that numba compiles on first use, and keeps on disk for later processes."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, _OPTIONS | options
        self._compiled: Any = None
        self._folder: Path | None = None

    def __call__(self, *arguments: Any) -> Any:
        try:
            if self._compiled:
                return self._compiled(*arguments)
            with self._turn():
                return self._compiled(*arguments)
        except Exception as error:
            # A kernel that has raised has changed its arrays, and must not run on them again.
            if self._folder is None or not _is_from_numba(error):
                raise
        # A full disk or a damaged cache can raise anything, and must cost only time.
        shutil.rmtree(self._folder, ignore_errors=True)
        self._compiled = numba.njit(**self._options)(self._function)
        return self._compiled(*arguments)

    def _turn(self) -> ExitStack:
        """Processes that start together take turns, so that one compiles and the others load."""
        self._cached()
        turn, folder = ExitStack(), self._folder
        if folder and not any(folder.glob("*/*.nbc")):
            progress.compiling()
            with suppress(OSError, NotImplementedError):  # Without a lock, each compiles.
                turn.enter_context(FileLock(folder / "lock", timeout=_LONGEST_COMPILE_S))
        return turn

    def _cached(self) -> None:
        """numba notices changes only in a kernel's own file, although code from other files is
        compiled into it. So each version of all that code gets a cache folder of its own.
        """
        stamp = _stamp(Path(self._function.__code__.co_filename))
        with _configuring:
            if self._compiled is None:
                users, home = numba.config.CACHE_DIR, cache_folder(numba.config.CACHE_DIR)
                self._folder = home and home / f"{self._function.__name__}-{stamp}"
                if not home:
                    progress.compiling()
                numba.config.CACHE_DIR = str(self._folder)
                try:
                    self._compiled = numba.njit(cache=bool(home), **self._options)(self._function)
                finally:
                    numba.config.CACHE_DIR = users


def _is_from_numba(error: Exception) -> bool:
    """Whether it arose in compiling or caching. Machine code passes through none of that Python."""
    frames = (frame for frame, _ in walk_tb(error.__traceback__))
    return any(frame.f_globals.get("__name__", "").startswith("numba.") for frame in frames)


# A plain kernel works in the arrays that it is given, and can neither make nor return one. It then
# needs no counting of references, which costs more than most loops' own work.
kernel = partial(Kernel, _nrt=False)
allocating_kernel = partial(Kernel, _nrt=True)
# Its sums may be reordered, which lets the compiler vectorize them.
summing_kernel = partial(allocating_kernel, fastmath=_FAST_MATH | {"reassoc"})

# Only kernels call a helper, and it is cached as a part of them. An inlined one is copied into each
# caller, so that its tuples stay in registers, and can neither make nor return an array.
helper = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)


@cache
def _stamp(file: Path) -> str:
    """A digest of every file that this one can reach, and of all else that numba's index checks.

    An index is then never started again beside the data of an older one.
    """
    reached, waiting = {file}, [file]
    while waiting:
        new = _source(waiting.pop())[1] - reached
        reached, waiting = reached | new, [*waiting, *new]
    texts = sorted(_source(path)[0] for path in reached)
    stamped = repr([texts, file.name, file.stat().st_mtime, numba.__version__])
    return hashlib.sha256(stamped.encode()).hexdigest()[:20]


@cache
def _source(file: Path) -> tuple[str, frozenset[Path]]:
    """A file's text, and the files of this package that it imports."""
    text = file.read_text(encoding="utf-8")
    paths = (
        _PACKAGE.joinpath(*module.split("."), *name).with_suffix(".py")
        for module, names in _IMPORT.findall(text)
        for name in [[], *([word] for word in re.findall(r"\w+", names))]
    )
    return text, frozenset(path for path in paths if path.is_file())
