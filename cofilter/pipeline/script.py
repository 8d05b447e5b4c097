"""The command line of a script in flows/."""

import argparse
import sys
from collections.abc import Callable

from cofilter.errors import CofilterError
from cofilter.pipeline.launch import quieten_prefect
from cofilter.pipeline.prefect_api import prefect_api
from cofilter.support import progress
from cofilter.support.terminal import Terminal

__all__ = ["run_script"]


def run_script(flow: Callable[..., str]) -> None:
    """Run a flow on the sources that the command line names, or else on those of its settings.

    Parameters
    ----------
    flow : callable
        It takes `source`, and returns the text to print.
    """
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument(
        "source", nargs="*", help="paths, or names such as simulated or dlr:junction"
    )
    source = parser.parse_args().source or None
    quieten_prefect()
    try:
        with progress.listening(Terminal()), prefect_api():
            print(flow(source=source))
    except CofilterError as error:
        sys.exit(f"Error: {error}")
