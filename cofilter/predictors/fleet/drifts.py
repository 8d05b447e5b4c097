"""The shapes that a sensor's drift may have, each a sum of two exponential correlations.

Most are Gauss-Markov. A receiver that filters its own fixes drifts more smoothly than that, and a
tracker on two time scales. Without those shapes, such a drift would be charged to the wrong sensor.
"""

import numpy as np

_USUAL_S, _DECADES = 15.0, 0.52  # Measured sensors drift over 2 to 30 s.
_FINE_S, _COARSE_S = 10 ** np.arange(-0.5, 2.1, 0.125), 10 ** np.arange(0.75, 2.1, 0.25)


def _shapes() -> np.recarray:
    # A smoothed drift is a Gauss-Markov one less a quick one, such that its slope at 0 vanishes.
    families = [(0.6, [(time_s, 1.0, 0.0) for time_s in _FINE_S])]
    for quick_s in (0.35, 0.8, 1.8):
        families.append((0.07, [(t, quick_s, -quick_s / (t - quick_s)) for t in _COARSE_S]))
    families += [(0.1, [(t, 0.8, share) for t in _COARSE_S[1::2]]) for share in (0.15, 0.35)]
    rows = []
    for weight, members in families:
        likely = np.array(
            [np.exp(-0.5 * (np.log10(t / _USUAL_S) / _DECADES) ** 2) for t, *_ in members]
        )
        stride = 4 if len(members) > 10 else 3
        for place, ((time_s, quick_s, share), odds) in enumerate(zip(members, likely, strict=True)):
            prior, coarse = weight * odds / likely.sum(), place % stride == stride - 2
            # The filter has one drift, so it takes a part of a quick one for white noise.
            rows.append((time_s, quick_s, share, 0.5 * max(share, 0), prior, coarse))
    return np.rec.fromrecords(rows, names="time_s,quick_s,quick_share,as_white,prior,coarse")


SHAPES = _shapes()


def correlations(lags_s: np.ndarray) -> np.ndarray:
    """Shape (lags, shapes)."""
    slow, quick = (np.exp(-lags_s[:, None] / time_s) for time_s in (SHAPES.time_s, SHAPES.quick_s))
    return (1 - SHAPES.quick_share) * slow + SHAPES.quick_share * quick


def tolerances(lags_s: np.ndarray) -> np.ndarray:
    """The share by which a real drift may miss the nearest shape: (lags, shapes)."""
    return 0.04 + (SHAPES.quick_share != 0) * 0.5 / (1 + lags_s[:, None])
