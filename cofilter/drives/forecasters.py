"""The predictors that a log can name, each with the external sensor and without it."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np

from cofilter.catalog import OWN, PREDICTORS
from cofilter.drives.settings import PredictSettings
from cofilter.errors import InputError
from cofilter.evaluation.engines.stepwise import step_through
from cofilter.evaluation.engines.user_code import find_code
from cofilter.fleet.fleet_cofilter import FleetCoFilter
from cofilter.fleet.model.design import Design
from cofilter.paper.cofilter import CoFilter
from cofilter.paper.ensemble import EnsembleCoFilter
from cofilter.predictors.filtering.arrivals import Measured, Timing

Tracks = Sequence[np.ndarray]
Forecaster = Callable[[PredictSettings, Tracks, Tracks], tuple[Tracks, Tracks]]


def family_of(settings: PredictSettings) -> str:
    return PREDICTORS[settings.method].family if settings.method in PREDICTORS else OWN


def forecast_columns(
    settings: PredictSettings, local: Tracks, external: Tracks
) -> tuple[Tracks, Tracks]:
    """Each row's forecast with the external sensor, and without it."""
    able: dict[str, Forecaster] = {"paper": _paper, "ensemble": _paper, "fleet": _fleet, OWN: _own}
    if family_of(settings) not in able:
        raise InputError(
            f"{settings.predictor} needs recorded positions to tune on, which a log lacks. "
            "Choose another --predictor, or use `cofilter run`."
        )
    return able[family_of(settings)](settings, local, external)


def _paper(settings: PredictSettings, local: Tracks, external: Tracks) -> tuple[Tracks, Tracks]:
    if not PREDICTORS[settings.method].hears:
        raise InputError(f"{settings.method} uses no external sensor. Use --predictor cofilter.")
    options = settings.model_dump(include={"delay", "warmup", "fill"})
    is_one = family_of(settings) == "paper"
    predictor = CoFilter(beta=settings.beta, **options) if is_one else EnsembleCoFilter(**options)
    batch, own = end_to_end(local, external), predictor.run_many(local, external)
    # A stuck sensor serves as an intercept, which a local filter could have by itself.
    return own, own if is_stuck(external) else batch.split(predictor.run_unheard(batch))


def _own(settings: PredictSettings, local: Tracks, external: Tracks) -> tuple[Tracks, Tracks]:
    code, step_s = find_code(settings.method), settings.step or 0.1
    if code.family != OWN:
        raise InputError(
            f"{code.name} learns across vehicles, and a log has one. Use `cofilter run`, or "
            "a predictor with update and forecast."
        )
    measured = end_to_end(local, external)

    def forecasts(delay: int | None) -> Tracks:
        options = {"delay": delay, "horizons_s": (step_s,), "step_s": step_s}
        names = (f"series {number}" for number in count(1))
        external = measured.arriving(delay)
        made = step_through(code, options, settings.warmup, measured, external, names)["positions"]
        of_row = np.roll(made[:, 0], 1, axis=0)
        return measured.split(np.where(measured.steps()[:, None] > 0, of_row, np.nan))

    return forecasts(settings.delay), forecasts(None)


def _fleet(settings: PredictSettings, local: Tracks, external: Tracks) -> tuple[Tracks, Tracks]:
    own, alone = (
        _new_fleet(settings, delay, step_s=settings.step or 0.1).run_many(local, external)
        for delay in (settings.delay, None)
    )
    return own, alone


def fleet_designs(settings: PredictSettings, timing: Timing) -> tuple[Design, Design]:
    """For a timed log: the fleet with the external sensor, and the one without."""
    step_s = timing.step_s
    # A log's step is found from its stamps, so a horizon takes the nearest whole number.
    steps = (max(1, round(seconds / step_s)) for seconds in settings.horizon or ())
    shared: dict[str, Any] = {"step_s": step_s, "horizons_s": [n * step_s for n in steps]}
    shared["trust"] = settings.trust or "local"
    shared["road"] = "any" if len(settings.local) == 2 else "straight"
    own = _new_fleet(
        settings,
        0,
        modes=settings.modes if settings.horizon else 1,
        max_age_s=timing.max_age * step_s,
        cautious=not settings.local_error and settings.trust != "external",
        # A stated lag has been taken off the stamps already.
        lag_s=None if settings.lag is None else settings.lag - settings.stamp_shift_s,
        lever_arm_m=settings.lever_arm,
        **shared,
    )
    return own.design, _new_fleet(settings, None, modes=1, **shared).design


def _new_fleet(settings: PredictSettings, delay: int | None, **more: Any) -> FleetCoFilter:
    if settings.method != "fleet":
        raise InputError("A log holds two sensors, and no other vehicles. Use --predictor fleet.")
    if len(settings.local) != len(settings.external):
        raise InputError(
            "fleet needs two sensors of the same axes. Use --predictor cofilter, without --time."
        )
    return FleetCoFilter(delay, warmup=settings.warmup, local_error_m=settings.local_error, **more)


def end_to_end(local: Tracks, external: Tracks) -> Measured:
    return Measured(np.cumsum([0, *map(len, local)]), np.vstack(local), np.vstack(external))


def is_stuck(sensor: Tracks) -> bool:
    """Whether no track of it ever has a second value."""
    return not any(np.ptp(c[~np.isnan(c)]) for t in sensor for c in t.T if not np.isnan(c).all())
