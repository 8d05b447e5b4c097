"""The flags that commands share. Each has the name of its key in a TOML file."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import typer

from cofilter.catalog import PREDICTORS, SENSORS, Part

Command = TypeVar("Command", bound=Callable[..., None])
Flags = dict[str, Any]


def flag(kind: Any, text: str, panel: str | None = None, metavar: str | None = None) -> Any:
    return Annotated[kind | None, typer.Option(help=text, rich_help_panel=panel, metavar=metavar)]


def switch(name: str, text: str, panel: str | None = None) -> Any:
    return Annotated[bool | None, typer.Option(name, help=text, rich_help_panel=panel)]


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
    "dlr:junction, dlr:highway, simulated:junction. Default: simulated."
)
WORKSPACE = {"workspace": flag(Path, "Default: COFILTER_WORKSPACE, or ./data.", metavar="DIR")}
CONFIG = {
    "config": flag(Path, "TOML settings, with keys named as the flags. Flags win.", metavar="FILE")
}
JSON = {"json": switch("--json", "Print one JSON object and nothing else.")}
DETAILS = {"details": switch("--details", "Also print the long tables.")}
EXPERIMENT = {"experiment": flag(str, "The MLflow experiment. Default: cofilter.")}

_READING = "Reading files"
TEXT = {
    "time_unit": flag(
        str,
        "Of the time column: s, ms, us, ns, days (a spreadsheet's), hhmmss or hhmmssfff. Default: "
        "from its steps.",
        _READING,
        "UNIT",
    ),
    "date_order": flag(str, "Of dates like 03/04/2024.", _READING, "day-first|month-first"),
    "encoding": flag(str, "Such as cp1252 or gbk. Default: detected.", _READING),
    "decimal": flag(str, "The decimal mark. Default: detected.", _READING, ".|,"),
}
READING = {
    "units": flag(
        str, "Of the positions. Default: from the other columns.", _READING, "feet|metres"
    ),
    "column": flag(
        list[str],
        "Map a column to id, time, frame, x, y, lat, lon, site, recording, preceding or headway. "
        "Repeatable.",
        _READING,
        "ROLE=NAME",
    ),
    "step": flag(
        float, "Interpolate onto this step, bridging gaps of up to 0.5 s.", _READING, "SECONDS"
    ),
    "frame_rate": flag(float, "Frames a second, in a table without a clock.", _READING),
    "site": flag(str, "The site of a table that names none.", _READING),
    **TEXT,
    "skip_bad_rows": switch("--skip-bad-rows", "Set unreadable rows aside in a file.", _READING),
}

_LINK = "Sensors and link"
LINK = {
    "seed": flag(int, "Of all noise. Default: 0.", _LINK),
    "noise_var": flag(float, "Local sensor, in m² per axis. Default: 0.1.", _LINK),
    "external_noise_var": flag(float, "External sensor and leaders. Default: 0.1.", _LINK),
    "sensors": flag(str, f"A preset: {', '.join(SENSORS)}. Other flags change it.", _LINK, "NAME"),
    "drift_var": flag(float, "The local sensor's drift, in m² per axis. Default: 0.", _LINK),
    "drift_time": flag(float, "Its correlation time. Default: 10.", _LINK, "SECONDS"),
    "external_drift_var": flag(float, "The same for the external sensor and leaders.", _LINK),
    "external_drift_time": flag(float, "Default: 10.", _LINK, "SECONDS"),
    "noise_correlation": flag(float, "Correlation time of all noise.", _LINK, "SECONDS"),
    "bias": flag(float, "Standard deviation of each sender's constant offset.", _LINK, "METRES"),
    "lag": flag(float, "The external sensor stamps a sample this late.", _LINK, "SECONDS"),
    "lever_arm": flag(str, "It sees a point this many metres off.", _LINK, "FORWARD,RIGHT"),
    "loss": flag(float, "The share of messages lost.", _LINK, "P"),
    "burst": flag(float, "Mean messages lost in a row. Default: independent losses.", _LINK),
    "jitter": flag(
        float, "Mean latency. A message later than the delay is lost.", _LINK, "SECONDS"
    ),
    "latency_trace": flag(Path, "A table of time_s and latency_s to replay.", _LINK, "FILE"),
    "penetration": flag(
        float, "The share of the vehicles in the data that send. Default: 1.", _LINK, "P"
    ),
    "message_rate": flag(float, "Messages a second. Default: one each step.", _LINK, "HZ"),
    "leaders": flag(int, "Vehicles ahead that send. Default: 1.", _LINK),
}
GRID = {
    "seed": flag(list[int], "Repeatable. Default: 0.", _LINK),
    "noise_var": flag(
        list[float], "Local sensor, in m² per axis. Repeatable. Default: 0.1.", _LINK
    ),
    "external_noise_var": flag(list[float], "Repeatable. Default: 0.1.", _LINK),
    "loss": flag(list[float], "The share of messages lost. Repeatable.", _LINK, "P"),
    "penetration": flag(
        list[float], "The share of the vehicles in the data that send. Repeatable.", _LINK, "P"
    ),
    "predictor": flag(list[str], "Repeatable. Default: kalman and fleet.", "Forecasts"),
    "delay": flag(list[int], "In steps. Repeatable. Default: 0, 1, 2, 3, 5, 7, 10.", "Forecasts"),
}
FORECASTS = {
    "predictor": flag(
        list[str],
        f"Repeatable: {', '.join(PREDICTORS)}, or your own class as file.py:Name or "
        "package.module:Name. Default: all built-in ones but the ensembles.",
        "Forecasts",
    ),
    "delay": flag(list[int], "In steps. Repeatable. Default: 1, 3, 5.", "Forecasts"),
    "horizon": flag(
        list[float], "Besides one step. Repeatable. Default: 1 to 5.", "Forecasts", "SECONDS"
    ),
    "beta": flag(list[float], "Of the paper's predictors. Repeatable. Default: 1.", "Forecasts"),
    "road": flag(
        str,
        "With any, forecasts follow each vehicle's heading and the paths of earlier ones. "
        "Default: auto, from how the traffic runs.",
        "Forecasts",
        "auto|straight|any",
    ),
    "warmup": flag(int, "Steps before the first scored forecast. Default: 20.", "Forecasts"),
    "warm_start": flag(
        Path, "A run's folder or a model file, for the fleets to start from.", "Forecasts"
    ),
    "save_predictions": switch(
        "--save-predictions", "Keep every forecast as Parquet.", "Forecasts"
    ),
}
THREADS = {"threads": flag(int, "Default: all cores.")}
RUNNING = {
    "name": flag(str, "Of the run. Default: from the data and the link."),
    **EXPERIMENT,
    **THREADS,
    "dask": flag(str, "Run on the Dask cluster whose scheduler is here.", metavar="ADDRESS"),
}
RUN = WORKSPACE | CONFIG | FORECASTS | LINK | READING | RUNNING

PARTS = get_args(Part)
PART = sources(
    f"First a PART ({', '.join(PARTS)}), then files. Default: all, on simulated traffic."
)
WATCHED = sources("The folders to watch. Default: inbox in the workspace.")
REPRODUCE = {
    "vehicle": flag(str, "The vehicle that Experiment 2 draws. Default: the median one."),
    "seeds": flag(int, "Noise seeds of Experiment 1. Default: 30."),
    "draws": flag(int, "Random systems of each kind in Experiment 1. Default: 40."),
    "seed": flag(int, "Default: 0."),
}

DOWNLOAD = {
    "site": flag(str, "us-101, i-80, lankershim or peachtree. Default: us-101."),
    "vehicles": flag(
        str, "A range of vehicle ids, such as 1-100. Default: all.", metavar="FIRST-LAST"
    ),
    "base_url": Annotated[
        str | None, typer.Option(envvar="COFILTER_PORTAL_URL", help="Default: the official portal.")
    ],
}

PREDICT = {
    "local": flag(list[str], "A column of the local sensor. Repeat it, or separate with commas."),
    "external": flag(
        list[str], "The same for the external sensor. An empty cell is a lost message."
    ),
    "delay": flag(int, "Steps by which external values arrive late. Required without --arrival."),
    "time": flag(
        str,
        "The time at which a row was measured. Rows may then be uneven and in any order.",
        metavar="COLUMN",
    ),
    "arrival": flag(str, "The time at which an external sample arrived.", metavar="COLUMN"),
    "external_file": flag(Path, "The external sensor's rows, if they are apart.", metavar="FILE"),
    "degrees": switch("--degrees", "Positions are latitude and longitude."),
    "horizon": flag(list[float], "Also forecast this far ahead. Repeatable.", metavar="SECONDS"),
    "trust": flag(
        str,
        "The sensor that is right about a constant offset. Default: local.",
        metavar="local|external",
    ),
    "lag": flag(
        float,
        "How late the external stamps are, by a lag or by its clock. Default: found.",
        metavar="SECONDS",
    ),
    "lever_arm": flag(
        str,
        "The point that the external sensor sees, in metres from the local one's. Default: found.",
        metavar="FORWARD,RIGHT",
    ),
    "shared_error": flag(
        float, "The RMS error that both sensors share. It widens the regions.", metavar="METRES"
    ),
    "max_age": flag(
        float, "How old a message may be. Default: from the first ones.", metavar="SECONDS"
    ),
    "sensor_column": flag(str, "The column that names each row's sensor.", metavar="COLUMN"),
    "local_name": flag(str, "The local sensor's name in it. Default: the first.", metavar="NAME"),
    "external_name": flag(str, "The external sensor's name in it.", metavar="NAME"),
    "truth": flag(list[str], "Reference columns, used for scoring only.", metavar="X,Y"),
    "group": flag(str, "A column that tells series apart, such as a vehicle id."),
    "output": flag(Path, "A .csv or .parquet file. Default: in the workspace.", metavar="FILE"),
    "as_received": switch(
        "--as-received",
        "External values stand in the row of their arrival, not of their measurement.",
    ),
    "predictor": flag(
        str,
        "cofilter, cofilter-ensemble, fleet or file.py:Name. Default: fleet with --time, or "
        "cofilter.",
    ),
    "fill": flag(
        str,
        "A lost value is the local one (auto, for like sensors) or the last one (hold).",
        metavar="auto|hold",
    ),
    "beta": flag(float, "Default: 1."),
    "warmup": flag(int, "Default: 20."),
    "step": flag(float, "Seconds in a step. Default: from --time, or else 0.1."),
}

REPORT = {
    "vehicle": flag(list[str], "A vehicle id or a track id. Repeatable."),
    "all": switch("--all", "Make a page for every vehicle."),
    "export": flag(Path, "Write figures, tables and citations for a paper.", metavar="FOLDER"),
}

SCHEDULE = {
    "cron": flag(str, "A schedule, such as '0 2 * * *'."),
    "interval": flag(float, "Or the time between ticks.", metavar="SECONDS"),
    "timezone": flag(str, "Of --cron, such as Europe/Berlin. Default: UTC."),
    "settle": flag(float, "How long a file must be unchanged. Default: 10.", metavar="SECONDS"),
    "port": flag(int, "Of the local Prefect server. Default: 4200 if it is free."),
}

CLEAN = {
    "older_than": flag(
        str, "Also runs and studies older than this, such as 30d or 12h.", metavar="AGE"
    ),
    "yes": switch("--yes", "Delete. Without it, nothing is."),
}

UI = {
    "port": flag(int, "Default: 5000 if it is free."),
    "no_browser": switch("--no-browser", "Only print the address."),
}
