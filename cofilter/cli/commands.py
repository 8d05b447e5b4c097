"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import contextlib
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from cofilter import progress
from cofilter.cli import options
from cofilter.cli.options import flag, takes
from cofilter.cli.terminal import print_json, print_page, printable
from cofilter.errors import InputError
from cofilter.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_RUN = typer.Argument(help="A run's folder, name or MLflow id.")


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """How much does a late, noisy second sensor improve a vehicle's forecast?"""
    if version:
        print(f"cofilter {__version__}")
        raise typer.Exit


@app.command()
@takes(options.SOURCE, options.JSON, options.RUN)
def run(**flags: Any) -> None:
    """Compare the predictors on trajectories, and log the result to MLflow."""
    _launch("Settings", flags)


@app.command()
@takes(options.SOURCE, options.JSON, options.RUN, options.GRID)
def sweep(**flags: Any) -> None:
    """Run a grid of delays, noise, loss and seeds, to see where the sensor stops paying."""
    _launch("SweepSettings", flags)


@app.command()
@takes(
    options.PART,
    options.REPRODUCE,
    options.WORKSPACE,
    options.CONFIG,
    options.JSON,
    options.EXPERIMENT,
    options.READING,
)
def reproduce(**flags: Any) -> None:
    """Check the paper's claims, or run the usual NGSIM benchmark."""
    if flags["source"]:
        first = flags["source"][0]
        if str(first) in options.PARTS:
            flags["part"] = str(flags["source"].pop(0))
        elif not first.exists():
            raise InputError(f"{first} is neither a file nor one of {', '.join(options.PARTS)}.")
    _launch("ReproduceSettings", flags)


@app.command()
@takes(
    options.sources("Files, archives or folders."),
    options.WORKSPACE,
    options.CONFIG,
    options.JSON,
    options.READING,
    options.THREADS,
)
def ingest(**flags: Any) -> None:
    """Read trajectory files into clean Parquet tracks."""
    from cofilter.settings import ReadSettings, Settings, load_settings
    from cofilter.tables.sources import check_exist
    from cofilter.tracks.fingerprint import digesting
    from cofilter.workspace import Workspace

    as_json, config = flags.pop("json"), flags.pop("config")
    settings = load_settings(Settings, config, flags)
    if not settings.source:
        raise InputError("Name a file or folder to ingest.")
    check_exist(settings.source)
    workspace = Workspace.at(settings.workspace).prepared()
    with digesting(settings.source, workspace):
        from cofilter.tracks.ingest import ingest as ingest_files
        from cofilter.tracks.store import describe
    store = ingest_files(settings.source, workspace, settings.only(ReadSettings), settings.threads)
    if as_json:
        print_json({"folder": store.folder, **store.manifest})
    else:
        print(printable("\n".join([*describe(store.manifest), f"Tracks: {store.folder}"])))


@app.command()
@takes(options.DOWNLOAD, options.WORKSPACE, options.JSON)
def download(**flags: Any) -> None:
    """Fetch NGSIM from the official portal. A token may be set in COFILTER_PORTAL_TOKEN."""
    from cofilter.tracks import download as portal
    from cofilter.tracks.ngsim import CREDIT
    from cofilter.workspace import Workspace

    vehicles = None
    if flags["vehicles"] is not None:
        ends = re.fullmatch(r"(\d{1,9})(?:(?:-|:|\.\.)(\d{1,9}))?", flags["vehicles"].strip())
        vehicles = (int(ends[1]), int(ends[2] or ends[1])) if ends else None
        if not vehicles or vehicles[0] > vehicles[1]:
            raise InputError(f"--vehicles takes a range such as 1-100, not {flags['vehicles']!r}.")
    workspace, url = Workspace.at(flags["workspace"]), flags["base_url"] or portal.PORTAL
    path = portal.download(workspace, flags["site"] or "us-101", vehicles, url)
    if flags["json"]:
        print_json({"path": path, "credit": CREDIT})
    else:
        print(f"Credit: {CREDIT}\nSaved: {path}\nNext: cofilter run {shlex.quote(str(path))}")


@app.command()
@takes(options.PREDICT, options.WORKSPACE, options.JSON, options.TEXT)
def predict(
    file: Annotated[Path, typer.Argument(help="A table with rows in time order.")], **flags: Any
) -> None:
    """Forecast from two real sensors of your own, and measure the second one's gain."""
    from cofilter.settings import PredictSettings, load_settings
    from cofilter.storage import digest, safe_name
    from cofilter.workspace import Workspace

    as_json, output, workspace = (flags.pop(name) for name in ("json", "output", "workspace"))
    for name in ("local", "external"):
        flags[name] = [part.strip() for given in flags[name] or () for part in given.split(",")]
    settings = load_settings(PredictSettings, None, flags)
    if output and (output.is_dir() or output.resolve() == file.resolve()):
        raise InputError(f"--output {output} is a folder, or the input itself. Name a new file.")
    from cofilter.evaluation import own_sensors

    rows, notes = own_sensors.read_sensors(file, settings)
    forecasts, found = own_sensors.forecast_sensors(rows, settings)
    if output is None:
        name = (
            f"{safe_name(file.stem)}-{digest(str(file.resolve()), settings.model_dump())[:6]}.csv"
        )
        output = Workspace.at(workspace).prepared() / "forecasts" / name
    own_sensors.write_forecasts(forecasts, output)
    if as_json:
        print_json({"output": output.resolve(), **found, "notes": notes})
    else:
        print(printable("\n".join([*own_sensors.describe(found), *notes, f"Forecasts: {output}"])))


@app.command()
@takes(options.REPORT, options.WORKSPACE)
def report(run: Annotated[str | None, _RUN] = None, **flags: Any) -> None:
    """Make vehicles' pages from a stored run, by default the newest."""
    from cofilter.evaluation.replay import find_track
    from cofilter.evaluation.results import load_run, plan_of
    from cofilter.reports import pages

    stored = load_run(run, flags["workspace"])
    if flags["all"]:
        paths = pages.write_vehicle_pages(stored, None)
        print(f"{len(paths):,} pages: {paths[0].parent}")
    elif flags["vehicle"]:
        plan = plan_of(stored)
        chosen = [find_track(plan.store.index, v, plan.settings.warmup) for v in flags["vehicle"]]
        print(*pages.write_vehicle_pages(stored, chosen), sep="\n")
    else:
        if not stored.report.exists():
            pages.write_report(stored)
        print(stored.report)


@app.command()
@takes(options.WORKSPACE, {"experiment": flag(str, "Default: the one that the run named.")})
def log(run: Annotated[str | None, _RUN] = None, **flags: Any) -> None:
    """Log the stored results that MLflow has not had yet."""
    from cofilter.evaluation.results import load_run
    from cofilter.pipeline.records import log_folder, unlogged
    from cofilter.pipeline.tracking import TrackingError
    from cofilter.workspace import Workspace

    workspace = Workspace.at(flags["workspace"])
    folders = [load_run(run, workspace.root).folder] if run else unlogged(workspace)
    if not folders:
        progress.say(f"Nothing in {workspace.root} waits to be logged.")
    for folder in folders:
        try:
            print(f"{folder.name}: {log_folder(folder, workspace.prepared(), flags['experiment'])}")
        except TrackingError as error:
            raise TrackingError(f"{error} Start it, or check MLFLOW_TRACKING_URI.") from None


@app.command()
@takes(options.WATCHED, options.SCHEDULE, options.RUN)
def serve(**flags: Any) -> None:
    """Evaluate each new file in a folder, on a schedule."""
    from cofilter.pipeline import schedule
    from cofilter.settings import ScheduleSettings, Settings, load_settings

    when = {name: flags.pop(name) for name in ScheduleSettings.model_fields}
    settings = load_settings(Settings, flags.pop("config"), flags)
    schedule.serve(settings, load_settings(ScheduleSettings, None, when))


@app.command()
@takes(options.UI, options.WORKSPACE)
def ui(**flags: Any) -> None:
    """Open the workspace's runs in MLflow."""
    from cofilter.pipeline.ui import show_ui
    from cofilter.workspace import Workspace

    show_ui(
        Workspace.at(flags["workspace"]),
        flags["port"],
        sys.stdout.isatty() and not flags["no_browser"],
    )


def _launch(kind: str, flags: dict[str, Any]) -> None:
    from cofilter import settings

    as_json, config = flags.pop("json"), flags.pop("config")
    given = settings.load_settings(getattr(settings, kind), config, flags)
    from cofilter.pipeline.launch import launch

    with contextlib.redirect_stdout(sys.stderr):
        outcome = launch(given)
    if as_json:
        where = {"run_id": outcome.run_id, "folder": outcome.folder, "report": outcome.report}
        print_json(where | outcome.findings)
        return
    print_page(outcome.page)
    logged = f"run {outcome.run_id}" if outcome.run_id else "not logged yet; run `cofilter log`"
    print(f"\nReport:  {outcome.report}\nResults: {outcome.folder}\nMLflow:  {logged}")
