"""What sensors and a radio link do to one track's positions.

Every random quantity has a generator of its own, keyed on the seed, its name and the track.
So a track's noise is the same in any company, and changing one setting moves nothing else.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from cofilter.settings import LinkSettings


@dataclass(frozen=True)
class Link:
    settings: LinkSettings
    step_s: float
    track_id: str

    def local(self, positions: np.ndarray) -> np.ndarray:
        return positions + self._noise("local", positions.shape, self.settings.noise_var)

    def messages(self, stream: str, positions: np.ndarray, senders: np.ndarray) -> np.ndarray:
        """Noisy positions, offset by a constant for each sender, and NaN where none arrives."""
        link = self.settings
        sent = positions + self._noise(stream, positions.shape, link.external_noise_var)
        if link.bias:
            for sender in np.unique(senders):
                offset = self._random(f"{stream} offset {sender}").standard_normal(sent.shape[1:])
                sent[senders == sender] += link.bias * offset
        if link.loss or link.message_rate:
            slots = self._slots(len(sent))
            arrives = np.zeros(len(sent), dtype=bool)
            arrives[slots[~self._lost(stream, len(slots))]] = True
            sent[~arrives] = np.nan
        return sent

    def latency_s(self, stream: str, count: int) -> np.ndarray:
        return self.settings.jitter * self._random(f"{stream} latency").standard_exponential(count)

    def _random(self, name: str) -> np.random.Generator:
        key = f"{self.settings.seed}\n{name}\n{self.track_id}".encode()
        return np.random.default_rng(int.from_bytes(hashlib.blake2b(key, digest_size=16).digest()))

    def _noise(self, stream: str, shape: tuple[int, ...], variance: float) -> np.ndarray:
        noise = math.sqrt(variance) * self._random(stream).standard_normal(shape)
        if not self.settings.noise_correlation:
            return noise
        from scipy.signal import lfilter

        memory = math.exp(-self.step_s / self.settings.noise_correlation)
        noise[1:] *= math.sqrt(1 - memory**2)  # so that the variance stays what was asked
        return lfilter([1], [1, -memory], noise, axis=0)

    def _slots(self, count: int) -> np.ndarray:
        """The steps at which a message is sent."""
        per_step = min(1.0, (self.settings.message_rate or math.inf) * self.step_s)
        return np.flatnonzero(np.diff(np.floor(np.arange(-1, count) * per_step + 1e-9)))

    def _lost(self, stream: str, count: int) -> np.ndarray:
        """Independent losses, or Gilbert's two-state chain with the same mean."""
        loss, burst = self.settings.loss, self.settings.burst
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
