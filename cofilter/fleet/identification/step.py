"""The step that learns the sensors' errors, and filters with them."""

from functools import cache

import numpy as np

from cofilter.fleet.core.folds import FOLDS, without
from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import FleetSettings
from cofilter.fleet.core.step import LearningStep
from cofilter.fleet.forecast import spreads
from cofilter.fleet.identification.dissent import dissenting
from cofilter.fleet.identification.moments import (
    Moments,
    Pairing,
    ScreenedStreams,
    add_moments,
    no_moments,
    usual_shifts_m,
)
from cofilter.fleet.identification.noise import (
    USUAL_ACROSS,
    USUAL_ALONG,
    Priors,
    identify,
    plausible_noises,
)
from cofilter.predictors.filtering import fusion
from cofilter.predictors.filtering.gate import PATIENCE_S
from cofilter.predictors.filtering.outliers import Screening, screened
from cofilter.support.compiled import Records
from cofilter.support.storage import Arrays

_MOMENTS, _BY_FOLD = tuple(no_moments(1)), "by_fold_"


class Sensors(LearningStep):
    name, is_of_sensors = "sensors", True

    def empty(self, design: FleetSettings, axes: int) -> Arrays:
        """The moments of all vehicles, and the same by fold."""
        whole = no_moments(axes)
        return whole | {_BY_FOLD + name: np.zeros((FOLDS, *a.shape)) for name, a in whole.items()}

    def learn(self, rows: Rows, sums: Arrays) -> None:
        design, memory, (local, external, *_) = rows.design, rows.memory, rows.arrivals
        how = Screening(design.step_s, PATIENCE_S * design.gate.is_watchful)
        own = screened(rows.spans, local, how, memory, "screened_local")
        other = own[:0]
        if design.delay is not None:
            other = screened(rows.spans, external[:, 0], how, memory, "screened_external")
        shifts_m = usual_shifts_m(rows.fold_alignment) + rows.is_registered[:, None]
        streams = ScreenedStreams(own, other, design.timing.max_age, shifts_m)
        pairings = memory.by_track("pairing", Pairing, rows.axes)
        added = {name: np.zeros_like(sums[_BY_FOLD + name]) for name in _MOMENTS}
        add_moments(rows.spans, streams, rows.blocks.of_row, pairings, Moments.of(added))
        for name, by_fold in added.items():
            sums[_BY_FOLD + name] += by_fold
            sums[name] += by_fold.sum(axis=1)

    def solve(self, design: FleetSettings, axes: int, before: Arrays) -> Arrays:
        before = _of_sound_vehicles(design, before)
        plain = identify(*self._judged(design, axes, before, False))
        noises = np.stack([plain, plain], axis=1)
        noises[:, 1] = self._unheard(design, axes)
        if (is_begun := before["bends"][:, 1].any(axis=(1, 2, 3))).any():
            begun = {name: sums[is_begun] for name, sums in before.items()}
            noises[is_begun, 1] = identify(*self._judged(design, axes, begun, True))
        return {"noises": noises.repeat(axes // noises.shape[-1], axis=-1)}

    def plausible(
        self, design: FleetSettings, sums: Arrays, is_aligned: bool, count: int
    ) -> Records:
        """Draws (count, axes) of the `Noise` that these sums leave possible."""
        before = _of_sound_vehicles(design, {name: array[None] for name, array in sums.items()})
        axes = sums["tracks"].shape[-1]
        noises = plausible_noises(*self._judged(design, axes, before, is_aligned), count)
        return noises.repeat(axes // noises.shape[1], axis=1)

    @staticmethod
    @cache
    def _unheard(design: FleetSettings, axes: int) -> Records:
        nothing = {name: sums[None] for name, sums in no_moments(axes).items()}
        return identify(*Sensors._judged(design, axes, nothing, True))

    @staticmethod
    def _judged(
        design: FleetSettings, axes: int, both: Arrays, is_aligned: bool
    ) -> tuple[Moments, Priors]:
        sums = {name: array[:, int(is_aligned)].copy() for name, array in both.items()}
        usual = np.array([USUAL_ACROSS] * (axes - 1) + [USUAL_ALONG])
        if design.turns:  # Neither axis of the map is special, so both are judged together.
            sums = {name: array.sum(axis=1, keepdims=True) for name, array in sums.items()}
            usual = usual.mean(keepdims=True)
        offset_is_local = design.trust == "external" and design.delay is not None
        return Moments.of(sums), Priors(design.step_s, usual, offset_is_local, design.cautious)

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        if "in_force" not in fitted:
            # A local lag is found late, and what was learned before it rightly blames that sensor.
            is_aligned = rows.alignment.any(axis=1) & ~rows.is_local_lag | rows.is_registered
            found = fitted["noises"][np.arange(len(is_aligned)), 1 * is_aligned]
            # A file forgets a record's alignment, and each kernel would be compiled for both.
            fitted["in_force"] = found.view(fusion.Noise.dtype)
        noises = fitted["in_force"]
        progress = rows.memory.by_track("filter", fusion.Progress, rows.axes)
        schedule = fusion.Schedule(noises, *rows.blocks, rows.design.gate)
        results = fusion.Results(progress, rows.estimates, rows.settled)
        fusion.follow(rows.arrivals, rows.spans, rows.design.timing, schedule, results)
        spreads.state_variances(rows, noises)


def _of_sound_vehicles(design: FleetSettings, before: Arrays) -> Arrays:
    if design.delay is None:
        return {name: before[name] for name in _MOMENTS}
    dissents = dissenting(Moments.of({n: before[_BY_FOLD + n].sum(axis=(2, 3)) for n in _MOMENTS}))
    return {name: without(before[name], before[_BY_FOLD + name], dissents) for name in _MOMENTS}
