"""The forecasts' errors without a reference, and how sure they are.

Nobody knows where the vehicle was, or whose drift is whose. So explanations of the sensors' errors
are drawn by their evidence, and under each, one whole course that the vehicle may have taken. The
forecasts are scored against every course, and each course's blocks of time are resampled too.
"""

from collections.abc import Iterator
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from cofilter.evaluation.gains import gain
from cofilter.predictors.filtering.arrivals import Measured, Timing
from cofilter.predictors.filtering.fusion import SLIGHT_DRIFT, follow_told
from cofilter.predictors.filtering.gate import Gate
from cofilter.predictors.filtering.spans import whole_tracks
from cofilter.support.compiled import Floats, Ints, Records

# In a long log each course varies less, so fewer are drawn: as many as fit into this many rows.
_MOST_COURSES, _FEWEST_COURSES, _ALL_ROWS = 60, 20, 4_000_000
_RESAMPLES = 20
# An interval that is wider than this, and holds no clear gain, tells nothing.
_WIDEST, _CLEAR_GAIN = 0.7, 0.05
# With the noise taken off, a sum of squares can fall below zero. In m^2, a centimetre is left.
_LEAST_SQUARE = 1e-4


class Sensed(NamedTuple):
    bounds: Ints
    samples: Floats  # (rows, 2, axes): local and external, cleaned, and NaN where not believed
    step_s: float


class Course(NamedTuple):
    positions: Floats  # (rows, axes)
    noise_var: Floats  # (rows,): to be taken off each squared distance to them


def courses_for(rows: int) -> int:
    return min(_MOST_COURSES, max(_FEWEST_COURSES, _ALL_ROWS // rows))


def courses(readings: list[Sensed], noises: Records) -> Iterator[Course]:
    """For each noise, the filter's estimate plus the error that it makes on a simulated twin.

    The `readings` differ in which samples they believe, and take turns.
    """
    random, (bounds, _, step_s) = np.random.default_rng(0), readings[0]
    spans, timing = whole_tracks(bounds), Timing(0, 0, step_s)

    def estimate(samples: Floats, noise: Records, gate: Gate) -> Floats:
        arrivals = Measured(bounds, samples[:, 0], samples[:, 1]).delivered(timing)
        return follow_told(arrivals, spans, timing, noise, gate=gate)["position"]

    for noise, sensed in zip(noises, cycle(readings)):
        truth, errors = _simulated(sensed, noise, random)
        simulated = np.where(np.isnan(sensed.samples), np.nan, truth[:, None] + errors)
        found = estimate(sensed.samples, noise, Gate.at(step_s))
        yield _as_measured(found + truth - estimate(simulated, noise, Gate()), sensed, noise)


def _as_measured(positions: Floats, sensed: Sensed, noise: Records) -> Course:
    """A drawn course is rougher than a real vehicle's. Where a sensor without drift has a sample,
    that serves better: its white noise adds a known amount to any squared residual.
    """
    white = np.stack([noise["noise_var"], noise["external_noise_var"]])
    lasting = np.stack([noise["drift_var"], noise["external_drift_var"]])
    lasting[int(not noise["offset_is_local"][0])] += noise["offset_var"]
    weights = np.where(np.isnan(sensed.samples) | (lasting > SLIGHT_DRIFT * white), 0, 1 / white)
    total = weights.sum(axis=1)
    variances = np.divide(1, total, out=np.zeros(total.shape), where=total > 0)
    measured = (weights * np.nan_to_num(sensed.samples)).sum(axis=1) * variances
    return Course(np.where(total > 0, measured, positions), variances.sum(axis=1))


def _simulated(
    sensed: Sensed, noise: Records, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """A course with white acceleration, and both sensors' errors."""
    (rows, _, axes), dt, lengths = sensed.samples.shape, sensed.step_s, np.diff(sensed.bounds)
    kicks = random.standard_normal((rows, axes)) * np.sqrt(noise["process_noise"] * dt)
    truth = np.cumsum(np.cumsum(kicks, axis=0) - kicks / 2, axis=0) * dt
    errors = np.empty((rows, 2, axes))
    for axis, own in enumerate(noise):
        for sensor, prefix in enumerate(("", "external_")):
            white, shocks = random.standard_normal((2, rows))
            kept = np.exp(-dt / own[f"{prefix}drift_time_s"])
            shocks[1:] *= np.sqrt(1 - kept**2)
            drift = lfilter([own[f"{prefix}drift_var"] ** 0.5], [1, -kept], shocks)
            errors[:, sensor, axis] = drift + white * own[f"{prefix}noise_var"] ** 0.5
        offsets = random.standard_normal(len(lengths)).repeat(lengths) * own["offset_var"] ** 0.5
        errors[:, int(not own["offset_is_local"]), axis] += offsets
    return truth, errors


class Scores:
    """Two predictors' squared errors, summed by unit for each course."""

    def __init__(self, units: Ints) -> None:
        """`units` numbers each row's group or block of time."""
        self._units = units
        self._sums: list[list[np.ndarray]] = []

    def add(self, heard: Floats, alone: Floats) -> None:
        is_scored = np.isfinite(heard + alone)
        columns = (is_scored, np.where(is_scored, heard, 0), np.where(is_scored, alone, 0))
        self._sums.append([np.bincount(self._units, column) for column in columns])

    def summary(self, shared_m: float, only: Any = slice(None)) -> dict[str, Any]:
        """Of all units, or `only` some. An error that both sensors share adds to both errors."""
        counts, heard, alone = np.array(
            [[one[only] for one in sums] for sums in self._sums]
        ).swapaxes(0, 1)
        heard, alone = (
            sums[:, counts[0] > 0] + shared_m**2 * counts[:, counts[0] > 0]
            for sums in (heard, alone)
        )
        forecasts, units = int(counts[0].sum()), heard.shape[1]
        if not forecasts:
            return {"forecasts": 0} | dict.fromkeys(
                ("mse", "mse_local", "gain", "gain_low", "gain_high"), np.nan
            )
        shares = np.full(units, 1 / units)
        weights = np.random.default_rng(0).multinomial(units, shares, (len(heard), _RESAMPLES))
        least = _LEAST_SQUARE * forecasts
        gains = gain(
            *(np.maximum((weights * sums[:, None]).sum(axis=-1), least) for sums in (heard, alone))
        )
        mse, mse_local = (
            max(float(np.median(sums.sum(axis=1))), least) / forecasts for sums in (heard, alone)
        )
        found = float(gain(np.array(mse), np.array(mse_local)))
        low, high = np.quantile(gains, [0.025, 0.975]).tolist()
        bounds = {"gain": found, "gain_low": min(low, found), "gain_high": max(high, found)}
        is_unclear = high - low > _WIDEST and low < _CLEAR_GAIN
        return {"forecasts": forecasts, "mse": mse, "mse_local": mse_local} | (
            dict.fromkeys(bounds, np.nan) if is_unclear else bounds
        )
