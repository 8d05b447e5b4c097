"""Prefect, loaded without its telemetry. A module that uses Prefect imports this first.

Prefect reports that it was imported, and that a flow was defined, unless the environment says no.
So it says no at those moments, and is then left as it was.
"""

from functools import partial
from logging import LogRecord, getLogger
from typing import Any

from cofilter.errors import CofilterError
from cofilter.support.services import environment, service_defaults

with environment(service_defaults()):
    from prefect.exceptions import FailedRun
    from prefect.flows import FlowDecorator


class _QuietFlow(FlowDecorator):
    def __call__(self, function: Any = None, /, **options: Any) -> Any:
        if function is None:
            return partial(self, **options)
        with environment(service_defaults()):
            return super().__call__(function, **options)


flow = _QuietFlow()


def log_causes_plainly() -> None:
    """From now on, Prefect's log shows the message of bad input in place of a traceback."""
    for name in ("prefect.flow_runs", "prefect.task_runs"):
        getLogger(name).addFilter(_plainly)


def _plainly(record: LogRecord) -> bool:
    if record.exc_info and isinstance(error := record.exc_info[1], CofilterError | FailedRun):
        record.msg, record.args, record.exc_info = str(error), (), None
    return True
