"""Arrays whose fields have names, for kernels to keep state and results in.

A kernel reads a field as ``states[i].speed``, and NumPy reads it as ``states["speed"]``.
"""

from typing import Any, ClassVar, get_args

import numpy as np
from numpy.typing import NDArray

Records = NDArray[Any]


class Record:
    """A subclass lists its fields as annotations: float, int, bool or Annotated[Floats, shape]."""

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
        return len(cls.dtype.names or ())
