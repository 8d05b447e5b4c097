"""A fleet without a filter, for positions that are free of noise, as the NGSIM benchmark's are.

The local sample is taken for the position, and lines through the last samples give the speed.
"""

from functools import cached_property

import numpy as np

from cofilter.fleet.core.rows import Rows
from cofilter.fleet.core.settings import LONGEST_WINDOW, FleetSettings
from cofilter.fleet.core.step import Step
from cofilter.fleet.forecast import spreads
from cofilter.fleet.forecast.features import Across, Disagreement, DrivingStyle, Group, History
from cofilter.fleet.forecast.motion import continue_straight, summarize
from cofilter.fleet.forecast.regions import Regions
from cofilter.fleet.forecast.ridge import ONES, REGRESSORS, Ridge, plain_penalty
from cofilter.fleet.model.design import Design
from cofilter.fleet.traffic.leader import Leader
from cofilter.support.compiled import Floats, Ints, Records, allocating_kernel
from cofilter.support.storage import Arrays

# A lost sample continues the mean move of this many steps.
_SLOPE_STEPS = 10
# A spread starts at this many metres plus 1 m/s, with the weight of a few rows.
_FIRST_SPREAD_M, _PRIOR_ROWS = 0.4, 10
# However noisy the samples are, this share of a residual is taken to be the forecast's own.
_LEAST_OWN_SHARE = 0.05


def take_as_true(rows: Rows) -> None:
    _fill(rows.spans, rows.arrivals.local, rows.estimates, rows.settled, rows.drawn)
    summarize(rows)
    outputs = rows.outputs()
    motion = rows.motion[outputs]
    motion["position"] = motion["line_position"]
    motion["velocity"] = motion["speed"] = motion["line_speed"]
    rows.motion[outputs], rows.variances[outputs] = motion, 1.0
    continue_straight(rows.spans, rows.motion, rows.design.lead_s, rows.base_moves)


@allocating_kernel
def _fill(
    spans: Records, local: Floats, estimates: Records, settled: Records, drawn: Floats
) -> None:
    for span in spans:
        for row in range(span.first, span.stop):
            back = min(span.step + row - span.first - 1, _SLOPE_STEPS)
            for axis in range(local.shape[1]):
                position, past = local[row, axis], estimates[:, axis]
                if np.isnan(position) and back >= 0:
                    last = past[row - 1].position
                    position = last + (last - past[row - 1 - back].position) / max(back, 1)
                past[row].position = drawn[row, axis] = position
                settled[row, axis].position = settled[row, axis].measured = position


class _PlainStyle(DrivingStyle):
    """The distance from the lane's centre enters as it is."""

    def describe(self, rows: Rows, columns: list[Floats]) -> None:
        super().describe(rows, columns)
        outputs, column = rows.outputs(), Across._fields.index("off_centre")
        for axis, into in enumerate(columns[:-1]):
            into[outputs, column] = rows.motion["off_centre"][outputs, axis]


class _ExternalDisagreement(Disagreement):
    def samples(self, rows: Rows) -> Floats:
        return rows.arrivals.external[:, 0]


class _TrustedLeader(Leader):
    is_wary = sees_cut_ins = False


class _PlainRidge(Ridge):
    """Spreads follow from the regression's own residual."""

    def penalty(self, design: FleetSettings, gram: Floats, count: Floats) -> Floats:
        return plain_penalty(design, count) * np.ones(gram.shape[-1])

    def spreads(
        self, design: FleetSettings, before: Arrays, sums: list[Floats], left: Floats
    ) -> Arrays:
        count = np.stack([axis[..., ONES, ONES] for axis in sums], axis=-1)
        first = _PRIOR_ROWS * (_FIRST_SPREAD_M + design.lead_s[:, None]) ** 2
        variance = (left + first) / (count + _PRIOR_ROWS)
        # Motion hardly reaches the third difference, where white noise has 20 times its variance.
        third = np.array([3.0, -3.0, 1.0])
        squares = [axis[..., REGRESSORS, REGRESSORS][..., :3, :3] @ third @ third for axis in sums]
        noise = np.stack(squares, axis=-1) / (20 * np.maximum(count, 1))
        own = np.maximum(variance - noise, _LEAST_OWN_SHARE * variance)
        return {"spreads": variance[..., None, :] ** 0.5, "own_spreads": own[..., None, :] ** 0.5}

    def apply(self, rows: Rows, fitted: Arrays) -> None:
        super().apply(rows, fitted)
        spreads.apply(rows, fitted["own_spreads"], rows.by_horizon("own_spreads"))


class _PlainRegions(Regions):
    """Scores are taken against the samples, and so hold their noise. The regions leave it out."""

    bins = 400  # There is one kind of state, which can fill finer bins.

    def spreads(self, rows: Rows) -> Floats:
        return rows.by_horizon("own_spreads")


class PlainDesign(Design):
    """It takes the samples as they come, and its window does not depend on the step."""

    cleans = False

    @cached_property
    def window(self) -> int:
        return min(self.warmup, LONGEST_WINDOW)

    @property
    def first_training_step(self) -> int:
        return self.warmup


class UnfilteredDesign(PlainDesign):
    leader_group = _TrustedLeader

    @property
    def kinds(self) -> int:
        return 1

    @cached_property
    def regions(self) -> Regions:
        return _PlainRegions()

    @cached_property
    def chain(self) -> tuple[Step, ...]:
        return take_as_true, self.describe_features, _PlainRidge(), self.regions

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        external = [] if self.delay is None else [_ExternalDisagreement()]
        return History(), _PlainStyle(), *external, *self._heard_groups()

    @cached_property
    def waits(self) -> Ints:
        """The target is the local sample, which is known at once."""
        return self.steps
