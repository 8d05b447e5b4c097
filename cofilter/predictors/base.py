"""What every predictor offers, and the checks on what it is given."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofilter.errors import InputError, positive_number, whole_number
from cofilter.forecast import Forecast, rows_first, split
from cofilter.predictors.filtering.arrivals import Measured, steps_to_arrive
from cofilter.support.pickling import Picklable

Tracks = Iterable[ArrayLike]
ExternalTracks = Iterable[ArrayLike | None] | None


class Predictor(Picklable, ABC):
    """Forecasts y[k] from y[0..k-1] and e[0..k-1-delay], and from nothing else."""

    takes_lost_local = False

    def __init__(self, delay: int | None) -> None:
        self.delay = None if delay is None else whole_number("delay", delay)

    @abstractmethod
    def predict(self) -> np.ndarray:
        """Forecast the next local sample.

        Returns
        -------
        ndarray of shape (m,)
            In the samples' unit, and NaN during the warm-up.
        """

    @abstractmethod
    def update(self, local: ArrayLike, external: ArrayLike | None = None) -> None:
        """Take the samples of one step.

        Parameters
        ----------
        local : array_like of shape (m,)
            The local sample of this step, y[k].
        external : array_like of shape (m_ext,), optional
            The message that arrives now, e[k - delay]. None or NaN is one that is not there.
        """

    @abstractmethod
    def run_batch(self, batch: Measured) -> np.ndarray:
        """`run` over tracks laid end to end, unchecked: (rows, m)."""

    def run(self, local: ArrayLike, external: ArrayLike | None = None) -> np.ndarray:
        """Forecast every row of a track, from a fresh state.

        Parameters
        ----------
        local : array_like of shape (N, m)
            Row k was measured at step k.
        external : array_like of shape (N, m_ext), optional
            Row k was measured at step k, and is NaN if it was lost. The predictor applies the
            delay.

        Returns
        -------
        ndarray of shape (N, m)
            Row k is the forecast of local sample k, made one step earlier.
        """
        return self.run_many([local], [external])[0]

    def run_many(self, locals: Tracks, externals: ExternalTracks = None) -> list[np.ndarray]:
        """`run` for tracks of any lengths.

        Parameters
        ----------
        locals : iterable of arrays of shape (N, m)
            Each track's local samples. Row k was measured at step k.
        externals : iterable of arrays of shape (N, m_ext), optional
            Its external samples, in the rows in which they were measured, and NaN where lost. The
            predictor applies the delay.

        Returns
        -------
        list of ndarrays of shape (N, m)
            What `run` gives for each track.
        """
        batch = self._checked_batch(locals, externals)
        return [] if batch is None else batch.split(self.run_batch(batch))

    def _checked_batch(self, locals: Tracks, externals: ExternalTracks) -> Measured | None:
        own = [as_track("local", track) for track in locals]
        if not own:
            return None
        given = [None] * len(own) if externals is None or self.delay is None else list(externals)
        if externals is None and self.delay is not None:
            raise InputError("externals is missing. Pass it, or use delay=None for local only.")
        if len(given) != len(own):
            raise InputError(f"externals has {len(given)} tracks, but locals has {len(own)}.")
        heard = [None if track is None else as_track("external", track) for track in given]
        width = next((t.shape[1] for t in heard if t is not None), self._external_width(own[0]))
        other = [
            np.full((len(mine), width), np.nan) if theirs is None else theirs
            for mine, theirs in zip(own, heard, strict=True)
        ]
        for mine, theirs in zip(own, other, strict=True):
            if len(mine) != len(theirs):
                raise InputError(f"external has {len(theirs)} rows, but local has {len(mine)}.")
        bounds = np.cumsum([0, *map(len, own)])
        batch = Measured(bounds, _joined("local", own), _joined("external", other))
        check_values(batch.local, batch.external, self.takes_lost_local)
        return batch

    def _external_width(self, local: np.ndarray) -> int:
        return local.shape[1]

    def _checked_samples(
        self, local: Any, external: Any, step: int, widths: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """One update's samples as vectors. A width of 0 is not yet known."""
        local = _as_sample("local", local, widths[0], self.takes_lost_local)
        if not math.isfinite(sum(local.tolist())):
            check_values(local, local[:0], self.takes_lost_local)
        if external is None or self.delay is None:
            return local, None
        external = _as_sample("external", external, widths[1], True)
        if not math.isfinite(sum(external.tolist())):
            check_values(local[:0], external)
        if step < self.delay:
            if np.isnan(external).all():
                return local, None
            raise InputError(
                f"external was given at step {step}, but nothing arrives before step "
                f"{self.delay}. Pass e[k - delay], and None until then."
            )
        return local, external


class HorizonPredictor(Predictor):
    """A predictor that also looks several steps ahead. One step is always among its horizons."""

    def __init__(self, delay: int | None, horizons_s: Iterable[float], step_s: float) -> None:
        super().__init__(delay)
        self.step_s = positive_number("step_s", step_s)
        self.horizon_steps = horizon_steps(horizons_s, self.step_s)
        self.horizons_s = tuple(round(int(n) * self.step_s, 9) for n in self.horizon_steps)

    @abstractmethod
    def forecast(self) -> Forecast:
        """The position at every horizon from the latest update.

        Returns
        -------
        Forecast
            With positions of shape (H, m).
        """

    @abstractmethod
    def forecast_batch(self, batch: Measured) -> np.ndarray:
        """Unchecked forecasts of shape (H, m, rows); column k is made after sample k."""

    def forecast_many(self, locals: Tracks, externals: ExternalTracks = None) -> list[Forecast]:
        """`forecast` after every sample of each track, from a fresh state.

        Parameters
        ----------
        locals : iterable of arrays of shape (N, m)
            Each track's local samples. Row k was measured at step k.
        externals : iterable of arrays of shape (N, m_ext), optional
            Its external samples, in the rows in which they were measured, and NaN where lost. The
            predictor applies the delay.

        Returns
        -------
        list of Forecast
            One for each track, with positions of shape (N, H, m).
        """
        batch = self._checked_batch(locals, externals)
        if batch is None:
            return []
        return split(
            Forecast(self.horizons_s, rows_first(self.forecast_batch(batch))), batch.bounds
        )

    def predict(self) -> np.ndarray:
        """The first horizon of `forecast`: an array of shape (m,)."""
        return self.forecast().positions[0]

    def run_batch(self, batch: Measured) -> np.ndarray:
        forecasts = np.roll(self.forecast_batch(batch)[0].T, 1, axis=0)
        forecasts[batch.steps() == 0] = self._first_forecast()
        return forecasts

    def _first_forecast(self) -> np.ndarray | float:
        return np.nan


def horizon_steps(horizons_s: Iterable[float], step_s: float) -> np.ndarray:
    """Horizons in seconds as sorted steps, beginning with 1."""
    steps = {1}
    for horizon in horizons_s:
        exact = positive_number("horizons_s", horizon) / step_s
        if abs(exact - round(exact)) > 0.01 * exact:
            below, above = max(1, math.floor(exact)), math.floor(exact) + 1
            nearest = " or ".join(f"{n * step_s:g}" for n in sorted({below, above}))
            raise InputError(
                f"A horizon of {horizon:g} s is not a whole number of {step_s:g} s steps. "
                f"Use {nearest}."
            )
        steps.add(round(exact))
    return np.array(sorted(steps), dtype=np.int64)


def as_track(name: str, values: Any) -> np.ndarray:
    """A track as (N, m) floats. A flat array is one number a step, and a None row is NaN."""
    if isinstance(values, list | tuple) and any(row is None for row in values):
        shape = next((np.shape(row) for row in values if row is not None), ())
        values = [np.full(shape, np.nan) if row is None else row for row in values]
    track = as_floats(name, values)
    if track.ndim == 1:
        track = track[:, None]
    if track.ndim != 2 or track.shape[1] == 0:
        raise InputError(f"{name} must have shape (steps, dimensions), not {track.shape}.")
    return track


def joined_like(batch: Measured, name: str, tracks: Tracks) -> np.ndarray:
    """Further values for each row of a batch, given track by track."""
    given = [as_track(name, track) for track in tracks]
    if list(map(len, given)) != np.diff(batch.bounds).tolist():
        raise InputError(f"{name} must have the same tracks and rows as locals.")
    return _joined(name, given)


def ages_from(
    batch: Measured, name: str, latencies_s: Tracks | None, width: int, step_s: float
) -> Any:
    """Each message's age in steps, (rows, width), or None if no latencies are given."""
    if latencies_s is None:
        return None
    joined = joined_like(batch, name, latencies_s)
    check_width(name, joined, width)
    return steps_to_arrive(joined, step_s)


def checked_age(age: int, delay: int) -> int:
    if whole_number("age", age) < delay:
        raise InputError(f"age={age} is below the delay. Hold the message until it is {delay}.")
    return age


def check_values(local: np.ndarray, external: np.ndarray, takes_lost_local: bool = False) -> None:
    if not np.isfinite(local).all():
        if not takes_lost_local:
            raise InputError("local holds NaN or infinity. Only external samples may be missing.")
        if not (np.isfinite(local).all(axis=-1) | np.isnan(local).all(axis=-1)).all():
            raise InputError(
                "local holds infinity, or a part of a position. Mark a lost sample with NaN on "
                "every axis."
            )
    if np.isinf(external).any():
        raise InputError("external holds infinity. Mark a lost message with NaN or None.")


def check_width(name: str, track: np.ndarray, width: int) -> None:
    if track.shape[1] != width:
        raise InputError(f"{name} must have {width} columns, not {track.shape[1]}.")


def _joined(name: str, tracks: Sequence[np.ndarray]) -> np.ndarray:
    for track in tracks:
        check_width(name, track, tracks[0].shape[1])
    return np.ascontiguousarray(np.concatenate(tracks))


def as_floats(name: str, values: Any) -> np.ndarray:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None


def _as_sample(name: str, values: Any, width: int, may_be_lost: bool) -> np.ndarray:
    sample = as_floats(name, values)
    if sample.ndim == 0:
        lost = may_be_lost and math.isnan(sample)
        sample = np.full(max(width, 1) if lost else 1, sample)
    if sample.ndim != 1 or not len(sample) or (width and len(sample) != width):
        raise InputError(f"{name} must have shape ({width or 'dimensions'},), not {sample.shape}.")
    return sample
