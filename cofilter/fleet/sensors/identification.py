"""From the sums of `moments` to the noise that the Kalman filter works with."""

from functools import cache

import numpy as np

from cofilter.filtering.fusion import Noise
from cofilter.fleet.sensors import unknowns as u
from cofilter.fleet.sensors.candidates import Candidates, averaged, candidates_of
from cofilter.fleet.sensors.equations import FEWEST_TERMS, normal_equations
from cofilter.fleet.sensors.moments import Moments, mean
from cofilter.fleet.sensors.process_noise import motion_shares, process_noise
from cofilter.support.compiled import Floats
from cofilter.support.records import Records

# Until the sensors have been compared, they may be a metre apart. No sensor beats a millimetre.
_UNHEARD_OFFSET_VAR, _LEAST_NOISE_VAR = 1.0, 1e-6
# Lasting errors below this share of the white noise are dropped, which makes the filter quicker.
_NEGLIGIBLE = 0.01
# The regression leaves about this share of the variance that the filter states, drifts apart.
_LEFT_BY_CORRECTION = 0.72
# What two drifts have in common looks like motion. Two measured lidars correlate by 0.24.
_COMMON = 0.2
# This rate of drift, in m^2/s, gives a time to a sensor that has none.
_NO_RATE = 1e-30


def identify(sums: Moments, step_s: float, usual: Floats, offset_is_local: bool) -> Records:
    """The `Noise` of each block and axis. `usual` is each axis's process noise before any data."""
    shares = u.shares_at(step_s)
    were_compared = sums.shifts["pairs"][..., -1].max(axis=1) >= FEWEST_TERMS
    rough = process_noise(sums.bends, step_s, _at_shortest_lag(sums.bends), usual)
    motion, expected = rough[..., None] * motion_shares(step_s), None
    for candidates in _rounds():
        gram, cross = normal_equations(sums, shares, motion, expected)
        expected, chosen = averaged(gram, cross, were_compared, candidates)
    assert expected is not None

    noise = Noise.zeros(*sums.tracks.shape)
    errors = [expected @ shares.local.T, expected @ shares.external.T]
    noise["process_noise"] = process_noise(sums.bends, step_s, errors, usual)
    whites = np.maximum(chosen[..., [u.LOCAL_WHITE, u.EXTERNAL_WHITE]], _LEAST_NOISE_VAR)
    noise["noise_var"], noise["external_noise_var"] = np.moveaxis(whites, -1, 0)
    own, noise["drift_time_s"] = _as_one_drift(chosen[..., u.LOCAL_DRIFTS])
    other, noise["external_drift_time_s"] = _as_one_drift(chosen[..., u.EXTERNAL_DRIFTS])
    unheard = 0.0 if offset_is_local else _UNHEARD_OFFSET_VAR
    offset = np.where(were_compared[:, None], chosen[..., u.OFFSET], unheard)
    matters = own + other + offset > _NEGLIGIBLE * whites.min(axis=-1)
    noise["drift_var"], noise["external_drift_var"] = own * matters, other * matters
    noise["offset_var"], noise["offset_is_local"] = offset * matters, offset_is_local
    noise["added_var"] = _unstated_var(own, other, expected)
    noise["stated_share"] = _LEFT_BY_CORRECTION
    return noise


@cache
def _rounds() -> tuple[Candidates, Candidates]:
    """A mean's doubt follows from its size, which a first round with half the shapes finds."""
    every = np.arange(len(u.SHAPES.time_s))
    return candidates_of(every[1::2], every[:0]), candidates_of(every, every[1::2])


def _at_shortest_lag(bends: Records) -> list[Floats]:
    """Each sensor's mean square bend at its shortest lag, as if that were all white noise."""
    return [
        np.take_along_axis(
            mean(bends, f"{sensor}_squares", f"{sensor}s"),
            (bends[f"{sensor}s"] >= FEWEST_TERMS).argmax(axis=-1)[..., None],
            axis=-1,
        )
        for sensor in ("local", "external")
    ]


def _as_one_drift(variances: Floats) -> tuple[Floats, Floats]:
    """The variance and time of a drift with the shapes' rate of change and geometric mean time."""
    rates = variances / u.SHAPES.time_s + _NO_RATE
    time_s = np.exp(rates @ np.log(u.SHAPES.time_s) / rates.sum(axis=-1))
    return rates.sum(axis=-1) * time_s, time_s


def _unstated_var(own: Floats, other: Floats, expected: Floats) -> Floats:
    """What the drifts add to the stated variance. Fusing leaves a part of them, which no
    regression removes, and more if they are as large as they may be or have a part in common.
    """
    share = own / (own + other)
    may_be = [_as_one_drift(expected[..., s])[0] for s in (u.LOCAL_DRIFTS, u.EXTERNAL_DRIFTS)]
    lasting = share * other
    doubt = np.maximum((1 - share) ** 2 * may_be[0] + share**2 * may_be[1] - lasting, 0)
    common = 2 * share * (1 - share) * _COMMON * np.sqrt(own * other)
    return doubt + common + (1 - _LEFT_BY_CORRECTION) * lasting
