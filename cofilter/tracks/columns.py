"""Which column of a trajectory table is which."""

import re
from dataclasses import dataclass

from cofilter.errors import InputError
from cofilter.tables.schema import (
    Column,
    Kind,
    NotATableError,
    listed,
    loose,
    other_columns,
    places_of,
)
from cofilter.tracks import ngsim

# Our name, its kind, and its spellings with the preferred one first.
_KNOWN: dict[str, tuple[Kind, str]] = {
    "id": ("integer", "Vehicle_ID Veh_ID"),
    "frame": ("integer", "Frame_ID frame"),
    "time": ("time", "Global_Time Global_Time_ms Epoch_ms time_s"),
    "x": ("number", "Local_X Local_X_m Local_X_ft x_m"),
    "y": ("number", "Local_Y Local_Y_m Local_Y_ft y_m"),
    "site": ("text", "Location site"),
    "recording": ("text", "recording"),
    "total_frames": ("integer", "Total_Frames Tot_Frames"),
    "global_x": ("number", "Global_X global_x_m"),
    "global_y": ("number", "Global_Y global_y_m"),
    "length": ("number", "v_length v_len Vehicle_Length Veh_Length Veh_Len length_m"),
    "width": ("number", "v_Width Vehicle_Width Veh_Width Veh_Wid width_m"),
    "vehicle_class": ("integer", "v_Class Vehicle_Class"),
    "speed": ("number", "v_Vel Vehicle_Velocity speed_m_s"),
    "acceleration": ("number", "v_Acc Vehicle_Acceleration acceleration_m_s2"),
    "lane_id": ("integer", "Lane_ID Lane_Identification"),
    **{name.lower(): ("integer", name) for name in ngsim.ZONES},
    "preceding": ("integer", "Preceding Preceeding Preceding_Vehicle"),
    "following": ("integer", "Following Following_Vehicle"),
    "headway": ("number", "Space_Headway Space_Hdwy Spacing space_headway_m"),
    "time_headway": ("number", "Time_Headway Time_Hdwy time_headway_s"),
}
_SPELLINGS = {name: [loose(s) for s in spelt.split()] for name, (_, spelt) in _KNOWN.items()}
_ALL_SPELLINGS = {spelling for spellings in _SPELLINGS.values() for spelling in spellings}
_ESSENTIAL = ("id", "frame", "time", "x", "y")
# In a table that is not NGSIM's, a name such as Direction may mean anything.
_MEANT_ELSEWHERE = (*_ESSENTIAL, "site", "recording")
EXTRA = "extra:"


@dataclass(frozen=True)
class TrajectorySchema:
    mapping: dict[str, str]

    def recognised(self, cells: list[str]) -> int:
        wanted = _ALL_SPELLINGS | {loose(name) for name in self.mapping.values()}
        return len({loose(cell) for cell in cells} & wanted)

    def default_header(self, width: int) -> list[str] | None:
        return None if self.mapping else ngsim.HEADERS.get(width)

    def columns(self, label: str, header: list[str], blank: set[int]) -> list[Column]:
        places = {role: self._mapped(label, header, role) for role in self.mapping}
        bare = [loose(name) for name in header]
        foreign = "y" in self.mapping and "localy" not in bare
        for name in _MEANT_ELSEWHERE if foreign else _SPELLINGS:
            spelling = next((s for s in _SPELLINGS[name] if s in bare), None)
            if name in places or spelling is None or bare.index(spelling) in places.values():
                continue
            if bare.count(spelling) > 1 and name in _ESSENTIAL:
                raise InputError(
                    f"{label} has two columns called {header[bare.index(spelling)]}. "
                    f"Rename one, or choose by its exact name with --column {name}=NAME."
                )
            places[name] = bare.index(spelling)
        for clock, other in (("time", "frame"), ("frame", "time")):
            if places.get(clock) in blank and other in places:
                del places[clock]
        self._check_complete(label, header, places)

        found = []
        for name, place in places.items():
            named_freely = name in ("id", "preceding") and (foreign or name in self.mapping)
            kind = "text" if named_freely else _KNOWN[name][0]
            found.append(Column(place, header[place], name, kind, name in _ESSENTIAL))
        return found + other_columns(header, found, EXTRA)

    def _mapped(self, label: str, header: list[str], role: str) -> int:
        name = self.mapping[role]
        places = places_of(name, header)
        if len(places) != 1:
            refusal = InputError if self.recognised(header) > 1 else NotATableError
            raise refusal(
                f"{label} has {len(places) or 'no'} columns called {name!r}, which --column "
                f"{role}= names. It has: {listed(header)}."
            )
        others = [other for other, given in self.mapping.items() if given == name and other != role]
        if others:
            raise InputError(f"--column gives {name!r} to both {role} and {others[0]}. Change one.")
        return places[0]

    def _check_complete(self, label: str, header: list[str], places: dict[str, int]) -> None:
        missing = {r: _KNOWN[r][1].split()[0] for r in ("id", "x", "y") if r not in places}
        if "time" not in places and "frame" not in places:
            missing["time"] = "Global_Time or Frame_ID"
        if missing:
            flags = " ".join(f"--column {role}=NAME" for role in missing)
            refusal = InputError if len(places) >= 3 else NotATableError
            raise refusal(
                f"{label} has no column {', no '.join(missing.values())}. It has: "
                f"{listed(header)}. If that is there under another name, add {flags}."
            )


def unit_in_name(written: str) -> str | None:
    """The unit that ends a name such as "x_m" or "Local_X (ft)"."""
    found = re.search(r"[_ (\[](m|ft|feet|met(?:er|re)s|s|ms|us|ns)[)\]]?$", written.lower())
    if not found:
        return None
    return {"ft": "feet", "m": "metres", "meters": "metres"}.get(found[1], found[1])
