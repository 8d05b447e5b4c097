"""What a receiver's file holds, whatever its format."""

from typing import NamedTuple

import numpy as np

# Why a part of a file is skipped. A reckoned position is the receiver's guess, not a measurement.
NO_FIX, RECKONED = "without a fix", "by dead reckoning"
TORN = "torn line(s) or bad checksum(s)"


class Fixes(NamedTuple):
    rows: np.ndarray  # (n, 3): seconds of UTC, latitude and longitude
    is_dated: bool = True  # If not, the seconds count from the midnight before the first fix.
    notes: tuple[str, ...] = ()
