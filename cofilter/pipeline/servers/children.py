"""Helper processes that cannot outlive this one."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from cofilter.errors import CofilterError, InputError
from cofilter.pipeline.servers import guard

HOST = "127.0.0.1"
MLFLOW_PORT = 5000
_STARTUP_S = 180


@dataclass(frozen=True)
class Child:
    name: str
    process: subprocess.Popen[bytes]
    log: IO[bytes]

    def wait_until_healthy(self, url: str) -> None:
        deadline = time.monotonic() + _STARTUP_S
        while not answers(url, timeout_s=2):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise self.failure()
            time.sleep(0.05)

    def failure(self) -> CofilterError:
        self.log.seek(0)
        lines = self.log.read().decode(errors="replace").splitlines()
        cause = next((f": {line.strip()}" for line in reversed(lines) if line.strip()), "")
        return CofilterError(f"{self.name} stopped{cause}. Check disk space and run again.")


@contextmanager
def started(
    name: str, module: Sequence[str], environment: Mapping[str, str], *, scratch: str = "",
    grace_s: float = 0, quiet: bool = True,
) -> Iterator[Child]:  # fmt: skip
    """Run ``python -m module...``. The folder `scratch` is deleted when it ends."""
    # -P keeps a user's own mlflow or prefect folder in the working directory from being imported.
    python = [sys.executable, "-P"]
    command = [*python, guard.__file__, scratch, str(grace_s), *python, "-m", *module]
    with tempfile.TemporaryFile() as log:
        output = log if quiet else None
        process = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=output, stderr=output,
            start_new_session=True,
        )  # fmt: skip
        try:
            yield Child(name, process, log)
        finally:
            process.communicate()


def free_port(wanted: int | None = None, usual: int = 0) -> int:
    """The port asked for, or else the usual one if it is free, or else any."""
    for port in (usual, 0) if wanted is None else (wanted,):
        with socket.socket() as probe:
            if os.name == "posix":  # On Windows, this would take a port that is in use.
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((HOST, port))
            except (OSError, OverflowError):
                continue
            return probe.getsockname()[1]
    raise InputError(f"Port {wanted} is not free. Choose another with --port.")


def answers(url: str, timeout_s: float) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=timeout_s):
            return True
    except OSError:
        return False
