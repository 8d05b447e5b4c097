"""Every scored forecast as a row that stands alone: with its time, its target and its region."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from cofilter.evaluation.engines.base import Made, engines
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.recorded import Recorded
from cofilter.evaluation.scoring import name_columns
from cofilter.forecast import has_modes, rows_last
from cofilter.ingest.tracks.store import part_name
from cofilter.support.parquet import parquet_writer

_TEXT = pa.dictionary(pa.int32(), pa.string())
_NUMBERS = (
    "x_m y_m time_s recorded_x_m recorded_y_m region_across_m region_along_m region_heading_deg"
)
_SCHEMA = pa.schema(
    {"track_id": _TEXT, "predictor": _TEXT, "delay": pa.int64(), "beta": pa.float64()}
    | {"horizon_s": pa.float64(), "frame": pa.int64()}
    | dict.fromkeys(_NUMBERS.split(), pa.float64())
    | dict.fromkeys(("mode_weights", "mode_x_m", "mode_y_m"), pa.list_(pa.float64()))
)


def save_predictions(plan: Plan, partition: int) -> None:
    """It forecasts again, since a fleet's regions have their size only once all is scored."""
    plan = replace(plan, variants=tuple(v for v in plan.variants if not v.without))
    scene = Scene.load(plan, partition)
    recorded = Recorded.load(plan, scene)
    time_s = plan.store.read(partition, ["time_s"])["time_s"].to_numpy()
    with parquet_writer(plan.folder / "predictions" / part_name(partition), _SCHEMA) as writer:
        for made in (made for engine in engines(plan).values() for made in engine.replay(scene)):
            writer.write_table(_rows(plan, made, recorded.of(made.part), time_s[made.part.rows]))


def _rows(plan: Plan, made: Made, recorded: Recorded, time_s: np.ndarray) -> pa.Table:
    part, steps, forecast = (
        made.part,
        np.array(plan.steps_of(made.variant)),
        made.at(np.arange(len(time_s))),
    )
    horizon, row = np.nonzero(
        (part.steps >= plan.experiment.warmup) & (part.steps_left >= steps[:, None])
    )

    def on_files_axes(values: np.ndarray) -> np.ndarray:
        return plan.store.turned(part.tracks, values, back=True)

    track = np.searchsorted(part.bounds, row, "right") - 1
    columns = name_columns(plan, part, made.variant, track, steps[horizon])
    columns |= {"frame": recorded.frames[row], "time_s": time_s[row]}
    columns["x_m"], columns["y_m"] = on_files_axes(rows_last(forecast.positions))[horizon, :, row].T
    columns["recorded_x_m"], columns["recorded_y_m"] = on_files_axes(recorded.truth)[
        :, row + steps[horizon]
    ]
    if forecast.semi_axes is not None:
        headings = (
            np.tile([0.0, 1.0], (len(time_s), 1))
            if forecast.headings is None
            else forecast.headings
        )
        columns["region_across_m"], columns["region_along_m"] = forecast.semi_axes[row, horizon].T
        columns["region_heading_deg"] = (
            np.degrees(np.arctan2(*on_files_axes(headings.T)[:, row])) % 360
        )
    if has_modes(forecast):
        x, y = on_files_axes(rows_last(forecast.means))[:, horizon, :, row].transpose(2, 0, 1)
        for name, values in (("weights", forecast.weights[row]), ("x_m", x), ("y_m", y)):
            offsets = np.arange(len(row) + 1, dtype=np.int32) * values.shape[1]
            columns[f"mode_{name}"] = pa.ListArray.from_arrays(offsets, values.ravel())
    return pa.table(
        [columns.get(f.name, pa.nulls(len(row), f.type)) for f in _SCHEMA], schema=_SCHEMA
    )
