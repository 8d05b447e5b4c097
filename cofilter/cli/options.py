"""The flags that commands share. Each has the name of its key in a TOML file."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import typer

from cofilter.catalog import PREDICTORS, SENSORS, Part

Command = TypeVar("Command", bound=Callable[..., None])
Flags = dict[str, Any]


def flag(kind: Any, value: str, text: str) -> Any:
    """`value` is what stands for the flag's value in the help."""
    return Annotated[kind | None, typer.Option(help=text, metavar=value)]


def switch(name: str, text: str) -> Any:
    return Annotated[bool | None, typer.Option(name, help=text, metavar="")]


def group(title: str, **flags: Any) -> Flags:
    """Flags that the help shows together."""
    for annotation in flags.values():
        get_args(annotation)[1].rich_help_panel = title
    return flags


def sources(text: str) -> Flags:
    return {"source": Annotated[list[Path] | None, typer.Argument(help=text, metavar="SOURCE")]}


def takes(*groups: Flags) -> Callable[[Command], Command]:
    """Give a command these flags. They reach its **flags as None unless they are set."""

    def extend(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        merged = {name: kind for group in groups for name, kind in group.items()}
        keyword = inspect.Parameter.KEYWORD_ONLY
        shared = [
            inspect.Parameter(n, keyword, default=None, annotation=k) for n, k in merged.items()
        ]
        command.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in (*own, *shared)}
        return command

    return extend


SOURCE = sources(
    "Trajectory files, archives or folders, or names: ngsim:us-101, ngsim:i-80/1-100, "
    "dlr:junction, dlr:highway, simulated:junction. Default: simulated freeway traffic."
)
_FILES, _PRINTING, _RUNNING = "Files", "Printing", "Running and logging"
_READING, _FORECASTS = "Reading files", "Forecasts"
_SENSORS, _LINK = "Simulated sensors", "Simulated messages"

WORKSPACE = group(
    _FILES,
    workspace=flag(Path, "DIR", "Where results are kept. Default: COFILTER_WORKSPACE, or ./data."),
)
CONFIG = group(
    _FILES,
    config=flag(Path, "FILE", "A TOML file of settings, with keys named as the flags. Flags win."),
)
JSON = group(_PRINTING, json=switch("--json", "Print one JSON object and nothing else."))
DETAILS = group(_PRINTING, details=switch("--details", "Also print the long tables."))
EXPERIMENT = group(
    _RUNNING, experiment=flag(str, "NAME", "The experiment in MLflow. Default: cofilter.")
)

TEXT = group(
    _READING,
    time_unit=flag(
        str,
        "UNIT",
        "The time column's unit: s, ms, us, ns, days (a spreadsheet's), hhmmss or hhmmssfff. "
        "Default: found from its steps.",
    ),
    date_order=flag(str, "ORDER", "How to read dates like 03/04/2024: day-first or month-first."),
    encoding=flag(str, "NAME", "The text's encoding, such as cp1252 or gbk. Default: detected."),
    decimal=flag(str, ".|,", "The decimal mark. Default: detected."),
)
READING = group(
    _READING,
    units=flag(str, "feet|metres", "The positions' unit. Default: found from the other columns."),
    column=flag(
        list[str],
        "ROLE=NAME",
        "Name the column that holds id, time, frame, x, y, lat, lon, site, recording, preceding "
        "or headway. Repeatable.",
    ),
    step=flag(float, "SECONDS", "Interpolate onto this step, bridging gaps of up to 0.5 s."),
    frame_rate=flag(float, "HZ", "Frames a second, in a table that has frames and no times."),
    site=flag(str, "NAME", "The site of a table that names none."),
    **TEXT,
    skip_bad_rows=switch("--skip-bad-rows", "Set unreadable rows aside in a file, and go on."),
)

SENSOR_ERRORS = group(
    _SENSORS,
    sensors=flag(str, "NAME", f"A preset: {', '.join(SENSORS)}. The flags below change it."),
    seed=flag(int, "N", "The seed of all noise. Default: 0."),
    noise_var=flag(float, "M²", "The local sensor's white noise, per axis. Default: 0.1."),
    external_noise_var=flag(
        float, "M²", "The same for the external sensor and the leaders. Default: 0.1."
    ),
    drift_var=flag(float, "M²", "The local sensor's slow drift, per axis. Default: 0."),
    drift_time=flag(float, "SECONDS", "The time in which it decorrelates to 1/e. Default: 10."),
    external_drift_var=flag(
        float, "M²", "The drift of the external sensor and the leaders. Default: 0."
    ),
    external_drift_time=flag(float, "SECONDS", "That drift's time. Default: 10."),
    noise_correlation=flag(
        float, "SECONDS", "Turn all white noise into a drift of this time and the same variance."
    ),
    bias=flag(
        float, "METRES", "The standard deviation, per axis, of each sender's constant offset."
    ),
    lag=flag(float, "SECONDS", "The external sensor stamps a sample this long after it took it."),
    lever_arm=flag(
        str, "FORWARD,RIGHT", "It sees a point this many metres from the vehicle's position."
    ),
)
LINK = group(
    _LINK,
    loss=flag(float, "SHARE", "The share of messages that are lost. Default: 0."),
    burst=flag(float, "N", "Above 1, messages are lost in bursts of this mean length. Default: 1."),
    jitter=flag(
        float,
        "SECONDS",
        "The mean of a random, exponential latency. A message later than the delay is lost, so "
        "at delay 0 all are.",
    ),
    latency_trace=flag(Path, "FILE", "A measured link to replay: a table of time_s and latency_s."),
    penetration=flag(
        float, "SHARE", "The share of the vehicles in the data that send messages. Default: 1."
    ),
    message_rate=flag(float, "HZ", "Messages a second. Default: one each step."),
    leaders=flag(int, "N", "How many vehicles ahead send their position, up to 5. Default: 1."),
)
_DELAY = "How many steps of the data the external sensor is late. Repeatable."
GRID = (
    group(
        _SENSORS,
        seed=flag(list[int], "N", "The seed of all noise. Repeatable. Default: 0."),
        noise_var=flag(
            list[float], "M²", "The local sensor's white noise, per axis. Repeatable. Default: 0.1."
        ),
        external_noise_var=flag(
            list[float], "M²", "The same for the external sensor. Repeatable. Default: 0.1."
        ),
    )
    | group(
        _LINK,
        loss=flag(list[float], "SHARE", "The share of messages that are lost. Repeatable."),
        penetration=flag(
            list[float], "SHARE", "The share of the vehicles in the data that send. Repeatable."
        ),
    )
    | group(
        _FORECASTS,
        predictor=flag(list[str], "NAME", "As for run. Repeatable. Default: kalman and fleet."),
        delay=flag(list[int], "STEPS", f"{_DELAY} Default: 0, 1, 2, 3, 5, 7, 10."),
    )
)
_WARMUP = "The first forecast is of the step after these. Default: 20."
FORECASTS = group(
    _FORECASTS,
    predictor=flag(
        list[str],
        "NAME",
        f"One of {', '.join(PREDICTORS)}, or your own class as file.py:Name or "
        "package.module:Name. Each one's local baseline is added. Repeatable. Default: all "
        "built-in ones but the ensembles.",
    ),
    delay=flag(list[int], "STEPS", f"{_DELAY} Default: 1, 3, 5."),
    horizon=flag(
        list[float],
        "SECONDS",
        "How far ahead to forecast, in a whole number of steps. One step is always scored too. "
        "Repeatable. Default: each second up to 5.",
    ),
    beta=flag(
        list[float],
        "NUMBER",
        "How long a past the paper's predictors use. Several also become the ensembles' members. "
        "Repeatable. Default: 1.",
    ),
    road=flag(
        str,
        "KIND",
        "straight, or any for bends and junctions. Default: auto, which chooses and says why.",
    ),
    warmup=flag(int, "STEPS", f"{_WARMUP} Long delays need more for the paper's predictors."),
    warm_start=flag(
        Path,
        "PATH",
        "A run's folder or a model file, for the fleet predictors to start from. It must have the "
        "same delay, horizons, warm-up, leaders and road.",
    ),
    save_predictions=switch("--save-predictions", "Keep every scored forecast as Parquet."),
)
THREADS = group(
    _RUNNING,
    threads=flag(
        int, "N", "The scores do not depend on it. Default: all cores, or a container's quota."
    ),
)
RUNNING = group(
    _RUNNING,
    name=flag(str, "NAME", "The run's name. Default: from the data and the settings."),
    **EXPERIMENT,
    **THREADS,
    dask=flag(str, "ADDRESS", "Run on the Dask cluster whose scheduler is here."),
)
RUN = FORECASTS | SENSOR_ERRORS | LINK | READING | WORKSPACE | CONFIG | RUNNING

PARTS = get_args(Part)
PART = sources(
    f"First a PART ({', '.join(PARTS)}), then files. Default: all, on simulated traffic."
)
WATCHED = sources("The folders to watch. Default: inbox in the workspace.")
REPRODUCE = group(
    "The paper's experiments",
    vehicle=flag(str, "ID", "The vehicle that Experiment 2 draws. Default: the median one."),
    seeds=flag(int, "N", "How many noise seeds Experiment 1 uses. Default: 30."),
    draws=flag(int, "N", "How many random systems of each kind it draws. Default: 40."),
    seed=flag(int, "N", "The seed of all noise. Default: 0."),
)

DOWNLOAD = group(
    "What to download",
    site=flag(str, "NAME", "us-101, i-80, lankershim or peachtree. Default: us-101."),
    vehicles=flag(str, "FIRST-LAST", "A range of vehicle ids, such as 1-100. Default: all."),
    base_url=Annotated[
        str | None,
        typer.Option(
            envvar="COFILTER_PORTAL_URL", metavar="URL", help="Default: the official portal."
        ),
    ],
)

PREDICT = (
    group(
        "The log's columns",
        local=flag(list[str], "X,Y", "The columns of the sensor on board."),
        external=flag(
            list[str], "X,Y", "Those of the external sensor. An empty cell is a lost message."
        ),
        time=flag(
            str, "COLUMN", "When a row was measured. Rows may then be uneven and in any order."
        ),
        group=flag(str, "COLUMN", "What tells the tracks apart, such as a vehicle id."),
        truth=flag(list[str], "X,Y", "Reference positions, which are used for scoring only."),
        degrees=switch("--degrees", "Positions are latitude and longitude."),
        external_file=flag(Path, "FILE", "The external sensor's rows, if they are apart."),
        sensor_column=flag(str, "COLUMN", "What names each row's sensor, if both share columns."),
        local_name=flag(str, "NAME", "The local sensor's name in it. Default: the first."),
        external_name=flag(str, "NAME", "The external sensor's name in it."),
    )
    | group(
        "When messages arrive",
        arrival=flag(str, "COLUMN", "When an external sample arrived."),
        delay=flag(int, "STEPS", "How late external samples arrive. Required without --arrival."),
        as_received=switch(
            "--as-received",
            "External values stand in the row of their arrival, not of their measurement.",
        ),
        max_age=flag(float, "SECONDS", "How old a message may be. Default: from the first ones."),
    )
    | group(
        "What you know of the sensors",
        trust=flag(
            str, "SENSOR", "Which is right about a constant offset: local (default) or external."
        ),
        lag=flag(
            float, "SECONDS", "How late the external stamps are, by lag or clock. Default: found."
        ),
        lever_arm=flag(
            str,
            "FORWARD,RIGHT",
            "The point that the external sensor sees, in metres from the local one's. Default: "
            "found.",
        ),
        shared_error=flag(
            float, "METRES", "The RMS error that both sensors share. It widens the regions."
        ),
    )
    | group(
        _FORECASTS,
        predictor=flag(
            str,
            "NAME",
            "cofilter, cofilter-ensemble, fleet or file.py:Name. Default: fleet with --time, or "
            "else cofilter.",
        ),
        horizon=flag(list[float], "SECONDS", "Also forecast this far ahead. Repeatable."),
        step=flag(float, "SECONDS", "The length of a step. Default: from --time, or else 0.1."),
        warmup=flag(int, "STEPS", _WARMUP),
        beta=flag(float, "NUMBER", "How long a past the paper's predictors use. Default: 1."),
        fill=flag(
            str,
            "auto|hold",
            "They replace a lost value by the local one (auto, for like sensors) or the last one.",
        ),
    )
    | group(
        _FILES, output=flag(Path, "FILE", "A .csv or .parquet file. Default: in the workspace.")
    )
)

REPORT = group(
    "What to write",
    vehicle=flag(list[str], "ID", "A page for this vehicle or track. Repeatable."),
    all=switch("--all", "A page for every vehicle."),
    export=flag(Path, "FOLDER", "Figures, tables and citations for a paper."),
)
RELOG = group(
    _RUNNING,
    experiment=flag(str, "NAME", "The experiment in MLflow. Default: the one that the run named."),
)

SCHEDULE = group(
    "The schedule",
    cron=flag(str, "FIELDS", "When to look for new files, such as '0 2 * * *'."),
    interval=flag(float, "SECONDS", "Or the time between two looks."),
    timezone=flag(str, "ZONE", "The zone of --cron, such as Europe/Berlin. Default: UTC."),
    settle=flag(float, "SECONDS", "How long a file must be unchanged. Default: 10."),
    port=flag(int, "N", "The local Prefect server's port. Default: 4200 if it is free."),
)

CLEAN = group(
    "What to free",
    older_than=flag(str, "AGE", "Also runs and studies older than this, such as 30d or 12h."),
    yes=switch("--yes", "Delete. Without it, nothing is deleted."),
)

UI = group(
    "The server",
    port=flag(int, "N", "Its port. Default: 5000 if it is free."),
    no_browser=switch("--no-browser", "Only print the address."),
)
