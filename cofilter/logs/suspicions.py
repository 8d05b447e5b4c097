"""Signs that rows without a clock give a result that would mislead."""

import numpy as np

from cofilter.logs.reading import Log
from cofilter.methods.base import is_stuck
from cofilter.tracks.degrees import look_like_degrees

_BLOCK_ROWS = 20


def suspicions(log: Log, local: list[np.ndarray], external: list[np.ndarray]) -> list[str]:
    """Each with its cure. `local` and `external` hold each series' rows in the file's order."""
    found: list[str] = []
    steps = np.linalg.norm(np.vstack([np.diff(own, axis=0) for own in local]), axis=1)
    steps, own, other = steps[np.isfinite(steps)], np.vstack(local), np.vstack(external)
    if len(steps) < _BLOCK_ROWS:
        return found
    if not log.projection and look_like_degrees(own, steps / (log.settings.step or 0.1)):
        found.append(
            "The values look like latitude and longitude, and were taken as they are. Add "
            "--degrees."
        )
    if is_stuck(external):
        found.append("The external sensor never changes, or is empty. Check --external.")
    are_alike = own.shape == other.shape and _square(own - other) < 0.05 * _square(
        own - np.nanmean(own, axis=0)
    )
    jumps = steps.max() > 30 * np.quantile(steps, 0.9)
    if are_alike:
        y, e = (
            np.vstack([np.diff(rows, 2, axis=0) for rows in sensor]) for sensor in (local, external)
        )
        shared = (_square(y + e) - _square(y - e)) / 4  # what both sensors see
        chance = np.clip(3 / np.sqrt(max(np.isfinite(y + e).all(axis=1).sum(), 1)), 0.03, 0.2)
        jumps = shared > max(chance * _square(y - e), (0.25 * np.median(steps)) ** 2)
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


def _square(values: np.ndarray) -> float:
    """The mean square of the whole rows."""
    whole = values[~np.isnan(values).any(axis=1)]
    return float((whole**2).sum() / len(whole)) if len(whole) else np.nan


def _lasting(local: list[np.ndarray], external: list[np.ndarray]) -> float:
    """The size of a disagreement that averaging does not remove, or 0."""
    means, changes = [np.empty((0, local[0].shape[1]))], []
    for own, other in zip(local, external, strict=True):
        apart = (own - other)[~np.isnan(own + other).any(axis=1)]
        changes.append(np.diff(apart, axis=0))
        whole = apart[: len(apart) // _BLOCK_ROWS * _BLOCK_ROWS]
        means.append(whole.reshape(-1, _BLOCK_ROWS, own.shape[1]).mean(axis=1))
    lasting = _square(np.vstack(means))
    return lasting**0.5 if lasting > 0.3 * _square(np.vstack(changes)) / 2 else 0.0
