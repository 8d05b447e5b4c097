"""The fleet over stored tracks, which may have holes and jumps, as a live fleet treats them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cofilter.fleet.cleaning import continuity
from cofilter.fleet.core.folds import FOLDS
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.step import drive
from cofilter.fleet.drivers.pools import BatchPool
from cofilter.fleet.guard.fallback import fall_back
from cofilter.fleet.guard.monitor import Allowance, GuardInputs, guard_of
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge
from cofilter.fleet.modes.branches import stored_modes
from cofilter.fleet.traffic.exchange import ReportExchange
from cofilter.forecast import Forecast
from cofilter.predictors.filtering.arrivals import Measured
from cofilter.predictors.filtering.memory import ArrayStore
from cofilter.predictors.filtering.spans import whole_tracks
from cofilter.support.compiled import Floats, Ints


class FleetRun(NamedTuple):
    """Each array has the batch's rows, with NaN where there is no value."""

    learned: Knowledge
    forecast: Forecast
    velocity: Floats  # (rows, axes), like the next two
    settled: Floats  # where the filter placed the vehicle once all messages were in
    settled_var: Floats
    cleaned: Floats  # (rows, 2, axes): both sensors' samples without their repeats, lag and arm
    is_wild: Floats  # (rows, 2): 1 where a sensor's sample was not believed
    alignment: Floats  # (rows, fields of Alignment): what was undone
    spreads: Floats  # (rows, horizons, axes): what the regions' radius multiplies
    guard: GuardInputs
    held: Floats  # (rows,): the share of the way from the fused forecast to the protected one
    protected: "FleetRun | None" = None


def run_fleet(
    design: Design, batch: Measured, start_s: Floats, prior: Knowledge, vehicles: Ints | None = None
) -> FleetRun:
    """Tracks begin at `start_s`. If their `vehicles` are known, no jump cuts a track."""
    made = _solution(design, batch, start_s, prior, vehicles)
    if not (design.protected and prior.protected):
        return made
    sensors = Measured(batch.bounds, batch.local, batch.external, ages=batch.ages)
    protected = _solution(design.protected, sensors, start_s, prior.protected, vehicles)
    spans, kept = whole_tracks(batch.bounds), ArrayStore(len(start_s))
    held = fall_back(
        made.forecast, protected.forecast, protected.spreads, made.guard, spans, kept, design.step_s
    )
    velocity = made.velocity + held[:, None] * np.nan_to_num(protected.velocity - made.velocity)
    learned = replace(made.learned, protected=protected.learned)
    return made._replace(learned=learned, velocity=velocity, held=held, protected=protected)


def _solution(
    design: Design, batch: Measured, start_s: Floats, prior: Knowledge, vehicles: Ints | None
) -> FleetRun:
    limits, spans = continuity.Limits.of(design), whole_tracks(batch.bounds)
    if vehicles is not None:
        limits = limits._replace(burst_m=np.inf)
    verdicts = continuity.judge(spans, batch.local, limits, ArrayStore(len(spans)))
    kept = np.flatnonzero(verdicts != continuity.WAITS)
    local = np.where((verdicts == continuity.DOUBTED)[:, None], np.nan, batch.local)
    bounds = np.append(np.flatnonzero(verdicts[kept] == continuity.BEGINS), len(kept))
    time_s = (
        np.repeat(start_s - start_s.min(), np.diff(batch.bounds)) + batch.steps() * design.step_s
    )
    measured, time_s = replace(batch, local=local).take(kept, np.diff(bounds)), time_s[kept]
    if measured.leaders is None:
        silent = np.full((len(kept), design.leaders, 1 + design.turns), np.nan)
        measured = replace(measured, leaders=silent, senders=np.zeros(silent.shape[:2], np.int64))

    first_ticks = np.rint(time_s[bounds[:-1]] / design.step_s).astype(np.int64)
    whose = np.searchsorted(batch.bounds, kept[bounds[:-1]], "right") - 1
    whose = whose if vehicles is None else vehicles[whose]
    spans = whole_tracks(bounds, first_ticks, _by_first_appearance(whose, first_ticks))
    arrivals = measured.over(design.links)
    exchange = ReportExchange(design, measured.report_ages) if design.traffic else None
    rows = Rows(design, arrivals, spans, design.clock.blocks(time_s), exchange)
    pool = BatchPool(design, prior, rows.blocks.keys)
    if len(kept):
        drive(design.chain, rows, pool)
    rows.drop_features()

    def in_place(values: np.ndarray, is_there: Any = True) -> Floats:
        if len(kept) == len(verdicts) and is_there is True and values.dtype == float:
            return np.ascontiguousarray(values)  # A view would keep all of a wider array alive.
        whole = np.full((len(verdicts), *values.shape[1:]), np.nan)
        whole[kept] = values
        whole[kept[~np.broadcast_to(is_there, len(kept))]] = np.nan
        return whole

    done, age = measured.steps(), design.waits[0] - design.steps[0]
    settled, has_settled = np.roll(rows.settled, -age, axis=0), np.roll(done, -age) == done + age
    settling, kept_back = (
        np.where(
            has_settled[:, None], np.roll(given.external[:, 0, : rows.axes], -age, axis=0), np.nan
        )
        for given in (rows.aligned, rows.arrivals)
    )
    wild = [settled[f"is_{name}_wild"].any(axis=1) & has_settled for name in ("local", "external")]
    wild[0] |= verdicts[kept] == continuity.DOUBTED
    wild[1] |= np.isnan(kept_back[:, 0]) & ~np.isnan(settling[:, 0])
    folds = spans["vehicle"].repeat(np.diff(bounds)) % FOLDS
    guard = GuardInputs(Allowance.zeros(len(verdicts)), in_place(guard_of(rows).sensed))
    guard.allowances[kept] = guard_of(rows).allowances
    return FleetRun(
        pool.learned,
        Forecast(
            design.horizons_s,
            in_place(rows.positions, done >= design.warmup),
            in_place(rows.semi_axes, done >= design.warmup),
            in_place(rows.headings) if design.turns else None,
            **{
                name: in_place(values)
                for name, values in stored_modes(rows, done, np.arange(len(done))).items()
            },
        ),
        in_place(rows.motion["velocity"]),
        in_place(settled["position"], has_settled),
        in_place(settled["position_var"], has_settled),
        in_place(np.stack([rows.arrivals.local, settling], axis=1)),
        in_place(np.stack(wild, axis=1)),
        in_place(rows.fold_alignment[rows.blocks.of_row, folds]),
        in_place(design.regions.spreads(rows)),
        guard,
        np.zeros(len(verdicts)),
    )


def _by_first_appearance(vehicles: Ints, first_ticks: Ints) -> Ints:
    """Each track's vehicle, numbered as a live fleet would."""
    _, firsts, places = np.unique(vehicles, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_ticks[firsts], kind="stable"))[places]
