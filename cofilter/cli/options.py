"""The commands' flags and their help. Those of the settings are made from `cofilter.settings`."""

import inspect
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import typer
from pydantic import BaseModel
from typer.core import TyperCommand, TyperGroup

from cofilter.catalog import Part
from cofilter.settings import FILES, RUNNING, SWEPT, Settings
from cofilter.support.config import flag_of, settings_of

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


def flags_of(model: type[BaseModel], *only: str, repeated: Sequence[str] = ()) -> Flags:
    """A flag for each of a model's settings, or for these."""
    flags: Flags = {}
    for name, (kind, _, panel, value, text) in settings_of(model).items():
        if name in repeated:
            kind, text = list[kind], f"{text} Repeat it for each sensor."  # type: ignore[valid-type]
        if name in only or not only:
            made = switch(flag_of(name), text) if kind is bool else flag(kind, value, text)
            flags |= group(panel, **{name: made})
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

WORKSPACE = flags_of(Settings, "workspace")
OUTPUT = group(
    FILES, output=flag(Path, "FILE", "A .csv or .parquet file. Default: in the workspace.")
)
CONFIG = group(
    FILES,
    config=flag(Path, "FILE", "A TOML file of settings, with keys named as the flags. Flags win."),
)
JSON = group("Printing", json=switch("--json", "Print one JSON object and nothing else."))
DETAILS = group("Printing", details=switch("--details", "Also print the long tables."))


PARTS = get_args(Part)
PART = sources(
    f"First a PART ({', '.join(PARTS)}), then files. Default: all, on simulated traffic."
)
WATCHED = sources("The folders to watch. Default: inbox in the workspace.")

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


REPORT = group(
    "What to write",
    vehicle=flag(list[str], "ID", "A page for this vehicle or track. Repeatable."),
    all=switch("--all", "A page for every vehicle."),
    export=flag(Path, "FOLDER", "Figures, tables and citations for a paper."),
    reference=flag(str, "NAME", "The predictor that the exported table pairs each row with."),
)
RELOG = group(
    RUNNING,
    experiment=flag(str, "NAME", "The experiment in MLflow. Default: the one that the run named."),
)


COMPARE = group(
    "What to compare",
    predictor=flag(str, "NAME", "The predictor in two runs. Default: the recommended one."),
)
SEEDS = group(
    "Simulated sensors",
    seed=flag(
        list[int], "N", "The seed of all noise. Several give the mean and the spread. Default: 0."
    ),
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


class _PlainHelp:
    def get_help_option(self, context: Any) -> Any:
        """Typer would show the type of --help, as if it took a value."""
        option = super().get_help_option(context)  # type: ignore[misc]
        if option:
            option.metavar = ""
        return option


class Commands(_PlainHelp, TyperGroup):
    pass


class _Command(_PlainHelp, TyperCommand):
    def parse_args(self, context: Any, args: list[str]) -> list[str]:
        """The parser would keep the last of a repeated flag, and drop the others in silence."""
        given = [word.partition("=")[0] for word in takewhile("--".__ne__, args)]
        for option in self.params:
            is_single = not (option.multiple or getattr(option, "is_flag", True))
            if is_single and sum(map(given.count, option.opts)) > 1:
                is_swept = self.name == "run" and option.name in SWEPT
                cure = "Give it once" + (", or use `cofilter sweep`." if is_swept else ".")
                raise typer.BadParameter(
                    f"It is given more than once. {cure}", context, param_hint=option.opts[0]
                )
        return super().parse_args(context, args)


def with_examples(app: typer.Typer, *examples: str) -> Any:
    """Add a command whose help ends with these."""
    title = "Examples:" if len(examples) > 1 else "Example:"
    return app.command(cls=_Command, epilog="\n\n".join([title, *examples]))
