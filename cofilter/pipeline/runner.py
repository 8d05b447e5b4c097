"""Deploy the watching flow, and run its ticks as they fall due. Usage: runner JSON"""

import asyncio
import json
import sys
from contextlib import suppress
from datetime import timedelta
from typing import Any
from uuid import UUID

import httpx
from prefect.client.orchestration import PrefectClient, get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import (
    FlowRunFilter,
    FlowRunFilterDeploymentId,
    FlowRunFilterParentFlowRunId,
    FlowRunFilterState,
    FlowRunFilterStateName,
    FlowRunFilterStateType,
)
from prefect.client.schemas.objects import (
    StateType,
)
from prefect.runner import Runner
from prefect.schedules import Cron, Interval
from prefect.states import Cancelled, Crashed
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
        description="Evaluates each file of the folder that has not met these settings. With "
        "other settings, that is every file: name one in the source to run it alone.",
        concurrency_limit=1,
        entrypoint_type=EntrypointType.MODULE_PATH,
        enforce_parameter_schema=False,
    )
    runner = Runner(name, query_seconds=_POLL_S, prefetch_seconds=_POLL_S, limit=None)
    identity = await runner.aadd_deployment(deployment)
    async with get_client() as client:  # A tick that was killed may still hold the one slot.
        freed = GlobalConcurrencyLimitUpdate(active_slots=0)
        await client.update_global_concurrency_limit(f"deployment:{identity}", freed)
        await _close_killed_ticks(client, identity)
        await asyncio.gather(runner.start(), _cancel_waiting_ticks(client, identity))


async def _cancel_waiting_ticks(client: PrefectClient, deployment: UUID) -> None:
    """A run that someone asked for waits its turn. Ticks that waited would pile up."""
    waiting = FlowRunFilter(
        state=FlowRunFilterState(name=FlowRunFilterStateName(any_=["AwaitingConcurrencySlot"])),
        deployment_id=FlowRunFilterDeploymentId(any_=[deployment]),
    )
    while True:
        await asyncio.sleep(_POLL_S)
        with suppress(httpx.HTTPError):  # The runner tells of a server that is gone.
            for run in await client.read_flow_runs(flow_run_filter=waiting):
                if run.auto_scheduled:
                    why = "The last tick is still at work."
                    await client.set_flow_run_state(run.id, Cancelled(message=why))


async def _close_killed_ticks(client: PrefectClient, deployment: UUID) -> None:
    """Only one runner serves a deployment, so what still runs at its start is dead."""
    busy = FlowRunFilterState(
        type=FlowRunFilterStateType(any_=[StateType.RUNNING, StateType.PENDING])
    )
    ticks = FlowRunFilter(state=busy, deployment_id=FlowRunFilterDeploymentId(any_=[deployment]))
    dead = await client.read_flow_runs(flow_run_filter=ticks)
    if dead:
        parents = FlowRunFilterParentFlowRunId(any_=[tick.id for tick in dead])
        dead += await client.read_flow_runs(
            flow_run_filter=FlowRunFilter(state=busy, parent_flow_run_id=parents)
        )
    for run in dead:
        await client.set_flow_run_state(run.id, Crashed(message="It was killed."), force=True)


if __name__ == "__main__":
    asyncio.run(serve(**json.loads(sys.argv[1])))
