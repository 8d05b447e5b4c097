"""The attributes of a fleet that was pickled up to release 0.3.0, in today's form."""

from typing import Any

from cofilter.fleet.migrations import live_fleets
from cofilter.fleet.migrations.saved_fleets import old_design, old_knowledge, stored_design
from cofilter.fleet.model.knowledge import Knowledge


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
