"""A fleet's settings, and the numbers that follow from them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from cofilter.predictors.filtering.arrivals import Channel, Links, Timing
from cofilter.predictors.filtering.gate import Gate
from cofilter.support.compiled import Floats, Ints

# The features look back over this many steps and seconds at most, as older ones add nothing. A
# line and its newer half need the shortest window.
LONGEST_WINDOW, _WINDOW_S, _SHORTEST_WINDOW = 20, 4.0, 4
# Column 0 holds ones, whose sum counts the rows. It is no regressor.
FIRST_COLUMN = 1
# A line through this much of the past gives a speed that sensor noise hardly moves. It takes at
# least four steps, so that its newer half is a line too.
_LINE_S, _FEWEST_LINE_STEPS = 2.0, 4

# A kind of state is one of these paces, and a degree of moving sideways.
QUEUEING, BRAKING, SPEEDING_UP, CRUISING = range(4)
PACES = 4


class Sorting(NamedTuple):
    """The limits between kinds. They match the situations that are scored."""

    trend_s: float  # The line's newer half is this much more recent than the line.
    # In m/s: more than a driver sways in a lane, a lane change, and a brisk one. On any road they
    # are in rad/s: a bend, a turn, and a tight one.
    sideways: Floats
    change_m_s2: float = 0.4
    # The acceleration over the last seconds is steadier than the trend's, and has this share.
    steady_share: float = 0.5

    @classmethod
    def of(cls, trend_s: float, turns: bool) -> "Sorting":
        return cls(trend_s, np.array([0.03, 0.08, 0.2] if turns else [0.22, 0.5, 0.9]))

    @property
    def kinds(self) -> int:
        return PACES * (1 + len(self.sideways))

    def is_manoeuvre(self, turns: bool) -> np.ndarray:
        """For each kind, whether it changes lane or, on any road, turns or changes speed."""
        sideways, pace = np.divmod(np.arange(self.kinds), PACES)
        return (sideways > 0) | np.isin(pace, (BRAKING, SPEEDING_UP)) if turns else sideways > 1


@dataclass(frozen=True)
class FleetSettings:
    """The arguments of `FleetCoFilter`. A `Design` adds the steps and features that use them."""

    delay: int | None
    horizon_steps: tuple[int, ...]
    step_s: float
    leaders: int = 0
    warmup: int = 20
    ridge: float = 10.0
    traffic: bool = False
    max_age_s: float = 0.0
    trust: str = "local"
    road: str = "straight"
    lag_s: float | None = None
    lever_arm_m: tuple[float, ...] | None = None
    cautious: bool = False
    local_error_m: float | None = None
    modes: int = 1
    channels: tuple[Channel, ...] = ()  # If none is listed, there is one position at the delay.

    cleans: ClassVar[bool] = True  # Whether it drops repeats, and undoes a lag and a lever arm.
    is_lenient: ClassVar[bool] = False  # A stored run of format 4 took its sensors for sound.

    def feature_names(self, along: bool) -> list[list[str]]:
        """Each group's features on the last axis, which runs along the road, or on another."""
        raise NotImplementedError

    @cached_property
    def line_steps(self) -> int:
        return min(self.window, max(_FEWEST_LINE_STEPS, round(_LINE_S / self.step_s)))

    @cached_property
    def trend_s(self) -> float:
        """The time between the middles of the line and of its newer half."""
        return 0.5 * (self.line_steps - self.line_steps // 2) * self.step_s

    @property
    def turns(self) -> bool:
        """Whether forecasts are made in the vehicle's own frame."""
        return self.road == "any"

    @cached_property
    def window(self) -> int:
        return min(
            self.warmup, LONGEST_WINDOW, max(_SHORTEST_WINDOW, round(_WINDOW_S / self.step_s))
        )

    @cached_property
    def sorting(self) -> Sorting:
        return Sorting.of(self.trend_s, self.turns)

    @cached_property
    def gate(self) -> Gate:
        return Gate.at(self.step_s)

    @property
    def kinds(self) -> int:
        return self.sorting.kinds

    @property
    def first_training_step(self) -> int:
        """The first step of a track whose forecasts are learned from."""
        return self.window

    @cached_property
    def links(self) -> Links:
        if self.delay is None:
            return Links(None, self.max_age_s, self.step_s)
        channels = self.channels or (Channel("external", 0, self.delay),)
        return Links(self.delay, self.max_age_s, self.step_s, channels)

    @property
    def is_listed(self) -> bool:
        """Whether each external sensor is paired with the local one before all are fused."""
        return not self.links.is_pair

    def external_width(self, axes: int) -> int:
        return axes * max(len(self.channels), 1)

    @cached_property
    def timing(self) -> Timing:
        return self.links.timing

    @cached_property
    def steps(self) -> Ints:
        return np.array(self.horizon_steps, dtype=np.int64)

    @cached_property
    def lead_s(self) -> Floats:
        return self.steps.astype(float) * self.step_s

    @cached_property
    def horizons_s(self) -> tuple[float, ...]:
        return tuple(round(steps * self.step_s, 9) for steps in self.horizon_steps)

    @cached_property
    def waits(self) -> Ints:
        """For each horizon, the steps from a forecast until its target has settled."""
        return self.steps + self.timing.max_age

    def layout(self, axes: int) -> list[list[slice]]:
        """For each group, its columns on each axis."""
        return _layout(self, axes)

    def widths(self, axes: int) -> list[int]:
        return [int(part.stop) for part in self.layout(axes)[-1]]


@lru_cache(maxsize=32)
def _layout(settings: FleetSettings, axes: int) -> list[list[slice]]:
    counts = np.array([[*map(len, settings.feature_names(a == axes - 1))] for a in range(axes)]).T
    stops = FIRST_COLUMN + np.cumsum(counts, axis=0)
    return [list(map(slice, a, b)) for a, b in zip(stops - counts, stops, strict=True)]
