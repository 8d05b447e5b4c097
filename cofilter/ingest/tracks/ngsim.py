"""Facts about the NGSIM data set."""

import unicodedata
from dataclasses import dataclass

import numpy as np

FRAME_MS = 100
CREDIT = (
    "U.S. Department of Transportation, Federal Highway Administration (2016), Next Generation "
    "Simulation (NGSIM) Vehicle Trajectories and Supporting Data, doi:10.21949/1504477. "
    "Licence, as users of the portal report it: CC BY-SA 3.0."
)
SIMULATED, UNKNOWN, UNDATED = "simulated", "unknown", "undated"

_BEFORE_ZONES = [
    "Vehicle_ID", "Frame_ID", "Total_Frames", "Global_Time", "Local_X", "Local_Y", "Global_X",
    "Global_Y", "v_length", "v_Width", "v_Class", "v_Vel", "v_Acc", "Lane_ID",
]  # fmt: skip
ZONES = ["O_Zone", "D_Zone", "Int_ID", "Section_ID", "Direction", "Movement"]
_AFTER_ZONES = ["Preceding", "Following", "Space_Headway", "Time_Headway"]
HEADERS = {
    18: [*_BEFORE_ZONES, *_AFTER_ZONES],
    24: [*_BEFORE_ZONES, *ZONES, *_AFTER_ZONES],
    25: [*_BEFORE_ZONES, *ZONES, *_AFTER_ZONES, "Location"],
}


@dataclass(frozen=True)
class Site:
    clock_ms: tuple[int, int]  # wide enough for a clock rounded to six digits
    recordings: tuple[int, ...] = ()  # Global_Time - 100 * Frame_ID
    tracks: int = 0
    distinct_rows: int = 0


SITES = {
    "us-101": Site(
        (1118840000000, 1118860000000),
        (1118846978900, 1118847842000, 1118848757000),
        6101,
        4_099_000,
    ),
    "i-80": Site(
        (1113425000000, 1113445000000),
        (1113433134900, 1113436766900, 1113437564900),
        5678,
        4_566_000,
    ),
    "lankershim": Site((1118925000000, 1118945000000)),
    "peachtree": Site((1163000000, 1164500000)),
}
FREEWAYS = ("us-101", "i-80")
_OVERLAP_MS, _RECORDING_MS, _LATE_ID = 240_000, 1_200_000, 1000


def site_named(text: str) -> str:
    """NGSIM's spelling of one of its sites; other names stay as they are."""
    bare = "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text))).casefold()
    known = (name for name in (*SITES, SIMULATED) if name.replace("-", "") == bare)
    return next(known, text or UNKNOWN)


def sites_at(clock_ms: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's site by its Global_Time, as places in a list of names."""
    codes = np.zeros(len(clock_ms), dtype=np.int32)
    for code, site in enumerate(SITES.values(), 1):
        codes[(site.clock_ms[0] <= clock_ms) & (clock_ms <= site.clock_ms[1])] = code
    return codes, [UNKNOWN, *SITES]


def recording_at(site: str, start_ms: float, vehicle: int) -> int:
    """The recording in which a freeway vehicle entered at this time, or 0 if none is known.

    Recordings overlap by minutes, in which the older one is at its last ids.
    """
    known = SITES[site].recordings if site in SITES else ()
    running = [zero for zero in known if 0 <= start_ms - zero <= _RECORDING_MS]
    if len(running) > 1 and vehicle >= _LATE_ID and start_ms - running[-1] < _OVERLAP_MS:
        return running[-2]
    return running[-1] if running else 0
