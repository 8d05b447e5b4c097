"""Forecasts against a log's own reference."""

from typing import Any

import numpy as np

from cofilter.drives.outcome import BLOCK_S, compared, in_metres, squares
from cofilter.drives.stepping import Stepped
from cofilter.errors import InputError
from cofilter.support.compiled import Floats

# The reference is interpolated between rows that are at most this far apart, or 1.5 steps.
_LONGEST_GAP_S, _ROUNDING_S = 0.5, 1e-5


def reference_at(stepped: Stepped, lead_s: float) -> Floats:
    """For each row of the log, where the reference puts the vehicle this much later, or NaN."""
    log = stepped.log
    assert log.settings.truth
    series = log.series(log.rows)
    time_s = stepped.row_times_s
    truth = log.values(log.rows, log.settings.truth)
    truth = np.where(np.isnan(time_s)[:, None], np.nan, truth)
    # Complex numbers sort by series, and then by time.
    has_one = np.flatnonzero(~np.isnan(truth).any(axis=1))
    keys, known = np.unique(series[has_one] + 1j * time_s[has_one], return_index=True)
    if len(keys) < 2:
        raise InputError("The columns of --truth are empty. Name others, or leave the flag out.")
    if not lead_s:
        return truth
    known, later_s = has_one[known], np.nan_to_num(time_s) + lead_s
    after = np.clip(np.searchsorted(keys, series + 1j * (later_s - _ROUNDING_S)), 1, len(keys) - 1)
    one, other = known[after - 1], known[after]
    apart_s = time_s[other] - time_s[one]
    share = (later_s - time_s[one]) / np.where(apart_s > 0, apart_s, np.nan)
    is_close = (apart_s < max(_LONGEST_GAP_S, 1.5 * stepped.grid.step_s)) | (
        np.abs(share - 1) * apart_s < 1e-3
    )
    is_close &= (series[one] == series) & (series[other] == series) & (share > 0) & (share < 1.001)
    share = np.where(is_close, share, np.nan)[:, None]
    return (1 - share) * truth[one] + share * truth[other]


def measured(stepped: Stepped, own: Floats, alone: Floats, truth: Floats) -> dict[str, Any]:
    """Each error is over every row that has a reference and that forecast, however bad it is. The
    gain is over the rows that have both forecasts.
    """
    series = stepped.log.series(stepped.log.rows)
    order = np.lexsort((stepped.row_times_s, series))
    heard, unheard = (squares(made, truth)[order] for made in (own, alone))
    scores = compared(heard, unheard, series[order], round(BLOCK_S / stepped.grid.step_s))
    for suffix, errors in (
        ("", heard[np.isfinite(heard)]),
        ("_local", unheard[np.isfinite(unheard)]),
    ):
        median, p95 = np.quantile(errors**0.5, [0.5, 0.95]) if len(errors) else (np.nan, np.nan)
        scores |= {f"median{suffix}_m": median, f"p95{suffix}_m": p95}
        scores[f"mse{suffix}"] = errors.mean() if len(errors) else np.nan
    scores["forecasts"] = int(np.isfinite(heard).sum())
    scores["rows_without_forecast"] = (
        int(np.isfinite(truth).all(axis=1).sum()) - scores["forecasts"]
    )
    return in_metres(scores)
