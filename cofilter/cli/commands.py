"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import contextlib
import dataclasses
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from cofilter.cli import options
from cofilter.cli.options import Commands, flags_of, takes, with_examples
from cofilter.cli.printing import print_json, print_page
from cofilter.drives.settings import BY_SENSOR, PredictSettings
from cofilter.errors import InputError
from cofilter.settings import (
    ReadSettings,
    ReproduceSettings,
    ScheduleSettings,
    Settings,
    SweepSettings,
)
from cofilter.support import progress
from cofilter.support.config import given_values, is_name, load_settings, validated
from cofilter.support.storage import digest, safe_name, write_text
from cofilter.support.terminal import printable
from cofilter.version import __version__
from cofilter.workspace import RUN_FILE, Workspace

app = typer.Typer(
    cls=Commands,
    epilog="Start with `cofilter run`. `cofilter COMMAND -h` gives its flags and an example.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_RUN = typer.Argument(help="A run's folder, name or MLflow id.", metavar="RUN")


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", metavar="")
    ] = False,
) -> None:
    """How much does a late, noisy second sensor improve a vehicle's forecast?"""
    if version:
        print(f"cofilter {__version__}")
        raise typer.Exit


@with_examples(
    app, "cofilter run", "cofilter run traffic.csv --sensors gnss-roadside --delay 2 --loss 0.3"
)
@takes(
    options.SOURCE, flags_of(Settings), options.SEEDS, options.CONFIG, options.JSON, options.DETAILS
)
def run(**flags: Any) -> None:
    """Compare the predictors on trajectories, and log the result to MLflow."""
    flags["seed"] = flags["seed"][0] if len(set(flags["seed"] or ())) == 1 else flags["seed"]
    _launch(Settings, flags)


@with_examples(app, "cofilter sweep traffic.csv --loss 0 --loss 0.5")
@takes(options.SOURCE, flags_of(SweepSettings), options.CONFIG, options.JSON, options.DETAILS)
def sweep(**flags: Any) -> None:
    """Run a grid of delays, noise, loss and seeds, to see where the sensor stops paying."""
    _launch(SweepSettings, flags)


@with_examples(app, "cofilter reproduce examples")
@takes(options.PART, flags_of(ReproduceSettings), options.CONFIG, options.JSON)
def reproduce(**flags: Any) -> None:
    """Check the paper's claims, or run the usual NGSIM benchmark."""

    if flags["source"]:
        first = flags["source"][0]
        if str(first) in options.PARTS:
            flags["part"] = str(flags["source"].pop(0))
        elif not (first.exists() or is_name(first)):
            raise InputError(f"{first} is neither a file nor one of {', '.join(options.PARTS)}.")
    _launch(ReproduceSettings, flags)


@with_examples(
    app,
    "cofilter ingest cars.csv --column id=car --column time=stamp --column x=east "
    "--column y=north --units metres",
)
@takes(
    options.sources("Files, archives, folders, or names such as ngsim:us-101."),
    flags_of(Settings, "workspace", "threads", *ReadSettings.model_fields),
    options.CONFIG,
    options.JSON,
)
def ingest(**flags: Any) -> None:
    """Read trajectory files into clean Parquet tracks."""
    from cofilter.ingest.tables.sources import check_exist
    from cofilter.ingest.tracks.fingerprint import digesting

    as_json, config = flags.pop("json"), flags.pop("config")
    settings = load_settings(Settings, config, flags)
    if not settings.source:
        raise InputError("Name a file or folder to ingest.")
    check_exist([source for source in settings.source if not is_name(source)])
    workspace, paths = Workspace.at(settings.workspace).prepared(), list(settings.source)
    if any(map(is_name, paths)):  # Files alone are hashed while the readers are imported.
        from cofilter.ingest.datasets.named import fetched

        paths = fetched(paths, workspace)
    with digesting(paths, workspace):
        from cofilter.ingest.tracks.ingest import ingest as ingest_files
        from cofilter.ingest.tracks.store import describe
    store = ingest_files(paths, workspace, settings.only(ReadSettings), settings.threads)
    if as_json:
        print_json({"folder": store.folder, **store.manifest})
    else:
        print(printable("\n".join([*describe(store.manifest), f"Tracks: {store.folder}"])))


@with_examples(app, "cofilter download --site us-101 --vehicles 1-100")
@takes(options.DOWNLOAD, options.WORKSPACE, options.JSON)
def download(**flags: Any) -> None:
    """Fetch NGSIM from the official portal. A token may be set in COFILTER_PORTAL_TOKEN."""
    from cofilter.ingest.datasets import download as portal
    from cofilter.ingest.datasets.named import vehicle_range
    from cofilter.ingest.tracks.ngsim import CREDIT

    vehicles = None if flags["vehicles"] is None else vehicle_range(flags["vehicles"], "--vehicles")
    workspace, url = Workspace.at(flags["workspace"]), flags["base_url"] or portal.PORTAL
    path = portal.download(workspace, flags["site"] or "us-101", vehicles, url)
    if flags["json"]:
        print_json({"path": path, "credit": CREDIT})
    else:
        print(f"Credit: {CREDIT}\nSaved: {path}\nNext: cofilter run {shlex.quote(str(path))}")


@with_examples(
    app,
    "cofilter predict log.csv --local gps_x,gps_y --external radar_x,radar_y --time t "
    "--delay 2 --group car",
)
@takes(
    flags_of(PredictSettings, repeated=BY_SENSOR), options.OUTPUT, options.WORKSPACE, options.JSON
)
def predict(
    file: Annotated[
        Path,
        typer.Argument(
            help="A table of two sensors' samples, or a GPX or NMEA file.", metavar="FILE"
        ),
    ],
    **flags: Any,
) -> None:
    """Forecast from real sensors of your own, and measure what the external ones gain."""

    as_json, output, workspace = (flags.pop(name) for name in ("json", "output", "workspace"))
    for name in ("local", "external", "truth"):
        flags[name] = [part.strip() for given in flags[name] or () for part in given.split(",")]
    from cofilter.drives.reading import read_logs

    inputs = [path.resolve() for path in (file, *(flags["external_file"] or ()))]
    if output and (output.is_dir() or output.resolve() in inputs or output.suffix == ".html"):
        raise InputError(
            f"--output {output} is a folder, a page, or the input itself. Name a new table."
        )
    from cofilter.drives.page import log_html, log_page
    from cofilter.drives.rows import forecast_rows
    from cofilter.drives.several import forecast_several
    from cofilter.drives.timed import forecast_timed

    logs = read_logs(file, flags)
    log, settings = logs[0], logs[0].settings
    with contextlib.redirect_stdout(sys.stderr):
        if len(logs) > 1 or (settings.is_velocity and settings.time and settings.method == "fleet"):
            outcome = forecast_several(logs)
        else:
            outcome = forecast_timed(log) if settings.time else forecast_rows(log)
    if output is None:
        key = digest(str(inputs[0]), *(one.settings.model_dump() for one in logs))
        name = f"{safe_name(file.stem)}-{key[:6]}.csv"
        output = Workspace.at(workspace).prepared() / "forecasts" / name
    outcome.write(output)
    warnings = [f"Warning: {text}" for text in outcome.found["warnings"]]
    where = {"output": output.resolve()}
    page = log_page(file.name, outcome, settings, log.notes + warnings)
    if page.charts:
        where["report"] = output.resolve().with_suffix(".html")
        write_text(where["report"], log_html(page, outcome))
    for warning in warnings:
        progress.say(warning)
    if as_json:
        print_json(where | outcome.found | {"notes": log.notes + warnings})
        return
    print_page(dataclasses.replace(page, notes=page.notes[: len(page.notes) - len(warnings)]))
    print(
        printable(
            f"Forecasts: {output}" + (f"\nReport:    {where['report']}" if page.charts else "")
        )
    )


@with_examples(app, "cofilter report --vehicle 31")
@takes(options.REPORT, options.WORKSPACE)
def report(run: Annotated[str | None, _RUN] = None, **flags: Any) -> None:
    """Make vehicles' pages or a paper's figures from a stored run, by default the newest."""
    from cofilter.evaluation.replay import find_track
    from cofilter.evaluation.results import REPORT, Run, find_result, plan_of
    from cofilter.reports import pages
    from cofilter.reports.study import STUDY_FILE

    kinds = {"runs": RUN_FILE} | (
        {} if flags["all"] or flags["vehicle"] else {"studies": STUDY_FILE}
    )
    stored = Run(find_result(run, flags["workspace"], kinds))
    if run is None:
        progress.say(f"From the newest run, {stored.folder.name}.")
    if flags["all"]:
        paths = pages.write_vehicle_pages(stored, None)
        pages.write_report(stored)
        print(f"{len(paths):,} pages: {paths[0].parent}")
    elif flags["vehicle"]:
        plan = plan_of(stored)
        chosen = [find_track(plan.store.index, v, plan.experiment.warmup) for v in flags["vehicle"]]
        print(*pages.write_vehicle_pages(stored, chosen), sep="\n")
    if flags["export"]:
        from cofilter.reports.export import export

        with progress.stage("Exporting"):
            written = export(stored.folder, flags["export"], flags["reference"])
            print(f"{len(written):,} files: {flags['export']}")
    elif flags["reference"]:
        progress.say("--reference is not used, as there is no --export.")
    if not (flags["all"] or flags["vehicle"] or flags["export"]):
        if not stored.report.exists():
            pages.write_report(stored)
        print(stored.folder / REPORT)


@with_examples(app, "cofilter compare fleet kalman")
@takes(options.COMPARE, options.WORKSPACE, options.JSON)
def compare(
    names: Annotated[
        list[str],
        typer.Argument(
            help="RUN A B for two predictors of a run, which by default is the newest; or RUN RUN.",
            metavar="NAME",
        ),
    ],
    **flags: Any,
) -> None:
    """Say whether one predictor or run is better than another, on their common rows."""
    from cofilter.reports.comparison import comparison

    page, found = comparison(names, flags["predictor"], flags["workspace"])
    if flags["json"]:
        print_json(found)
    else:
        print_page(page)


@with_examples(app, "cofilter runs --json")
@takes(options.WORKSPACE, options.JSON)
def runs(**flags: Any) -> None:
    """List the workspace's runs, with their settings and headline."""
    from cofilter.pipeline.housekeeping import listed_runs

    workspace = Workspace.at(flags["workspace"])
    found = listed_runs(workspace)
    if flags["json"]:
        print_json({"runs": found})
        return
    for row in found:
        settings = " ".join(f"{key}={value}" for key, value in row["settings"].items())
        print(
            printable(
                f"{row['folder'].name}\n  {settings or 'default settings'}\n  {row['headline']}"
            )
        )
    if not found:
        print(f"There is no run in {workspace.root}. Make one with `cofilter run`.")


@with_examples(app, "cofilter clean --older-than 30d")
@takes(options.CLEAN, options.WORKSPACE, options.JSON)
def clean(**flags: Any) -> None:
    """Show what can be freed in the workspace, and with --yes, free it."""
    from cofilter.pipeline.housekeeping import age_of, clean_up

    workspace = Workspace.at(flags["workspace"])
    found = clean_up(
        workspace,
        None if flags["older_than"] is None else age_of(flags["older_than"]),
        bool(flags["yes"]),
    )
    total = sum(item.bytes for item in found)
    if flags["json"]:
        print_json(
            {
                "deleted": bool(flags["yes"]),
                "bytes": total,
                "items": [item._asdict() for item in found],
            }
        )
        return
    for item in found:
        print(
            printable(
                f"{item.bytes / 1e6:9.1f} MB  {item.why}: {item.path.relative_to(workspace.root)}"
            )
        )
    done = (
        f"Freed {total / 1e6:.1f} MB."
        if flags["yes"]
        else f"Add --yes to free {total / 1e6:.1f} MB."
    )
    print(done if found else f"There is nothing to free in {workspace.root}.")


@with_examples(app, "cofilter log")
@takes(options.WORKSPACE, options.RELOG)
def log(run: Annotated[str | None, _RUN] = None, **flags: Any) -> None:
    """Log the stored results that MLflow has not had yet."""
    from cofilter.evaluation.results import load_run
    from cofilter.pipeline.tracking.records import log_folder, unlogged

    workspace = Workspace.at(flags["workspace"])
    folders = (
        [load_run(run, workspace.root).folder] if run else unlogged(workspace, flags["experiment"])
    )
    if not folders:
        progress.say(f"Nothing in {workspace.root} waits to be logged.")
    for folder in folders:
        print(f"{folder.name}: {log_folder(folder, workspace.prepared(), flags['experiment'])}")


@with_examples(app, "cofilter serve incoming --interval 600")
@takes(options.WATCHED, flags_of(ScheduleSettings), flags_of(Settings), options.CONFIG)
def serve(**flags: Any) -> None:
    """Evaluate each new file in a folder, on a schedule."""
    from cofilter.pipeline import schedule

    when = {name: flags.pop(name) for name in ScheduleSettings.model_fields}
    settings = load_settings(Settings, flags.pop("config"), flags)
    schedule.serve(settings, load_settings(ScheduleSettings, None, when))


@with_examples(app, "cofilter ui --port 5001")
@takes(options.UI, options.WORKSPACE)
def ui(**flags: Any) -> None:
    """Open the workspace's runs in MLflow."""
    from cofilter.pipeline.tracking.ui import show_ui

    show_ui(
        Workspace.at(flags["workspace"]),
        flags["port"],
        sys.stdout.isatty() and not flags["no_browser"],
    )


def _launch(model: type[Settings | ReproduceSettings], flags: dict[str, Any]) -> None:

    as_json, config = flags.pop("json"), flags.pop("config")
    details = bool(flags.pop("details", None))
    if details and as_json:
        progress.say("--details is not used, as --json prints all scores.")
    seeds = flags.pop("seed") if model is Settings and isinstance(flags["seed"], list) else None
    if (values := given_values(model, config, flags)).get("like"):
        from cofilter.evaluation.repeating import settings_like

        flags, config = settings_like(values["like"], values), None
    given = load_settings(model, config, flags)
    if seeds:
        given = validated(SweepSettings, dict(given) | {"seed": seeds})
    from cofilter.pipeline.launch import launch

    with contextlib.redirect_stdout(sys.stderr):
        outcome = launch(given)
    if as_json:
        where = {"run_id": outcome.run_id, "folder": outcome.folder, "report": outcome.report}
        print_json(where | outcome.findings)
        return
    print_page(outcome.page, details, is_brief=type(given) is Settings)
    logged = f"run {outcome.run_id}" if outcome.run_id else "not logged yet; run `cofilter log`"
    print(f"\nReport:  {outcome.report}\nResults: {outcome.folder}\nMLflow:  {logged}")
