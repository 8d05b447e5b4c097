"""MLflow in a second process, where it loads and logs while a flow does other work.

A thread would take turns with the flow at Python code, and make a small run a sixth slower.
"""

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from cofilter.errors import CofilterError
from cofilter.pipeline.servers.children import Child
from cofilter.support import progress
from cofilter.support.services import uncollected
from cofilter.workspace import MLFLOW_STORE, Workspace

# Not multiprocessing, which would run the user's script again.
_COMMAND = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Worker:
    def __init__(self, name: str) -> None:
        log = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the process.
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _COMMAND, *sys.path], stdin=subprocess.PIPE,
            stdout=subprocess.PIPE, stderr=log, start_new_session=True,
        )  # fmt: skip
        self._child, self._turns = Child(name, process, log), ThreadPoolExecutor(1)

    @property
    def is_alive(self) -> bool:
        return self._child.process.poll() is None

    def submit(self, function: str, *arguments: Any) -> Future[Any]:
        """Call ``module:function`` there, in this process's directory and environment."""
        request = function, arguments, os.getcwd(), dict(os.environ)
        return self._turns.submit(copy_context().run, self._call, request)

    def _call(self, request: Any) -> Any:
        process = self._child.process
        assert process.stdin and process.stdout
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            while (reply := pickle.load(process.stdout))[0] == "say":
                progress.say(reply[1])
        except (OSError, EOFError, pickle.UnpicklingError):
            raise self._child.failure() from None
        if reply[0] == "raise":
            raise reply[1]
        return reply[1]


def serve() -> None:
    replies, requests = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)

    def reply(kind: str, value: Any) -> None:
        pickle.dump((kind, value), replies)
        replies.flush()

    def until_parent_ends() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    class Relay(progress.Listener):
        def say(self, text: str) -> None:
            reply("say", text)

    progress.listen(Relay())
    threading.Thread(target=until_parent_ends, daemon=True).start()
    while True:
        name, arguments, folder, environment = requests.get()
        try:
            os.chdir(folder)
            os.environ.clear()
            os.environ.update(environment)
            with uncollected():
                function = resolve_name(name)
            reply("return", function(*arguments))
        except Exception as error:
            reply(
                "raise", error if isinstance(error, CofilterError) else CofilterError(repr(error))
            )


_workers: list[Worker] = []


def _process() -> Worker:
    if not (_workers and _workers[0].is_alive):
        _workers[:] = [Worker("MLflow's process")]
    return _workers[0]


def opening(workspace: Workspace, experiment: str) -> Future[None]:
    """Open the store in use. Why it cannot be used is said, or raised if that is final."""
    return _process().submit(
        "cofilter.pipeline.tracking.records:check_store", workspace, experiment
    )


def may_be_amiss(workspace: Workspace) -> bool:
    """A store that the workspace has yet to make need not be waited for."""
    given = os.environ.get("MLFLOW_TRACKING_URI") or set("?%") & set(str(workspace.root))
    return bool(given) or (workspace / MLFLOW_STORE).exists()


def begin(folder: Path) -> None:
    """Log a run's scores while its pages are made. `log` completes this, whatever came of it."""
    _process().submit("cofilter.pipeline.tracking.records:log_scores", folder, Workspace.of(folder))


def log(folder: Path) -> tuple[str | None, str]:
    """The MLflow id, or else why there is none. No failure here may cost the result."""
    function = "cofilter.pipeline.tracking.records:log_folder"
    try:
        with progress.stage("Logging to MLflow"):
            return _process().submit(function, folder, Workspace.of(folder)).result(), ""
    except CofilterError as error:
        progress.say(f"{error} The results are kept. Log them later with `cofilter log`.")
        return None, str(error)
