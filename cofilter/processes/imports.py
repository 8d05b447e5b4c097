"""A quicker start for processes that import Prefect or MLflow."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Importing makes many objects and no garbage, so the collector need not look at them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
