"""One resolved experiment: what the settings come to once nothing overrides anything.

Settings are what a user typed, with a preset, defaults and each sensor's own keys still in them.
`resolve` applies those, and every stage, label, cache key and stored record reads its result.
`cofilter.evaluation.preparing` then fills in what only the tracks can tell.
"""

from collections.abc import Sequence
from typing import Any

from pydantic import Field

from cofilter.catalog import Method, Variant
from cofilter.errors import InputError
from cofilter.settings import External, ForecastSettings, Frozen, Measures, Settings
from cofilter.support.config import flag_of

# Each key of a listed sensor, and the run's setting that it overrides.
_OWN_KEYS = {
    "noise_var": "external_noise_var",
    "drift_var": "external_drift_var",
    "drift_time": "external_drift_time",
    "rate": "message_rate",
    "loss": "loss",
    "range": "range",
    "delay": "delay",
}
_OF_POSITIONS = ("bias", "lag", "lever_arm")
_OF_SENSORS_ALONE = ("range", "lag", "lever_arm")
_INPUTS = {"external": "external", "leaders": "leader", "traffic": "traffic"}


def _prefix(name: str) -> str:
    return name if name in ("local", "external") else f"external_{name}"


def columns_of(name: str, is_velocity: bool = False) -> list[str]:
    """A sensor's columns in a table of streams."""
    ends = ("vx_m_s", "vy_m_s") if is_velocity else ("x_m", "y_m")
    return [f"{_prefix(name)}_{end}" for end in ends]


class Sensor(Frozen):
    """One sensor, with its errors on each axis, its view and its link."""

    name: str
    noise_var: float
    noise_time_s: float = 0.0  # Above 0, the noise is correlated over this time.
    drift_var: float
    drift_time_s: float
    measures: Measures = "position"
    bias_m: float = 0.0
    lag_s: float = 0.0
    lever_arm_m: tuple[float, float] = (0.0, 0.0)
    delay: int | None = None  # None is each of the experiment's delays in turn.
    rate_hz: float | None = None  # None is a message each step.
    loss: float = 0.0
    range_m: float | None = None
    occlusion: bool = False
    stated_place: tuple[float, float] | None = None  # in the file's own unit
    places_m: dict[str, tuple[float, float]] = Field(
        default_factory=dict
    )  # by site, if its view is limited

    @property
    def is_velocity(self) -> bool:
        return self.measures == "velocity"

    @property
    def has_limited_view(self) -> bool:
        return bool(self.range_m or self.occlusion)

    @property
    def prefix(self) -> str:
        """Of its columns in a table of streams."""
        return _prefix(self.name)

    @property
    def columns(self) -> list[str]:
        return columns_of(self.name, self.is_velocity)

    @property
    def errors(self) -> dict[str, float]:
        """As a Kalman filter is told them, to which correlated noise is a drift."""
        white, drift, time_s = self.noise_var, self.drift_var, self.drift_time_s
        if self.noise_time_s:
            white, drift, time_s = 0.0, white, self.noise_time_s
        slow = {"drift_var": drift, "drift_time_s": time_s, "offset_var": self.bias_m**2}
        return {"noise_var": white, **slow, "is_velocity": self.is_velocity}


class Sensing(Frozen):
    """All that the streams depend on, besides the tracks and a latency trace."""

    seed: int
    local: Sensor
    externals: tuple[Sensor, ...]  # One sensor is a tuple of one.
    senders: Sensor  # Each other vehicle's messages are like this.
    leaders: int
    penetration: float
    burst: float
    jitter_s: float
    trace: str | None  # the name of the latency trace
    is_training: bool = False  # Training rows get noise of their own.

    @property
    def has_units(self) -> bool:
        """Whether there is more to say of the external sensors than that one sees everything."""
        first = self.externals[0]
        return len(self.externals) > 1 or first.has_limited_view or first.name != "external"

    @property
    def max_age_s(self) -> float:
        """How old a message may be, if that is more than the delay."""
        return 1.0 if self.trace else 0.0


class Experiment(ForecastSettings):
    """What a run does."""

    sensing: Sensing

    def delays_of(self, method: Method) -> list[int]:
        """If all that a method hears has a delay of its own, one variant stands for all."""
        own = [sensor.delay for sensor in self.sensing.externals if sensor.delay is not None]
        is_fixed = len(own) == len(self.sensing.externals) and len(method.hears) < 2
        return [min(own)] if is_fixed else sorted(self.delay)

    def lateness(self, variant: Variant) -> list[int]:
        """The delays of all that a variant hears, in steps."""
        if variant.delay is None:
            return []
        each = {variant.delay if s.delay is None else s.delay for s in self.sensing.externals}
        return sorted(each | ({variant.delay} if len(variant.method.hears) > 1 else set()))

    def inputs(self, method: Method) -> str:
        """Such as "local, external, leader"."""
        heard = set(method.hears) - (set() if self.sensing.leaders else {"leaders"})
        return ", ".join(["local", *(word for name, word in _INPUTS.items() if name in heard)])

    def described(self, variant: Variant, step_s: float) -> dict[str, Any]:
        """The columns that say what a variant was given, and how late."""
        late_s = [round(steps * step_s, 6) for steps in self.lateness(variant)]
        late = {"min_delay_s": min(late_s, default=None), "max_delay_s": max(late_s, default=None)}
        return {"inputs": self.inputs(variant.method), **late}


def resolve(settings: Settings) -> Experiment:
    """The preset has been applied by `Settings`. This applies each sensor's own keys."""
    local = Sensor(
        name="local",
        noise_var=settings.noise_var,
        noise_time_s=settings.noise_correlation,
        drift_var=settings.drift_var,
        drift_time_s=settings.drift_time,
    )
    sensing = Sensing(
        seed=settings.seed,
        local=local,
        externals=tuple(sensor_of(settings, one) for one in settings.listed or [External()]),
        senders=sensor_of(settings, External()).changed(
            range_m=None, lag_s=0.0, lever_arm_m=(0.0, 0.0)
        ),
        leaders=settings.leaders,
        penetration=settings.penetration,
        burst=settings.burst,
        jitter_s=settings.jitter,
        trace=settings.latency_trace and settings.latency_trace.name,
    )
    return Experiment(**dict(settings.only(ForecastSettings)), sensing=sensing)


def sensor_of(settings: Settings, listed: External) -> Sensor:
    own = {name: getattr(listed, key) for key, name in _OWN_KEYS.items()}
    given = settings.changed(**{name: value for name, value in own.items() if value is not None})
    faults = {"bias_m": given.bias, "lag_s": given.lag, "lever_arm_m": given.lever_arm}
    return Sensor(
        name=listed.name,
        measures=listed.measures,
        noise_var=given.external_noise_var,
        noise_time_s=given.noise_correlation,
        drift_var=given.external_drift_var,
        drift_time_s=given.external_drift_time,
        delay=listed.delay,
        rate_hz=given.message_rate,
        loss=given.loss,
        range_m=given.range,
        occlusion=listed.occlusion,
        stated_place=None if listed.x is None or listed.y is None else (listed.x, listed.y),
        **(faults if listed.measures == "position" else dict[str, Any]()),
    )


def overridden(settings: Settings, methods: Sequence[Method]) -> list[str]:
    """A note for each setting that some sensors override. One that nobody then has is refused."""
    typed, notes = settings.typed(), []
    hear_vehicles = any(len(method.hears) > 1 for method in methods)
    if (preset := settings.preset) and preset.keys() <= typed.keys():
        raise InputError(
            f"--sensors {settings.sensors} is not applied, as {', '.join(map(flag_of, preset))} "
            "override all of it. Leave those out, or leave out --sensors."
        )
    for name in typed:
        reasons = [why for one in settings.external if (why := _override(one, name))]
        is_used = hear_vehicles and name not in _OF_SENSORS_ALONE
        if reasons and len(reasons) == len(settings.external) and not is_used:
            raise InputError(
                f"{flag_of(name)} is not applied, as {' and '.join(reasons)} in --external. "
                "Leave out one of the two."
            )
        if reasons:
            notes.append(f"{flag_of(name)} is not for all senders: {' and '.join(reasons)}.")
    return notes


def _override(sensor: External, setting: str) -> str:
    key = next((key for key, name in _OWN_KEYS.items() if name == setting), None)
    if key and (value := getattr(sensor, key)) is not None:
        return f"{sensor.name} has its own {key}={value:g}"
    is_spared = sensor.measures == "velocity" and setting in _OF_POSITIONS
    return f"{sensor.name} has measures=velocity" if is_spared else ""
