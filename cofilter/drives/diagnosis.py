"""Why two sensors disagree, from the one regression of their disagreement on the vehicle's motion.

Each explanation frees some of the regression's terms, and the one with the most evidence is named.
What holds for one stretch of a drive alone is a change, such as a clock's step.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from cofilter.drives.stamps import clock_offset
from cofilter.drives.stepping import interpolated
from cofilter.fleet.cleaning import regression
from cofilter.fleet.cleaning.regression import FORWARD, LAG, OFFSETS
from cofilter.fleet.drivers.time_grid import Samples
from cofilter.ingest.tables.schema import FOOT_M
from cofilter.predictors.filtering.spans import whole_tracks
from cofilter.support.compiled import Floats, Ints

# Before any data, a lag, an arm and an offset are about this large, in s and m.
_LAG_S, _ARM_M, _OFFSET_M = 1.0, 3.0, 100.0
# These are the mean and the spread of the frame's four terms: the right frame, one that is slightly
# turned, slightly scaled, turned and scaled at will, and a mirror image.
_FRAMES = np.array(
    [
        [[0, 0, 0, 0], [0, 0, 0, 0]],
        [[0, 0, 0, 0], [0, 0.02, 0, 0]],
        [[0, 0, 0, 0], [0.02, 0, 0, 0]],
        [[0, 0, 0, 0], [1, 1, 0, 0]],
        [[-1, 0, 0, 0], [0, 0, 1, 1]],
    ]
)
# Each fault must earn this much log evidence.
_PRICE = 4.0
# A fault is named if it moves the samples by this much, and the fit leaves less than this share.
_LEAST_M, _LEFT = 1.0, 0.6
# It may leave a receiver's error, or the second share of a vast disagreement.
_RECEIVER_M, _LEFT_OF_VAST = 3.0, 0.02
# A scale within this share of a foot's is one. So slight a turn or scale is not named beside
# another.
_CLOSE = 0.02
# A clock has stepped if it was seen to be otherwise for this many windows.
_WINDOWS_BEFORE = 15
# An offset does not last if less than half of it is there for this share of the drive.
_ABSENT = 0.2

FRAME_CAUSES = ("rotation", "scale", "feet", "swapped_axes", "mirrored_axes")


class Cause(NamedTuple):
    name: str
    text: str  # whole sentences, with the cure


_DRIFT = Cause(
    "drift", "The distance changes gradually, as when one sensor drifts. Two cannot show which."
)


class Stretch(NamedTuple):
    """Some of one vehicle's steps."""

    samples: Floats  # (rows, 2, axes): local and external
    bounds: Ints
    time_s: Floats
    step_s: float

    def only(self, is_kept: np.ndarray) -> "Stretch":
        return self._replace(samples=np.where(is_kept[:, None, None], self.samples, np.nan))


class _Fit(NamedTuple):
    """A term that is not named is zero."""

    lag_s: float
    arm_m: Floats
    offset_m: Floats
    frame: Floats
    explains: bool
    windows: float

    @property
    def is_offset(self) -> bool:
        return bool(self.explains and self.offset_m.any() and not (self.lag_s or self.arm_m.any()))


def wrong_frame(drive: Stretch, vehicles: int) -> Cause | None:
    """A turn, a scale or a mirror that holds throughout, however little harm it does.

    Among many vehicles, some drift looks like one by chance, so each needs more evidence.
    """
    fit = _fit(drive, _PRICE + 2 * np.log(vehicles))
    return _of_frame(fit.frame) if fit and fit.explains and fit.frame.any() else None


def cause_of_spell(drive: Stretch, is_apart: np.ndarray) -> Cause | None:
    """`is_apart` marks one stretch of the steps."""
    # On a short stretch, an offset along the road fits a lag too. The whole drive tells them apart.
    whole = _fit(drive)
    if whole and whole.is_offset:
        return _of_offset(whole.offset_m)
    spell, earlier = drive.only(is_apart), drive.only(np.cumsum(is_apart) == 0)
    fit, before = _fit(spell), _fit(earlier)
    explains = fit is not None and fit.explains
    if fit and fit.is_offset and _builds_up(drive, fit.offset_m):
        return _DRIFT

    # The regression takes the path for straight, which it is not over a lag of many seconds.
    lag_s = clock_offset(*_as_samples(spell)) or (fit.lag_s if fit and explains else 0.0)
    if (
        lag_s
        and before
        and before.windows >= _WINDOWS_BEFORE
        and abs(lag_s - before.lag_s) > abs(lag_s) / 2
    ):
        return Cause(
            "clock_step",
            f"The external sensor then runs {abs(lag_s - before.lag_s):.1f} s "
            f"{'later' if lag_s > before.lag_s else 'earlier'} than before. Its clock has stepped, "
            "or it follows another vehicle. Cut the log there, and give each part its own --lag.",
        )
    if lag_s:
        return Cause("lag", f"The external stamps fit a lag. State it with --lag {lag_s:.2f}.")
    if not (fit and explains):
        return None
    if fit.frame.any():  # A short stretch fits some frame by chance, but not an exact one.
        cause = _of_frame(fit.frame)
        is_mirror = abs(np.hypot(*fit.frame[2:]) - 1) < _CLOSE
        return cause if is_mirror or cause.name == "feet" else None
    if fit.arm_m.any():
        forward_m, right_m = fit.arm_m
        flag = f"--lever-arm {forward_m:z.1f},{right_m:z.1f}"
        return Cause("lever_arm", f"The sensors see different points. State that with {flag}.")
    return _of_offset(fit.offset_m) if fit.offset_m.any() else None


def _builds_up(drive: Stretch, offset_m: Floats) -> bool:
    """Whether this offset comes and goes gradually. A wrong origin lasts, or changes at once."""
    external_less_local = drive.samples[:, 1] - interpolated(drive.samples[:, 0], drive.step_s)
    shares = external_less_local @ offset_m / (offset_m @ offset_m)
    shares = shares[~np.isnan(shares)]
    is_absent = shares < 0.5
    return bool(is_absent.sum() > _ABSENT * len(shares) and np.abs(np.diff(shares)).max() < 0.5)


def _of_offset(offset_m: Floats) -> Cause:
    moved = ", ".join(f"{value:z.1f}" for value in offset_m)
    return Cause(
        "offset",
        f"The external positions are moved by about ({moved}) m. Check the origin or the datum of "
        "both sensors.",
    )


def _as_samples(stretch: Stretch) -> list[Samples]:
    time_s, series = stretch.time_s, np.zeros(len(stretch.time_s), np.int64)
    return [
        Samples(series, time_s, values, time_s).of(~np.isnan(values[:, 0]))
        for values in stretch.samples.swapaxes(0, 1)
    ]


def _fit(stretch: Stretch, price: float = _PRICE) -> _Fit | None:
    """None if the sensors overlap too little."""
    axes = stretch.samples.shape[2]
    if np.isnan(stretch.samples[..., 0]).all(axis=0).any():
        return None
    # Map coordinates are too large for sums of squares, so each sensor gets its own centre.
    centres = np.nanmean(stretch.samples, axis=0)
    local, external = (np.ascontiguousarray(v) for v in (stretch.samples - centres).swapaxes(0, 1))
    frames = _FRAMES if axes == 2 else np.zeros((1, 2, 0))
    columns, spans = OFFSETS + axes + frames.shape[2], whole_tracks(stretch.bounds)
    steps = regression.window_steps(stretch.step_s)
    streams = regression.WindowedStreams(local, external, 0, steps, stretch.step_s)
    listed = regression.list_windows(spans, streams, np.zeros((len(spans), axes, columns)))
    sums = regression.summed(listed.values)
    windows = regression.count_windows(sums).item()
    if windows < regression.FEWEST_WINDOWS:
        return None

    lags, arms, kinds = np.array([*product(range(2), range(2), range(len(frames)))]).T
    offsets = np.full((len(lags), axes), _OFFSET_M)
    usual = np.c_[lags * _LAG_S, np.outer(arms, [_ARM_M] * 2), offsets, frames[kinds, 1]]
    known = np.c_[np.zeros((len(lags), 3 + axes)), frames[kinds, 0]]
    evidence, sizes = regression.fit_disagreement(sums.repeat(len(lags), 0), axes, known, usual)
    terms = np.append(0, sizes[(evidence - price * (lags + arms + (kinds > 0))).argmax()])

    means = sums[0, :, :columns, :columns].sum(axis=0) / windows
    left, whole, place = -terms, np.zeros(columns), slice(OFFSETS, OFFSETS + axes)
    left[0] = whole[0] = 1
    whole[place] = centres[1] - centres[0]
    terms[place] += whole[place]
    lag_s, arm_m, offset_m, frame = (
        terms[part] * (terms[part] ** 2 @ means.diagonal()[part] > _LEAST_M**2)
        for part in (slice(LAG, FORWARD), slice(FORWARD, OFFSETS), place, slice(place.stop, None))
    )
    left_m, whole_m = (abs(weights @ means @ weights) ** 0.5 for weights in (left, whole))
    explains = left_m < min(_LEFT * whole_m, max(_RECEIVER_M, _LEFT_OF_VAST * whole_m))
    return _Fit(lag_s.item(), arm_m, offset_m, frame, bool(explains), windows)


def _of_frame(terms: Floats) -> Cause:
    scaling, turning, mirroring, swapping = terms
    if mirroring or swapping:
        name, fault = (
            ("swapped_axes", "has its two axes swapped")
            if swapping > abs(mirroring)
            else ("mirrored_axes", "has one axis reversed")
        )
        return Cause(name, f"The external sensor {fault}. Check the order and signs in --external.")
    scale, turn = np.hypot(1 + scaling, turning), np.arctan2(turning, 1 + scaling)
    for sensor, ratio in (("external", scale), ("local", 1 / scale)):
        if abs(ratio * FOOT_M - 1) < _CLOSE:
            text = f"The {sensor} sensor seems to report feet. Multiply it by {FOOT_M}."
            return Cause("feet", text)
    faults = {
        "rotation": (abs(turn), f"turned by {np.degrees(turn):.2f} degrees clockwise"),
        "scale": (abs(scale - 1), f"scaled by {scale:.4f}"),
    }
    said = " and ".join(text for size, text in faults.values() if size > _CLOSE)
    name = max(faults, key=faults.__getitem__)
    return Cause(
        name,
        f"The external sensor's frame is {said or faults[name][1]}. Check its calibration and its "
        "map projection.",
    )
