"""Kalman filters that were pickled up to release 0.3.0, in today's form."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cofilter.predictors.filtering import kalman
from cofilter.predictors.filtering.arrivals import Timing
from cofilter.predictors.filtering.fusion import Noise, Progress, told_noises
from cofilter.support.compiled import Floats


def beliefs(packed: Floats, states: Iterable[int]) -> Floats:
    """From rows that hold the means of these states, and then their covariance's upper triangle."""
    places = np.array(list(states))
    upper = np.triu_indices(len(places))
    rows, columns = places[upper[0]], places[upper[1]]
    full = np.zeros((*packed.shape[:-1], *kalman.STORED))
    full[..., 0, places] = packed[..., : len(places)]
    triangle = packed[..., len(places) :][..., : len(rows)]
    full[..., 1 + rows, columns] = full[..., 1 + columns, rows] = triangle
    return full


def kalman_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `ConstantVelocityKalman`."""
    if "_progress" in stored:
        return stored
    progress = Progress.zeros(1, len(stored["process_noise"]))
    if "_paired" in stored:  # Format 1 had no drifts, and kept the local samples in a queue.
        _, step_s, own_var, other_var, offset_var = stored["_models"][0]
        timing = Timing.of(stored["delay"], 0, step_s)
        variances = {
            "noise_var": own_var,
            "external_noise_var": other_var,
            "offset_var": offset_var,
        }
        noises = told_noises(stored["process_noise"], **variances)
        progress["belief"][0] = beliefs(stored["_paired"], states=[0, 1, 4])
        recent = np.full((2, timing.max_age + 1, len(noises)), np.nan)
        for back, sample in zip(range(timing.max_age), reversed(stored["_recent"]), strict=False):
            recent[0, -2 - back] = sample
    else:
        timing, noises = Timing(*stored["_timing"]), Noise.of(np.array(stored["_noises"]))
        progress["belief"][0] = beliefs(stored["_states"][:, 0], states=range(5))
        recent = stored["_unsettled"].swapaxes(1, 2).copy()
    made = {"_timing": timing, "_noises": noises, "_recent": recent, "_progress": progress}
    lead_s = stored["horizon_steps"] * stored["step_s"]
    gone = {"_paired", "_models", "_lateness", "_states", "_unsettled"}
    return {n: v for n, v in stored.items() if n not in gone} | made | {"_lead_s": lead_s}
