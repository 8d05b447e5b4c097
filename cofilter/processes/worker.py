"""A second Python process that calls functions for this one, in order. It ends when this one does.

Threads would not do: they take turns at Python code.
"""

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from pkgutil import resolve_name
from typing import Any

from cofilter.errors import CofilterError
from cofilter.processes.children import Child
from cofilter.processes.imports import uncollected
from cofilter.support import progress

# Not multiprocessing, which would run the user's script again.
_COMMAND = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Worker:
    def __init__(self, name: str, is_quiet: bool = False) -> None:
        self._is_quiet = is_quiet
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
        return self._turns.submit(self._call, (function, arguments, os.getcwd(), dict(os.environ)))

    def close(self, *_: object) -> None:
        self._child.process.kill()

    def _call(self, request: Any) -> Any:
        process = self._child.process
        assert process.stdin and process.stdout
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            while (reply := pickle.load(process.stdout))[0] == "say":
                if not self._is_quiet:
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
