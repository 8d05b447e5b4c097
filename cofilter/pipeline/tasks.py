"""Evaluation's stages as Prefect tasks, on this machine's threads or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.task_runners import ThreadPoolTaskRunner

from cofilter.evaluation.evaluate import Spread
from cofilter.support import progress
from cofilter.support.threads import cores, one_blas_thread

# The stages cache their own files, and hashing their arguments would cost more than it saves.
uncached = task(cache_policy=NO_CACHE, persist_result=False)


class _Opaque:
    """Keeps Prefect from walking, and copying, an argument."""

    def __init__(self, value: Any) -> None:
        self.value = value


@uncached
def stage(work: _Opaque, item: _Opaque, origin: int) -> Any:
    function, shared = work.value
    if os.getpid() != origin:
        one_blas_thread()
    return function(shared, item.value)


@contextmanager
def spreading(threads: int | None = None, dask: str | None = None) -> Iterator[Spread]:
    with (
        one_blas_thread(),
        cluster_runner(dask) if dask else ThreadPoolTaskRunner(threads or cores()) as runner,
    ):

        def spread(
            title: str, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]
        ) -> list[Any]:
            named = stage.with_options(name=function.__name__.strip("_"))
            work, results = _Opaque((function, shared)), []
            with progress.stage(title, len(items)) as advance:
                futures = [
                    runner.submit(
                        named, {"work": work, "item": _Opaque(item), "origin": os.getpid()}
                    )
                    for item in items
                ]
                for future in futures:
                    results.append(future.result())
                    advance(1)
            return results

        yield spread


def cluster_runner(address: str) -> Any:
    from prefect_dask import DaskTaskRunner

    return DaskTaskRunner(address=address)
