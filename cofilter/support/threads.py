"""Work on all cores, with a bounded number of results in memory."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from cofilter.support import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
# Calls function(shared, item) for every item, wherever it likes, under a title for the user.
Spread = Callable[[str, Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]


def cores() -> int:
    """Those that this process may use, within its container's quota."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(usable or 1, cpu_quota())))


def cpu_quota(
    root: Path = Path("/sys/fs/cgroup"), groups: Path = Path("/proc/self/cgroup")
) -> float:
    """In cores: the least that Linux's control groups allow, in either version."""
    quotas = [math.inf]
    lines = groups.read_text().splitlines() if groups.exists() else []
    for own in {"/", *(line.split(":", 2)[-1] for line in lines)}:
        for group in (Path(own), *Path(own).parents):
            for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
                folder = root / ("cpu" if files[1:] else "") / group.relative_to(group.anchor)
                with suppress(OSError, ValueError):  # No such file, or "max".
                    quota, period = map(
                        float, " ".join((folder / f).read_text() for f in files).split()
                    )
                    quotas += [quota / period] if quota > 0 else []
    return min(quotas)


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """Like `Executor.map`, which would read every item before the first result."""
    threads = threads or cores()
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def one_blas_thread() -> Any:
    """Threads fill the cores already. Use it as a context, or let it stand."""
    import scipy.linalg.cython_blas  # noqa: F401  Kernels call it, and it must be loaded to be found.
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def on_threads(threads: int | None = None) -> Spread:
    """In this process, and without Prefect."""

    def spread(
        title: str, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]
    ) -> list[Any]:
        results = []
        with one_blas_thread(), progress.stage(title, len(items)) as advance:
            for result in in_order(lambda item: function(shared, item), items, threads):
                results.append(result)
                advance(1)
        return results

    return spread
