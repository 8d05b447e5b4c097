"""The fleet's public class."""

import dataclasses
import math
from collections.abc import Hashable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cofilter.errors import InputError, positive_number, whole_number
from cofilter.predictors.base import (
    Batch,
    ExternalTracks,
    Forecast,
    HorizonPredictor,
    Tracks,
    as_track,
    check_width,
)
from cofilter.predictors.fleet import batch as fleet_batch
from cofilter.predictors.fleet.batch import Knowledge
from cofilter.predictors.fleet.live import LiveFleet
from cofilter.predictors.fleet.regression import Design
from cofilter.storage import read_arrays, write_arrays


class FleetCoFilter(HorizonPredictor):
    """co-Filter with one set of weights for all vehicles, learned in road time.

    It is told neither dynamics nor noise, and learns from the local samples alone. Samples
    are positions in metres; the last axis runs along the road. Both sensors measure the same
    axes. A lost external sample counts as the local one plus the sensors' mean offset so far.

    Parameters
    ----------
    delay : int or None
        Steps by which external and leader messages are late. None is the local sensor alone.
    horizons_s, step_s
        The horizons of `forecast`, and the sampling step, in seconds.
    leaders : int
        How many vehicles ahead send their longitudinal position.
    warmup : int
        Each vehicle's forecasts of steps 0..warmup are NaN.
    ridge : float
        The pull toward constant velocity.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> paths = [np.outer(np.arange(400), [0.0, rng.uniform(0.5, 2)]) for _ in range(20)]
    >>> locals, externals = ([p + rng.normal(0, 0.3, p.shape) for p in paths] for _ in range(2))
    >>> fleet = FleetCoFilter(delay=1, horizons_s=[1.0]).fit(locals[1:], externals[1:])
    >>> error = fleet.run(locals[0], externals[0]) - paths[0]
    >>> round(float(np.sqrt(np.nanmean(error**2))), 2)  # per axis; the sensors' is 0.3
    0.04
    """

    def __init__(
        self,
        delay: int | None = 1,
        *,
        horizons_s: Iterable[float] = (),
        step_s: float = 0.1,
        leaders: int = 0,
        warmup: int = 20,
        ridge: float = 10.0,
    ) -> None:
        super().__init__(delay, horizons_s, step_s)
        if whole_number("leaders", leaders) and delay is None:
            raise InputError("leaders needs a delay, because their positions are messages.")
        self.design = Design(
            self.delay,
            tuple(self.horizon_steps.tolist()),
            self.step_s,
            int(leaders),
            whole_number("warmup", warmup, 4),
            positive_number("ridge", ridge),
        )
        self.about: dict[str, Any] = {}
        self._prior: Knowledge | None = None
        self._live: LiveFleet | None = None

    def update(
        self,
        local: ArrayLike,
        external: ArrayLike | None = None,
        *,
        leaders: ArrayLike | None = None,
        senders: ArrayLike | None = None,
        vehicle: Hashable = None,
        time_s: float | None = None,
    ) -> None:
        """Take one vehicle's y[k], and the messages measured at step k - delay.

        `leaders` are the positions of the vehicles ahead, nearest first and NaN where silent;
        `senders` are their integer ids. To interleave several vehicles, name each and give
        the road time of y[k].
        """
        known = self._live.vehicles.get(vehicle) if self._live else None
        axes = self._axes()
        step = known.step if known else 0
        local, external = self._checked_samples(local, external, step, (axes, axes))
        if external is not None:
            check_width("external", external[None], len(local))
        if time_s is not None and not math.isfinite(time_s):
            raise InputError(f"time_s must be a finite number, not {time_s!r}.")
        ahead, ids = self._checked_leaders(
            None if leaders is None else [np.ravel(leaders)],
            None if senders is None else [np.ravel(senders)],
            1,
        )
        if self._live is None:
            self._live = LiveFleet(self.design, self._start(len(local)))
        self._live.update(vehicle, time_s, local, external, ahead[0], ids[0])

    def forecast(self, vehicle: Hashable = None) -> Forecast:
        """A vehicle's position at every horizon, with its 90% region; NaN during its warm-up."""
        known = self._live.vehicles.get(vehicle) if self._live else None
        if known is None or not known.origins:
            unknown = np.full((len(self.horizons_s), self._axes() or 1), np.nan)
            return Forecast(self.horizons_s, unknown, unknown.copy())
        latest = known.origins[-1]
        return Forecast(self.horizons_s, latest.positions.copy(), latest.semi_axes.copy())

    def predict(self, vehicle: Hashable = None) -> np.ndarray:
        return self.forecast(vehicle).positions[0]

    def forget(self, vehicle: Hashable = None) -> None:
        """Free a vehicle that has left. What the fleet learned from it stays."""
        if self._live:
            self._live.vehicles.pop(vehicle, None)

    def forecast_batch(self, batch: Batch) -> np.ndarray:
        return self._run(self._on_road(batch, None, None, None))[0]

    def forecast_many(
        self,
        locals: Tracks,
        externals: ExternalTracks = None,
        *,
        start_times_s: ArrayLike | None = None,
        leaders: Tracks | None = None,
        senders: Tracks | None = None,
    ) -> list[Forecast]:
        """Forecast after every sample of tracks that share a road, and learn as time passes.

        Starts from what was loaded or fitted, and changes nothing. Tracks begin at
        `start_times_s`, or all at once. `leaders` and `senders` hold one (N, L) array per
        track, with row k measured at step k.
        """
        batch = self._checked_batch(locals, externals)
        if batch is None:
            return []
        results = self._run(self._on_road(batch, start_times_s, leaders, senders))[:2]
        by_track = (batch.split(result.transpose(2, 0, 1)) for result in results)
        return [Forecast(self.horizons_s, *pair) for pair in zip(*by_track, strict=True)]

    def fit(
        self,
        locals: Tracks,
        externals: ExternalTracks = None,
        *,
        start_times_s: ArrayLike | None = None,
        leaders: Tracks | None = None,
        senders: Tracks | None = None,
    ) -> Self:
        """Add past tracks to all that the fleet has learned. Live vehicles start over."""
        batch = self._checked_batch(locals, externals)
        if batch is not None:
            batch = self._on_road(batch, start_times_s, leaders, senders)
            self._prior, self._live = self.knowledge, None
            self._prior = self._run(batch)[2]
        return self

    @property
    def knowledge(self) -> Knowledge | None:
        """The sums and error counts so far, live updates included."""
        return self._live.learned if self._live else self._prior

    def save(self, path: str | PathLike[str]) -> None:
        """Write the settings and all that was learned, as .npz without pickle."""
        if self.knowledge is None:
            raise InputError("The fleet has learned nothing yet. Call fit or update first.")
        save_fleet(Path(path), self.design, self.knowledge, self.about)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """A fleet that starts from what `save` or a run wrote."""
        arrays, header = read_arrays(Path(path))
        try:
            design = dict(header["fleet"])
            horizons_s = [steps * design["step_s"] for steps in design.pop("horizon_steps")]
            fleet = cls(horizons_s=horizons_s, **design)
            fleet.about, scores = header["about"], arrays.pop("scores")
            fleet._prior = Knowledge([arrays[f"sums_{i}"] for i in range(len(arrays))], scores)
            expected = Knowledge.empty(fleet.design, len(arrays))
            pairs = zip(
                [*fleet._prior.sums, scores], [*expected.sums, expected.scores], strict=True
            )
            whole = all(a.shape == b.shape and np.isfinite(a).all() for a, b in pairs)
        except (KeyError, TypeError, ValueError):
            whole = False
        if not whole:
            raise InputError(f"{path} is not a fleet model. Use a file from a run's models folder.")
        return fleet

    def _axes(self) -> int:
        return len(self.knowledge.sums) if self.knowledge else 0

    def _start(self, axes: int) -> Knowledge:
        return self._prior or Knowledge.empty(self.design, axes)

    def _run(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, Knowledge]:
        prior = self._start(batch.local.shape[1])
        check_width("local", batch.local, len(prior.sums))
        check_width("external", batch.external, len(prior.sums))
        return fleet_batch.run(self.design, batch, prior)

    def _on_road(self, batch: Batch, start_times_s: Any, leaders: Any, senders: Any) -> Batch:
        lengths = np.diff(batch.bounds)
        starts = np.zeros(len(lengths))
        if start_times_s is not None:
            starts = as_track("start_times_s", start_times_s).ravel()
            if len(starts) != len(lengths) or not np.isfinite(starts).all():
                raise InputError(f"start_times_s must hold {len(lengths)} finite numbers.")
        time_s = np.repeat(starts - starts.min(), lengths) + batch.steps() * self.step_s
        joined = []
        for name, given in (("leaders", leaders), ("senders", senders)):
            tracks = None if given is None else [as_track(name, track) for track in given]
            if tracks is not None and list(map(len, tracks)) != lengths.tolist():
                raise InputError(f"{name} must have the same tracks and rows as locals.")
            joined.append(None if tracks is None else np.concatenate(tracks))
        ahead, ids = self._checked_leaders(joined[0], joined[1], len(time_s))
        return dataclasses.replace(batch, time_s=time_s, leaders=ahead, senders=ids)

    def _checked_leaders(
        self, leaders: Any, senders: Any, rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        shape = (rows, self.design.leaders)
        if leaders is None:
            return np.full(shape, np.nan), np.zeros(shape, dtype=np.int64)
        if senders is None:
            raise InputError(
                "senders is missing. A change of leader shows only in the sender's id."
            )
        ahead, ids = as_track("leaders", leaders), as_track("senders", senders)
        check_width("leaders", ahead, shape[1])
        check_width("senders", ids, shape[1])
        if np.isinf(ahead).any():
            raise InputError("leaders holds infinity. Mark a lost message with NaN.")
        return np.ascontiguousarray(ahead), np.nan_to_num(ids).astype(np.int64, order="C")


def save_fleet(path: Path, design: Design, knowledge: Knowledge, about: dict[str, Any]) -> None:
    arrays = {f"sums_{axis}": sums for axis, sums in enumerate(knowledge.sums)}
    arrays["scores"] = knowledge.scores
    write_arrays(path, arrays, fleet=dataclasses.asdict(design), about=about)
