"""The settings of `cofilter predict`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cofilter.catalog import PREDICTORS
from cofilter.settings import (
    Beta,
    Delay,
    LeverArm,
    Measures,
    ModeCount,
    Predictor,
    Several,
    Step,
    TextSettings,
    Warmup,
    setting,
)
from cofilter.support.config import flag_of, idle_notes

_columns, _forecasts = partial(setting, "The log's columns"), partial(setting, "Forecasts")
_arrivals = partial(setting, "When messages arrive")
_known = partial(setting, "What you know of the sensors")

# With several external sensors, each of these is given once for all, or once for each.
BY_SENSOR = ("external_file", "external_name", "delay", "arrival", "measures", "lag", "lever_arm")
_TIMED_FLAGS = (
    "arrival external_file sensor_column trust horizon lag lever_arm shared_error max_age"
)


class PredictSettings(TextSettings):
    local: Several[str] = _columns(..., "X,Y", "The columns of the sensor on board.")
    external: Several[str] = _columns(
        ..., "X,Y", "Those of an external sensor. An empty cell is a lost message. Repeatable."
    )
    delay: Delay | None = _arrivals(
        None, "STEPS", "How late external samples arrive. Required without --arrival."
    )
    group: str | None = _columns(
        None, "COLUMN", "What tells the tracks apart, such as a vehicle id."
    )
    time: str | None = _columns(
        None, "COLUMN", "When a row was measured. Rows may then be uneven and in any order."
    )
    arrival: str | None = _arrivals(None, "COLUMN", "When an external sample arrived.")
    external_file: Path | None = _columns(
        None, "FILE", "The external sensor's rows, if they are apart."
    )
    measures: Measures | None = _columns(
        None, "KIND", "What the external sensor measures: position or velocity. Default: found."
    )
    truth: Several[str] | None = _columns(None, "X,Y", "Reference positions, for scoring only.")
    degrees: bool = _columns(False, "", "Positions are latitude and longitude.")
    trust: Literal["local", "external"] | None = _known(
        None,
        "SENSOR",
        "local (default) or external: the sensor that the forecast falls back on where the two "
        "contradict each other, and that is right about a constant offset.",
    )
    lag: Annotated[float, Field(ge=-1e11, le=1e11)] | None = _known(
        None, "SECONDS", "How late the external stamps are, by lag or clock. Default: found."
    )
    lever_arm: LeverArm | None = _known(
        None,
        "FORWARD,RIGHT",
        "The point that the external sensor sees, in metres from the local one's. Default: found.",
    )
    local_error: Annotated[float, Field(gt=0, le=1e3)] | None = _known(
        None,
        "METRES",
        "The local sensor's RMS error. The external one may then correct three times as much.",
    )
    shared_error: Annotated[float, Field(ge=0, le=1000.0)] = _known(
        0.0, "METRES", "The RMS error that both sensors share. It widens the regions."
    )
    max_age: Annotated[float, Field(ge=0, le=10)] | None = _arrivals(
        None, "SECONDS", "How old a message may be. Default: from the first ones."
    )
    sensor_column: str | None = _columns(
        None, "COLUMN", "What names each row's sensor, if both share columns."
    )
    local_name: str | None = _columns(
        None, "NAME", "The local sensor's name in it. Default: the first."
    )
    external_name: str | None = _columns(None, "NAME", "The external sensor's name in it.")
    horizon: Several[Annotated[float, Field(gt=0, le=60)]] | None = _forecasts(
        None, "SECONDS", "Also forecast this far ahead."
    )
    predictor: Predictor | None = _forecasts(
        None,
        "NAME",
        "cofilter, cofilter-ensemble, fleet or file.py:Name. Default: fleet with --time, or else "
        "cofilter.",
    )
    modes: ModeCount | None = _forecasts(
        None,
        "K",
        "How many weighted futures there are at each --horizon. Default: 6 with two axes.",
    )
    beta: Beta = _forecasts(1.0, "NUMBER", "How long a past the paper's predictors use.")
    warmup: Warmup = _forecasts(20, "STEPS", "The steps before the first forecast.")
    step: Step | None = _forecasts(
        None, "SECONDS", "The length of a step. Default: from --time, or else 0.1."
    )
    fill: Literal["auto", "hold"] = _forecasts(
        "auto",
        "auto|hold",
        "They replace a lost value by the local one (auto, for like sensors) or the last one.",
    )
    as_received: bool = _arrivals(
        False, "", "External values stand in the row of their arrival, not of their measurement."
    )

    @property
    def method(self) -> str:
        return self.predictor or ("fleet" if self.time else "cofilter")

    @property
    def is_velocity(self) -> bool:
        return self.measures == "velocity"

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
        for name in _TIMED_FLAGS.split():
            if name in self.model_fields_set and not self.time:
                raise ValueError(f"{flag_of(name)} needs the log's clock. Add --time COLUMN")
        if (self.local_name or self.external_name) and not self.sensor_column:
            raise ValueError(
                "--local-name and --external-name are values of a --sensor-column. Add it"
            )
        if self.sensor_column and self.external_file:
            raise ValueError(
                "--sensor-column and --external-file both tell the sensors apart. Give one"
            )
        if self.local_error and self.trust == "external":
            raise ValueError(
                "--local-error is for a local sensor that is trusted. Leave out --trust"
            )
        if self.local_error and self.method != "fleet":
            raise ValueError("--local-error is for the fleet. Add --time, or --predictor fleet")
        if (self.modes or 1) > 1 and not (self.horizon and self.method == "fleet"):
            raise ValueError(
                "--modes are the fleet's futures at a horizon. Add --time and --horizon"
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


def idle_in_log(settings: PredictSettings) -> list[str]:
    family = PREDICTORS[settings.method].family if settings.method in PREDICTORS else ""
    reasons = {
        "beta": f"{settings.method} has no such setting" if family != "paper" else "",
        "fill": f"{settings.method} has no such setting"
        if family not in ("paper", "ensemble")
        else "",
    }
    no_clock = dict.fromkeys(("time_unit", "date_order"), "there is no --time")
    return idle_notes(
        reasons | ({} if settings.time else no_clock), settings.model_dump(exclude_defaults=True)
    )
