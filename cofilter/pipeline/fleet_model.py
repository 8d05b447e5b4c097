"""A learned fleet as an MLflow pyfunc model. Stored models name this module: it cannot move."""

import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mlflow import pyfunc
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

from cofilter.predictors.fleet.model import FleetCoFilter

_LOCAL, _EXTERNAL = ["local_x_m", "local_y_m"], ["external_x_m", "external_y_m"]


class FleetModel:
    """Rows of tracks in, in time order and as measured; the forecasts after each row out."""

    def __init__(self, fleet: FleetCoFilter) -> None:
        self.fleet = fleet
        ranks = range(1, fleet.design.leaders + 1)
        self._leaders = [f"leader{rank}_y_m" for rank in ranks]
        self._senders = [f"leader{rank}_sender" for rank in ranks]
        self._outputs = [
            f"{name}_{seconds:g}s"
            for kind in (("x_m", "y_m"), ("region_x_m", "region_y_m"))
            for seconds in fleet.horizons_s
            for name in kind
        ]

    def signature(self) -> ModelSignature:
        external = [] if self.fleet.delay is None else _EXTERNAL
        optional = {"track_id": "string", "time_s": "double"}
        optional |= dict.fromkeys(self._leaders, "double") | dict.fromkeys(self._senders, "long")
        return ModelSignature(
            Schema(
                [ColSpec("double", name) for name in _LOCAL + external]
                + [ColSpec(kind, name, required=False) for name, kind in optional.items()]
            ),
            Schema([ColSpec("double", name) for name in self._outputs]),
        )

    def predict(self, rows: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        names = rows.get("track_id", pd.Series(0, rows.index))
        tracks = list(rows.groupby(names.to_numpy(), dropna=False).indices.values())

        def by_track(columns: list[str]) -> list[np.ndarray]:
            values = rows.reindex(columns=columns).to_numpy(float)
            return [values[track] for track in tracks]

        led = bool(self._leaders) and self._leaders[0] in rows
        forecasts = self.fleet.forecast_many(
            by_track(_LOCAL),
            by_track(_EXTERNAL),
            start_times_s=[t[0, 0] for t in by_track(["time_s"])] if "time_s" in rows else None,
            leaders=by_track(self._leaders) if led else None,
            senders=by_track(self._senders) if self._senders and self._senders[0] in rows else None,
        )
        out = np.empty((len(rows), len(self._outputs)))
        for track, made in zip(tracks, forecasts, strict=True):
            assert made.semi_axes is not None
            out[track] = np.hstack([made.positions, made.semi_axes]).reshape(len(track), -1)
        return pd.DataFrame(out, rows.index, self._outputs)


def save_pyfunc(fleet_file: Path, folder: Path) -> None:
    # An example would be run through the model at each save, and the signature says as much.
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    # cofilter itself is not listed: that name in a package index is not this project.
    pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(fleet_file),
        signature=_load_pyfunc(fleet_file).signature(),
        pip_requirements=[
            f"{name}=={version(name)}" for name in ("numba", "numpy", "pandas", "scipy")
        ],
    )


def _load_pyfunc(path: str | Path) -> FleetModel:
    return FleetModel(FleetCoFilter.load(path))
