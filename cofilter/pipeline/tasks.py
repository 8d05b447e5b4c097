"""How a stage becomes a Prefect task, and spreads its parts over threads or a Dask cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from cofilter.pipeline.quiet import log_causes_plainly

from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.task_runners import ThreadPoolTaskRunner

from cofilter.support import progress
from cofilter.support.services import set_service_defaults
from cofilter.support.threads import Spread, cores, one_blas_thread

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# The stages cache their own files, and hashing their arguments would cost more than it saves.
uncached = task(cache_policy=NO_CACHE, persist_result=False)


class _Opaque:
    """Keeps Prefect from walking, and copying, an argument."""

    def __init__(self, value: Any) -> None:
        self.value = value


def stage(function: Callable[Arguments, Returned]) -> Task[Arguments, Returned]:
    """A task whose log has the lines that a terminal shows."""

    @wraps(function)
    def logged(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        log_causes_plainly()
        set_service_defaults()  # A pool's worker has started no server, and so has not set them.
        with progress.copied_to(get_run_logger().info):
            return function(*arguments, **keywords)

    return uncached(logged).with_options(task_run_name=function.__name__)


@uncached
def _part(work: _Opaque, item: _Opaque, origin: int) -> Any:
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
            named = _part.with_options(name=function.__name__.strip("_"))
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
