"""A run's settings in words: its name, and a sentence on its sensors and link."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cofilter.catalog import SENSORS
from cofilter.experiment import Sensing
from cofilter.settings import JobSettings, LinkSettings, Settings
from cofilter.support.config import is_name
from cofilter.support.storage import plain_name

_FORECASTS = (
    "predictor",
    "delay",
    "horizon",
    "beta",
    "road",
    "warmup",
    "warm_start",
    "modes",
    "ridge",
    "max_lags",
    "train",
    "train_until",
    "frozen",
    "target",
    "conflict_ttc",
    "alarm_ttc",
)


def default_name(settings: JobSettings, marks: Sequence[str] = ()) -> str:
    """The data's name and its marks, then each setting of the link that is not the default."""
    given = settings.model_dump(mode="json")
    sources = [Path(source) for source in given["source"]]
    name = plain_name(sources[0].resolve()) if sources else "simulated freeway"
    name = str(sources[0]) if sources and is_name(sources[0]) else name
    name += f" and {len(sources) - 1} more" if sources[1:] else ""
    name += "".join(f" ({mark})" for mark in marks if mark not in name)
    usual = LinkSettings().model_dump(mode="json") | SENSORS[given.get("sensors") or "paper"]
    return " ".join([name, *_changed(given, usual)])


def forecast_words(settings: Mapping[str, Any]) -> list[str]:
    """Of stored settings: those of the forecasts that are not the default."""
    return _changed(settings, Settings().model_dump(mode="json", include=set(_FORECASTS)))


def setting_text(value: Any) -> str:
    """A stored setting as its flag takes it. Semicolons part the sensors of a list."""
    if value in (None, [], {}):
        return "none"
    if isinstance(value, dict):
        given = {key: one for key, one in value.items() if one is not None and one is not False}
        return ",".join(f"{key}={setting_text(one)}" for key, one in given.items())
    if isinstance(value, list):
        between = "; " if any(isinstance(one, dict) for one in value) else ","
        return between.join(map(setting_text, value))
    return str(value)


def _changed(given: Mapping[str, Any], usual: Mapping[str, Any]) -> list[str]:
    return [
        f"{key}={_in_brief(given[key])}"
        for key, value in usual.items()
        if given.get(key, value) not in (value, [value])
    ]


def _in_brief(value: Any) -> str:
    if isinstance(value, dict):  # It is a sensor.
        return value["name"]
    if isinstance(value, list):
        return ",".join(map(_in_brief, value))
    return Path(value.rpartition(":")[2]).stem if isinstance(value, str) else f"{value:g}"


def sensor_words(noise_var: float, drift_var: float, drift_time_s: float) -> str:
    """Standard deviations per axis."""
    noise = f"{noise_var**0.5:.2g} m of white noise"
    if not drift_var > 0:
        return noise
    drift = f"a drift of {drift_var**0.5:.2g} m over {drift_time_s:.3g} s"
    return f"{noise} and {drift}" if noise_var else drift


def link_words(sensing: Sensing, varied: Collection[str] = ()) -> str:
    """Nothing is said of the settings that are `varied`, as in a sweep."""
    local, *others = (
        sensor_words(*list(one.errors.values())[:3]).replace(
            " m ", " m/s " if one.is_velocity else " m "
        )
        for one in (sensing.local, *sensing.externals)
    )
    names = ["the external one" if s.name == "external" else s.name for s in sensing.externals]
    each = "".join(f"; {name} has {words}" for name, words in zip(names, others, strict=True))
    sensors = f"each has {local}" if {local} == set(others) else f"the local one has {local}{each}"
    if any("noise" in name or "drift" in name for name in varied):
        sensors = "their noise differs between the runs"

    def of_sensors(field: str, words: Callable[[Any], str]) -> str:
        """It names the sensors, unless all are alike."""
        values = {one.name: getattr(one, field) for one in sensing.externals}
        said = {name: words(value) for name, value in values.items() if np.any(value)}
        is_common = len(set(values.values())) == 1
        return ", ".join({w if is_common else f"{w} ({name})": 0 for name, w in said.items()})

    bursts = f" in bursts of {sensing.burst:g}" * (sensing.burst > 1 and "burst" not in varied)
    faults = {
        "bias": of_sensors("bias_m", "each sender is off by a constant of about {:g} m".format),
        "lag": of_sensors("lag_s", "the external sensor lags by {:g} s".format),
        "lever_arm": of_sensors(
            "lever_arm_m", "it sees a point {0[0]:g} m forward and {0[1]:g} m right".format
        ),
        "loss": of_sensors("loss", lambda loss: f"{100 * loss:g}% are lost{bursts}"),
        "jitter": f"they take {sensing.jitter_s:g} s on average, and are lost after the delay"
        * bool(sensing.jitter_s),
        "latency_trace": f"they take as long as in {sensing.trace}, and are used if at most "
        f"{sensing.max_age_s:g} s or the delay old" * bool(sensing.trace),
        "message_rate": of_sensors("rate_hz", "they are sent at {:g} Hz".format),
        "penetration": f"{100 * sensing.penetration:g}% of the vehicles in the data send"
        * (sensing.penetration < 1),
    }
    messages = "; ".join(words for name, words in faults.items() if words and name not in varied)
    seed = f", with seed {sensing.seed}" if "seed" not in varied else ""
    is_whole = not (sensing.senders.loss or {"loss", "penetration", "jitter"} & set(varied))
    return f"The sensors are simulated from the recorded positions{seed}: {sensors}." + (
        f" Messages: {messages}." if messages else " Every message arrives." * is_whole
    )


def late_words(min_delay_s: float, max_delay_s: float) -> str:
    """Such as "0.1 s late", or "0.1 to 1 s late" if the senders differ."""
    return " to ".join(f"{seconds:g}" for seconds in sorted({min_delay_s, max_delay_s})) + " s late"
