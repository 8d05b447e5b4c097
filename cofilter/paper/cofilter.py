"""Algorithm 1 of Qian and Zheng, arXiv:2603.05661."""

import math
import warnings
from collections.abc import Iterator
from functools import cache
from itertools import count
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cofilter.errors import InputError, positive_number, whole_number
from cofilter.paper import givens
from cofilter.predictors.base import ExternalTracks, Predictor, Tracks
from cofilter.predictors.filtering.arrivals import Measured
from cofilter.support.compiled import Floats, Ints, inlined, kernel
from cofilter.support.pickling import public

Fill = Literal["auto", "hold"]
_NEVER = 2**62
_SLIDE_ROOM = 256


@public
class CoFilter(Predictor):
    """Online least squares on past local samples and delayed external ones.

    The forecast of y[k] is that of the ridge regression of y[t] on y[t-d-p .. t-1] and
    e[t-d-p .. t-d-1] over t = p+d .. k-1. Epochs double in length; the one that starts at
    step T has p = ceil(beta * ln T).

    Parameters
    ----------
    delay : int or None
        Steps by which external samples are late. None uses the local sensor alone.
    beta, ridge : float
        The growth of the window, and the penalty lambda.
    warmup : int
        Forecasts of steps 0..warmup are NaN.
    max_lags : int, optional
        A cap on p. Once it is reached, a live filter keeps no history.
    fill : "auto" or "hold"
        What replaces a lost external number. "auto" takes the local one of the same step
        if both sensors have the same dimension. Otherwise, and with "hold", it is the last
        one received, or 0 before any.

    Examples
    --------
    >>> k = np.arange(100)
    >>> y = np.c_[0.1 * k + np.sin(k), 1.5 * k + np.cos(2 * k)]
    >>> e = np.c_[0.1 * k + np.cos(3 * k), 1.5 * k + np.sin(5 * k)]
    >>> CoFilter(delay=1).run(y, e)[99].round(4).tolist()
    [8.9096, 147.5281]
    """

    def __init__(
        self,
        delay: int | None = 1,
        beta: float = 1.0,
        ridge: float = 1.0,
        warmup: int = 20,
        *,
        max_lags: int | None = None,
        fill: Fill = "auto",
    ) -> None:
        super().__init__(delay)
        self.beta = positive_number("beta", beta)
        self.ridge = positive_number("ridge", ridge)
        self.warmup = whole_number("warmup", warmup, 1)
        self.max_lags = None if max_lags is None else whole_number("max_lags", max_lags, 1)
        if fill not in ("auto", "hold"):
            raise InputError(f"fill must be 'auto' or 'hold', not {fill!r}.")
        self.fill = fill
        self._lateness = self.delay or 0
        self._check_warmup()

        self._step = 0
        self._row = 0  # of the next sample; trails the step once history is dropped
        self._widths = (0, 0)
        self._samples = np.zeros((0, 0))
        self._forecast = np.full(1, np.nan)
        self._lags = 0
        self._next_refit = self.warmup + 1
        self._factor = np.zeros((0, 1))
        self._offsets = np.zeros(0, dtype=np.int64)

    def predict(self) -> np.ndarray:
        return self._forecast.copy()

    def update(self, local: ArrayLike, external: ArrayLike | None = None) -> None:
        local, external = self._checked_samples(local, external, self._step, self._widths)
        if not self._step or (external is not None and not self._widths[1]):
            self._learn_widths(local, external)
        if self._row == len(self._samples):
            self._make_room()
        row, m = self._row, self._widths[0]
        self._samples[row, :m] = local
        if self.delay is not None and self._step >= self.delay:
            self._samples[row, m:] = np.nan if external is None else external
            if external is None or math.isnan(sum(external.tolist())):
                _fill_lost_live(self._samples, row, row + 1, m, self.delay, self.fill == "hold")
        self._step += 1
        self._row += 1
        if self._step >= self._next_refit:
            row = self._start_epoch()
        if self._lags:
            givens.learn_and_forecast(
                self._factor, self._samples, self._offsets, row, self._row, self._forecast
            )

    @property
    def weights(self) -> np.ndarray:
        """The live estimate of the paper's G: shape (m, m * d + (m + m_ext) * p).

        Columns run from the newest sample to the oldest, local before external.
        """
        from scipy.linalg import solve_triangular

        if not self._lags:
            raise InputError(f"There are no weights before {self.warmup + 1} updates.")
        n, m = len(self._offsets), self._widths[0]
        upper = np.zeros((n, n + m))
        upper[np.triu_indices(n, m=n + m)] = self._factor[: -(n + m), 0]
        return solve_triangular(upper[:, :n], upper[:, n:], unit_diagonal=True).T

    def run_batch(self, batch: Measured) -> np.ndarray:
        return self._run_tracks(batch, 0 if self.delay is None else batch.external.shape[1])

    def run_unheard(self, batch: Measured) -> np.ndarray:
        """A local filter with this one's window of p + d steps: (rows, m).

        Where lost values become local ones, it is `run_batch` with every message lost.
        """
        return self._run_tracks(batch, 0)

    def _checked_batch(self, locals: Tracks, externals: ExternalTracks) -> Measured | None:
        batch = super()._checked_batch(locals, externals)
        if batch and self.fill == "auto" and self.delay is not None:
            warn_of_copying(batch.local, batch.external)
        return batch

    def _from_unversioned(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Up to release 0.3.0, each message was kept in the row of its measurement."""
        samples, offsets, m = stored["_samples"].copy(), stored["_offsets"], stored["_widths"][0]
        delay, columns = stored["_lateness"], max(samples.shape[1], 1)
        samples[:, m:] = np.pad(samples[:, m:], ((delay, 0), (0, 0)))[: len(samples)]
        offsets = offsets + delay * columns * (offsets % columns >= m)
        return stored | {"_samples": samples, "_offsets": offsets}

    def _run_tracks(self, batch: Measured, m_ext: int) -> np.ndarray:
        m = batch.local.shape[1]
        columns, copied = m + m_ext, self.fill == "auto" and batch.external.shape[1] == m
        forecasts = np.full(batch.local.shape, np.nan)
        lengths, hold = np.diff(batch.bounds), self.fill == "hold"
        arriving = batch.arriving(self.delay) if m_ext else batch.external
        waiting = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths > self.warmup + 1)]
        while len(waiting):
            longest = int(lengths[waiting[0]])
            # Lanes run as long as the longest track, so they pay only if enough of them work.
            lanes = givens.LANES if lengths[waiting[: givens.LANES]].sum() > 3 * longest else 1
            group, waiting = waiting[:lanes], waiting[lanes:]
            stacked = givens.aligned_zeros(longest, columns, lanes)
            _stack(batch.local, arriving, batch.bounds, group, self._lateness, hold, stacked)
            _unstack(self._run_stacked(stacked, m, copied), batch.bounds, group, forecasts)
        return forecasts

    def _run_stacked(self, samples: np.ndarray, m: int, copied: bool) -> np.ndarray:
        steps, columns, lanes = samples.shape
        learn = givens.learn_alone if lanes == 1 else givens.learn_side_by_side
        forecasts = np.full((steps, m, lanes), np.nan)
        for start, stop, lags in self._windows(steps):
            offsets = _offsets(self._lateness, lags, m, columns)
            ridge = np.full((len(offsets), 1), self.ridge)
            if copied and columns == m and self.delay is not None:
                ridge[m * self.delay :] /= 2  # as if each of these stood twice
            factor = givens.new_factor(len(offsets), m, ridge, lanes)
            learn(
                factor,
                samples,
                offsets,
                givens.Steps(lags + self._lateness, start, stop),
                forecasts,
            )
        return forecasts

    def _lags_from(self, epoch_start: int) -> int:
        return min(math.ceil(self.beta * math.log(epoch_start)), self.max_lags or _NEVER)

    def _windows(self, steps: int) -> Iterator[tuple[int, int, int]]:
        """(start, stop, p) for each run of epochs with one p: a refit there changes nothing."""
        start = self.warmup + 1
        while start < steps:
            lags, stop = self._lags_from(start), start
            while stop < steps and self._lags_from(stop) == lags:
                stop = 2 * stop - 1
            yield start, min(stop, steps), lags
            start = stop

    def _check_warmup(self) -> None:
        def works(warmup: int) -> bool:
            return warmup >= self._lags_from(warmup + 1) + self._lateness

        if not works(self.warmup):
            start = max(self.warmup, self._lags_from(self.warmup + 1) + self._lateness)
            raise InputError(
                f"warmup={self.warmup} leaves the first epoch no row to fit at "
                f"delay={self.delay} and beta={self.beta:g}. The smallest warmup that works is "
                f"{next(filter(works, count(start)))}."
            )

    def _start_epoch(self) -> int:
        """Begin an epoch if one is due, and return the first row that the factor lacks."""
        start, lags = next((a, p) for a, b, p in self._windows(self._step + 1) if b > self._step)
        self._next_refit = start
        while self._next_refit <= self._step:
            self._next_refit = _NEVER if lags == self.max_lags else 2 * self._next_refit - 1
        if lags == self._lags:
            return self._row - 1
        m = self._widths[0]
        if self.fill == "auto" and self._widths[1] == m:
            own = self._samples[: self._row - self._lateness, :m]
            other = self._samples[self._lateness : self._row, m:]
            warn_of_copying(own, np.where(other == own, np.nan, other))
        self._lags = lags
        self._offsets = _offsets(self._lateness, lags, m, self._samples.shape[1])
        self._factor = givens.new_factor(len(self._offsets), m, self.ridge, 1)
        return lags + self._lateness

    def _learn_widths(self, local: np.ndarray, external: np.ndarray | None) -> None:
        """Until an external sample arrives, its dimension is taken to be the local one's."""
        m = len(local)
        m_ext = 0 if self.delay is None else m if external is None else len(external)
        if m + m_ext != self._samples.shape[1]:
            if self._row != self._step:
                raise InputError(
                    f"external has {m_ext} dimensions, but the filter settled on {m} while none "
                    "arrived. Pass lost messages as arrays of NaN rather than None."
                )
            history = self._samples[: self._row, :m]
            self._samples = np.zeros((self._row + _SLIDE_ROOM, m + m_ext))
            self._samples[: self._row, : history.shape[1]] = history
            self._forecast = np.full(m, np.nan)
            self._lags, self._next_refit = 0, self.warmup + 1
        self._widths = (m, 0 if external is None else m_ext)

    def _make_room(self) -> None:
        capped = self._lags == self.max_lags
        kept = self._samples[-(self._lags + self._lateness + 1) :] if capped else self._samples
        room = np.zeros((_SLIDE_ROOM if capped else len(kept), kept.shape[1]))
        self._samples, self._row = np.vstack([kept, room]), len(kept)


@cache
def _offsets(delay: int, lags: int, m: int, columns: int) -> np.ndarray:
    """Where each regressor lies, from the start of its step's row: newest first."""
    places = []
    for back in range(1, delay + lags + 1):
        places += [c - back * columns for c in range(m)]
        if back > delay:  # A row holds its local sample, and the external one that arrived with it.
            places += [c - (back - delay) * columns for c in range(m, columns)]
    return np.array(places, dtype=np.int64)


@inlined
def _fill_lost(
    samples: Floats,  # (steps, m + m_ext)
    first: int,
    stop: int,
    m: int,
    delay: int,
    hold: bool,
) -> None:
    """Replace the lost external numbers in rows first..stop-1 of one track."""
    from_local = not hold and samples.shape[1] == 2 * m
    for t in range(first, stop):
        for j in range(m, samples.shape[1]):
            if math.isnan(samples[t, j]):
                source = (t - delay, j - m) if from_local else (t - 1, j)
                samples[t, j] = samples[source] if source[0] >= 0 else 0.0


_fill_lost_live = kernel(_fill_lost.py_func)


@kernel
def _stack(
    local: Floats,  # (rows, m)
    external: Floats,  # (rows, m_ext)
    bounds: Ints,  # (tracks + 1,)
    group: Ints,  # (lanes,): the track of each lane
    delay: int,
    hold: bool,
    stacked: Floats,  # (steps, columns, lanes)
) -> None:
    m = local.shape[1]
    for lane in range(len(group)):
        start, stop, lost = bounds[group[lane]], bounds[group[lane] + 1], False
        for t in range(stop - start):
            for j in range(m):
                stacked[t, j, lane] = local[start + t, j]
            for j in range(stacked.shape[1] - m):
                stacked[t, m + j, lane] = external[start + t, j] if t >= delay else 0.0
                lost |= math.isnan(stacked[t, m + j, lane])
        if lost:
            _fill_lost(stacked[:, :, lane], 0, stop - start, m, delay, hold)


@kernel
def _unstack(
    stacked: Floats,  # (steps, m, lanes)
    bounds: Ints,  # (tracks + 1,)
    group: Ints,  # (lanes,)
    rows: Floats,  # (rows, m)
) -> None:
    for lane in range(len(group)):
        start = bounds[group[lane]]
        for t in range(bounds[group[lane] + 1] - start):
            for j in range(rows.shape[1]):
                rows[start + t, j] = stacked[t, j, lane]


def are_alike(own: np.ndarray, other: np.ndarray) -> bool:
    """Whether two sensors measure the same thing."""
    return own.shape == other.shape and mean_square(own - other) < 0.05 * mean_square(
        own - np.nanmean(own, axis=0)
    )


def mean_square(values: np.ndarray) -> float:
    """The mean square of the whole rows."""
    whole = values[~np.isnan(values).any(axis=1)]
    return float((whole**2).sum() / len(whole)) if len(whole) else np.nan


def warn_of_copying(local: np.ndarray, external: np.ndarray) -> None:
    """Of rows in which they were measured, if `fill="auto"` would clearly do harm."""
    if local.shape != external.shape or not np.isnan(external).any() or are_alike(local, external):
        return
    if mean_square(external - local) > 10 * mean_square(np.diff(external, axis=0)):
        warnings.warn(
            'The sensors seem to measure different things, but fill="auto" replaces a lost '
            'external value by the local one. Give fill="hold".',
            stacklevel=3,
        )
