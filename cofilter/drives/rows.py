"""A log whose rows are the steps. Its forecasts are of the local sensor's next sample."""

from typing import Any

import numpy as np
import pandas as pd

from cofilter.drives.forecasters import family_of, forecast_columns, is_stuck
from cofilter.drives.outcome import (
    LogOutcome,
    compared,
    in_metres,
    squares,
    too_short,
    with_columns,
)
from cofilter.drives.reading import Log
from cofilter.drives.settings import PredictSettings
from cofilter.errors import InputError
from cofilter.ingest.tracks.degrees import look_like_degrees
from cofilter.paper.cofilter import are_alike, mean_square

_BLOCK_ROWS, _SLOPE_ROWS, _LONG_HOLE = 50, 5, 5

_AVERAGED_ROWS = 20


def forecast_rows(log: Log) -> LogOutcome:
    rows, settings, series = log.rows, log.settings, log.series(log.rows)
    order, cuts = np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1]
    external = log.external_values(rows)
    lost = int(np.isnan(external).any(axis=1).sum())
    if settings.as_received:
        external = pd.DataFrame(external).groupby(series).shift(-(settings.delay or 0)).to_numpy()
    local, heard = (np.split(v[order], cuts) for v in (log.values(rows, settings.local), external))
    if settings.method == "fleet" and settings.is_velocity:
        raise InputError("fleet needs the log's clock to use a velocity. Add --time COLUMN.")
    is_unlike = len(settings.local) == len(settings.external) and not are_alike(
        *map(np.vstack, (local, heard))
    )
    if is_unlike and lost and "fill" not in settings.model_fields_set and not settings.measures:
        settings = settings.model_copy(update={"fill": "hold"})
        log.notes.append(
            "The sensors measure different things, so the paper's predictors replace a lost value "
            "by the last one. --fill overrides."
        )
    own, alone, found = forecast_steps(settings, local, heard, series[order])
    found["warnings"] += suspicions(log, local, heard)
    if settings.truth:
        truth = log.values(rows, settings.truth)[order]
        found["truth"] = in_metres(
            compared(squares(own, truth), squares(alone, truth), series[order], _BLOCK_ROWS)
        )
    columns = {
        prefix + name: values
        for prefix, made in (("forecast_", own), ("local_forecast_", alone))
        for name, values in log.columns(made[np.argsort(order)]).items()
    }
    return LogOutcome(
        with_columns(rows, columns),
        found | {"rows": len(rows), "lost_messages": lost, "findings": []},
    )


def forecast_steps(
    settings: PredictSettings,
    local: list[np.ndarray],
    external: list[np.ndarray],
    series: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Each step's forecast with and without the external sensor, and their scores."""
    warnings = []
    settings = settings.model_copy(update={"fill": "hold"} if settings.is_velocity else {})
    local = [np.where(np.isnan(rows).any(axis=1, keepdims=True), np.nan, rows) for rows in local]
    waits = [int(np.argmax(np.append(~np.isnan(rows[:, 0]), True))) for rows in local]
    begun = [
        [rows[wait:] for rows, wait in zip(sensor, waits, strict=True)]
        for sensor in (local, external)
    ]
    lengths = np.array([len(rows) for rows in begun[0]])
    if lengths.max() < settings.warmup + 2:
        raise too_short(settings.warmup + 2, lengths.max())
    if family_of(settings) != "fleet":  # Only it takes a lost local sample.
        begun[0], holes = zip(*map(_continued, begun[0]), strict=True)
        if max(holes) > _LONG_HOLE:
            warnings.append(
                f"The local sensor is silent for up to {max(holes)} rows, over which it was "
                "continued in a straight line. For positions, --predictor fleet does better."
            )
    own, alone = (
        np.vstack(
            [
                np.pad(rows, ((wait, 0), (0, 0)), constant_values=np.nan)
                for rows, wait in zip(made, waits, strict=True)
            ]
        )
        for made in forecast_columns(settings, *begun)
    )
    samples = np.vstack(local)
    scores = compared(squares(own, samples), squares(alone, samples), series, _BLOCK_ROWS)
    if not scores["forecasts"] or np.isinf(squares(own, alone)).any():
        raise InputError(
            "The forecasts overflow, or the rows jump too often for any. Check the columns."
        )
    return own, alone, {
        "predictor": settings.method,
        "delay": settings.delay,
        "groups": len(local),
        "groups_too_short": int((lengths < settings.warmup + 2).sum()),
        "lost_local": int(np.isnan(samples[:, 0]).sum()),
        "gain_is": "measured against the local samples",
        **scores,
        "warnings": warnings,
    }  # fmt: skip


def _continued(rows: np.ndarray) -> tuple[np.ndarray, int]:
    """With each lost sample in line with those before it; and the longest run of such."""
    rows, run, longest, before = rows.copy(), 0, 0, -1
    for k in np.flatnonzero(np.isnan(rows[:, 0])).tolist():
        back = min(_SLOPE_ROWS, k - 1)
        rows[k] = rows[k - 1] + (rows[k - 1] - rows[k - 1 - back]) / max(back, 1)
        run, before = run * (k == before + 1) + 1, k
        longest = max(longest, run)
    return rows, longest


def suspicions(log: Log, local: list[np.ndarray], external: list[np.ndarray]) -> list[str]:
    """Each with its cure. `local` and `external` hold each series' rows in the file's order."""
    found: list[str] = []
    steps = np.linalg.norm(np.vstack([np.diff(own, axis=0) for own in local]), axis=1)
    steps, own, other = steps[np.isfinite(steps)], np.vstack(local), np.vstack(external)
    if len(steps) < _AVERAGED_ROWS:
        return found
    if not log.projection and look_like_degrees(own, steps / (log.settings.step or 0.1)):
        found.append(
            "The values look like latitude and longitude, and were taken as they are. Add "
            "--degrees."
        )
    if is_stuck(external):
        found.append("The external sensor never changes, or is empty. Check --external.")

    jumps = steps.max() > 30 * np.quantile(steps, 0.9)
    if are_alike(own, other):
        y, e = (
            np.vstack([np.diff(rows, 2, axis=0) for rows in sensor]) for sensor in (local, external)
        )
        shared = (mean_square(y + e) - mean_square(y - e)) / 4  # what both sensors see
        chance = np.clip(3 / np.sqrt(max(np.isfinite(y + e).all(axis=1).sum(), 1)), 0.03, 0.2)
        jumps = shared > max(chance * mean_square(y - e), (0.25 * np.median(steps)) ** 2)
        if not jumps and (size := _lasting(local, external)):
            found.append(
                f"The sensors disagree persistently, by about {size:.2g}. If the local one drifts, "
                "a gain against its samples says little. Add --time COLUMN to have each sensor's "
                "drift estimated, and the vehicle itself forecast."
            )
    if jumps:
        found.append(
            "The rows jump, as if some were missing, out of order or of several vehicles. Name "
            "their time with --time COLUMN, and what tells vehicles apart with --group COLUMN."
        )
    return found


def _lasting(local: list[np.ndarray], external: list[np.ndarray]) -> float:
    """The size of a disagreement that averaging does not remove, or 0."""
    means, changes = [np.empty((0, local[0].shape[1]))], []
    for own, other in zip(local, external, strict=True):
        apart = (own - other)[~np.isnan(own + other).any(axis=1)]
        changes.append(np.diff(apart, axis=0))
        whole = apart[: len(apart) // _AVERAGED_ROWS * _AVERAGED_ROWS]
        means.append(whole.reshape(-1, _AVERAGED_ROWS, own.shape[1]).mean(axis=1))
    lasting = mean_square(np.vstack(means))
    return lasting**0.5 if lasting > 0.3 * mean_square(np.vstack(changes)) / 2 else 0.0
