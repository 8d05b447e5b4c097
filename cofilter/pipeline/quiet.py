"""Prefect, loaded without its telemetry. A module that uses Prefect imports this first.

Prefect reports that it was imported, and that a flow was defined, unless the environment says no.
So it says no at those moments, and is then left as it was.
"""

from functools import partial
from typing import Any

from cofilter.support.services import environment, service_defaults

with environment(service_defaults()):
    from prefect.flows import FlowDecorator


class _QuietFlow(FlowDecorator):
    def __call__(self, function: Any = None, /, **options: Any) -> Any:
        if function is None:
            return partial(self, **options)
        with environment(service_defaults()):
            return super().__call__(function, **options)


flow = _QuietFlow()
