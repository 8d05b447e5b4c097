"""The geometry that every part shares: a vehicle's own frame, and a line through samples.

A heading is a unit vector (east, north) on the map. In its frame, the first axis points to the
right of it, and the second along it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from cofilter.support.compiled import Floats, inlined

# Below this speed the direction of travel is mostly noise, so the last heading is kept.
STANDING_M_S = 1.0


@register_jitable(forceinline=True)
def into_frame(x: Any, y: Any, east: Any, north: Any) -> tuple[Any, Any]:
    """A vector on the map as its parts across and along a heading. It takes numbers or arrays."""
    return north * x - east * y, east * x + north * y


@register_jitable(forceinline=True)
def onto_map(across: Any, along: Any, east: Any, north: Any) -> tuple[Any, Any]:
    """The inverse of `into_frame`."""
    return into_frame(across, along, -east, north)


def rotated(vectors: Floats, headings: Floats | None, back: bool = False) -> Floats:
    """Vectors (rows, ..., 2) in the frames of headings (rows, 2), or `back` on the map.

    Without headings they stay as they are.
    """
    if headings is None:
        return vectors
    return np.stack((onto_map if back else into_frame)(*vectors.T, *headings.T)).T


@inlined
def offset_on_arc(x: float, y: float, east: float, north: float) -> tuple[float, float]:
    """How far (x, y) lies aside of and along the sum (east, north) of two vehicles' headings.

    On a line and on an arc, the chord between two vehicles of one lane runs along that sum.
    """
    scale = 1 / math.sqrt(east * east + north * north)
    return into_frame(x, y, scale * east, scale * north)


class Line(NamedTuple):
    """A least-squares line through samples, whose ages are counted in steps before now."""

    samples: float
    mean_age: float
    age_variance: float
    mean: float
    slope: float  # This is the change in one step forward in time.


@inlined
def fit_line(z: Floats, now: int, newest: int, oldest: int) -> Line:
    """Through z[now - oldest .. now - newest], less those that are NaN. Of too few, it is NaN."""
    count = oldest - newest + 1.0
    ages = 0.5 * count * (newest + oldest)
    squares = count * (count * count - 1) / 12 + ages * ages / count
    # Sums around a near point stay exact at large map coordinates.
    origin, total, moment = 0.0 if math.isnan(z[now]) else z[now], 0.0, 0.0
    for age in range(newest, oldest + 1):
        sample = z[np.uint64(now - age)] - origin
        if math.isnan(sample):
            count, ages, squares = count - 1, ages - age, squares - age * age
        else:
            total, moment = total + sample, moment + age * sample
    share = 1 / count
    mean_age = ages * share
    variance = squares * share - mean_age * mean_age
    slope = (mean_age * total - moment) * share / variance
    return Line(count, mean_age, variance, origin + total * share, slope)


@inlined
def value_at(line: Line, age: float) -> float:
    return line.mean + line.slope * (line.mean_age - age)


@inlined
def line_step(
    position: float, speed: float, sample: float, elapsed_s: float, n: float
) -> tuple[float, float]:
    """The end and the slope of a line through n samples, from those before the newest.

    With n held at a limit, old samples fade, and this is an alpha-beta filter.
    """
    if n == 1:
        return sample, 0.0
    expected = position + elapsed_s * speed
    share = (sample - expected) / (n * (n + 1))
    return expected + 2 * (2 * n - 1) * share, speed + 6 * share / elapsed_s


def gaussian_points(count: int) -> Floats:
    """(count, 2) points on a spiral, which are spread evenly like a round Gaussian of size 1."""
    turns = np.arange(count) + 0.5
    points = np.sqrt(-2 * np.log1p(-turns / count)) * np.exp(2.4j * turns)
    return np.c_[points.real, points.imag]
