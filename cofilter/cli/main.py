"""The entry point: failures become one message and an exit code."""

import errno
import gc
import io
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

from cofilter.errors import CofilterError
from cofilter.support import progress
from cofilter.support.services import set_service_defaults
from cofilter.support.terminal import Terminal

_GRACE_S, _SERVING_GRACE_S = 2, 9
_CURES = {
    errno.ENOSPC: "Free some space, or choose another --workspace, and run again",
    errno.EDQUOT: "Free some space, or choose another --workspace, and run again",
    errno.EFBIG: "Free some space or raise the limit, and run again",
}


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # The terminal may lack a name's characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    set_service_defaults()
    terminal = Terminal()
    progress.listen(terminal)
    stopping = _stop_on_signals(terminal)
    try:
        from cofilter.cli.commands import app  # Ctrl-C is handled from here on.

        app(prog_name="cofilter")
    except BaseException as error:
        terminal.close()
        if stopping.is_set():
            _leave(terminal)
        _exit_soon(error.code if isinstance(error, SystemExit) else 1)
        if isinstance(error, CofilterError):
            terminal.say(f"Error: {error}")
        elif isinstance(error, OSError):
            terminal.say(f"Error: {_explained(error)}")
        elif isinstance(error, MemoryError):
            terminal.say(
                "Error: out of memory. Use fewer --threads, or a smaller --beta or --delay."
            )
        else:
            raise
        sys.exit(1)


def _exit_soon(code: object) -> None:
    """Typer ends every command with SystemExit, so this follows success too."""
    gc.freeze()  # Collecting all that Prefect made would take a second.

    def leave() -> None:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        os._exit(code if isinstance(code, int) else int(code is not None))

    # Prefect's exit handlers retry for minutes if its server is gone.
    timer = threading.Timer(_GRACE_S, leave)
    timer.daemon = True
    timer.start()


def _explained(error: OSError) -> str:
    cause = os.strerror(error.errno) if error.errno else str(error)
    cure = _CURES.get(error.errno or 0, "Check the path and its permissions, and run again")
    where = f" ({error.filename})" if error.filename else ""
    return f"{cause}{where}. {cure}. Earlier results are unharmed."


def _stop_on_signals(terminal: Terminal) -> threading.Event:
    """Unwind if that is quick. Leaving at once is safe: files are atomic, children guarded."""
    stopping = threading.Event()

    def stop(*_: Any) -> None:
        if not stopping.is_set():
            stopping.set()
            grace_s = _SERVING_GRACE_S if "serve" in sys.argv[1:2] else _GRACE_S
            threading.Timer(grace_s, _leave, [terminal]).start()
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    return stopping


def _leave(terminal: Terminal) -> None:
    terminal.close()
    terminal.say("Stopped. What was finished is kept.")
    os._exit(130)
