"""Serve the watching flow on a schedule."""

import asyncio
import json
import os
from pathlib import Path

from cofilter.errors import CofilterError, InputError
from cofilter.ingest.datasets.named import check_sources, fetched
from cofilter.pipeline.launch import check_early, checking_services, quieten_prefect
from cofilter.pipeline.prefect_api import prefect_api
from cofilter.pipeline.servers.children import started
from cofilter.settings import ScheduleSettings, Settings
from cofilter.support import progress
from cofilter.support.config import idle_notes, is_name
from cofilter.support.storage import digest, safe_name
from cofilter.workspace import Workspace


def serve(settings: Settings, when: ScheduleSettings) -> None:
    """Returns only by an interruption or a failure. Without a source, watches workspace/inbox."""
    check_sources(settings.source)
    quieten_prefect()
    if when.cron is not None:
        _next_ticks(when.cron, when.timezone)
    check_early(settings.model_copy(update={"source": ()}))
    workspace = Workspace.at(settings.workspace).prepared()
    if not settings.source:
        (workspace / "inbox").mkdir(exist_ok=True)
    folders = tuple(
        path.resolve() for path in fetched(settings.source, workspace) or [workspace / "inbox"]
    )
    warm_start = settings.warm_start and settings.warm_start.resolve()
    trace = settings.latency_trace and settings.latency_trace.resolve()
    train = tuple(path if is_name(path) else path.resolve() for path in settings.train)
    predictors = settings.predictor and tuple(map(_from_anywhere, settings.predictor))
    absolute = {"source": folders, "workspace": workspace.root, "warm_start": warm_start}
    settings = settings.model_copy(
        update=absolute | {"latency_trace": trace, "predictor": predictors, "train": train}
    )
    is_own = not os.environ.get("PREFECT_API_URL")
    reasons = {
        "timezone": "there is no --cron" if when.timezone and (not when.cron) else "",
        "port": "PREFECT_API_URL names the server" if when.port and (not is_own) else "",
    }
    for note in idle_notes(reasons):
        progress.say(note)
    name = (
        f"{safe_name(folders[0].name)}-{digest(str(workspace.root), list(map(str, folders)))[:6]}"
    )
    lock = workspace.lock_for("serve" if is_own else f"serve-{name}")
    try:
        lock.acquire(timeout=0)
    except TimeoutError:
        raise CofilterError(
            f"`cofilter serve` already runs in {workspace.root}. Stop that one first."
        ) from None
    (workspace / "prefect").mkdir(exist_ok=True)
    with prefect_api(
        checking_services(settings, workspace), workspace / "prefect", when.port
    ) as url:
        job = {
            "name": name,
            "cron": when.cron,
            "interval_s": when.interval,
            "timezone": when.timezone,
        }
        parameters = {"settings": settings.typed_json(), "settle_s": when.settle}
        module = ["cofilter.pipeline.runner", json.dumps(job | {"parameters": parameters})]
        with started("Prefect's runner", module, os.environ, grace_s=4, quiet=False) as runner:
            ticks = (
                f"at '{when.cron}' ({when.timezone or 'UTC'})"
                if when.cron
                else f"every {when.interval:g} s"
            )
            progress.say(f"Watching {', '.join(map(str, folders))} {ticks}. Ctrl-C stops.")
            if when.cron:
                progress.say(f"The next ticks are at {_next_ticks(when.cron, when.timezone)}.")
            progress.say(f"Prefect: {url.removesuffix('/api')}")
            runner.process.wait()
            raise runner.failure()


def _next_ticks(cron: str, timezone: str | None) -> str:
    """Dialects of cron differ, so Prefect's scheduler is asked for the first two."""
    from prefect.server.schemas.schedules import CronSchedule

    try:
        ticks = asyncio.run(CronSchedule(cron=cron, timezone=timezone).get_dates(n=2))
    except ValueError:
        ticks = []
    if not ticks:
        raise InputError(
            f"--cron {cron!r} names no time that Prefect can schedule. Write five fields, like "
            "'0 2 * * *'."
        )
    return " and ".join(f"{tick:%Y-%m-%d %H:%M:%S %Z}" for tick in ticks)


def _from_anywhere(predictor: str) -> str:
    where, _, name = predictor.rpartition(":")
    return f"{Path(where).expanduser().resolve()}:{name}" if where.endswith(".py") else predictor
