"""What a fleet hears, regresses on and forecasts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cofilter.predictors.fleet import clock, features, leader_features, regions
from cofilter.predictors.fleet import traffic as traffic_features
from cofilter.predictors.spans import Timing, oldest_age


@dataclass(frozen=True)
class Design:
    """The last axis runs along the road. A field that format 1 lacks defaults to what it did."""

    delay: int | None
    horizon_steps: tuple[int, ...]
    step_s: float
    leaders: int = 0
    warmup: int = 20
    ridge: float = 10.0
    # Without a filter, the local sensor is taken for the truth and lines give the speed.
    fused: bool = False
    traffic: bool = False
    max_age_s: float = 0.0
    trust: str = "local"

    @property
    def window(self) -> int:
        return min(self.warmup, features.WINDOW)

    @cached_property
    def timing(self) -> Timing:
        max_age = oldest_age(self.delay, self.max_age_s, self.step_s)
        return Timing(self.delay or 0, max_age, self.step_s)

    @cached_property
    def target_age(self) -> int:
        """The steps after which a row can be learned from."""
        return self.timing.max_age if self.fused else 0

    @property
    def clock(self) -> clock.Clock:
        return clock.CLOCK if self.fused else clock.FORMAT_1_CLOCK

    @property
    def calibration(self) -> regions.Calibration:
        return regions.CALIBRATION if self.fused else regions.FORMAT_1_CALIBRATION

    @cached_property
    def steps(self) -> np.ndarray:
        return np.array(self.horizon_steps, dtype=np.int64)

    @cached_property
    def lead_s(self) -> np.ndarray:
        return self.steps * self.step_s

    @cached_property
    def first_leader_column(self) -> int:
        if self.fused:
            return features.FILTER_END
        return features.OWN_END if self.delay is None else features.EXTERNAL_END

    @property
    def first_traffic_column(self) -> int:
        return self.first_leader_column + self.leaders * leader_features.WIDTH

    def names(self, along: bool) -> list[str]:
        """Of an axis's features."""
        names = features.names(along)[: self.first_leader_column]
        for rank in range(1, 1 + self.leaders * along):
            names += [f"leader{rank}_{name}" for name in leader_features.Leader._fields]
        return names + traffic_features.NAMES * (self.traffic and along)

    def widths(self, axes: int) -> list[int]:
        along = self.first_traffic_column + self.traffic * len(traffic_features.NAMES)
        return [self.first_leader_column] * (axes - 1) + [along]
