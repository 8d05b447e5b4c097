"""Every setting, with its default and its bounds. Each has the name of its flag."""

import codecs
import itertools
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import available_timezones

import numpy as np
from cronsim import CronSim, CronSimError
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from cofilter.catalog import SENSORS, Part, predictor_text
from cofilter.support.config import Model, load_settings, validated

__all__ = ["ReproduceSettings", "Settings", "SweepSettings", "load_settings"]

ROLES = ("id", "time", "frame", "x", "y", "lat", "lon", "site", "recording", "preceding", "headway")
# These do not change the scores, or enter the key of a run through what they point to.
NO_EFFECT = {"source", "workspace", "name", "experiment", "threads", "dask", "warm_start"}
_UNIT_SPELLINGS = {"ft": "feet", "foot": "feet"} | dict.fromkeys(("m", "meters"), "metres")

Item = TypeVar("Item")
Several = Annotated[
    tuple[Item, ...],
    BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given]),
    AfterValidator(lambda given: tuple(dict.fromkeys(given))),
    Field(min_length=1),
]
Count = Annotated[int, Field(ge=0, strict=True)]
Delay = Annotated[int, Field(ge=0, le=1000, strict=True)]
Positive = Annotated[float, Field(gt=0, le=1e6, strict=True)]
Amount = Annotated[float, Field(ge=0, le=1e6, strict=True)]
Share = Annotated[float, Field(ge=0, le=1, strict=True)]
Beta = Annotated[float, Field(gt=0, le=50, strict=True)]
Warmup = Annotated[int, Field(ge=4, le=10**9, strict=True)]
Step = Annotated[float, Field(ge=0.001, le=3600)]
TimeUnit = Literal["s", "ms", "us", "ns", "days", "hhmmss", "hhmmssfff"]
Road = Literal["auto", "straight", "any"]
DateOrder = Literal["day-first", "month-first"]
Predictor = Annotated[str, BeforeValidator(predictor_text)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Paths = Annotated[
    tuple[Path, ...],
    BeforeValidator(lambda given: [given] if isinstance(given, str | Path) else given),
]


def _known_encoding(name: str | None) -> str | None:
    try:
        "a".encode(name or "utf-8")
    except LookupError:
        raise ValueError("use a text encoding, such as utf-8, cp1252 or gbk") from None
    return name and codecs.lookup(name).name


Metres = Annotated[float, Field(ge=-100, le=100)]


def _pair(given: Any) -> Any:
    pair = given.split(",") if isinstance(given, str) else given
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError("write FORWARD,RIGHT in metres, such as 2,0")
    return pair


LeverArm = Annotated[tuple[Metres, Metres], BeforeValidator(_pair)]
Encoding = Annotated[str | None, AfterValidator(_known_encoding)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def only(self, model: type[Model]) -> Model:
        """The settings that `model` has: what one stage's output depends on."""
        return model(**{name: getattr(self, name) for name in model.model_fields})


class ReadSettings(_Strict):
    """How files become tracks."""

    units: Literal["feet", "metres"] | None = None
    column: dict[str, str] = {}
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    step: Step | None = None
    frame_rate: Positive | None = None
    site: str | None = None
    encoding: Encoding = None
    decimal: Literal[".", ","] | None = None
    skip_bad_rows: bool = False

    @field_validator("units", mode="before")
    @classmethod
    def _any_spelling(cls, units: Any) -> Any:
        return _UNIT_SPELLINGS.get(str(units).lower(), units)

    @field_validator("column", mode="before")
    @classmethod
    def _roles(cls, given: Any) -> Any:
        if isinstance(given, list | tuple):
            given = dict(str(pair).partition("=")[::2] for pair in given)
        for role, name in given.items() if isinstance(given, dict) else ():
            if role not in ROLES or not name:
                raise ValueError(f"write ROLE=NAME, where ROLE is one of {', '.join(ROLES)}")
        return given


class LinkSettings(_Strict):
    """How tracks become sensor streams."""

    seed: Count = 0
    sensors: str | None = None
    noise_var: Amount = 0.1
    external_noise_var: Amount = 0.1
    drift_var: Amount = 0.0
    drift_time: Positive = 10.0
    external_drift_var: Amount = 0.0
    external_drift_time: Positive = 10.0
    noise_correlation: Amount = 0.0
    bias: Amount = 0.0
    lag: Annotated[float, Field(ge=0, le=10, strict=True)] = 0.0
    lever_arm: LeverArm = (0.0, 0.0)
    loss: Share = 0.0
    burst: Annotated[float, Field(ge=1, le=1e6, strict=True)] = 1.0
    jitter: Amount = 0.0
    latency_trace: Path | None = None
    message_rate: Positive | None = None
    leaders: Annotated[int, Field(ge=1, le=5, strict=True)] = 1
    penetration: Share = 1.0

    @property
    def max_age_s(self) -> float:
        """How old a message may be, if that is more than the delay."""
        return 1.0 if self.latency_trace else 0.0

    def noise_model(self) -> dict[str, float]:
        """Each sensor's white noise and drift, under the names that the Kalman filter takes."""
        found: dict[str, float] = {}
        for sensor in ("", "external_"):
            white, drift, time_s = (
                getattr(self, sensor + n) for n in ("noise_var", "drift_var", "drift_time")
            )
            if self.noise_correlation:
                white, drift, time_s = 0.0, white, self.noise_correlation
            found |= {
                f"{sensor}noise_var": white,
                f"{sensor}drift_var": drift,
                f"{sensor}drift_time_s": time_s,
            }
        return found

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, given: Any) -> Any:
        name = given.get("sensors") if isinstance(given, dict) else None
        if name is not None and str(name) not in SENSORS:
            raise ValueError(f"There are no --sensors {name!r}. Choose from {', '.join(SENSORS)}")
        return SENSORS[name] | given if name else given

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if self.noise_correlation and (self.drift_var or self.external_drift_var):
            raise ValueError(
                "--noise-correlation turns the white noise into a drift, and a sensor has only "
                "one. Leave it out, or leave out --sensors and the drift's flags"
            )
        if self.jitter and self.latency_trace:
            raise ValueError("--jitter and --latency-trace both set the latency. Give one")
        return self

    @model_validator(mode="after")
    def _bursts_fit(self) -> Self:
        if self.burst > 1 and self.burst / (self.burst + 1) < self.loss < 1:
            raise ValueError(
                f"Bursts of {self.burst:g} messages cannot add up to a loss of {self.loss:g}. "
                f"Use a --burst of at least {self.loss / (1 - self.loss):.3g}"
            )
        return self


class Settings(ReadSettings, LinkSettings):
    source: Paths = ()
    workspace: Path | None = None
    predictor: Several[Predictor] | None = None
    delay: Several[Delay] = (1, 3, 5)
    horizon: Several[Positive] | None = None
    beta: Several[Beta] = (1.0,)
    warmup: Warmup = 20
    warm_start: Path | None = None
    road: Road = "auto"
    save_predictions: bool = False
    name: Name | None = None
    experiment: Name = "cofilter"
    threads: Annotated[int, Field(ge=1, le=1024, strict=True)] | None = None
    dask: str | None = None


class SweepSettings(Settings):
    """Each combination of the five lists below is one run, at every delay."""

    predictor: Several[Predictor] | None = ("kalman", "fleet")
    delay: Several[Delay] = (0, 1, 2, 3, 5, 7, 10)
    seed: Several[Count] = (0,)  # type: ignore[assignment]
    noise_var: Several[Amount] = (0.1,)  # type: ignore[assignment]
    external_noise_var: Several[Amount] = (0.1,)  # type: ignore[assignment]
    loss: Several[Share] = (0.0,)  # type: ignore[assignment]
    penetration: Several[Share] = (1.0,)  # type: ignore[assignment]

    @model_validator(mode="before")
    @classmethod
    def _with_listeners(cls, given: Any) -> Any:
        """The share of connected vehicles matters only to those that hear them."""
        if isinstance(given, dict) and np.size(given.get("penetration", 1)) > 1:
            return {
                "predictor": ("kalman", "fleet", "fleet-leader", "fleet-traffic"),
                "delay": 1,
            } | given
        return given

    @model_validator(mode="after")
    def _bursts_fit(self) -> Self:
        self.points()
        return self

    def points(self) -> list[Settings]:
        names = ("noise_var", "external_noise_var", "loss", "penetration", "seed")
        grid = itertools.product(*(getattr(self, name) for name in names))
        links = [dict(zip(names, values, strict=True)) for values in grid]
        return [
            validated(Settings, dict(self) | link | {"name": self.name and f"{self.name} {number}"})
            for number, link in enumerate(links, 1)
        ]


class ReproduceSettings(ReadSettings):
    source: Paths = ()
    workspace: Path | None = None
    part: Part = "all"
    seed: Count = 0
    seeds: Annotated[int, Field(ge=2, le=1000, strict=True)] = 30
    draws: Annotated[int, Field(ge=2, le=1000, strict=True)] = 40
    vehicle: str | None = None
    experiment: Name = "cofilter"


class ScheduleSettings(_Strict):
    cron: str | None = None
    interval: Annotated[float, Field(ge=1, le=1e9)] | None = None
    timezone: str | None = None
    settle: Amount = 10.0
    port: int | None = None

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        if (self.cron is None) == (self.interval is None):
            raise ValueError("Give either --cron, such as '0 2 * * *', or --interval in seconds")
        return self

    @field_validator("cron")
    @classmethod
    def _readable(cls, cron: str) -> str:
        try:
            CronSim(cron, datetime.now())
        except CronSimError as error:
            raise ValueError(f"{str(error).lower()}. Write five fields, like '0 2 * * *'") from None
        if len(cron.split()) != 5:
            raise ValueError("write five fields. For seconds, use --interval")
        return cron

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        if name not in available_timezones():
            raise ValueError("write a name like Europe/Berlin")
        return name


_TIMED_FLAGS = (
    "arrival",
    "external_file",
    "sensor_column",
    "trust",
    "horizon",
    "lag",
    "lever_arm",
    "shared_error",
    "max_age",
)


class PredictSettings(_Strict):
    local: Several[str]
    external: Several[str]
    delay: Delay | None = None
    group: str | None = None
    time: str | None = None
    arrival: str | None = None
    external_file: Path | None = None
    truth: Several[str] | None = None
    degrees: bool = False
    trust: Literal["local", "external"] | None = None
    lag: Annotated[float, Field(ge=-1e6, le=1e6)] | None = None
    lever_arm: LeverArm | None = None
    shared_error: Annotated[float, Field(ge=0, le=1e3)] = 0.0
    max_age: Annotated[float, Field(ge=0, le=10)] | None = None
    sensor_column: str | None = None
    local_name: str | None = None
    external_name: str | None = None
    horizon: Several[Annotated[float, Field(gt=0, le=60)]] | None = None
    predictor: Predictor | None = None
    beta: Beta = 1.0
    warmup: Warmup = 20
    step: Step | None = None
    fill: Literal["auto", "hold"] = "auto"
    as_received: bool = False
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    encoding: Encoding = None
    decimal: Literal[".", ","] | None = None

    @property
    def method(self) -> str:
        return self.predictor or ("fleet" if self.time else "cofilter")

    @property
    def stamp_shift_s(self) -> float:
        """What --lag takes off the external stamps. The fleet undoes under a second early."""
        return 0.0 if self.lag is None or -1 < self.lag < 0 else self.lag

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        shared = [*filter(None, [self.group, self.time])]
        other = [*self.external, *filter(None, [self.arrival])]
        files = (
            [[*self.local, *shared], [*other, *shared]]
            if self.external_file or self.sensor_column
            else [[*self.local, *other, *shared]]
        )
        if any(len(set(names)) < len(names) for names in files):
            raise ValueError(
                "One column is named twice. Give each to one flag only. If a column tells which "
                "sensor a row is from, name that with --sensor-column"
            )
        if self.truth and len(self.truth) != len(self.local):
            raise ValueError("--truth needs a column for each of --local's")
        for name in _TIMED_FLAGS:
            if name in self.model_fields_set and not self.time:
                raise ValueError(
                    f"--{name.replace('_', '-')} needs the log's clock. Add --time COLUMN"
                )
        if (self.local_name or self.external_name) and not self.sensor_column:
            raise ValueError(
                "--local-name and --external-name are values of a --sensor-column. Add it"
            )
        if self.sensor_column and self.external_file:
            raise ValueError(
                "--sensor-column and --external-file both tell the sensors apart. Give one"
            )
        if self.lever_arm and len(self.local) != 2:
            raise ValueError("--lever-arm needs positions with two columns")
        if self.delay is None and not self.arrival:
            raise ValueError(
                "--delay is required, or --time with --arrival. Add it; --help explains"
            )
        if self.as_received and self.arrival:
            raise ValueError("--as-received and --arrival both say when messages arrive. Give one")
        return self
