"""From samples to feature rows: the one path that stored tracks and live streams share."""

from typing import NamedTuple

import numpy as np

from cofilter.predictors import fusion
from cofilter.predictors.fleet import features, leader_features
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.spans import FIRST, STEP, STOP
from cofilter.support.compiled import Floats, Ints, kernel

_NO_FILTER = np.zeros(0)


class Messages(NamedTuple):
    """What all axes share, by the row at which it was measured."""

    ages: Ints  # (rows,), or (0,)
    leaders: Floats  # (rows, L)
    senders: Ints  # (rows, L)
    leader_ages: Ints  # (rows, L), or (0, L)


class Noises(NamedTuple):
    """The sensors' estimated errors in each block of time."""

    fields: Floats  # (m, blocks, fields of Noise)
    stamps: Ints  # (blocks,)
    slots: Ints  # (rows,), or (0,) if there is one block


class Axis(NamedTuple):
    """The arrays of one axis, which `describe` fills and carries on from."""

    estimates: Floats  # (ESTIMATES, rows)
    rows: Floats  # (outputs, features)
    motion: Floats  # (MOTION, outputs)
    filters: Floats  # (tracks, ...), like the next
    own: Floats
    trackers: Floats  # (L, tracks, ...)

    @classmethod
    def blank(cls, width: int, leaders: int, rows: int, outputs: int, tracks: int) -> "Axis":
        return cls(
            np.zeros((fusion.ESTIMATES, rows)),
            np.empty((outputs, width)),
            np.empty((features.MOTION, outputs)),
            np.zeros((tracks, fusion.STATE_SIZE)),
            np.zeros((tracks, features.STATE_SIZE)),
            np.zeros((leaders, tracks, leader_features.STATE_SIZE)),
        )


def describe(
    design: Design,
    number: int,
    samples: tuple[Floats, Floats],
    messages: Messages,
    noises: Noises,
    spans: Ints,
    axes: list[Axis],
) -> None:
    """Fill all columns but the traffic's, for these spans of the axis with this number.

    The axes are described in order, so that the last can use the first.
    """
    axis, along = axes[number], number == len(axes) - 1
    timing, estimates = design.timing, axis.estimates
    y, speed, measured = estimates[fusion.X], estimates[fusion.V], estimates[fusion.MEASURED]
    if design.fused:
        fusion.follow(
            *samples, messages.ages, spans, timing, noises.fields[number], noises.stamps,
            noises.slots, True, axis.filters, estimates,
        )  # fmt: skip
    else:
        _believe(samples[0], spans, estimates)
        speed, measured = _NO_FILTER, samples[1]
    features.describe_own(
        y, speed, spans, design.window, design.step_s, along, axis.own, axis.rows, axis.motion
    )
    if design.first_leader_column > features.OWN_END:
        features.describe_apart(y, measured, spans, design.window, timing, axis.own, axis.rows)
    for rank in range(design.leaders if along else 0):
        across = axes[0].motion[: None if design.fused and number else 0]
        column = design.first_leader_column + rank * leader_features.WIDTH
        leader_features.describe_leader(
            y, messages.leaders, messages.senders, messages.leader_ages, rank, spans, timing,
            design.fused, axis.trackers[rank], axis.motion, across, column, axis.rows,
        )  # fmt: skip


@kernel
def _believe(
    local: Floats,  # (rows,)
    spans: Ints,  # (tracks, 5)
    estimates: Floats,  # (ESTIMATES, rows)
) -> None:
    """In place of a filter: the local sample is the position, and a lost one continues the last."""
    y = estimates[fusion.X]
    for span in spans:
        for i in range(span[FIRST], span[STOP]):
            back = min(span[STEP] + i - span[FIRST] - 1, 10)
            y[i] = local[i]
            if np.isnan(local[i]) and back >= 0:
                y[i] = y[i - 1] + (y[i - 1] - y[i - 1 - back]) / max(back, 1)
            estimates[fusion.MEASURED, i] = estimates[fusion.SETTLED, i] = y[i]
