"""Every setting, with its default and its bounds. Each has the name of its flag."""

import codecs
import itertools
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import available_timezones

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

from cofilter.catalog import PREDICTORS, Part
from cofilter.config import Model, load_settings, validated

__all__ = ["ReproduceSettings", "Settings", "SweepSettings", "load_settings"]

ROLES = ("id", "time", "frame", "x", "y", "site", "recording", "preceding", "headway")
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
Name = Annotated[str, Field(min_length=1, max_length=200)]
Paths = Annotated[
    tuple[Path, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]


def _known_encoding(name: str | None) -> str | None:
    try:
        "a".encode(name or "utf-8")
    except LookupError:
        raise ValueError("use a text encoding, such as utf-8, cp1252 or gbk") from None
    return name and codecs.lookup(name).name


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
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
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
    noise_var: Amount = 0.1
    external_noise_var: Amount = 0.1
    noise_correlation: Amount = 0.0
    bias: Amount = 0.0
    loss: Share = 0.0
    burst: Annotated[float, Field(ge=1, le=1e6, strict=True)] = 1.0
    jitter: Amount = 0.0
    message_rate: Positive | None = None
    leaders: Annotated[int, Field(ge=1, le=5, strict=True)] = 1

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
    predictor: Several[str] | None = None
    delay: Several[Delay] = (1, 3, 5)
    horizon: Several[Positive] | None = None
    beta: Several[Beta] = (1.0,)
    warmup: Warmup = 20
    warm_start: Path | None = None
    save_predictions: bool = False
    name: Name | None = None
    experiment: Name = "cofilter"
    threads: Annotated[int, Field(ge=1, le=1024, strict=True)] | None = None
    dask: str | None = None

    @field_validator("predictor")
    @classmethod
    def _known_predictors(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if set(names or ()) - set(PREDICTORS):
            raise ValueError(f"choose from {', '.join(PREDICTORS)}")
        return names


class SweepSettings(Settings):
    """Each combination of the four lists below is one run, at every delay."""

    predictor: Several[str] | None = ("kalman", "fleet")
    delay: Several[Delay] = (0, 1, 2, 3, 5, 7, 10)
    seed: Several[Count] = (0,)  # type: ignore[assignment]
    noise_var: Several[Amount] = (0.1,)  # type: ignore[assignment]
    external_noise_var: Several[Amount] = (0.1,)  # type: ignore[assignment]
    loss: Several[Share] = (0.0,)  # type: ignore[assignment]

    @model_validator(mode="after")
    def _bursts_fit(self) -> Self:
        self.points()
        return self

    def points(self) -> list[Settings]:
        names = ("noise_var", "external_noise_var", "loss", "seed")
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


class PredictSettings(_Strict):
    local: Several[str]
    external: Several[str]
    delay: Delay
    group: str | None = None
    predictor: Literal["cofilter", "cofilter-ensemble", "fleet"] = "cofilter"
    beta: Beta = 1.0
    warmup: Warmup = 20
    step: Positive = 0.1
    fill: Literal["auto", "hold"] = "auto"
    as_received: bool = False
    encoding: Encoding = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _each_column_once(self) -> Self:
        if len(self.flags_by_column()) < len(self.local) + len(self.external) + bool(self.group):
            raise ValueError("One column is named twice. Give each to one flag only")
        return self

    def flags_by_column(self) -> dict[str, str]:
        named = dict.fromkeys(self.local, "--local") | dict.fromkeys(self.external, "--external")
        return named | ({self.group: "--group"} if self.group else {})
