"""A cache may cost time, but never a result."""

import os
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import cofilter
from cofilter.support import caches
from cofilter.support.compiled import kernel

KERNEL = """from cofilter.errors import ADDED
from cofilter.support.compiled import kernel
@kernel
def added(number):
    return number + ADDED
"""
# It prints the kernel's result, and whether that came from the cache.
CALL = """
import os, sys
import cofilter.trial
replace = os.replace
def full_disk(draft, path):
    if str(path).endswith(".nbc"):
        raise OSError(28, "No space left on device")
    replace(draft, path)
os.replace = full_disk if sys.argv[1:] else replace
print(cofilter.trial.added(0), len(cofilter.trial.added._compiled.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_kernel_is_compiled_once_and_is_never_stale_or_lost_to_its_cache(tmp_path):
    copy = tmp_path / "cofilter"
    shutil.copytree(
        Path(cofilter.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "__pycache__").touch()  # This makes the install read-only, for root as well.
    (copy / "trial.py").write_text(KERNEL)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)

    def call(*fault, added=None):
        with (copy / "errors.py").open("a") as file:  # The kernel's own file stays as it is.
            file.write(f"ADDED = {added}\n" if added else "")
        line = [sys.executable, "-c", CALL, *fault]
        return subprocess.check_output(line, cwd=tmp_path, env=environment, text=True).split()

    with (copy / "errors.py").open("a") as file:
        file.write("ADDED = 1\n")
    with ThreadPoolExecutor() as pool:
        together = sorted(pool.map(lambda _: call(), range(2)))
    assert together == [["1", "0"], ["1", "1"]]
    assert [call("full disk", added=2), call(), call()] == [["2", "0"], ["2", "0"], ["2", "1"]]
    for damage in (b"", b"\x80\x04junk"):
        for index in (tmp_path / "cache").rglob("*.nbi"):
            index.write_bytes(damage)
        assert [call(), call()] == [["2", "0"], ["2", "0"]]


def test_a_damaged_copy_of_an_empty_database_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(caches, "cache_folder", lambda: tmp_path)
    migrated = []

    def migrate(path):
        migrated.append(path.name)
        with closing(sqlite3.connect(path)) as database:
            database.execute("CREATE TABLE runs (id)")

    for name in "abcd":
        caches.create_database(tmp_path / name, "store", migrate)
        with closing(sqlite3.connect(tmp_path / name)) as database:
            assert database.execute("SELECT count(*) FROM runs").fetchone() == (0,)
        if name == "b":
            (copy,) = tmp_path.glob("store.*")
            copy.write_bytes(copy.read_bytes()[:-1] + b"!")
    assert migrated == ["a", "c"]


def test_a_kernel_that_raises_runs_once():
    counts = np.zeros(1)
    for calls in (1, 2):
        with pytest.raises(ValueError, match="no good"):
            count_and_fail(counts)
        assert counts[0] == calls
    assert list(count_and_fail._folder.glob("*/*.nbc"))


@kernel
def count_and_fail(counts):
    counts[0] += 1
    raise ValueError("no good")
