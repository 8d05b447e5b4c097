"""Deploy the watching flow, and run its ticks as they fall due. Usage: runner JSON"""

import asyncio
import json
import sys
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

import httpx
from prefect.client.orchestration import PrefectClient, get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import (
    FlowRunFilter,
    FlowRunFilterDeploymentId,
    FlowRunFilterNextScheduledStartTime,
    FlowRunFilterParentFlowRunId,
    FlowRunFilterState,
    FlowRunFilterStateName,
    FlowRunFilterStateType,
)
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.runner import Runner
from prefect.schedules import Cron, Interval
from prefect.states import Cancelled, Crashed
from prefect.types.entrypoint import EntrypointType

from cofilter.pipeline.watch import watch

_POLL_S = 2
# A run starts up to one poll early or late, so runs that are due this far apart may swap.
_START_SPREAD = timedelta(seconds=2 * _POLL_S)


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

    async def runs_in(*states: str, due_by: datetime | None = None) -> list[FlowRun]:
        return await client.read_flow_runs(
            flow_run_filter=FlowRunFilter(
                state=FlowRunFilterState(name=FlowRunFilterStateName(any_=list(states))),
                deployment_id=FlowRunFilterDeploymentId(any_=[deployment]),
                next_scheduled_start_time=FlowRunFilterNextScheduledStartTime(before_=due_by),
            )
        )

    async def cancel(runs: list[FlowRun], why: str) -> None:
        for tick in (run for run in runs if run.auto_scheduled):
            await client.set_flow_run_state(tick.id, Cancelled(message=why))

    while True:
        await asyncio.sleep(_POLL_S)
        with suppress(httpx.HTTPError):  # The runner tells of a server that is gone.
            waiting = await runs_in("AwaitingConcurrencySlot")
            await cancel(waiting, "The last tick is still at work.")
            # Prefect keeps no queue. A waiting run tries for the slot twice a minute, and
            # frequent ticks could hold it at every try, so those that are due by then give way.
            for run in waiting:
                if not run.auto_scheduled and (next_try := run.next_scheduled_start_time):
                    rivals = await runs_in("Scheduled", "Late", due_by=next_try + _START_SPREAD)
                    await cancel(rivals, "A run that someone asked for goes first.")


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
