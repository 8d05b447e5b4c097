"""A run's sensors and link in plain words."""

from collections.abc import Collection
from pathlib import Path

from cofilter.settings import LinkSettings


def sensor_words(noise_var: float, drift_var: float, drift_time_s: float) -> str:
    """Standard deviations per axis."""
    noise = f"{noise_var**0.5:.2g} m of white noise"
    if not drift_var > 0:
        return noise
    drift = f"a drift of {drift_var**0.5:.2g} m over {drift_time_s:.3g} s"
    return f"{noise} and {drift}" if noise_var else drift


def link_words(link: LinkSettings, varied: Collection[str] = ()) -> str:
    """Nothing is said of the settings that are `varied`, as in a sweep."""
    link = link.model_copy(update={n: LinkSettings.model_fields[n].default for n in varied})
    model = list(link.noise_model().values())
    local, external = sensor_words(*model[:3]), sensor_words(*model[3:])
    sensors = (
        f"each has {local}"
        if local == external
        else f"the local one has {local}, and the external one {external}"
    )
    if {"noise_var", "external_noise_var"} & set(varied):
        sensors = "their noise differs between the runs"
    faults = {
        f"each sender is off by a constant of about {link.bias:g} m": link.bias,
        f"the external sensor lags by {link.lag:g} s": link.lag,
        "it sees a point {:g} m forward and {:g} m right".format(*link.lever_arm): any(
            link.lever_arm
        ),
        f"{100 * link.loss:g}% are lost"
        + f" in bursts of {link.burst:g}" * (link.burst > 1): link.loss,
        f"they take {link.jitter:g} s on average, and are lost after the delay": link.jitter,
        f"they take as long as in {Path(link.latency_trace or '').name}, and are used if at most "
        f"{link.max_age_s:g} s or the delay old": link.latency_trace,
        f"{link.message_rate or 0:g} are sent a second": link.message_rate,
        f"{100 * link.penetration:g}% of the vehicles in the data send": link.penetration < 1,
    }
    messages = "; ".join(words for words, applies in faults.items() if applies)
    seed = f", with seed {link.seed}" * ("seed" not in varied)
    whole = " Every message arrives." * (not {"loss", "penetration"} & set(varied))
    return f"The sensors are simulated from the recorded positions{seed}: {sensors}." + (
        f" Messages: {messages}." if messages else whole
    )
