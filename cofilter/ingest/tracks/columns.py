"""Which column of a trajectory table is which."""

import re

from cofilter.errors import InputError
from cofilter.ingest.tables.schema import (
    Column,
    Kind,
    NotATableError,
    listed,
    loose,
    other_columns,
    places_of,
)
from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.degrees import coordinate_in_name
from cofilter.ingest.tracks.layouts import LAYOUTS, Layout
from cofilter.settings import ROLES, ReadSettings

_ZONES = {
    "O_Zone": "Org_Zone",
    "D_Zone": "Dest_Zone",
    "Int_ID": "Intersection",
    "Section_ID": "Section",
}
# Our name, its kind, and its spellings with the preferred one first.
_KNOWN: dict[str, tuple[Kind, str]] = {
    "id": ("integer", "Vehicle_ID Veh_ID"),
    "frame": ("integer", "Frame_ID frame"),
    "time": ("time", "Global_Time Global_Time_ms Epoch_ms time_s"),
    "x": ("number", "Local_X Local_X_m Local_X_ft x_m"),
    "y": ("number", "Local_Y Local_Y_m Local_Y_ft y_m"),
    "lat": ("number", ""),
    "lon": ("number", ""),
    "site": ("text", "Location site"),
    "recording": ("text", "recording"),
    "total_frames": ("integer", "Total_Frames Tot_Frames"),
    "global_x": ("number", "Global_X global_x_m"),
    "global_y": ("number", "Global_Y global_y_m"),
    "length": ("number", "v_length v_len Vehicle_Length Veh_Length Veh_Len length_m"),
    "width": ("number", "v_Width Vehicle_Width Veh_Width Veh_Wid width_m"),
    "vehicle_class": ("integer", "v_Class Vehicle_Class Veh_Class"),
    "speed": ("number", "v_Vel Vehicle_Velocity Veh_Velocity speed_m_s"),
    "acceleration": ("number", "v_Acc Vehicle_Acceleration acceleration_m_s2"),
    "lane_id": ("integer", "Lane_ID Lane_Identification"),
    **{name.lower(): ("integer", f"{name} {_ZONES.get(name, '')}") for name in ngsim.ZONES},
    "preceding": ("integer", "Preceding Preceeding Preceding_Vehicle Preceding_Veh"),
    "following": ("integer", "Following Following_Vehicle Following_Veh"),
    "headway": ("number", "Space_Headway Space_Hdwy Spacing space_headway_m"),
    "time_headway": ("number", "Time_Headway Time_Hdwy time_headway_s Headway"),
}
_SPELLINGS = {name: [loose(s) for s in spelt.split()] for name, (_, spelt) in _KNOWN.items()}
_ALL_SPELLINGS = {spelling for spellings in _SPELLINGS.values() for spelling in spellings}
_ESSENTIAL = ("id", "frame", "time", "x", "y", "lat", "lon")
# Names that are taken where neither the user nor NGSIM's spellings give the role.
_USUAL = {
    "id": "id track_id vehicle vehicle_id car_id object_id",
    "time": "t time timestamp timestamp_ms datetime",
    "x": "x position_x pos_x",
    "y": "y position_y pos_y",
    "preceding": "leader_id lead_id preceding_id",
    "recording": "case_id scene scene_id scenario_id recording_id run run_id run_index",
}
_SCENE = re.compile(
    "(case|clip|episode|experiment|rec|recording|replication|(sim|simulation|test)?run|scenario|scene|session|trial|video)(id|idx|index|name|no|nr|num|number)?"
)
_FRAME_COUNT = "frames?(count|id|idx|index|no|nr|num|number)?"
# In a table that is not NGSIM's, a name such as Direction may mean anything.
_MEANT_ELSEWHERE = (*_ESSENTIAL, "site", "recording")
EXTRA, NANOSECONDS = "extra:", "nanoseconds"
# ROS writes a stamp in two columns, such as header.stamp.sec and header.stamp.nanosec.
_SECONDS = re.compile(r"(.*?)secs?")


def names_a_scene(name: str) -> bool:
    return bool(_SCENE.fullmatch(loose(name)))


class TrajectorySchema:
    """For one table. Once its header is read, `settings` hold all that the header implies."""

    def __init__(self, settings: ReadSettings) -> None:
        self.given = self.settings = settings
        self._told = settings.column
        self.layout: Layout | None = None
        self.notes: list[str] = []
        self.is_id_guessed = False

    def recognised(self, cells: list[str]) -> int:
        named = [*self._told.values(), *" ".join(_USUAL.values()).split()]
        wanted = _ALL_SPELLINGS | {loose(name) for name in named if not name.isdecimal()}
        known = 3 * (len(cells) > 3 and any(layout.mapping(cells) for layout in LAYOUTS))
        return max(known, len({loose(cell) for cell in cells} & wanted))

    def default_header(self, width: int) -> list[str] | None:
        if width in ngsim.HEADERS and not self._told:
            return ngsim.HEADERS[width]
        return [str(place + 1) for place in range(width)] if width > 1 else None

    def columns(self, label: str, header: list[str], blank: set[int]) -> list[Column]:
        mapping = self._with_layout(header)
        places = {role: self._mapped(label, header, mapping, role) for role in mapping}
        bare = [loose(name) for name in header]
        is_ngsims = any(spelling in bare for spelling in _SPELLINGS["y"])
        foreign = ("y" in mapping or "lat" in mapping or not is_ngsims) and "localy" not in bare
        for name in _MEANT_ELSEWHERE if foreign else _SPELLINGS:
            self._find(label, header, places, name, _SPELLINGS[name])
        stamp = self._split_stamp(header, places)
        usual = self._usual(label, header, places, foreign) + ["time"] * bool(stamp)
        for clock, other in (("time", "frame"), ("frame", "time")):
            if places.get(clock) in blank and other in places:
                del places[clock]
        if "time" in self._told and "frame" not in places and not self.settings.time_unit:
            name = header[places["time"]]
            if self.settings.frame_rate or re.fullmatch(_FRAME_COUNT, loose(name)):
                places["frame"], usual = places.pop("time"), [*usual, "frame"]
                by = "--frame-rate" if self.settings.frame_rate else "its name"
                self.notes.append(f"By {by}, {name} counts frames.")
        self.is_id_guessed = "id" in usual
        self._settle_positions(header, places)
        self._check_complete(label, header, places)
        named = {*mapping, *usual} | ({"y"} if foreign else set())
        implied = {role: header[place] for role, place in places.items() if role in named}
        implied |= {"y": header[places["lat"]]} if "lat" in places else {}
        self.settings = self.settings.model_copy(update={"column": implied})

        found = [Column(place, header[place], NANOSECONDS, "number", True) for place in stamp]
        is_ours = "y" in places and bare[places["y"]] == "ym"  # as `read_tracks` gives them
        spared = ("id", "x", "y", "lat", "lon") if self.layout and self.layout.idless else ()
        for name, place in places.items():
            named_freely = name in ("id", "preceding") and (foreign or is_ours or name in named)
            kind = "text" if named_freely else _KNOWN[name][0]
            found.append(
                Column(place, header[place], name, kind, name in _ESSENTIAL and name not in spared)
            )
        return found + other_columns(header, found, EXTRA)

    def _with_layout(self, header: list[str]) -> dict[str, str]:
        """The user's mapping wins. One that names the axes wants no layout at all."""
        for layout in () if {"x", "y"} & set(self._told) else LAYOUTS:
            if mapping := layout.mapping(header):
                own = {
                    "time_unit": layout.time_unit,
                    "frame_rate": layout.frame_rate,
                    "units": layout.units,
                }
                unset = {name: v for name, v in own.items() if getattr(self.settings, name) is None}
                self.layout, self.settings = layout, self.settings.model_copy(update=unset)
                self.notes.append(f"Read in the layout of {layout.name}.")
                return {
                    r: n for r, n in mapping.items() if n not in self._told.values()
                } | self._told
        return self._told

    def _split_stamp(self, header: list[str], places: dict[str, int]) -> list[int]:
        """If the time is in two columns: take its seconds, and give the nanoseconds' place."""
        bare = [loose(name) for name in header]
        firsts = sorted(range(len(bare)), key=lambda place: "header" not in bare[place])
        for place in [places["time"]] if "time" in places else firsts:
            stem = _SECONDS.fullmatch(bare[place])
            ends = ("nanosec", "nanosecs", "nsec", "nsecs") if stem else ()
            for other in (
                bare.index(stem[1] + end) for end in ends if stem and stem[1] + end in bare
            ):
                places["time"], self.settings = place, self.settings.changed(time_unit="s")
                self.notes.append(f"The time is {header[place]} and {header[other]} together.")
                return [other]
        return []

    def _find(
        self, label: str, header: list[str], places: dict[str, int], role: str, spellings: list[str]
    ) -> bool:
        bare = [loose(name) for name in header]
        spelling = next(
            (s for s in spellings if s in bare and bare.index(s) not in places.values()), None
        )
        if role in places or spelling is None:
            return False
        if bare.count(spelling) > 1 and role in _ESSENTIAL:
            raise InputError(
                f"{label} has two columns called {header[bare.index(spelling)]}. "
                f"Rename one, or choose by its exact name with --column {role}=NAME."
            )
        places[role] = bare.index(spelling)
        return True

    def _usual(
        self, label: str, header: list[str], places: dict[str, int], foreign: bool
    ) -> list[str]:
        """Find the roles that are left by their everyday names, and return those."""
        by_frames = "frame" in places and (
            not foreign or self.settings.frame_rate or "frame" in self._told
        )
        roles = [
            "id",
            *([] if by_frames else ["time"]),
            "recording",
            "preceding",
            *(["y", "x"] if foreign and "lat" not in places else []),
        ]
        found = [
            r
            for r in roles
            if self._find(label, header, places, r, [*map(loose, _USUAL[r].split())])
        ]
        scenes = [loose(name) for name in header if names_a_scene(name)]
        if self._find(label, header, places, "recording", scenes):
            found.append("recording")
        for role in ("lat", "lon") if not {"x", "y"} <= set(places) else ():
            named = [loose(name) for name in header if coordinate_in_name(name) == role]
            found += (
                [role] if len(named) == 1 and self._find(label, header, places, role, named) else []
            )
        if found:
            taken = ", ".join(f"{header[places[role]]} for {role}" for role in found)
            self.notes.append(f"Took {taken}; --column overrides.")
        return found

    def _settle_positions(self, header: list[str], places: dict[str, int]) -> None:
        """Either `lat` and `lon` are left, or `y` with or without `x`."""
        axes = {coordinate_in_name(header[places[r]]) or "": r for r in ("x", "y") if r in places}
        # Alone, lat and lon may be lateral and longitudinal. Their values tell later.
        if set(axes) == {"lat", "lon"} and any("itude" in header[places[r]].lower() for r in "xy"):
            places |= {coordinate: places.pop(role) for coordinate, role in axes.items()}
        if {"lat", "lon"} <= set(places):
            places.pop("x", None), places.pop("y", None)
        elif not {"lat", "lon"} & set(self._told):
            places.pop("lat", None), places.pop("lon", None)
        if "x" in places and "y" not in places and "x" in self._told:
            places["y"] = places.pop("x")
        if "y" in places and "x" not in places:
            self.notes.append(
                "It has no lateral position, which is taken as 0; --column x=NAME gives one."
            )
        if "id" not in places:
            self.notes.append("It has no column of ids, and is taken as one vehicle.")

    def _mapped(self, label: str, header: list[str], mapping: dict[str, str], role: str) -> int:
        name = mapping[role]
        places = places_of(name, header)
        if len(places) != 1:
            refusal = InputError if self.recognised(header) > 1 else NotATableError
            raise refusal(
                f"{label} has {len(places) or 'no'} columns called {name!r}, which --column "
                f"{role}= names. {_offer(header)}"
            )
        others = [other for other, given in mapping.items() if given == name and other != role]
        if others:
            raise InputError(f"--column gives {name!r} to both {role} and {others[0]}. Change one.")
        return places[0]

    def _check_complete(self, label: str, header: list[str], places: dict[str, int]) -> None:
        halves = {"lat", "lon"} & set(places)
        wanted = {"lat": "latitude", "lon": "longitude"} if halves else {"y": "Local_Y"}
        missing = {role: name for role, name in wanted.items() if role not in places}
        if "time" not in places and "frame" not in places:
            missing["time"] = "Global_Time or Frame_ID"
        if missing:
            # What a table may do without is still offered, since it is likelier there than not.
            roles = (
                (["id"] if "id" not in places else [])
                + [*missing]
                + (["x"] if "y" in missing and "x" not in places else [])
            )
            blank = "POSITION" if header[0].isdecimal() else "NAME"
            flags = " ".join(f"--column {role}={blank}" for role in sorted(roles, key=ROLES.index))
            refusal = InputError if len(places) >= 3 else NotATableError
            raise refusal(
                f"{label} has no column {', no '.join(missing.values())}. {_offer(header)} "
                f"Name what it has with {flags}."
            )


def _offer(header: list[str]) -> str:
    if all(name.isdecimal() for name in header):
        return f"It has no header, so its columns are named by position: {listed(header)}."
    return f"It has: {listed(header)}."
