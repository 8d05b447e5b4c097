"""The order in which a site's recordings happen, for predictors that learn as time passes."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from cofilter.tracks.clock import DATED_FROM_S
from cofilter.tracks.store import TrackStore


def naturally(name: str) -> list[tuple[int, str]]:
    """A key by which scene 2 comes before scene 10."""
    return [(int(number or -1), text) for number, text in re.findall(r"(\d*)(\D*)", name)]


@lru_cache(maxsize=2)
def road_times(store: TrackStore, in_turn: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Each track's road, and the reading of its clock at which that road's time is 0.

    A site is a road, and its dated recordings share its clock. Those that count time from their
    own start follow in the order of their names, or unless `in_turn` are roads by themselves.
    """
    index = store.index
    undated = index.groupby(["site", "recording"]).start_s.transform("min") < DATED_FROM_S
    clocks = index.assign(
        clock=index.recording.where(undated, ""), end_s=index.start_s + index["rows"] * store.step_s
    ).groupby(["site", "clock"])
    number, opened_s = clocks.ngroup().to_numpy(), clocks.start_s.min()
    if not in_turn:
        return number, opened_s.to_numpy()[number]
    order = sorted(opened_s.index, key=lambda key: (key[0], bool(key[1]), naturally(key[1])))
    lasts_s = (clocks.end_s.max() - opened_s).loc[order]
    opened_s -= (lasts_s.groupby(level=0).cumsum() - lasts_s).loc[opened_s.index]
    return pd.factorize(index.site, sort=True)[0], opened_s.to_numpy()[number]
