"""Write reference.md from the commands' help and the library's docstrings: make docs"""

import inspect
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from typer.main import get_command

import cofilter
from cofilter.cli.commands import app

PAGE = Path(__file__).with_name("reference.md")
_OPENING = """# Reference

`make docs` writes this page from the code. A setting has one name everywhere: the flag
`--noise-var` is the key `noise_var` in a TOML file, and that keyword of `evaluate`."""
# These serve the evaluation, and take its own types.
_INTERNAL = re.compile("^_|_batch$|^(run_unheard|motion|joined|knowledge|by_horizon)$|_in_brief$")


def reference() -> str:
    return "\n\n".join([_OPENING, *_commands(), "## Python", *_library()]) + "\n"


def _commands() -> Iterator[str]:
    """A flag is described under the first command that has it."""
    first: dict[str, str] = {}
    for name, command in get_command(app).commands.items():  # type: ignore[attr-defined]
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        flags = [p for p in command.params if p not in arguments]
        yield f"## {name}"
        yield " ".join([command.help, *(f"**{p.metavar}**: {p.help}" for p in arguments)])
        rows, known = [], []
        for panel, group in groupby(sorted(flags, key=_panel), _panel):
            own = [flag for flag in group if first.setdefault(_row(flag), name) == name]
            rows += [f"| *{panel}* | |", *map(_row, own)] * bool(own)
            known += [flag for flag in flags if _panel(flag) == panel and flag not in own]
        if rows:
            yield "\n".join(["| flag | meaning |", "| --- | --- |", *rows])
        if known:
            yield f"As above: {', '.join(f'`{flag.opts[0]}`' for flag in known)}."


def _panel(flag: Any) -> str:
    return flag.rich_help_panel or "Other"


def _row(flag: Any) -> str:
    usage = f"{flag.opts[0]} {flag.metavar}".strip().replace("|", r"\|")
    return f"| `{usage}` | {flag.help} |"


def _library() -> Iterator[str]:
    for name in sorted(set(cofilter.__all__) - {"__version__"}, key=str.lower):
        thing = getattr(cofilter, name)
        yield f"### {name}\n\n{_described(name, thing)}"
        members = inspect.getmembers(thing) if inspect.isclass(thing) else []
        lines = [
            f"- {_described(part, member)}"
            for part, member in members
            if not _INTERNAL.search(part) and _is_ours(member)
        ]
        if lines:
            yield "\n".join(lines)


def _is_ours(member: Any) -> bool:
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    home = getattr(function, "__module__", None) or ""
    return inspect.isroutine(function) and home.startswith("cofilter")


def _described(name: str, thing: Any) -> str:
    summary = " ".join((inspect.getdoc(thing) or "").partition("\n\n")[0].split())
    summary = re.sub("`+", "`", "" if summary.startswith(f"{name}(") else summary)
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return f"`{name}` {summary}".strip()
    signature = inspect.signature(thing, follow_wrapped=False)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    shown = inspect.Signature([p for p in bare if p.name != "self" and p.name[0] != "_"])
    return f"`{name}{shown}` {summary}".strip()


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
