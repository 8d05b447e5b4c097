"""What sensors and a radio link do to one track's positions.

Every random quantity has a generator of its own, keyed on the seed, its name and the track.
So a track's noise is the same in any company, and changing one setting moves nothing else.
"""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cofilter.errors import InputError
from cofilter.experiment import Sensing, Sensor
from cofilter.ingest.tables.named import Wanted, read_named
from cofilter.ingest.tracks.heading import bearings
from cofilter.predictors.filtering.arrivals import report_steps
from cofilter.settings import ReadSettings
from cofilter.support.compiled import Floats, kernel
from cofilter.support.geometry import onto_map


class Trace(NamedTuple):
    """A measured link: a table of times and latencies, replayed in a loop."""

    time_s: np.ndarray  # rising from 0
    latency_s: np.ndarray  # infinite where the message was lost

    def replayed(self, start: np.ndarray | float, elapsed_s: np.ndarray) -> np.ndarray:
        """The latency in force at these times, from a start that is a share of the whole."""
        whole_s = self.time_s[-1] * len(self.time_s) / max(len(self.time_s) - 1, 1) or 1.0
        at_s = (start * whole_s + elapsed_s) % whole_s
        return self.latency_s[np.searchsorted(self.time_s, at_s, side="right") - 1]


def read_trace(path: Path) -> Trace:
    cure = "A latency trace needs time_s and latency_s, and it has"
    wanted = {"time_s": Wanted(cure, "time", in_every_row=True), "latency_s": Wanted(cure)}
    rows = read_named(path, wanted, ReadSettings())[0].sort_values(["time_s", "latency_s"])
    if (rows.latency_s < 0).any():
        raise InputError(f"{path} has a negative latency_s. Leave a lost message's cell empty.")
    if rows.latency_s.isna().all():
        raise InputError(f"In {path}, latency_s is empty. Fill it in, or use --loss 1.")
    if rows.latency_s.median() >= 5:
        raise InputError(f"In {path}, the usual latency_s is not below 5. Give it in seconds.")
    return Trace(
        (rows.time_s - rows.time_s.min()).to_numpy(), rows.latency_s.fillna(np.inf).to_numpy()
    )


@dataclass(frozen=True)
class Link:
    sensing: Sensing
    step_s: float
    track_id: str
    trace: Trace | None = None

    def local(self, positions: np.ndarray) -> np.ndarray:
        return positions + self._error(self.sensing.local, "local", positions.shape)

    def external(self, sensor: Sensor, positions: np.ndarray) -> np.ndarray:
        """A sensor's messages. A velocity is that over the last step, and so tells no future."""
        seen = self._as_seen(sensor, positions)
        if sensor.is_velocity:
            seen = np.diff(seen, axis=0, prepend=np.nan) / self.step_s
        return self.messages(sensor, sensor.prefix, seen, np.zeros(len(seen)))

    def _as_seen(self, sensor: Sensor, positions: np.ndarray) -> np.ndarray:
        """What the external sensor sees, less noise. Before its start, a track is straight."""
        lag_steps, (forward_m, right_m) = sensor.lag_s / self.step_s, sensor.lever_arm_m
        if forward_m or right_m:
            headings = bearings(positions.T.copy(), np.array([0, len(positions)]))
            positions = positions + np.column_stack(onto_map(right_m, forward_m, *headings))
        if lag_steps and len(positions) > 1:
            from scipy.interpolate import make_interp_spline  # It is slow to load.

            steps = np.arange(len(positions))
            positions = make_interp_spline(steps, positions, k=1)(steps - lag_steps)
        return positions

    def messages(
        self, sensor: Sensor, stream: str, positions: np.ndarray, senders: np.ndarray
    ) -> np.ndarray:
        """Noisy positions, offset by a constant for each sender, and NaN where none arrives."""
        sent = positions + self._error(sensor, stream, positions.shape)
        for sender in np.unique(senders) if sensor.bias_m else ():
            offset = self._random(f"{stream} offset {sender}").standard_normal(sent.shape[1:])
            sent[senders == sender] += sensor.bias_m * offset
        if sensor.loss or sensor.rate_hz:
            slots = self._slots(sensor, len(sent))
            arrives = np.zeros(len(sent), dtype=bool)
            arrives[slots[~self._lost(sensor, stream, len(slots))]] = True
            sent[~arrives] = np.nan
        return sent

    def latency_s(self, stream: str, senders: np.ndarray) -> np.ndarray:
        """Of the message of each step. Each sender starts somewhere else in a trace."""
        if self.trace is None:
            return self.sensing.jitter_s * self._random(f"{stream} latency").standard_exponential(
                len(senders)
            )
        distinct, which = np.unique(senders, return_inverse=True)
        starts = np.array(
            [self._random(f"{stream} start {sender}").random() for sender in distinct]
        )
        return self.trace.replayed(starts[which], np.arange(len(senders)) * self.step_s)

    def report_latency_s(self, count: int) -> np.ndarray:
        """Of a traffic report made at each step; NaN where it is lost or the link has no slot."""
        slots, steps = self._slots(self.sensing.senders, count), np.arange(count)
        latest = np.searchsorted(slots, steps, side="right") - 1
        lost = self._lost(self.sensing.senders, "report", len(slots))[latest]
        lost |= steps - slots[latest] >= report_steps(self.step_s)
        return np.where(lost, np.nan, self.latency_s("report", np.zeros(count)))

    def _random(self, name: str) -> np.random.Generator:
        # A scored track may have a training track's name, and must not get its noise.
        name = f"training {name}" if self.sensing.is_training else name
        return np.random.default_rng(_keyed(self.sensing.seed, name, self.track_id))

    def _error(self, sensor: Sensor, stream: str, shape: tuple[int, ...]) -> np.ndarray:
        error = self._noise(stream, shape, sensor.noise_var, sensor.noise_time_s)
        if sensor.drift_var:
            error += self._noise(f"{stream} drift", shape, sensor.drift_var, sensor.drift_time_s)
        return error

    def _noise(
        self, name: str, shape: tuple[int, ...], variance: float, time_s: float
    ) -> np.ndarray:
        """Gauss-Markov with this correlation time, and white if that is 0."""
        noise = math.sqrt(variance) * self._random(name).standard_normal(shape)
        if time_s:
            _remember(noise.reshape(len(noise), -1), math.exp(-self.step_s / time_s))
        return noise

    def _slots(self, sensor: Sensor, count: int) -> np.ndarray:
        """The steps at which a message is sent."""
        per_step = min(1.0, (sensor.rate_hz or math.inf) * self.step_s)
        return np.flatnonzero(np.diff(np.floor(np.arange(-1, count) * per_step + 1e-9)))

    def _lost(self, sensor: Sensor, stream: str, count: int) -> np.ndarray:
        """Independent losses, or Gilbert's two-state chain with the same mean."""
        loss, burst = sensor.loss, self.sensing.burst
        random = self._random(f"{stream} loss")
        if burst == 1 or loss in (0, 1):
            return random.random(count) < loss
        starts_lost = random.random() < loss
        ends = [1 / burst, min(1.0, loss / (burst * (1 - loss)))]
        spells = random.geometric(np.resize(ends if starts_lost else ends[::-1], count))
        spell = np.searchsorted(
            np.cumsum(np.minimum(spells, count)), np.arange(count), side="right"
        )
        return (spell % 2 == 0) == starts_lost


def is_connected(sensing: Sensing, vehicle: str) -> bool:
    """Each vehicle has one draw, so those of a smaller share are among those of a larger."""
    return _keyed(sensing.seed, "connected", vehicle) < sensing.penetration * 2**128


def _keyed(seed: int, name: str, whose: str) -> int:
    return int.from_bytes(
        hashlib.blake2b(f"{seed}\n{name}\n{whose}".encode(), digest_size=16).digest()
    )


@kernel
def _remember(noise: Floats, memory: float) -> None:
    """Turn white noise of shape (steps, axes) into a correlated one of the same variance."""
    for step in range(1, len(noise)):
        for axis in range(noise.shape[1]):
            noise[step, axis] = (
                memory * noise[step - 1, axis] + math.sqrt(1 - memory**2) * noise[step, axis]
            )
