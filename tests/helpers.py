"""Ways to run the product."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy.signal import lfilter

from cofilter.cli.commands import app
from cofilter.evaluation.evaluate import evaluated
from cofilter.evaluation.preparing import prepare
from cofilter.ingest.tracks.ingest import PARTITION_ROWS, ingest
from cofilter.settings import ReadSettings, Settings
from cofilter.support import progress, threads
from cofilter.workspace import Workspace

ROOT = Path(__file__).parents[1]
COFILTER = [sys.executable, "-m", "cofilter"]
# This only ends a test that hangs. A busy machine may compile for minutes.
PATIENCE_S = 600


on_threads = threads.on_threads()


def stored(source, folder, partition_rows=PARTITION_ROWS, **reading):
    workspace = Workspace.at(folder).prepared()
    if isinstance(source, pd.DataFrame):
        source.to_parquet(folder / "source.parquet")
        source = folder / "source.parquet"
    return ingest([source], workspace, ReadSettings(**reading), partition_rows=partition_rows)


def evaluate(source, folder, partition_rows=PARTITION_ROWS, spread=on_threads, **given):
    """A run without Prefect, MLflow or a report."""
    store, workspace = stored(source, folder, partition_rows), Workspace.at(folder)
    settings = Settings(**given)
    training = stored(*settings.train, folder) if settings.train else None
    return evaluated(prepare(store, training, settings, workspace, spread), workspace, spread)


def score(run, predictor, delay=None, horizon_s=0.1):
    rows = [
        row
        for row in run.about["summary"]
        if (row["predictor"], row["delay"], row["horizon_s"]) == (predictor, delay, horizon_s)
    ]
    assert len(rows) == 1
    return pd.Series(rows[0])


def cli(*arguments, environment=None, command=COFILTER, **how):
    return subprocess.run(
        [*command, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE_S,
        env=os.environ | (environment or {}), check=False, **how,
    )  # fmt: skip


def cli_json(*arguments, **how):
    done = cli(*arguments, "--json", **how)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def command(*arguments):
    """All that a command prints. It runs in this process, and so raises its error."""
    said = []

    class Listener(progress.Listener):
        say = staticmethod(said.append)

    with progress.listening(Listener()), contextlib.redirect_stdout(io.StringIO()) as printed:
        app([*map(str, arguments)], standalone_mode=False)
    return "\n".join([printed.getvalue(), *said])


def command_json(*arguments):
    return json.loads(command(*arguments, "--json").partition("\n")[0])


def snippets(language, page):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def refusal(done):
    """The one message of a command that failed cleanly."""
    assert done.returncode != 0
    assert "Traceback" not in done.stderr, done.stderr
    assert len(re.findall(r"\bError\b", done.stderr)) == 1, done.stderr
    return done.stderr[done.stderr.index("Error") :]


@contextlib.contextmanager
def running(*arguments, environment=None, command=COFILTER, is_read=True):
    """A process stops once a pipe that nobody reads is full, so such output goes to the test's."""
    output = subprocess.PIPE if is_read else None
    with subprocess.Popen(
        [*command, *map(str, arguments)], stdout=output, stderr=output,
        text=True, env=os.environ | (environment or {}),
    ) as process:  # fmt: skip
        try:
            yield process
        finally:
            process.kill()


def until(condition, seconds=PATIENCE_S):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found


def all_ended(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE or not process.is_running()
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


def sensor_error(random, shape, noise_var, drift_var=0.0, drift_time_s=10.0, step_s=0.1):
    """White noise and a stationary Gauss-Markov drift, made without the product."""
    keep = np.exp(-step_s / drift_time_s)
    kicks = random.standard_normal(shape) * np.sqrt(drift_var * (1 - keep**2))
    kicks[0] /= np.sqrt(1 - keep**2)
    return lfilter([1], [1, -keep], kicks, axis=0) + random.normal(0, noise_var**0.5, shape)


def braking(pairs, gap_m=3.0):
    """Simulated pairs, one after the other. In each a car brakes late for a standing one."""
    t, parts = np.arange(120) / 10, []
    y = np.cumsum(np.clip(6 * (8 - t), 0, 12)) / 10
    for pair in range(pairs):
        shared = {"t": t + 13 * pair, "x": 0.001 * t}
        parts.append(pd.DataFrame(shared | {"id": pair, "y": y}))
        parts.append(
            pd.DataFrame(shared | {"id": 1000 + pair, "y": y[-1] + 4.5 + gap_m + 0.001 * t})
        )
    return pd.concat(parts).rename(columns={"x": "x_m", "y": "y_m", "t": "time_s"})
