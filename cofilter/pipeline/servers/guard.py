"""Runs a command, and ends it and its children when this process's standard input closes.

That happens however the parent ends, SIGKILL included. Usage: guard SCRATCH GRACE_S COMMAND...
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading


def main(scratch: str, grace_s: str, *command: str) -> None:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
    over = threading.Event()

    def until_parent_ends() -> None:
        os.read(0, 1)
        over.set()

    threading.Thread(target=until_parent_ends, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: over.set())
    while child.poll() is None and not over.wait(0.1):
        pass
    child.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(float(grace_s))
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
    code = child.wait()
    shutil.rmtree(scratch, ignore_errors=True)
    sys.exit(code)


if __name__ == "__main__":
    main(*sys.argv[1:])
