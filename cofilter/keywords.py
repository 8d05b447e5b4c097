"""The settings as the keywords of `evaluate` and `read_tracks`, for editors and type checkers."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, TypedDict, TypeVar

from pydantic import BaseModel

Function = TypeVar("Function", bound=Callable[..., Any])
_Path = str | PathLike[str] | None


class ReadKeywords(TypedDict, total=False):
    units: str | None
    column: Mapping[str, str] | Sequence[str]
    time_unit: str | None
    date_order: Literal["day-first", "month-first"] | None
    step: float | None
    frame_rate: float | None
    site: str | None
    encoding: str | None
    decimal: Literal[".", ","] | None
    skip_bad_rows: bool


class RunKeywords(ReadKeywords, total=False):
    predictor: Any
    delay: int | Sequence[int]
    horizon: float | Sequence[float] | None
    beta: float | Sequence[float]
    warmup: int
    warm_start: _Path
    road: Literal["auto", "straight", "any"]
    save_predictions: bool
    seed: int
    sensors: str | None
    noise_var: float
    external_noise_var: float
    drift_var: float
    drift_time: float
    external_drift_var: float
    external_drift_time: float
    noise_correlation: float
    bias: float
    lag: float
    lever_arm: Sequence[float]
    loss: float
    burst: float
    jitter: float
    latency_trace: _Path
    message_rate: float | None
    leaders: int
    penetration: float
    workspace: _Path
    name: str | None
    experiment: str
    threads: int | None


def naming(keywords: Any, settings: type[BaseModel]) -> Callable[[Function], Function]:
    """Show a function's **keywords one by one in `help`, with the settings' defaults."""

    def named(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        own += [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=settings.model_fields[name].default,
                annotation=kind,
            )
            for name, kind in keywords.__annotations__.items()
        ]
        function.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        return function

    return named
