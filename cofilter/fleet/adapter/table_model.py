"""A saved fleet as a model that takes and gives tables."""

from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.experiment import columns_of
from cofilter.fleet.drivers.batch import run_fleet
from cofilter.fleet.drivers.time_grid import Grid, Samples
from cofilter.fleet.fleet_cofilter import FleetCoFilter
from cofilter.fleet.migrations.saved_fleets import load_design, load_fleet
from cofilter.fleet.model import tables
from cofilter.fleet.model.knowledge import SavedFleet
from cofilter.forecast import arrays_of, has_modes, rows_of_forecast
from cofilter.predictors.base import check_values
from cofilter.predictors.filtering.arrivals import Measured

_LOCAL = columns_of("local")


class FleetModel:
    """Rows of tracks in, as they were measured; the forecasts after each row out."""

    def __init__(self, path: Path) -> None:
        self._path, self.design = path, load_design(path)
        ranks, axes = range(1, self.design.leaders + 1), "xy" if self.design.turns else "y"
        self._leaders = [f"leader{rank}_{axis}_m" for rank in ranks for axis in axes]
        self._senders = [f"leader{rank}_sender" for rank in ranks]
        self.inputs = dict.fromkeys(_LOCAL, "required")
        self._externals = [
            columns_of(one.name if self.design.is_listed else "external", one.is_velocity)
            for one in self.design.links.channels
        ]
        self.inputs |= dict.fromkeys(chain(*self._externals, self._leaders), "optional")
        self.inputs |= dict.fromkeys(("track_id", "time_s", *self._senders), "label")
        self.outputs = [
            f"{name}_{seconds:g}s"
            for kind in (("x_m", "y_m"), ("region_x_m", "region_y_m"))
            for seconds in self.design.horizons_s
            for name in kind
        ] + (["heading_x", "heading_y"] if self.design.turns else [])
        modes = range(1, self.design.modes + 1) if self.design.modes > 1 else ()
        self.outputs += [f"mode{mode}_weight" for mode in modes] + [
            f"mode{mode}_{name}_{seconds:g}s"
            for kind in (("x_m", "y_m"), ("xx_m2", "xy_m2", "yy_m2"))
            for mode in modes
            for seconds in self.design.horizons_s
            for name in kind
        ]

    @cached_property
    def _saved(self) -> SavedFleet:
        return load_fleet(self._path)

    @cached_property
    def fleet(self) -> FleetCoFilter:
        return FleetCoFilter.load(self._path)

    def loaded(self) -> Self:
        assert self.fleet
        return self

    def weights(self) -> pd.DataFrame:
        return tables.weights(*self._saved[:2])

    def paths(self) -> pd.DataFrame:
        return tables.paths(self._saved.knowledge) if self.design.turns else pd.DataFrame()

    def predict(self, rows: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        design, known = self.fleet.design, self.fleet.knowledge
        assert known is not None
        series = pd.factorize(
            rows.get("track_id", pd.Series(0, rows.index)), use_na_sentinel=False
        )[0]
        time_s = pd.Series(series).groupby(series).cumcount().to_numpy() * design.step_s
        if "time_s" in rows:
            time_s = pd.to_numeric(rows.time_s, errors="coerce").to_numpy(float)
            if not np.isfinite(time_s).all():
                raise InputError(
                    "time_s must be a number in every row. Fill it in, or leave it out."
                )
        local, ahead, *externals = (
            rows.reindex(columns=names).to_numpy(float)
            for names in (_LOCAL, self._leaders, *(self._externals or [["", "none"]]))
        )
        check_values(local[~np.isnan(local).any(axis=1)], np.hstack([*externals, ahead]))
        if not len(rows):
            return pd.DataFrame(np.nan, rows.index, self.outputs)
        every = Samples(series, time_s, local, time_s)
        grid = Grid.around(every, Samples(*(values[:0] for values in every)), design.step_s)
        at, off_s = grid.place(series, time_s)
        if len(np.unique(at)) < 0.8 * len(at):
            raise InputError(
                f"Rows of one track are closer in time than the model's step of {design.step_s:g} "
                "s. Thin them, or tell the vehicles apart with track_id."
            )
        seen, *heard = (
            Samples(*(v[~np.isnan(values).any(axis=1)] for v in every._replace(values=values)))
            for values in (local, *externals)
        )
        timing = design.timing._replace(max_age=design.timing.max_age + 1)
        is_velocity = [one.is_velocity for one in design.links.channels] or [False]
        filled = [
            grid.filled(seen, one, timing, v) for one, v in zip(heard, is_velocity, strict=True)
        ]
        own, other = filled[0][0], np.hstack([one[1] for one in filled])
        leaders = np.full((len(own), design.leaders, 1 + design.turns), np.nan)
        senders = np.zeros(leaders.shape[:2], np.int64)
        leaders[at] = ahead.reshape(leaders[at].shape)
        for rank, name in enumerate(self._senders):
            # A message without a sender is taken to be from the one before it.
            ids = rows.get(name, pd.Series(np.nan, rows.index)).iloc[np.argsort(at)].ffill()
            senders[np.sort(at), rank] = pd.factorize(ids)[0] + 2
        made = run_fleet(
            design, Measured(grid.bounds, own, other, leaders, senders), grid.start_s, known
        )
        forecast = rows_of_forecast(made.forecast, at)
        forecast.positions[:] += (off_s[:, None] * made.velocity[at])[:, None]
        arrays = arrays_of(forecast)
        if has_modes(forecast):
            arrays["means"] += (off_s[:, None] * made.velocity[at])[:, None, None]
            arrays["covariances"] = arrays["covariances"][..., *np.triu_indices(2)]
        out = np.hstack([values.reshape(len(rows), -1) for values in arrays.values()])
        return pd.DataFrame(out, rows.index, self.outputs)
