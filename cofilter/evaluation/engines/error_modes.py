"""Modes for the Kalman baselines: the clusters of their own errors, laid round their forecast.

Six guesses beat one even when they know nothing, so a fleet's modes are compared with these.
"""

import numpy as np

from cofilter.errors import InputError
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.forecast import Forecast, rows_of_forecast, with_modes
from cofilter.predictors.clusters import XX, YY, Modes, clustered, on_map
from cofilter.support.compiled import Floats, Ints
from cofilter.support.geometry import rotated

# Standing, slow and fast vehicles err differently, and each have their own modes.
_SPEEDS_M_S = (1.0, 6.0)
_FEWEST_ERRORS, _MOST_ERRORS, _ROUNDS = 200, 6000, 25
# Each cluster's variance gets this share of all errors', so that none is a point.
_LEAST_SHARE = 0.002


def _frames(plan: Plan, positions: Floats) -> tuple[Floats, Ints]:
    """Each forecast's own heading and class of speed. `positions` are (rows, horizons, 2)."""
    moved = positions[:, -1] - positions[:, 0]
    length = np.hypot(*moved.T)[:, None]
    speed = length[:, 0] / max(plan.lead_s[-1] - plan.lead_s[0], plan.store.step_s)
    is_turned = (length > 0) & (plan.store.road == "any")
    headings = np.where(is_turned, moved / np.where(is_turned, length, 1), [0.0, 1.0])
    return headings, np.searchsorted(_SPEEDS_M_S, np.nan_to_num(speed))


def error_modes(plan: Plan, positions: Floats, sample: Scene, truth: Floats) -> Modes:
    """For each class of speed, from the tracks that the baseline is tuned on."""
    steps = np.array(plan.horizon_steps)
    rows = np.flatnonzero(
        (sample.steps >= plan.experiment.warmup) & (sample.steps_left >= steps[-1])
    )
    if not len(rows):
        raise InputError(
            "No track that the Kalman filter is tuned on lasts for the warm-up and "
            f"{plan.lead_s[-1]:g} s more, so it has no futures. Train on more data, shorten "
            "--horizon, or give --modes 1."
        )
    # By rank, so that the partitioning does not matter.
    rows = rows[
        np.argsort(
            sample.tracks["rank"].to_numpy().repeat(np.diff(sample.bounds))[rows], kind="stable"
        )
    ]
    headings, classes = _frames(plan, positions[rows])
    errors = rotated(truth[rows[:, None] + steps] - positions[rows], headings)
    found = Modes.zeros(1 + len(_SPEEDS_M_S), plan.modes, len(steps))
    for number, modes in enumerate(map(Modes._make, zip(*found, strict=True))):
        own = errors[classes == number] if (classes == number).sum() >= _FEWEST_ERRORS else errors
        clustered(np.ascontiguousarray(own[:: 1 + len(own) // _MOST_ERRORS]), _ROUNDS, modes)
        # The mixture's mean stays the forecast, so the widest cluster takes up any bias.
        sizes = modes.spreads[..., [XX, YY]] + _LEAST_SHARE * own.var(axis=0) + 1e-12
        bias, size = (np.tensordot(modes.weights, v, 1) for v in (modes.offsets, sizes))
        modes.offsets[:] -= bias * sizes / size
        modes.spreads[..., [XX, YY]] = sizes + (bias * sizes / size) ** 2
    return found


def with_error_modes(plan: Plan, every: Forecast, modes: Modes, rows: Ints) -> Forecast:
    made = rows_of_forecast(every, rows)
    headings, classes = _frames(plan, made.positions)
    return with_modes(made, **on_map(modes, classes, made.positions, headings))
