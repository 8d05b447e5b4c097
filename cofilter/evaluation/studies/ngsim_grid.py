"""The neighbours that published models get, by Deo and Trivedi's protocol (arXiv:1805.06771).

The grid has the lane to the left, the vehicle's own and that to the right, each with 13 cells of
15 ft from back to front. A neighbour is of the vehicle's own part of the split, and has 3 s of
history.
"""

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.studies.ngsim_samples import HISTORY, Instants
from cofilter.ingest.tables.schema import FOOT_M
from cofilter.support.compiled import Floats, Ints
from cofilter.support.indexing import ranges

_REACH_M, _CELL_M, _CELLS = 90 * FOOT_M, 15 * FOOT_M, 13
_LAST_US101_LANE = 6  # Its ramps count as its auxiliary lane.


class NeighbourGrid:
    """Of the tracks that share the road with one partition's samples."""

    def __init__(self, samples: Instants, tracks: pd.DataFrame) -> None:
        store = samples.store
        if "lane_id" not in store.manifest["columns"]:
            raise InputError("Neighbours need the column Lane_ID. Give NGSIM's whole rows.")
        tracks = tracks.assign(road=store.recordings, end_s=tracks.start_s + 0.1 * tracks["rows"])
        own = tracks.where(tracks.partition == samples.partition).groupby(tracks.road)
        from_s, to_s = own.start_s.transform("min"), own.end_s.transform("max")
        parts = []
        for number, near in tracks[(tracks.end_s > from_s) & (tracks.start_s < to_s)].groupby(
            "partition"
        ):
            lengths = near["rows"].to_numpy()
            at, steps = ranges(near.offset.to_numpy(), lengths), ranges(0, lengths)
            rows = store.read(number, ["x_m", "y_m", "lane_id"]).take(at).to_pandas()
            highest = np.where(near.site == "us-101", _LAST_US101_LANE, np.inf).repeat(lengths)
            ticks = (
                np.rint(10 * (near.start_s - store.index.start_s.min())).to_numpy().repeat(lengths)
                + steps
            )
            known = {
                "row": np.where(number == samples.partition, at, -1),
                "step": steps,
                "tick": ticks,
            }
            parts.append(
                rows.assign(
                    lane_id=np.minimum(rows.lane_id, highest),
                    road=near.road.to_numpy().repeat(lengths),
                    **known,
                )
            )
        every = pd.concat(parts, ignore_index=True)
        self._positions, self._rows = every[["x_m", "y_m"]].to_numpy(), every.row.to_numpy()
        self._own = np.flatnonzero(self._rows >= 0)
        # Complex numbers sort by instant and lane, and then along the road.
        lanes = every.lane_id.fillna(-2).to_numpy() + 3
        instants = every.groupby(["road", "tick"]).ngroup().to_numpy()
        self._keys = instants * (lanes.max() + 2) + lanes + 1j * every.y_m.to_numpy()
        known_rows = np.flatnonzero(every.step >= -HISTORY[0])
        self._order = known_rows[np.argsort(self._keys[known_rows])]
        self._sorted = self._keys[self._order]

    def histories(self, now: Ints) -> Floats:
        """(samples, 39, steps, 2), and NaN where a cell is empty."""
        own = self._own[np.searchsorted(self._rows[self._own], now)]
        found = np.full((len(now), 3, _CELLS, len(HISTORY), 2), np.nan)
        for side in (-1, 0, 1):
            first = np.searchsorted(self._sorted, self._keys[own] + side - 1j * _REACH_M, "right")
            count = np.searchsorted(self._sorted, self._keys[own] + side + 1j * _REACH_M) - first
            sample, other = np.arange(len(now)).repeat(count), self._order[ranges(first, count)]
            sample, other = sample[other != own[sample]], other[other != own[sample]]
            ahead_m = self._positions[other, 1] - self._positions[own[sample], 1]
            cell = np.floor((ahead_m + _REACH_M) / _CELL_M + 0.5).astype(int)
            found[sample, side + 1, cell] = self._positions[other[:, None] + HISTORY]
        return found.reshape(len(now), -1, len(HISTORY), 2)
