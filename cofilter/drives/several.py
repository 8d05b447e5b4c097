"""A timed log with several external sensors, or with one that measures velocity.

Each sensor first runs as a pair with the local one, which finds its faults and guards against it.
One fleet then fuses what the guards have let through.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cofilter.drives import timed
from cofilter.drives.columns import by_row
from cofilter.drives.estimates import estimated
from cofilter.drives.findings import HELD_BACK, Finding, rows_of
from cofilter.drives.outcome import LogOutcome
from cofilter.drives.reading import Log
from cofilter.drives.sensor_errors import CLEARLY, rms_errors
from cofilter.drives.stepping import Stepped, on_steps
from cofilter.errors import InputError
from cofilter.fleet.drivers.batch import FleetRun, run_fleet
from cofilter.fleet.drivers.time_grid import Grid, Samples
from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.fleet.model.wording import scale_words
from cofilter.predictors.filtering.arrivals import Channel, Measured
from cofilter.support.compiled import Floats
from cofilter.support.storage import records

# A sensor is in doubt for this long after it was set aside, or while its alignment may be this far
# off. Another one is there if it has sent anything for this long.
_DOUBT_S, _UNALIGNED_M, _THERE_S = 60.0, 0.5, 2.0


class _Pair(NamedTuple):
    name: str
    stepped: Stepped
    design: Design
    run: FleetRun
    samples: Floats  # (rows, 2, axes), as they came
    faults: list[Finding]


def forecast_several(logs: list[Log]) -> LogOutcome:
    first, pairs = logs[0].settings, []
    if first.method != "fleet" or first.trust == "external":
        raise InputError(
            "With --time, several sensors or a velocity need the fleet, with the local sensor as "
            "the trusted one. Leave out --predictor and --trust."
        )
    names = [log.sensor_name for log in logs]
    if len({"local", *names}) <= len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    for name, stepped in zip(names, _on_common_steps(logs), strict=True):
        designs = timed.designs_for(stepped)
        assert designs
        design, local_design = designs
        run, samples = timed.run_pair(stepped, replace(design, modes=1))
        faults = timed.faults_of(stepped, design, run, samples)
        if stepped.log.settings.is_velocity:
            faults = [one for one in faults if one.sensor != "external"]
        pairs.append(_Pair(name, stepped, design, run, samples, faults))
    alone = timed.local_only(pairs[0].stepped, local_design, pairs[0].run, pairs[0].samples)
    batch, design = _listed(pairs)
    fused = _fused(pairs[0].stepped.grid, batch, design)

    table = tables.sensors(design, fused.learned)
    for name, scale in tables.wrong_scales(design, fused.learned).items():
        fault = Finding(
            "wrong_scale", "external", scale, "times", f"It is not used. {scale_words(scale)}"
        )
        pairs[names.index(name)].faults.append(fault)
    errors = rms_errors(table).fillna(0).to_dict()
    for pair in (one for one in pairs if (one.run.held > HELD_BACK).any()):
        # The fleet has not seen what the guard held back, which is most of such a sensor's error.
        apart_var = np.nanmean(timed.distances_m(pair.samples, pair.stepped.grid.step_s) ** 2)
        errors[pair.name] = max(errors[pair.name] ** 2, apart_var - errors["local"] ** 2) ** 0.5
    # The vehicle's course, against which errors are estimated, rests on the best position.
    best = min(pairs, key=lambda pair: (pair.stepped.log.settings.is_velocity, errors[pair.name]))
    own = best.run._replace(forecast=fused.forecast, velocity=fused.velocity)
    outcome = timed.tracked(best.stepped, best.design, (own, alone), best.samples, best.faults)
    found = timed.with_counts(outcome, best.stepped).found
    logs[0].notes += timed.notes_on_shared_steps(best.stepped)

    found["externals"] = []
    for place, pair in enumerate(pairs):
        others = replace(
            design, modes=1, channels=tuple(c for c in design.channels if c.place != place)
        )
        if len(others.channels) == 1:  # One sensor alone has its faults stated by the design.
            (one,) = others.channels
            others = replace(others, lag_s=one.lag_s, lever_arm_m=one.lever_arm_m)
        lacking = _fused(best.stepped.grid, batch, others) if others.channels else alone
        found["externals"].append(_row(pair, best, own, lacking) | {"error_m": errors[pair.name]})
    ranked = sorted(
        ["local", *(c.name for c in design.channels if not c.is_velocity)], key=errors.__getitem__
    )
    is_clear = len(ranked) > 1 and errors[ranked[-1]] > CLEARLY * errors[ranked[-2]]
    is_made = np.isfinite(fused.forecast.positions[:, 0, 0])
    found |= {
        "findings": rows_of([*_named_faults(pairs, best)], best.stepped),
        "held_back": float((fused.held[is_made] > HELD_BACK).mean()),
        "sensors": records(table.reset_index()),
        "sensor_error_m": errors,
        "worse_sensor": ranked[-1] if is_clear else None,
        "drawn_sensor": best.name,
        "external_samples": sum(len(pair.stepped.external.series) for pair in pairs),
        "warnings": [] if best.stepped.log.settings.is_velocity else found["warnings"],
    }
    return outcome


def _on_common_steps(logs: list[Log]) -> list[Stepped]:
    each = [on_steps(log) for log in logs]
    step_s = min(stepped.grid.step_s for stepped in each)
    for place, stepped in enumerate(each):
        if stepped.grid.step_s > step_s:
            log = replace(
                stepped.log, settings=stepped.log.settings.model_copy(update={"step": step_s})
            )
            each[place] = on_steps(log)
    every = Samples(*map(np.concatenate, zip(*(stepped.external for stepped in each), strict=True)))
    grid, timing = Grid.around(each[0].local, every, step_s), max(one.timing for one in each)
    choices = list(dict.fromkeys(choice for stepped in each for choice in stepped.choices))
    return [replace(stepped, grid=grid, timing=timing, choices=choices) for stepped in each]


def _listed(pairs: list[_Pair]) -> tuple[Measured, Design]:
    """A sample is left out if its pair's forecast is held back, or if its sensor is in doubt and
    another is not.
    """
    listed, ages, channels = [], [], []
    is_doubted = [
        _lately(p, p.run.held > HELD_BACK, _DOUBT_S)
        | (p.run.guard.allowances["unaligned_m"] > _UNALIGNED_M)
        for p in pairs
    ]
    is_sound = [
        ~doubted & _lately(pair, ~np.isnan(pair.run.guard.allowances["distance_m"]), _THERE_S)
        for pair, doubted in zip(pairs, is_doubted, strict=True)
    ]
    for place, (name, stepped, design, run, *_) in enumerate(pairs):
        is_velocity, grid = stepped.log.settings.is_velocity, stepped.grid
        local, sent, late = grid.filled(
            stepped.local, stepped.external, stepped.timing, is_velocity
        )
        is_out = (run.held > HELD_BACK) | (is_doubted[place] & np.any(is_sound, axis=0))
        listed.append(np.where(is_out[:, None], np.nan, sent))
        ages.append(late)
        channels.append(Channel(name, place, 0, is_velocity, design.lag_s, design.lever_arm_m))
    batch = Measured(grid.bounds, local, np.hstack(listed), ages=np.stack(ages, 1))
    return batch, replace(pairs[0].design, channels=tuple(channels), lag_s=None, lever_arm_m=None)


def _lately(pair: _Pair, is_so: np.ndarray, seconds: float) -> np.ndarray:
    """Whether it was so at any step of the same track within this time."""
    grid = pair.stepped.grid
    last_s = pd.Series(grid.now_s).where(is_so).groupby(grid.tracks()).ffill()
    return (grid.now_s - last_s < seconds).to_numpy()


def _fused(grid: Grid, batch: Measured, design: Design) -> FleetRun:
    prior = Knowledge.empty(design, batch.local.shape[1])
    return run_fleet(design, batch, grid.busy_start_s(), prior, grid.series)


def _row(pair: _Pair, best: _Pair, own: FleetRun, lacking: FleetRun) -> dict[str, Any]:
    """What the forecast loses without this sensor."""
    stepped = pair.stepped
    scores = estimated(best.stepped, best.design, own, lacking, best.faults)[0][:1]
    by_row(best.stepped, own, lacking, scores)
    seen = len(np.unique(stepped.grid.place(*stepped.external[:2])[0])) / len(stepped.grid.now_s)
    row = {"name": pair.name, "measures": stepped.log.settings.measures or "position", "seen": seen}
    row |= {name: scores[0][name] for name in ("gain", "gain_low", "gain_high")}
    surveyed = tables.registrations(pair.design, pair.run.learned).values()
    row["registration"] = next((one for one in surveyed if one["is_undone"]), None)
    row["held_back"] = float((pair.run.held > HELD_BACK).mean())
    return row | ({"measured_gain": scores[0]["truth"]["gain"]} if "truth" in scores[0] else {})


def _named_faults(pairs: list[_Pair], best: _Pair) -> list[Finding]:
    """Each external sensor's under its name, and the local one's once."""
    found = [one for one in best.faults if one.sensor != "external"]
    for pair in pairs:
        found += [
            replace(one, sensor=pair.name, text=f"{pair.name}: {one.text}")
            for one in pair.faults
            if one.sensor == "external"
        ]
    return found
