"""Deploy the watching flow, and run its ticks as they fall due. Usage: runner JSON"""

import asyncio
import json
import sys
from datetime import timedelta
from typing import Any

from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.runner import Runner
from prefect.schedules import Cron, Interval
from prefect.types.entrypoint import EntrypointType

from cofilter.pipeline.watch import watch

_POLL_S = 2


async def serve(
    name: str, cron: str | None, interval_s: float, timezone: str | None, parameters: dict[str, Any]
) -> None:
    deployment = await watch.ato_deployment(
        name,
        schedule=Cron(cron, timezone=timezone) if cron else Interval(timedelta(seconds=interval_s)),
        parameters=parameters,
        # A tick that falls due during another is cancelled. A limit on the runner would queue it.
        concurrency_limit=ConcurrencyLimitConfig(
            limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
        ),
        entrypoint_type=EntrypointType.MODULE_PATH,
        enforce_parameter_schema=False,
    )
    runner = Runner(name, query_seconds=_POLL_S, prefetch_seconds=_POLL_S, limit=None)
    identity = await runner.aadd_deployment(deployment)
    async with get_client() as client:  # A tick that was killed may still hold the one slot.
        freed = GlobalConcurrencyLimitUpdate(active_slots=0)
        await client.update_global_concurrency_limit(f"deployment:{identity}", freed)
    await runner.start()


if __name__ == "__main__":
    asyncio.run(serve(**json.loads(sys.argv[1])))
