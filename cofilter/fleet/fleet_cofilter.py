"""The fleet's public class. `cofilter.fleet` holds how it works."""

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cofilter.catalog import MOST_MODES, usual_modes
from cofilter.errors import InputError, positive_number, whole_number
from cofilter.fleet.drivers.batch import FleetRun, run_fleet
from cofilter.fleet.drivers.live import Instant, LiveFleet
from cofilter.fleet.migrations import pickles
from cofilter.fleet.migrations.saved_fleets import load_fleet, stored_design
from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge, SavedFleet
from cofilter.fleet.model.sites import on_roads
from cofilter.forecast import Forecast, rows_last, split
from cofilter.predictors.base import (
    ExternalTracks,
    HorizonPredictor,
    Tracks,
    ages_from,
    as_floats,
    as_track,
    check_values,
    check_width,
    checked_age,
    joined_like,
)
from cofilter.predictors.filtering.arrivals import (
    NEVER,
    Channel,
    Measured,
    Messages,
    steps_to_arrive,
)
from cofilter.settings import LinkSettings
from cofilter.support.compiled import Floats, Ints
from cofilter.support.config import validated
from cofilter.support.pickling import public
from cofilter.support.progress import counted

if TYPE_CHECKING:
    import pandas as pd


Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def _locked(method: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Kernels release the GIL and check no bounds, so threads must take turns at a fleet."""

    @wraps(method)
    def in_turn(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        with arguments[0]._lock:  # type: ignore[attr-defined]
            return method(*arguments, **keywords)

    return in_turn


@public
class FleetCoFilter(HorizonPredictor):
    """Forecasts vehicles' positions with what all vehicles on the road have taught it.

    It is told neither dynamics nor noise. It estimates each sensor's white noise and drift from
    the two streams, fuses them in a Kalman filter, and learns a correction to that filter.
    Samples are positions in metres; on a straight road the last axis runs along it. Both sensors
    measure the same axes, and either's samples may be lost. A second solution runs on the
    trusted sensor alone, and the forecast falls back on it as far as the two are too far apart.
    Threads may share a fleet.

    Parameters
    ----------
    delay : int or None
        Steps by which messages are late. None is the local sensor alone.
    horizons_s, step_s
        The horizons of `forecast`, and the sampling step, in seconds.
    leaders : int
        How many vehicles ahead send their longitudinal position.
    traffic : bool
        Whether vehicles report their speed to each other.
    warmup : int
        Each vehicle's forecasts of steps 0..warmup are NaN.
    ridge : float
        The pull toward the filter's own forecast.
    max_age_s : float
        How late a message may come through `receive` or `latencies_s`, if later than `delay`.
    trust : "local" or "external"
        The protected sensor. The guard falls back on it where the two contradict each other, and it
        is taken to be right about a constant offset.
    road : "straight" or "any"
        With "any", the two axes are any map axes. Forecasts follow each vehicle's heading and the
        paths of earlier vehicles, and a leader sends both its coordinates.
    lag_s, lever_arm_m
        How long after measuring the external sensor stamps a sample, and how far (forward, right)
        of the local one it sees the vehicle. By default they are found from the streams.
    cautious : bool
        While it is unclear whose a drift is, believe the local sensor.
    local_error_m : float, optional
        The local sensor's RMS error, in metres. The guard lets the external sensor move a forecast
        by three times this. By default it goes by the local samples, and allows at least 3.3 m.
    modes : int, optional
        How many weighted futures a forecast has, up to 12. The default is 6 on any road, and 1 on a
        straight one. More than one needs two axes.
    externals : sequence of dicts, optional
        Several external sensors, such as ``[{"name": "pole"}, {"name": "radar", "measures":
        "velocity", "delay": 2}]``. Their samples then lie side by side in `external`, in this
        order, and each was measured its own delay before. A velocity is in m/s.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> paths = [np.outer(np.arange(400), [0.0, rng.uniform(0.5, 2)]) for _ in range(20)]
    >>> locals, externals = ([p + rng.normal(0, 0.3, p.shape) for p in paths] for _ in range(2))
    >>> fleet = FleetCoFilter(delay=1, horizons_s=[1.0]).fit(locals[1:], externals[1:])
    >>> error = fleet.run(locals[0], externals[0]) - paths[0]
    >>> bool(np.sqrt(np.nanmean(error**2)) < 0.06)  # per axis; the sensors' is 0.3
    True
    >>> fleet.sensors.noise_var.round(2).tolist()
    [0.09, 0.09, 0.09, 0.09]
    """

    takes_lost_local = True

    def __init__(
        self,
        delay: int | None = 1,
        *,
        horizons_s: Iterable[float] = (),
        step_s: float = 0.1,
        leaders: int = 0,
        traffic: bool = False,
        warmup: int = 20,
        ridge: float = 10.0,
        max_age_s: float = 0.0,
        trust: Literal["local", "external"] = "local",
        road: Literal["straight", "any"] = "straight",
        lag_s: float | None = None,
        lever_arm_m: Sequence[float] | None = None,
        cautious: bool = False,
        local_error_m: float | None = None,
        modes: int | None = None,
        externals: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        super().__init__(delay, horizons_s, step_s)
        if (whole_number("leaders", leaders) or traffic) and delay is None:
            raise InputError("leaders and traffic need a delay, because they are messages.")
        if trust not in ("local", "external"):
            raise InputError(f"trust must be 'local' or 'external', not {trust!r}.")
        if trust == "external" and local_error_m is not None:
            raise InputError("local_error_m is for trust='local'. Leave out one of the two.")
        if road not in ("straight", "any"):
            raise InputError(f"road must be 'straight' or 'any', not {road!r}.")
        self.design = Design(
            self.delay,
            tuple(self.horizon_steps.tolist()),
            self.step_s,
            int(leaders),
            whole_number("warmup", warmup, 4),
            positive_number("ridge", ridge),
            traffic=bool(traffic),
            max_age_s=positive_number("max_age_s", max_age_s, or_zero=True),
            trust=trust,
            road=road,
            lag_s=None if lag_s is None else _finite("lag_s", [lag_s], 1)[0],
            lever_arm_m=None if lever_arm_m is None else _finite("lever_arm_m", lever_arm_m, 2),
            cautious=bool(cautious),
            modes=usual_modes(road) if modes is None else whole_number("modes", modes, 1),
            local_error_m=None
            if local_error_m is None
            else positive_number("local_error_m", local_error_m),
            channels=_channels(externals, self.delay),
        )
        if self.design.is_listed and trust == "external":
            raise InputError("With several sensors or a velocity, trust must be 'local'.")
        self.design.timing  # noqa: B018  (It refuses a max_age_s that would fill the memory.)
        if self.design.modes > MOST_MODES:
            raise InputError(f"modes must be at most {MOST_MODES}, not {modes}.")
        self.about: dict[str, Any] = {}
        self._prior: Knowledge | None = None
        self._live: LiveFleet | None = None
        self._lock = threading.RLock()

    @_locked
    def update(
        self,
        local: ArrayLike | None,
        external: ArrayLike | None = None,
        *,
        leaders: ArrayLike | None = None,
        senders: ArrayLike | None = None,
        vehicle: Hashable = None,
        time_s: float | None = None,
        report_latency_s: float = 0.0,
    ) -> None:
        """Take one vehicle's samples of one step.

        Parameters
        ----------
        local : array_like of shape (m,), or None
            The local position y[k] in metres. None or NaN is lost.
        external : array_like of shape (m,), optional
            The external position that was measured at step k - delay.
        leaders : array_like of shape (L,), or (L, 2) on any road, optional
            The positions of the vehicles ahead at that step, nearest first and NaN where silent.
        senders : array_like of L ints, optional
            Their ids.
        vehicle : hashable, optional
            Its name, where several vehicles take turns.
        time_s : float, optional
            The road's time of y[k], in seconds. By default it is one step after the vehicle's
            last.
        report_latency_s : float
            With traffic, how long the vehicle's own report takes. NaN means that it sends none.
        """
        axes, slot = self._axes(), self._slot(vehicle)
        if not axes and (local is None or local is np.nan):
            return  # A track begins with its first local sample, which also tells the axes.
        # A feed may be joined midway. A caller who keeps no time has forgotten the delay instead.
        step = 0 if slot is None and time_s is None and not self.design.channels else NEVER
        if slot is not None and self._live and time_s is None:
            time_s = float(self._live.buffers.cursors["time_s"][slot]) + self.step_s
        local, external = self._checked_samples(
            np.nan if local is None else local,
            _side_by_side(external, 1),
            step,
            (axes, self.design.external_width(axes)),
        )
        if time_s is None:
            time_s = self._live.latest_time_s if self._live else 0.0
        other = (
            np.full(self.design.external_width(len(local)), np.nan)
            if external is None or all(map(math.isnan, external.tolist()))
            else external
        )
        check_width("external", other[None], self.design.external_width(len(local)))
        ahead = _as_row(leaders), _as_row(senders)
        given = self._with_others(local[None], other[None], *ahead, report_latency_s)
        self._living(time_s, given).tick([vehicle], time_s, given)

    @_locked
    def tick(
        self,
        vehicles: Sequence[Hashable],
        local: ArrayLike,
        external: ArrayLike | None = None,
        *,
        time_s: float | None = None,
        leaders: ArrayLike | None = None,
        senders: ArrayLike | None = None,
        report_latency_s: ArrayLike = 0.0,
    ) -> Forecast:
        """`update` and `forecast` for n vehicles of one instant.

        Parameters
        ----------
        vehicles : sequence of n hashables
            Their names.
        local, external : array_like of shape (n, m)
            As for `update`, with a row for each vehicle.
        time_s : float, optional
            In seconds. By default it is one step after the last.
        leaders, senders, report_latency_s : optional
            As for `update`, with a row for each vehicle.

        Returns
        -------
        Forecast
            With positions and semi-axes of shape (n, H, m), in metres.
        """
        names = list(vehicles)
        if len(set(names)) < len(names):
            raise InputError("vehicles names one of them twice. Give each once in an instant.")
        if not names:
            nothing = np.empty((0, len(self.horizons_s), self._axes()))
            return Forecast(self.horizons_s, nothing, nothing.copy())
        given = self._instant(local, external, leaders, senders, report_latency_s)
        if len(given.local) != len(names):
            raise InputError(f"local has {len(given.local)} rows, but vehicles has {len(names)}.")
        if time_s is None:
            time_s = self._live.latest_time_s + self.step_s if self._live else 0.0
        return self._living(time_s, given).tick(names, time_s, given)

    @_locked
    def receive(
        self,
        external: ArrayLike | None,
        age: int,
        *,
        leaders: ArrayLike | None = None,
        senders: ArrayLike | None = None,
        vehicle: Hashable = None,
    ) -> None:
        """Before an `update`, take messages that were measured `age` steps before its sample.

        Parameters
        ----------
        external, leaders, senders, vehicle
            As for `update`.
        age : int
            In steps, and at least the delay. A message older than `max_age_s` is not used.
        """
        checked_age(age, self.design.timing.delay)
        if self._live:
            rows = _as_row(external), _as_row(leaders), _as_row(senders)
            given = self._instant(np.zeros((1, self._axes())), *rows, 0)
            for one in self.design.channels:
                if not np.isnan(given.messages.external[0, one.place * self._axes()]):
                    checked_age(age, one.delay)
            self._live.receive(vehicle, age, given.messages)

    @_locked
    def forecast(self, vehicle: Hashable = None) -> Forecast:
        """A vehicle's position at every horizon, with its 90% region; NaN during its warm-up.

        Parameters
        ----------
        vehicle : hashable, optional
            Its name, where several vehicles take turns.

        Returns
        -------
        Forecast
            With positions and semi-axes of shape (H, m), in metres.
        """
        if self._live and (slot := self._slot(vehicle)) is not None:
            return self._live.forecast(slot)
        return Forecast(
            self.horizons_s, *np.full((2, len(self.horizons_s), self._axes() or 1), np.nan)
        )

    def predict(self, vehicle: Hashable = None) -> np.ndarray:
        """A vehicle's position one step ahead.

        Parameters
        ----------
        vehicle : hashable, optional
            Its name, where several vehicles take turns.

        Returns
        -------
        ndarray of shape (m,)
            In metres, and NaN during the warm-up.
        """
        return self.forecast(vehicle).positions[0]

    @_locked
    def forget(self, vehicle: Hashable = None) -> None:
        """Free a vehicle that has left. What the fleet learned from it stays.

        Parameters
        ----------
        vehicle : hashable, optional
            Its name, where several vehicles take turns.
        """
        if self._live:
            self._live.forget(vehicle)

    def forecast_batch(self, batch: Measured) -> np.ndarray:
        return rows_last(self._run(batch, None).forecast.positions)

    def forecast_many(
        self,
        locals: Tracks,
        externals: ExternalTracks = None,
        *,
        start_times_s: ArrayLike | None = None,
        leaders: Tracks | None = None,
        senders: Tracks | None = None,
        latencies_s: Tracks | None = None,
        leader_latencies_s: Tracks | None = None,
        report_latencies_s: Tracks | None = None,
    ) -> list[Forecast]:
        """Forecast after every sample of tracks that share a road, and learn as time passes.

        It starts from what was loaded or fitted, and changes nothing.

        Parameters
        ----------
        locals : iterable of arrays of shape (N, m)
            Each track's local samples. Row k was measured at step k.
        externals : iterable of arrays of shape (N, m_ext), optional
            Its external samples, in the rows in which they were measured, and NaN where lost. The
            predictor applies the delay.
        start_times_s : array_like, optional
            When each track begins, in seconds. By default all begin at once.
        leaders, senders : iterables of arrays of shape (N, L), optional
            As for `update`, in the rows in which they were measured.
        latencies_s, report_latencies_s : iterables of arrays of shape (N,), optional
            How long each external sample and each traffic report takes, in seconds. NaN never
            arrives.
        leader_latencies_s : iterable of arrays of shape (N, L), optional
            The same for the leaders.

        Returns
        -------
        list of Forecast
            One for each track, with positions and semi-axes of shape (N, H, m), in metres.
        """
        batch = self._checked_batch(locals, externals)
        if batch is None:
            return []
        late = latencies_s, leader_latencies_s, report_latencies_s
        made = self._run(self._with_messages(batch, leaders, senders, *late), start_times_s)
        return split(made.forecast, batch.bounds)

    @_locked
    def fit(
        self,
        locals: Tracks,
        externals: ExternalTracks = None,
        *,
        start_times_s: ArrayLike | None = None,
        leaders: Tracks | None = None,
        senders: Tracks | None = None,
        latencies_s: Tracks | None = None,
        leader_latencies_s: Tracks | None = None,
        report_latencies_s: Tracks | None = None,
    ) -> Self:
        """Add past tracks to all that the fleet has learned. Live vehicles start over.

        Parameters
        ----------
        locals, externals, start_times_s, leaders, senders
            As for `forecast_many`.
        latencies_s, leader_latencies_s, report_latencies_s
            As for `forecast_many`.

        Returns
        -------
        FleetCoFilter
            This fleet.
        """
        batch = self._checked_batch(locals, externals)
        if batch is not None:
            late = latencies_s, leader_latencies_s, report_latencies_s
            batch = self._with_messages(batch, leaders, senders, *late)
            self._prior, self._live = self._run(batch, start_times_s, self.knowledge).learned, None
        return self

    @property
    @_locked
    def knowledge(self) -> Knowledge | None:
        """The sums and error counts so far, live updates included."""
        return self._live.learned if self._live else self._prior

    @property
    def sensors(self) -> "pd.DataFrame":
        """By sensor and axis: `noise_var`, `drift_var`, `drift_time_s` and `offset_var`."""
        return tables.sensors(self.design, self._learned())

    @property
    def alignment(self) -> dict[str, float]:
        """The first external position's `lag_s`, `forward_m` and `right_m`, as stated or found."""
        return tables.alignment(self.design, self._learned())

    @property
    def registration(self) -> dict[str, Any] | None:
        """What the vehicles have shown to be wrong with the external sensor, if that is undone.

        It puts them `x_m` and `y_m` off at (`centre_x_m`, `centre_y_m`). Round that point it is
        turned by `rotation_deg` anticlockwise, and stretched by `scale`. With several `externals`,
        this holds such an entry, or None, under each one's name.
        """
        found = tables.registrations(self.design, self._learned())
        each = {
            one.name: found[one.name] if found.get(one.name, {}).get("is_undone") else None
            for one in self.design.links.channels
        }
        return each if len(each) > 1 else next(iter(each.values()), None)

    @property
    def paths(self) -> "pd.DataFrame":
        """On any road, where vehicles have driven: `x_m`, `y_m`, `heading_deg` and `speed_m_s`."""
        return tables.paths(self._learned())

    @property
    def weights(self) -> "pd.DataFrame":
        """By axis and feature, with a column for each horizon in seconds."""
        return tables.weights(self.design, self._learned())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the settings and all that was learned, as .npz without pickle.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        SavedFleet(self.design, self._learned(), self.about).save(Path(path))

    @classmethod
    def load(cls, path: str | PathLike[str], *, paths: bool = True) -> Self:
        """A fleet that starts from what `save` or a run wrote.

        Parameters
        ----------
        path : path-like
            A saved fleet, such as a file in a run's models folder.
        paths : bool
            Whether to keep the learned paths and registration, which belong to one site.

        Returns
        -------
        FleetCoFilter
        """
        design, knowledge, about = load_fleet(Path(path))
        knowledge = on_roads(design, knowledge, {0: 0} if paths else {})
        if not paths and "registration" in knowledge.by_step:
            step = design.learner("registration")
            knowledge.by_step[step.name] = step.empty(design, knowledge.axes)
        fleet = cls(design.delay, horizons_s=design.lead_s.tolist(), step_s=design.step_s)
        fleet.design, fleet._prior, fleet.about = design, knowledge, about
        return fleet

    @_locked
    def _to_plain(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"} | {
            "design": self.design.as_stored(),
            "_prior": self._prior and (self._prior.axes, self._prior.arrays()),
            "_live": self._live and self._live.state(),
        }

    def _from_plain(self, stored: dict[str, Any]) -> dict[str, Any]:
        design, prior, live = stored_design(stored["design"]), stored["_prior"], stored["_live"]
        return stored | {
            "design": design,
            "_prior": prior and Knowledge.from_arrays(design, *prior),
            "_lock": threading.RLock(),
            "_live": live and LiveFleet.restored(design, live),
        }

    def _from_unversioned(self, stored: dict[str, Any]) -> dict[str, Any]:
        return self._from_plain(pickles.fleet_state(stored))

    def _learned(self) -> Knowledge:
        if self.knowledge is None:
            raise InputError("The fleet has learned nothing yet. Call fit or update first.")
        return self.knowledge

    def _external_width(self, local: np.ndarray) -> int:
        return self.design.external_width(local.shape[1])

    def _axes(self) -> int:
        started = self._live or self._prior
        return started.axes if started else 0

    def _slot(self, vehicle: Hashable) -> int | None:
        return self._live.buffers.slots.get(vehicle) if self._live else None

    def _start(self, axes: int) -> Knowledge:
        if self.design.turns and axes != 2:
            raise InputError(f'road="any" needs positions with 2 columns, not {axes}.')
        if self.design.modes > 1 and axes != 2:
            raise InputError(f"Several modes need positions with 2 columns, not {axes}.")
        return self._prior or Knowledge.empty(self.design, axes)

    def _living(self, time_s: float, given: Instant) -> LiveFleet:
        if not math.isfinite(time_s):
            raise InputError(f"time_s must be a finite number, not {time_s!r}.")
        if self._live is None:
            self._live = LiveFleet(self.design, self._start(given.local.shape[1]))
        return self._live

    def _instant(
        self, local: Any, external: Any, leaders: Any, senders: Any, report_latency_s: Any
    ) -> Instant:
        own = as_track("local", local)
        heard = external is not None and self.delay is not None
        width = self.design.external_width(own.shape[1])
        other = as_track("external", _side_by_side(external, 2)) if heard else np.nan * own
        if np.isnan(other).all():
            other = np.full((len(own), width), np.nan)
        check_width("local", own, self._axes() or own.shape[1])
        check_width("external", other, width)
        check_values(own, other, self.takes_lost_local)
        return self._with_others(own, other, leaders, senders, report_latency_s)

    def _with_others(
        self, own: np.ndarray, other: np.ndarray, leaders: Any, senders: Any, latency_s: Any
    ) -> Instant:
        """From both sensors' checked samples, and the other vehicles' part as it was given."""
        ahead, ids = _checked_leaders(self.design, leaders, senders, len(own))
        ages = np.zeros(len(own), np.int64)
        if not isinstance(latency_s, float) or latency_s:
            ages = steps_to_arrive(np.ravel(latency_s).astype(float), self.step_s)
            ages = ages.repeat(len(own)) if len(ages) == 1 else ages
        if {len(other), len(ahead), len(ids), len(ages)} != {len(own)}:
            raise InputError(f"Each array must have {len(own)} rows, like local.")
        return Instant(own.copy(), Messages(other.copy(), ahead, ids), ages)

    def _with_messages(
        self,
        batch: Measured,
        leaders: Tracks | None,
        senders: Tracks | None,
        *latencies_s: Tracks | None,
    ) -> Measured:
        """With the other vehicles' messages, and the ages of the three kinds of message."""
        ahead = _checked_leaders(
            self.design,
            None if leaders is None else joined_like(batch, "leaders", map(_flat_leaders, leaders)),
            None if senders is None else joined_like(batch, "senders", senders),
            len(batch.local),
        )
        widths = {
            "latencies_s": self.design.external_width(1),
            "leader_latencies_s": self.design.leaders,
            "report_latencies_s": 1,
        }
        ages = (
            ages_from(batch, name, given, width, self.step_s)
            for (name, width), given in zip(widths.items(), latencies_s, strict=True)
        )
        return Measured(batch.bounds, batch.local, batch.external, *ahead, *ages)

    def _run(self, batch: Measured, start_times_s: Any, prior: Knowledge | None = None) -> FleetRun:
        prior, tracks = prior or self._start(batch.local.shape[1]), len(batch.bounds) - 1
        check_width("local", batch.local, prior.axes)
        check_width("external", batch.external, self.design.external_width(prior.axes))
        start_s = as_track(
            "start_times_s", np.zeros(tracks) if start_times_s is None else start_times_s
        )
        if start_s.size != tracks or not np.isfinite(start_s).all():
            raise InputError(f"start_times_s must hold {tracks} finite numbers.")
        return run_fleet(self.design, batch, start_s.ravel(), prior)


def _channels(externals: Sequence[Mapping[str, Any]], delay: int | None) -> tuple[Channel, ...]:
    keys = {"name", "measures", "delay"}
    if externals and delay is None:
        raise InputError("externals need a delay, because their samples are messages.")
    if not all(isinstance(one, Mapping) and one.keys() <= keys for one in externals):
        raise InputError("Each of externals must be a dict with the keys name, measures or delay.")
    listed = validated(LinkSettings, {"external": list(externals)}).external
    return tuple(
        Channel(
            one.name,
            place,
            (delay or 0) if one.delay is None else one.delay,
            one.measures == "velocity",
        )
        for place, one in enumerate(listed)
    )


def _side_by_side(external: Any, dimensions: int) -> Any:
    """Several sensors' samples may come with an axis for the sensors."""
    if external is None or (values := as_floats("external", external)).ndim != dimensions + 1:
        return external
    return values.reshape(*values.shape[: dimensions - 1], -1)


def _finite(name: str, values: Any, count: int) -> tuple[float, ...]:
    numbers = as_floats(name, values)
    if numbers.shape != (count,) or not np.isfinite(numbers).all():
        raise InputError(f"{name} must be {counted(count, 'finite number')}, not {values!r}.")
    return tuple(numbers.tolist())


def _as_row(values: Any) -> np.ndarray | None:
    """One vehicle's message, shaped like those of many."""
    return None if values is None else np.asarray(values).reshape(1, -1)


def _checked_leaders(design: Design, leaders: Any, senders: Any, rows: int) -> tuple[Floats, Ints]:
    """As arrays of shape (rows, leaders, coordinates) and (rows, leaders)."""
    shape = (rows, design.leaders, 1 + design.turns)
    if leaders is None:
        return np.full(shape, np.nan), np.zeros(shape[:2], dtype=np.int64)
    if senders is None:
        raise InputError("senders is missing. A change of leader shows only in the sender's id.")
    ahead, ids = as_track("leaders", _flat_leaders(leaders)), as_track("senders", senders)
    check_width("leaders", ahead, shape[1] * shape[2])
    check_width("senders", ids, shape[1])
    if np.count_nonzero(np.isinf(ahead)):
        raise InputError("leaders holds infinity. Mark a lost message with NaN.")
    ahead = np.ascontiguousarray(ahead).reshape(len(ahead), *shape[1:])
    return ahead, np.where(np.isfinite(ids), ids, 0).astype(np.int64, order="C")


def _flat_leaders(leaders: Any) -> Any:
    """Leaders that are given as (rows, leaders, 2) get a row of numbers for each step."""
    if isinstance(leaders, list | tuple) and any(row is None for row in leaders):
        return [None if row is None else np.ravel(row) for row in leaders]
    values = as_floats("leaders", leaders)
    return values.reshape(len(values), np.prod(values.shape[1:])) if values.ndim == 3 else values
