"""What a run computes: which predictors, at which delays and horizons, on which data."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cofilter.catalog import Variant
from cofilter.experiment import Experiment
from cofilter.ingest.tracks.store import TrackStore
from cofilter.predictors.filtering.arrivals import Channel, Links
from cofilter.sensors.streams import Streams

LONG_RUN_ROWS = 1_000_000


@dataclass(frozen=True)
class Plan:
    folder: Path  # where its results go
    streams: Streams
    experiment: Experiment
    variants: tuple[Variant, ...]
    horizon_steps: tuple[int, ...]
    own_code: dict[str, Any] = field(default_factory=dict)  # users' code by name, while it runs
    is_stored: bool = False
    is_guarded: bool = True  # A run of a release before the guard is drawn again without it.
    recordings_in_turn: bool = True  # See `road_times`.
    tells_correlation: bool = True  # If not, the baselines take correlated noise for white.
    threads: int | None = None
    training: "Plan | None" = None  # of the data that are learned from first, while it runs
    is_listed: bool = False  # In a run of 0.4.0, even one sensor may have been filtered as a list.
    blind: tuple[str, ...] = ()  # the sensors that sent nothing

    def links(self, variant: Variant) -> Links:
        """What a variant hears. If no sensor sends anything, that may be nothing."""
        delay, sensing, step_s = variant.delay, self.experiment.sensing, self.store.step_s
        every = [
            Channel(one.name, place, delay if one.delay is None else one.delay, one.is_velocity)
            for place, one in enumerate(sensing.externals)
            if delay is not None and one.name != variant.without
        ]
        heard = [channel for channel in every if channel.name not in self.blind]
        if not heard and (delay is None or len(variant.method.hears) < 2):
            return Links(None, 0.0, step_s)
        return Links(delay, sensing.max_age_s, step_s, tuple(heard or every[:1]))

    @property
    def store(self) -> TrackStore:
        return self.streams.store

    @property
    def modes(self) -> int:
        return self.experiment.modes or 1

    @property
    def far_stride(self) -> int:
        """Beyond one step, forecasts are scored at one row in this many. Those of neighbouring
        rows err nearly alike, so a long run does without most of them.
        """
        is_long = self.store.manifest["rows_kept"] > LONG_RUN_ROWS
        wants_all = self.experiment.every_row or self.experiment.save_predictions
        return self.steps_in(0.5) if is_long and not wants_all else 1

    @property
    def mode_stride(self) -> int:
        """Modes are scored at one row in this many, at which the fleet has just made them anew."""
        return 1 if self.experiment.every_row else self.steps_in(1.0)

    def steps_in(self, seconds: float) -> int:
        """In whole half seconds, each of which is at least a step."""
        return round(2 * seconds) * max(1, round(0.5 / self.store.step_s))

    @cached_property
    def lead_s(self) -> np.ndarray:
        return np.array(self.horizon_steps) * self.store.step_s

    def steps_of(self, variant: Variant) -> tuple[int, ...]:
        return self.horizon_steps if variant.method.looks_ahead else (1,)

    def seconds(self, steps: np.ndarray) -> np.ndarray:
        """Rounded alike everywhere, since tables are matched on it."""
        return np.round(steps * self.store.step_s, 6)

    def file(self, kind: str, name: str | int) -> Path:
        """Those of the kinds "fitted" and "models" stay with the run."""
        return self.folder / kind / f"{name}.npz"
