"""Names for runs, from what sets them apart."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cofilter.catalog import SENSORS
from cofilter.settings import LinkSettings, ReadSettings, Settings
from cofilter.support.config import is_name

_FORECASTS = ("predictor", "delay", "horizon", "beta", "road", "warmup", "warm_start")


def default_name(settings: ReadSettings, marks: Sequence[str] = ()) -> str:
    """The data's name and its marks, then each setting of the link that is not the default."""
    given = settings.model_dump(mode="json")
    sources = [Path(source) for source in given["source"]]
    name = sources[0].resolve().name.split(".")[0] if sources else "simulated freeway"
    name = str(sources[0]) if sources and is_name(sources[0]) else name
    name += f" and {len(sources) - 1} more" if sources[1:] else ""
    name += "".join(f" ({mark})" for mark in marks if mark not in name)
    usual = LinkSettings().model_dump(mode="json") | SENSORS[given.get("sensors") or "paper"]
    return " ".join([name, *_changed(given, usual)])


def forecast_words(settings: Mapping[str, Any]) -> list[str]:
    """Of stored settings: those of the forecasts that are not the default."""
    return _changed(settings, Settings().model_dump(mode="json", include=set(_FORECASTS)))


def _changed(given: Mapping[str, Any], usual: Mapping[str, Any]) -> list[str]:
    return [
        f"{key}={_in_brief(given[key])}"
        for key, value in usual.items()
        if given.get(key, value) not in (value, [value])
    ]


def _in_brief(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_in_brief, value))
    return Path(value.rpartition(":")[2]).stem if isinstance(value, str) else f"{value:g}"
