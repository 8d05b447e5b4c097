"""What a run computes: which predictors, at which delays and horizons, on which data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cofilter.catalog import PAPER_BETAS, PREDICTORS, Family, Variant
from cofilter.errors import InputError
from cofilter.predictors.base import Predictor, horizon_steps
from cofilter.predictors.cofilter import CoFilter
from cofilter.predictors.ensemble import EnsembleCoFilter
from cofilter.predictors.fleet.regression import Design
from cofilter.sensors.streams import Streams
from cofilter.settings import Settings
from cofilter.tracks.store import TrackStore

_DEFAULT_HORIZONS_S = (1, 2, 3, 4, 5)


@dataclass(frozen=True)
class Plan:
    folder: Path  # where its results go
    streams: Streams
    settings: Settings
    variants: tuple[Variant, ...]
    horizon_steps: tuple[int, ...]

    @property
    def store(self) -> TrackStore:
        return self.streams.store

    def of_family(self, *families: Family) -> list[Variant]:
        return [variant for variant in self.variants if variant.family in families]

    def steps_of(self, variant: Variant) -> tuple[int, ...]:
        return self.horizon_steps if variant.family in ("kalman", "fleet") else (1,)

    def seconds(self, steps: np.ndarray) -> np.ndarray:
        """Rounded alike everywhere, since tables are matched on it."""
        return np.round(steps * self.store.step_s, 6)

    def design(self, variant: Variant) -> Design:
        leaders = self.settings.leaders if variant.predictor == "fleet-leader" else 0
        step_s, warmup = self.store.step_s, self.settings.warmup
        return Design(variant.delay, self.horizon_steps, step_s, leaders, warmup)

    def fleet_groups(self) -> list[list[Variant]]:
        """Fleets that can share the features and sums of the group's last, widest member."""
        fleets = self.of_family("fleet")
        delays = dict.fromkeys(variant.delay for variant in fleets if variant.delay is not None)
        groups = [[variant for variant in fleets if variant.delay == delay] for delay in delays]
        alone = [variant for variant in fleets if variant.delay is None]
        return [alone + groups[0], *groups[1:]] if groups else [alone] if alone else []

    def file(self, kind: str, name: str | int) -> Path:
        return self.folder / kind / f"{name}.npz"


def variants_of(settings: Settings) -> tuple[Variant, ...]:
    """Those asked for, each with the local predictor that its gain is measured against."""
    usual = {name for name, kind in PREDICTORS.items() if kind.family != "ensemble"}
    names = set(settings.predictor or usual - (set() if settings.bias else {"kalman-bias"}))
    if "kalman-bias" in names and not settings.bias:
        raise InputError("kalman-bias estimates an offset. Give the sensor one with --bias.")
    names |= {PREDICTORS[name].baseline or name for name in names}
    variants = tuple(
        Variant(name, delay, beta)
        for name, kind in PREDICTORS.items()
        if name in names
        for beta in (sorted(settings.beta) if kind.family == "paper" else [None])
        for delay in (sorted(settings.delay) if kind.baseline else [None])
    )
    for variant in sorted(variants, key=lambda v: (-(v.delay or 0), -(v.beta or 0))):
        if variant.family in ("paper", "ensemble"):
            try:
                paper_predictor(variant, settings)
            except InputError as error:
                raise InputError(f"{variant.predictor}: {error} Set it with --warmup.") from None
    return variants


def paper_predictor(variant: Variant, settings: Settings) -> Predictor:
    if variant.beta is not None:
        return CoFilter(variant.delay, variant.beta, warmup=settings.warmup)
    betas = sorted(settings.beta) if len(settings.beta) > 1 else PAPER_BETAS
    return EnsembleCoFilter(variant.delay, betas, warmup=settings.warmup)


def horizons_of(settings: Settings, store: TrackStore, notes: list[str]) -> tuple[int, ...]:
    """In steps, and only those that some track is long enough for."""
    step_s, longest = store.step_s, int(store.index["rows"].max())
    if longest < settings.warmup + 2:
        raise InputError(
            f"None of the {len(store.index):,} tracks is long enough to score: the longest has "
            f"{longest} rows, and the first forecast needs {settings.warmup + 2}. NGSIM's rows are "
            "in no order, so the first rows of an export are fragments. Get whole vehicles, such "
            "as with `cofilter download`."
        )
    nearest = [max(1, round(seconds / step_s)) * step_s for seconds in _DEFAULT_HORIZONS_S]
    steps = horizon_steps(settings.horizon or nearest, step_s).tolist()
    reached = tuple(n for n in steps if settings.warmup + n < longest)
    if len(reached) < len(steps):
        notes.append(
            f"No track is long enough for {steps[len(reached)] * step_s:g} s ahead or more."
        )
    return reached
