"""The attributes of predictors that were pickled up to release 0.3.0, in today's form."""

from typing import Any

import numpy as np

from cofilter.filtering.arrivals import Timing
from cofilter.filtering.fusion import Noise, Progress, told_noises
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.migrations import live_fleets
from cofilter.migrations.saved_fleets import old_design, old_knowledge, stored_design


def fleet_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The plain state of a `FleetCoFilter`."""
    settings, prior, live = vars(stored["design"]), stored["_prior"], stored["_live"]
    if "road" in settings:  # Format 3 told the editions apart by their classes.
        edition = {"Format1Design": 1, "Format2Design": 2}.get(type(stored["design"]).__name__, 3)
        design, live = stored_design(settings | {"edition": edition}), live and _live_state(live)
        prior = prior and Knowledge(**vars(prior))
    else:
        design = old_design(settings)
        prior = prior and old_knowledge(design, vars(prior))
        live = live and live_fleets.restored(design, live).state()
    prior = prior and (prior.axes, prior.arrays())
    return stored | {"design": design.as_stored(), "_prior": prior, "_live": live}


def _live_state(old: Any) -> dict[str, Any]:
    """Format 3 kept today's arrays, in objects."""
    buffers, pool, reports = old.buffers, old.pool, None
    if old.airwaves:
        medium = vars(old.airwaves.medium)
        reports = old.airwaves.on_the_way, medium.get("_recent", tuple(medium.get("cells", ())))
    shelves = buffers.memory.by_row, buffers.memory.by_output, buffers.memory.by_track
    return {n: vars(old)[n] for n in ("block", "first_time_s", "latest_time_s", "swept_s")} | {
        "axes": old.axes,
        "prior": Knowledge(**vars(pool._prior if pool else old.prior)).arrays(),
        "pool": pool and (pool._sums, pool._fitted),
        "slots": (buffers.slots, buffers._free),
        "shelves": [vars(shelf) for shelf in (*shelves, buffers.by_vehicle)],
        "reports": reports,
        "late": {name: [(age, *sent) for age, sent in own] for name, own in old.late.items()},
    }


def cofilter_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `CoFilter`, which kept each message in the row of its measurement."""
    samples, offsets, m = stored["_samples"].copy(), stored["_offsets"], stored["_widths"][0]
    delay, columns = stored["_lateness"], max(samples.shape[1], 1)
    samples[:, m:] = np.pad(samples[:, m:], ((delay, 0), (0, 0)))[: len(samples)]
    offsets = offsets + delay * columns * (offsets % columns >= m)
    return stored | {"_samples": samples, "_offsets": offsets}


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
        progress["belief"][0] = live_fleets.beliefs(stored["_paired"], states=[0, 1, 4])
        recent = np.full((2, timing.max_age + 1, len(noises)), np.nan)
        for back, sample in zip(range(timing.max_age), reversed(stored["_recent"]), strict=False):
            recent[0, -2 - back] = sample
    else:
        timing, noises = Timing(*stored["_timing"]), Noise.of(np.array(stored["_noises"]))
        progress["belief"][0] = live_fleets.beliefs(stored["_states"][:, 0], states=range(5))
        recent = stored["_unsettled"].swapaxes(1, 2).copy()
    made = {"_timing": timing, "_noises": noises, "_recent": recent, "_progress": progress}
    lead_s = stored["horizon_steps"] * stored["step_s"]
    gone = {"_paired", "_models", "_lateness", "_states", "_unsettled"}
    return {n: v for n, v in stored.items() if n not in gone} | made | {"_lead_s": lead_s}
