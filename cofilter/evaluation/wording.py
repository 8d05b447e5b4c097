"""A run's settings in words: its name, and a sentence on its sensors and link."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from cofilter.catalog import SENSORS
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


def link_words(link: LinkSettings, varied: Collection[str] = ()) -> str:
    """Nothing is said of the settings that are `varied`, as in a sweep."""
    link = link.model_copy(
        update={n: f.default for n, f in LinkSettings.model_fields.items() if n in varied}
    )
    model = list(link.noise_model().values())
    local, external = sensor_words(*model[:3]), sensor_words(*model[3:])
    sensors = (
        f"each has {local}"
        if local == external
        else f"the local one has {local}, and the external one {external}"
    )
    if link.listed:
        sensors = "; ".join(
            f"{'the local one' if name == 'local' else name} has "
            + sensor_words(*list(told.values())[:3]).replace(
                " m ", " m/s " if told["is_velocity"] else " m "
            )
            for name, told in link.errors_by_sensor().items()
        )
    if any("noise" in name or "drift" in name for name in varied):
        sensors = "their noise differs between the runs"
    faults = {
        f"each sender is off by a constant of about {link.bias:g} m": link.bias,
        f"the external sensor lags by {link.lag:g} s": link.lag,
        "it sees a point {:g} m forward and {:g} m right".format(*link.lever_arm): any(
            link.lever_arm
        ),
        f"{100 * link.loss:g}% are lost"
        + (f" in bursts of {link.burst:g}" if link.burst > 1 else ""): link.loss,
        f"they take {link.jitter:g} s on average, and are lost after the delay": link.jitter,
        f"they take as long as in {Path(link.latency_trace or '').name}, and are used if at most "
        f"{link.max_age_s:g} s or the delay old": link.latency_trace,
        f"they are sent at {link.message_rate or 0:g} Hz": link.message_rate,
        f"{100 * link.penetration:g}% of the vehicles in the data send": link.penetration < 1,
    }
    messages = "; ".join(words for words, applies in faults.items() if applies)
    seed = f", with seed {link.seed}" if "seed" not in varied else ""
    is_whole = not any(one.loss for one in link.listed) and not {
        "loss",
        "penetration",
        "jitter",
    } & set(varied)
    whole = " Every message arrives." if is_whole else ""
    return f"The sensors are simulated from the recorded positions{seed}: {sensors}." + (
        f" Messages: {messages}." if messages else whole
    )
