"""A table with the columns of `Run.streams` brings its own samples, and none is simulated."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cofilter.errors import InputError
from cofilter.experiment import Sensing, Sensor, resolve, sensor_of
from cofilter.ingest.tracks.store import TrackStore
from cofilter.settings import External, Settings
from cofilter.support.compiled import Floats
from cofilter.support.config import validated

LOCAL = ["local_x_m", "local_y_m"]
_EXTERNAL = re.compile(r"external(?:_(.+?))?_(x_m|vx_m_s)")
_OTHERS = re.compile(r"leader\d_([xy]_m|sender)|(external.*|leader\d)_latency_s|report_takes_s")
# The table's errors are those of the settings if the white noise is within this factor of theirs,
# and the slow error within the second.
_LIKE_WHITE, _LIKE_SLOW = 1.2, 2.0
# Errors are compared over the sensor's own interval and this multiple of it.
_LONGEST_INTERVAL, _LATER = 30, 10


def has_own_streams(store: TrackStore) -> bool:
    return set(LOCAL) <= set(store.manifest["columns"])


def adopted(store: TrackStore, settings: Settings, notes: list[str]) -> Sensing:
    """The table's sensors. Those that do not err as the settings say get their measured errors,
    because the baselines are told the true ones.
    """
    stated, sensors = {one.name: one for one in settings.external}, []
    for found in filter(None, map(_EXTERNAL.fullmatch, store.manifest["columns"])):
        name, measures = found[1] or "external", "position" if found[2] == "x_m" else "velocity"
        given = stated.pop(name).model_dump() if name in stated else {"name": name}
        sensors.append(sensor_of(settings, validated(External, given | {"measures": measures})))
    if stated or not sensors:
        lacking = sensor_of(settings, next(iter(stated.values()), External()))
        raise InputError(
            f"The table has no columns {' and '.join(lacking.columns)}. A table with "
            "local_x_m brings all its own sensors, so add them, or rename that column."
        )
    sensing = resolve(settings).sensing
    table, tracks, truth = own_columns(store, 0, sensors), store.tracks_in(0), store.positions(0).T
    track, every, unlike = np.repeat(tracks.index, tracks["rows"]), [], []
    speeds = np.diff(truth, axis=0, prepend=np.nan) / store.step_s
    speeds[tracks.offset] = np.nan
    for sensor in (sensing.local, *sensors):
        samples = np.column_stack([table[name] for name in sensor.columns])
        errors = _measured(samples - (speeds if sensor.is_velocity else truth), track, store.step_s)
        is_misaligned = sensor.lag_s or any(sensor.lever_arm_m)
        if errors and not is_misaligned and not _is_like(errors, sensor.errors):
            unlike.append(sensor.name)
            sensor = sensor.changed(**errors, noise_time_s=0.0)
        every.append(sensor.changed(range_m=None, occlusion=False))
    if unlike:
        notes.append(
            f"The errors of {', '.join(unlike)} are not those of the settings. The baselines are "
            "told what was measured against x_m and y_m."
        )
    return sensing.changed(local=every[0], externals=tuple(every[1:]))


def own_columns(
    store: TrackStore, partition: int, sensors: Sequence[Sensor]
) -> dict[str, np.ndarray]:
    """The streams of a partition, on the store's axes."""
    pairs = [LOCAL, *(one.columns for one in sensors)]
    others = [name for name in store.manifest["columns"] if _OTHERS.fullmatch(name)]
    if missing := {name for pair in pairs for name in pair} - set(store.manifest["columns"]):
        raise InputError(f"The table of streams has no column {min(missing)}. Add it.")
    table, tracks = TrackStore(store.folder).read(partition), store.tracks_in(partition)
    columns = {name: _numbers(table, name) for name in others}
    for pair in pairs:
        values = np.stack([_numbers(table, name) for name in pair])
        values[:, np.isnan(values).any(axis=0)] = np.nan
        columns |= zip(pair, store.turned(tracks, values, back=False), strict=True)
    if np.isnan(columns[LOCAL[0]]).any():
        raise InputError(
            "local_x_m or local_y_m has empty cells, and a run needs every local sample. Remove "
            "those rows, or use `cofilter predict`."
        )
    senders = (name for name in columns if name.endswith("_sender"))
    return columns | {name: np.nan_to_num(columns[name]).astype(np.int64) for name in senders}


def _numbers(table: pa.Table, name: str) -> Floats:
    try:
        values = table[name].cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowException:
        values = np.array([np.inf])
    if np.isinf(values).any() and not name.endswith("_s"):
        raise InputError(f"{name} holds text or infinity. Leave a lost sample's cell empty.")
    return values


def _measured(errors: Floats, track: np.ndarray, step_s: float) -> dict[str, float] | None:
    """White noise and one drift, from how the errors' differences grow with time."""

    def half_square(lag: int) -> float:
        squares = ((errors[lag:] - errors[:-lag]) ** 2)[track[lag:] == track[:-lag]]
        return 0.5 * np.nanmean(squares) if np.isfinite(squares).any() else np.nan

    lag = next((n for n in range(1, _LONGEST_INTERVAL) if half_square(n) >= 0), None)
    if lag is None:
        return None
    near, whole = half_square(lag), np.nanmean(errors**2)
    growth = np.fmax(half_square(_LATER * lag) - near, 0) / (_LATER - 1)
    white = max(near - growth, 0.0)
    drift = whole - white if whole > _LIKE_WHITE * white else 0.0
    time_s = np.clip(lag * step_s * drift / (growth + 1e-12), step_s, 1e4) if drift else 10.0
    found = {"noise_var": white if drift else whole, "drift_var": drift, "drift_time_s": time_s}
    return {name: min(float(f"{value:.3g}"), 1e6) for name, value in found.items()}


def _is_like(measured: dict[str, float], told: dict[str, float]) -> bool:
    slow = told["drift_var"] + told["offset_var"]
    sizes = (
        (measured["noise_var"], told["noise_var"], _LIKE_WHITE, 0.02 * slow),
        (measured["drift_var"], slow, _LIKE_SLOW, 0.2 * told["noise_var"]),
    )
    return all(max(a, b) <= factor * min(a, b) + slack + 1e-9 for a, b, factor, slack in sizes)
