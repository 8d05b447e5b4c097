"""How the help looks."""

from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup


class _PlainHelp:
    def get_help_option(self, context: Any) -> Any:
        """Typer would show the type of --help, as if it took a value."""
        option = super().get_help_option(context)  # type: ignore[misc]
        if option:
            option.metavar = ""
        return option


class Group(_PlainHelp, TyperGroup):
    pass


class _Command(_PlainHelp, TyperCommand):
    pass


def with_examples(app: typer.Typer, *examples: str) -> Any:
    """Add a command whose help ends with these."""
    title = "Examples:" if len(examples) > 1 else "Example:"
    return app.command(cls=_Command, epilog="\n\n".join([title, *examples]))
