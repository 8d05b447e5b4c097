"""What is kept from run to run only to save time: compiled kernels and empty databases."""

import hashlib
import os
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

from cofilter.support.storage import atomic


@cache
def cache_folder(chosen: str = "") -> Path | None:
    """In the first writable one of the chosen folder, the package and the user's cache."""
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for home in filter(None, (chosen, str(Path(__file__).parents[1] / "__pycache__"), users)):
        with suppress(OSError):
            (folder := Path(home, "cofilter")).mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def create_database(path: Path, name: str, migrate: Callable[[Path], object]) -> None:
    """Make an empty SQLite database. Migrations take seconds, so a copy is kept for the next time.

    The copy is named by its checksum, and one that does not match it is passed over.
    """
    folder = cache_folder()
    for copy in folder.glob(f"{name}.*.db") if folder else ():
        with suppress(OSError):
            if hashlib.sha256(content := copy.read_bytes()).hexdigest() in copy.name:
                path.write_bytes(content)
                return
            copy.unlink()
    migrate(path)
    with closing(sqlite3.connect(path)) as database:
        content = database.serialize()
    if folder:
        with (
            suppress(OSError),
            atomic(folder / f"{name}.{hashlib.sha256(content).hexdigest()}.db") as draft,
        ):
            draft.write_bytes(content)
