"""Every setting, declared once: its type, bounds, default and meaning.

The flags, the keys of a settings file and the keywords of `evaluate` are all made from these.
"""

import codecs
import itertools
import math
import re
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from cofilter.catalog import MOST_MODES, PREDICTORS, SENSORS, Part, predictor_text
from cofilter.support.config import Model, load_settings, validated

__all__ = ["ReproduceSettings", "Settings", "SweepSettings", "load_settings"]

ROLES = ("id", "time", "frame", "x", "y", "lat", "lon", "site", "recording", "preceding", "headway")
# These do not change the scores, or enter the key of a run through what they point to.
NO_EFFECT = {
    "source",
    "workspace",
    "name",
    "experiment",
    "threads",
    "dask",
    "warm_start",
    "train",
    "like",
}
_UNIT_SPELLINGS = {"ft": "feet", "foot": "feet"} | dict.fromkeys(("m", "meters"), "metres")


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _single(given: Any) -> Any:
    return given[0] if isinstance(given, tuple) and len(given) == 1 else given


Item = TypeVar("Item")
Several = Annotated[
    tuple[Item, ...],
    BeforeValidator(_listed),
    AfterValidator(lambda given: tuple(dict.fromkeys(given))),
    Field(min_length=1),
]
# One value stays a plain number.
Swept = Annotated[Several[Item] | Item, AfterValidator(_single)]
Count = Annotated[int, Field(ge=0, strict=True)]
Delay = Annotated[int, Field(ge=0, le=1000, strict=True)]
Positive = Annotated[float, Field(gt=0, le=1e6, strict=True)]
Amount = Annotated[float, Field(ge=0, le=1e6, strict=True)]
Seconds = Annotated[float, Field(ge=0.1, le=10, strict=True)]
Share = Annotated[float, Field(ge=0, le=1, strict=True)]
Beta = Annotated[float, Field(gt=0, le=50, strict=True)]
Warmup = Annotated[int, Field(ge=4, le=10**9, strict=True)]
ModeCount = Annotated[int, Field(ge=1, le=MOST_MODES, strict=True)]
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


def setting(panel: str, default: Any, value: str, meaning: str) -> Any:
    """The help shows its flag under `panel`, with `value` standing for what follows the flag."""
    return Field(default, description=meaning, json_schema_extra={"panel": panel, "value": value})


FILES, RUNNING = "Files", "Running and logging"
_reading, _forecasts = partial(setting, "Reading files"), partial(setting, "Forecasts")
_sensors, _link = partial(setting, "Simulated sensors"), partial(setting, "Simulated messages")
_running, _paper = partial(setting, RUNNING), partial(setting, "The paper's experiments")
_warnings = partial(setting, "Collision warnings")
_schedule = partial(setting, "The schedule")
_trials = partial(setting, "Training and repeating")


_FIRST_IN_FORM = ("source", "sensors", "predictor", "delay", "horizon", "conflicts", "name", "like")


def _as_form(schema: dict[str, Any]) -> None:
    """Prefect's form would send each default as if it were typed, and so override a preset."""
    fields = schema["properties"]
    schema["properties"] = {n: fields[n] for n in _FIRST_IN_FORM if n in fields} | fields
    for position, field in enumerate(schema["properties"].values()):
        field["position"] = position
        if (default := field.pop("default", None)) not in (None, False, [], {}):
            field["description"] = f"{field.get('description', '')} Default: {default}.".strip()


class Frozen(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, json_schema_extra=_as_form
    )

    def only(self, model: type[Model]) -> Model:
        """The settings that `model` has: what one stage's output depends on."""
        return model(**{name: getattr(self, name) for name in model.model_fields})

    def changed(self, **values: Any) -> Self:
        """A copy with these values, which are not checked."""
        return self.model_copy(update=values)


class TextSettings(Frozen):
    """How the text of any table is read."""

    time_unit: TimeUnit | None = _reading(
        None,
        "UNIT",
        "The time column's unit: s, ms, us, ns, days (a spreadsheet's), hhmmss or hhmmssfff. "
        "Default: found from its steps.",
    )
    date_order: DateOrder | None = _reading(
        None, "ORDER", "How to read dates like 03/04/2024: day-first or month-first."
    )
    encoding: Encoding = _reading(
        None, "NAME", "The text's encoding, such as cp1252 or gbk. Default: detected."
    )
    decimal: Literal[".", ","] | None = _reading(
        None, ".|,", "The decimal mark. Default: detected."
    )


class ReadSettings(TextSettings):
    """How files become tracks."""

    units: Literal["feet", "metres"] | None = _reading(
        None, "feet|metres", "The positions' unit. Default: found from the other columns."
    )
    column: dict[str, str] = _reading(
        {}, "ROLE=NAME", f"Name the column that holds one of: {', '.join(ROLES)}."
    )
    step: Step | None = _reading(
        None, "SECONDS", "Interpolate onto this step, bridging gaps of up to 0.5 s."
    )
    frame_rate: Positive | None = _reading(
        None, "HZ", "Frames a second, in a table that has frames and no times."
    )
    site: str | None = _reading(None, "NAME", "The site of a table that names none.")
    skip_bad_rows: bool = _reading(False, "", "Set unreadable rows aside in a file, and go on.")
    keep_all: bool = _reading(False, "", "Keep pedestrians, cyclists and other objects too.")
    skip_interpolated: bool = _reading(
        False, "", "Leave out the rows that a data set marks as interpolated."
    )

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


MOST_EXTERNALS, MOST_POINTS = 8, 1000
Measures = Literal["position", "velocity"]


class External(Frozen):
    """One sensor of a list. What is None is as the run sets it."""

    name: str = "external"
    x: float | None = None
    y: float | None = None
    range: Annotated[float, Field(gt=0, le=1e6)] | None = None
    occlusion: bool = False
    measures: Measures = "position"
    noise_var: Annotated[float, Field(ge=0, le=1e6)] | None = None
    drift_var: Annotated[float, Field(ge=0, le=1e6)] | None = None
    drift_time: Annotated[float, Field(gt=0, le=1e6)] | None = None
    delay: Annotated[int, Field(ge=0, le=1000)] | None = None
    rate: Annotated[float, Field(gt=0, le=1e6)] | None = None
    loss: Annotated[float, Field(ge=0, le=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        if isinstance(given, str):
            pairs = [[part.strip() for part in pair.split("=")] for pair in given.split(",")]
            if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
                raise ValueError("write each KEY=VALUE once, as in name=pole,x=120,y=45,range=50")
            given = dict(pairs)
        if isinstance(given, dict):
            given = {str(key).replace("-", "_"): value for key, value in given.items()}
            if unknown := given.keys() - cls.model_fields.keys():
                raise ValueError(f"{min(unknown)} is no key. Use {', '.join(cls.model_fields)}")
        return given

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", self.name) or self.name == "local":
            raise ValueError("a name has up to 40 letters, digits, - and _, and is not local")
        if (self.x is None) != (self.y is None):
            raise ValueError("give both x and y, or neither to have it placed")
        return self


def _distinct(sensors: tuple[External, ...]) -> tuple[External, ...]:
    """Those without a name are numbered."""
    if len(sensors) > MOST_EXTERNALS:
        raise ValueError(f"a run has at most {MOST_EXTERNALS} external sensors. Leave some out")
    named = tuple(
        one
        if "name" in one.model_fields_set or len(sensors) == 1
        else one.model_copy(update={"name": f"sensor{number}"})
        for number, one in enumerate(sensors, 1)
    )
    if len({one.name.lower() for one in named}) < len(named):
        raise ValueError("two sensors have one name. Give each its own")
    return named


class LinkSettings(Frozen):
    """How tracks become sensor streams."""

    seed: Count = _sensors(0, "N", "The seed of all noise.")
    sensors: str | None = _sensors(
        None, "NAME", f"A preset: {', '.join(SENSORS)}. The flags below change it."
    )
    external: Annotated[
        tuple[External, ...], BeforeValidator(_listed), AfterValidator(_distinct)
    ] = _sensors(
        (),
        "KEY=VALUE,...",
        "One external sensor of a list, such as name=pole,x=120,y=45,range=50. Repeatable. The "
        f"keys are {', '.join(External.model_fields)}. One that is left out is as the run sets it.",
    )
    range: Positive | None = _sensors(
        None, "METRES", "How far an external sensor sees. Default: everywhere."
    )
    noise_var: Amount = _sensors(0.1, "M²", "The local sensor's white noise, per axis.")
    external_noise_var: Amount = _sensors(
        0.1, "M²", "The same for the external sensor and the leaders."
    )
    drift_var: Amount = _sensors(0.0, "M²", "The local sensor's slow drift, per axis.")
    drift_time: Positive = _sensors(10.0, "SECONDS", "The time in which it decorrelates to 1/e.")
    external_drift_var: Amount = _sensors(
        0.0, "M²", "The external sensor's and the leaders' drift."
    )
    external_drift_time: Positive = _sensors(10.0, "SECONDS", "That drift's time.")
    noise_correlation: Amount = _sensors(
        0.0, "SECONDS", "Turn all white noise into a drift of this time and the same variance."
    )
    bias: Amount = _sensors(
        0.0, "METRES", "The standard deviation, per axis, of each sender's constant offset."
    )
    lag: Annotated[float, Field(ge=0, le=10, strict=True)] = _sensors(
        0.0, "SECONDS", "The external sensor stamps a sample this long after it took it."
    )
    lever_arm: LeverArm = _sensors(
        (0.0, 0.0), "FORWARD,RIGHT", "It sees a point this many metres from the vehicle's position."
    )
    loss: Share = _link(0.0, "SHARE", "The share of messages that are lost.")
    burst: Annotated[float, Field(ge=1, le=1000000.0, strict=True)] = _link(
        1.0, "N", "Above 1, messages are lost in bursts of this mean length."
    )
    jitter: Amount = _link(
        0.0,
        "SECONDS",
        "The mean of a random, exponential latency. A message later than the delay is lost, so "
        "at delay 0 all are.",
    )
    latency_trace: Path | None = _link(
        None, "FILE", "A measured link to replay: a table of time_s and latency_s."
    )
    message_rate: Positive | None = _link(None, "HZ", "Messages a second. Default: one each step.")
    leaders: Annotated[int, Field(ge=0, le=5, strict=True)] = _link(
        1, "N", "How many vehicles ahead send their position, up to 5. With 0, a learner has none."
    )
    penetration: Share = _link(1.0, "SHARE", "The share of the vehicles in the data that send.")

    @property
    def preset(self) -> dict[str, float]:
        """The values that `sensors` gives, where no other setting does."""
        return SENSORS[self.sensors or "paper"]

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, given: Any) -> Any:
        name = given.get("sensors") if isinstance(given, dict) else None
        if name is not None and str(name) not in SENSORS:
            raise ValueError(f"There are no --sensors {name!r}. Choose from {', '.join(SENSORS)}")
        return SENSORS[name] | given if name else given

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        drifts = [self.drift_var, self.external_drift_var, *(s.drift_var for s in self.external)]
        if self.noise_correlation and any(drifts):
            raise ValueError(
                "--noise-correlation turns the white noise into a drift, and a sensor has only "
                "one. Leave it out, or leave out --sensors and the drift's flags"
            )
        if self.jitter and self.latency_trace:
            raise ValueError("--jitter and --latency-trace both set the latency. Give one")
        return self

    @property
    def listed(self) -> tuple[External, ...]:
        """The list of external sensors, which is empty for the one that sees everything."""
        sensors = self.external or ((External(),) if self.range else ())
        return tuple(one.changed(range=one.range or self.range) for one in sensors)

    @model_validator(mode="after")
    def _bursts_fit(self) -> Self:
        for loss in (self.loss, *(sensor.loss or 0 for sensor in self.external)):
            if self.burst > 1 and self.burst / (self.burst + 1) < loss < 1:
                raise ValueError(
                    f"Bursts of {self.burst:g} messages cannot add up to a loss of {loss:g}. "
                    f"Use a --burst of at least {loss / (1 - loss):.3g}"
                )
        return self


class JobSettings(ReadSettings):
    """What a flow reads, and where its results go."""

    source: Paths = ()
    workspace: Path | None = setting(
        FILES, None, "DIR", "Where results are kept. Default: COFILTER_WORKSPACE, or ./data."
    )
    experiment: Name = _running("cofilter", "NAME", "The experiment in MLflow.")


class ForecastSettings(Frozen):
    """Who forecasts, what they learn from, and what is scored."""

    predictor: Several[Predictor] | None = _forecasts(
        None,
        "NAME",
        f"One of {', '.join(PREDICTORS)}, or your own class as file.py:Name or "
        "package.module:Name. Each one's local baseline is added. Without this flag, a run has "
        "all built-in ones but the ensembles.",
    )
    delay: Several[Delay] = _forecasts(
        (1, 3, 5), "STEPS", "How many steps of the data the external sensor is late."
    )
    horizon: Several[Positive] | None = _forecasts(
        None,
        "SECONDS",
        "How far ahead to forecast, in a whole number of steps. One step is always scored too. "
        "Default: each second up to 5.",
    )
    beta: Several[Beta] = _forecasts(
        (1.0,),
        "NUMBER",
        "How long a past the paper's predictors use. Several also become the ensembles' members.",
    )
    warmup: Warmup = _forecasts(
        20,
        "STEPS",
        "The steps before the first forecast. Long delays need more for the paper's predictors.",
    )
    warm_start: Path | None = _forecasts(
        None,
        "PATH",
        "A run's folder or a model file, for the fleet predictors to start from. It must have the "
        "same delay, horizons, warm-up, leaders and road.",
    )
    ridge: Positive = _forecasts(1.0, "NUMBER", "The penalty of the paper's predictors.")
    max_lags: Annotated[int, Field(ge=1, le=1000, strict=True)] | None = _forecasts(
        None, "N", "A cap on the past that the paper's predictors use."
    )
    train: Paths = _trials(
        (), "SOURCE", "Learn and tune on this source, and score only the run's own."
    )
    train_until: Annotated[float, Field(gt=0, le=1e9, strict=True)] | None = _trials(
        None,
        "SECONDS",
        "Learn and tune on the data's first seconds, and score what follows after a gap of the "
        "longest horizon.",
    )
    frozen: bool = _trials(False, "", "Learn nothing more from the data that are scored.")
    target: Literal["samples", "recorded"] = _trials(
        "samples",
        "KIND",
        "What your learners learn to forecast: the local sensor's samples, or the recorded "
        "positions.",
    )
    road: Road = _forecasts(
        "auto",
        "KIND",
        "straight, any for bends and junctions, or auto, which chooses and says why.",
    )
    modes: ModeCount | None = _forecasts(
        None,
        "K",
        "How many weighted futures a forecast has. Default: 6 on any road, and 1 on a straight "
        "one.",
    )
    conflicts: bool = _warnings(
        False, "", "Also score each predictor that looks seconds ahead as a collision warning."
    )
    conflict_ttc: Seconds = _warnings(
        2.0, "SECONDS", "A recorded time to collision below this is a conflict."
    )
    alarm_ttc: Seconds = _warnings(
        2.5, "SECONDS", "A forecast time to collision below this raises an alarm."
    )
    every_row: bool = _forecasts(
        False,
        "",
        "Score everything at every row. Without this, several futures are scored once a second, "
        "and a run of over a million rows scores beyond one step twice a second.",
    )
    save_predictions: bool = _forecasts(False, "", "Keep every scored forecast as Parquet.")


class Settings(JobSettings, LinkSettings, ForecastSettings):
    """The settings of `cofilter run`. Each is described in docs/reference.md."""

    like: str | None = _trials(
        None, "RUN", "Repeat this run, with its data and settings. Other flags change those."
    )
    name: Name | None = _running(
        None, "NAME", "The run's name. Default: from the data and the settings."
    )
    threads: Annotated[int, Field(ge=1, le=1024, strict=True)] | None = _running(
        None, "N", "The scores do not depend on it. Default: all cores, or a container's quota."
    )
    dask: str | None = _running(None, "ADDRESS", "Run on the Dask cluster whose scheduler is here.")

    def typed(self) -> dict[str, Any]:
        """The values that are not what the defaults, the preset and the listed sensors give.

        They make the same settings again, and they alone are handed on, so that a later choice of
        another preset is not overridden.
        """
        implied = dict(type(self)(sensors=self.sensors, external=self.external))
        implied |= {"sensors": None, "external": ()}
        return {name: value for name, value in self if value != implied[name]}

    def typed_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", include=set(self.typed()))

    @model_validator(mode="after")
    def _one_training(self) -> Self:
        starts = [self.train, self.train_until, self.warm_start]
        if sum(map(bool, starts)) > 1:
            raise ValueError(
                "--train, --train-until and --warm-start each say what to start from. Give one"
            )
        if self.frozen and not any(starts):
            raise ValueError("--frozen needs something to learn from. Add --train or --train-until")
        return self

    @model_validator(mode="before")
    @classmethod
    def _with_own_delays(cls, given: Any) -> Any:
        """If every sensor has its own delay, one run stands for all."""
        if not (isinstance(given, dict) and given.get("external")) or "delay" in given:
            return given
        try:
            delays = [External.model_validate(one).delay for one in _listed(given["external"])]
        except ValueError:  # The field says what is wrong.
            return given
        return given if None in delays else given | {"delay": min(d or 0 for d in delays)}


class SweepSettings(Settings):
    """Each number of a run may be a list. Each combination is one run, at every delay."""

    predictor: Several[Predictor] | None = ("kalman", "fleet")
    delay: Several[Delay] = (0, 1, 2, 3, 5, 7, 10)
    seed: Several[Count] = (0,)  # type: ignore[assignment]
    noise_var: Several[Amount] = (0.1,)  # type: ignore[assignment]
    external_noise_var: Several[Amount] = (0.1,)  # type: ignore[assignment]
    loss: Several[Share] = (0.0,)  # type: ignore[assignment]
    penetration: Several[Share] = (1.0,)  # type: ignore[assignment]
    range: Swept[Positive | None] = None  # type: ignore[assignment]
    drift_var: Swept[Amount] = 0.0  # type: ignore[assignment]
    drift_time: Swept[Positive] = 10.0  # type: ignore[assignment]
    external_drift_var: Swept[Amount] = 0.0  # type: ignore[assignment]
    external_drift_time: Swept[Positive] = 10.0  # type: ignore[assignment]
    noise_correlation: Swept[Amount] = 0.0  # type: ignore[assignment]
    bias: Swept[Amount] = 0.0  # type: ignore[assignment]
    lag: Swept[Amount] = 0.0  # type: ignore[assignment]
    burst: Swept[Amount] = 1.0  # type: ignore[assignment]
    jitter: Swept[Amount] = 0.0  # type: ignore[assignment]
    message_rate: Swept[Positive | None] = None  # type: ignore[assignment]
    leaders: Swept[Count] = 1  # type: ignore[assignment]
    modes: Swept[ModeCount | None] = None  # type: ignore[assignment]
    ridge: Swept[Positive] = 1.0  # type: ignore[assignment]
    max_lags: Swept[Count | None] = None  # type: ignore[assignment]
    train_until: Swept[Positive | None] = None  # type: ignore[assignment]
    conflict_ttc: Swept[Seconds] = 2.0  # type: ignore[assignment]
    alarm_ttc: Swept[Seconds] = 2.5  # type: ignore[assignment]
    warmup: Swept[Count] = 20  # type: ignore[assignment]

    @model_validator(mode="before")
    @classmethod
    def _with_listeners(cls, given: Any) -> Any:
        """The share of connected vehicles matters only to those that hear them."""
        if isinstance(given, dict) and len(_listed(given.get("penetration", 1))) > 1:
            return {
                "predictor": ("kalman", "fleet", "fleet-leader", "fleet-traffic"),
                "delay": 1,
            } | given
        return given

    @model_validator(mode="after")
    def _bursts_fit(self) -> Self:
        if (count := math.prod(len(_listed(getattr(self, name))) for name in SWEPT)) > MOST_POINTS:
            raise ValueError(
                f"This sweep has {count:,} runs, and the limit is {MOST_POINTS:,}. Give fewer "
                "values, or vary the settings in several sweeps"
            )
        self.points()
        return self

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        return self  # Each point is checked by itself.

    def points(self) -> list[Settings]:
        grid = itertools.product(*(_listed(getattr(self, name)) for name in SWEPT))
        links = [dict(zip(SWEPT, values, strict=True)) for values in grid]
        return [
            validated(Settings, dict(self) | link | {"name": self.name and f"{self.name} {number}"})
            for number, link in enumerate(links, 1)
        ]


# A sweep varies these, the seed last.
SWEPT = (
    *(n for n in SweepSettings.__annotations__ if n not in ("predictor", "delay", "seed")),
    "seed",
)


class ReproduceSettings(JobSettings):
    """The settings of `cofilter reproduce`. Each is described in docs/reference.md."""

    part: Part = "all"
    seed: Count = _paper(0, "N", "The seed of all noise.")
    seeds: Annotated[int, Field(ge=2, le=1000, strict=True)] = _paper(
        30, "N", "How many noise seeds Experiment 1 uses."
    )
    draws: Annotated[int, Field(ge=2, le=1000, strict=True)] = _paper(
        40, "N", "How many random systems of each kind it draws."
    )
    predictor: Several[Predictor] | None = _paper(
        None, "FILE.py:NAME", "A learner or a ready model of yours, for the NGSIM benchmark."
    )
    vehicle: str | None = _paper(
        None, "ID", "The vehicle that Experiment 2 draws. Default: the median one."
    )


class ScheduleSettings(Frozen):
    cron: str | None = _schedule(None, "FIELDS", "When to look for new files, such as '0 2 * * *'.")
    interval: Annotated[float, Field(ge=1, le=1000000000.0)] | None = _schedule(
        None, "SECONDS", "Or the time between two looks."
    )
    timezone: str | None = _schedule(
        None, "ZONE", "The zone of --cron, such as Europe/Berlin. Default: UTC."
    )
    settle: Amount = _schedule(10.0, "SECONDS", "How long a file must be unchanged.")
    port: int | None = _schedule(
        None, "N", "The local Prefect server's port. Default: 4200 if it is free."
    )

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        if (self.cron is None) == (self.interval is None):
            raise ValueError("Give either --cron, such as '0 2 * * *', or --interval in seconds")
        return self

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        if name not in available_timezones():
            raise ValueError("write a name like Europe/Berlin")
        return name
