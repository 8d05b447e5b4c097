"""A measured link: a table of times and latencies, replayed in a loop."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cofilter.errors import InputError
from cofilter.settings import ReadSettings
from cofilter.tables.named import Wanted, read_named


class Trace(NamedTuple):
    time_s: np.ndarray  # rising from 0
    latency_s: np.ndarray  # infinite where the message was lost

    def replayed(self, start: np.ndarray | float, elapsed_s: np.ndarray) -> np.ndarray:
        """The latency in force at these times, from a start that is a share of the whole."""
        whole_s = self.time_s[-1] * len(self.time_s) / max(len(self.time_s) - 1, 1) or 1.0
        at_s = (start * whole_s + elapsed_s) % whole_s
        return self.latency_s[np.searchsorted(self.time_s, at_s, side="right") - 1]


def read_trace(path: Path) -> Trace:
    cure = "A latency trace needs time_s and latency_s, and it has"
    wanted = {"time_s": Wanted(cure, "time", in_every_row=True), "latency_s": Wanted(cure)}
    rows = read_named(path, wanted, ReadSettings())[0].sort_values(["time_s", "latency_s"])
    if (rows.latency_s < 0).any():
        raise InputError(f"{path} has a negative latency_s. Leave a lost message's cell empty.")
    if rows.latency_s.isna().all():
        raise InputError(f"In {path}, latency_s is empty. Fill it in, or use --loss 1.")
    if rows.latency_s.median() >= 5:
        raise InputError(f"In {path}, the usual latency_s is not below 5. Give it in seconds.")
    return Trace(
        (rows.time_s - rows.time_s.min()).to_numpy(), rows.latency_s.fillna(np.inf).to_numpy()
    )
