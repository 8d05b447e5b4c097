"""The field's data sets, each known by its header. All are in metres."""

import csv
import io
import re
from dataclasses import dataclass

from cofilter.errors import InputError
from cofilter.tables.schema import loose
from cofilter.tables.sources import Source


@dataclass(frozen=True)
class Layout:
    name: str
    columns: str  # ROLE=NAME for each column that it always has
    marks: str = ""  # other columns that it always has
    if_there: str = ""  # ROLE=NAME for those that it may have
    time_unit: str | None = None
    frame_rate: float | None = None
    step_s: float | None = None  # for a clock that differs from file to file
    kind: str = ""  # the column that says what an object is
    never: str = ""  # A header with one of these columns is of another data set.
    only_kinds: str = ""  # Where users name the kinds, these alone have their usual meaning.
    likelihoods: str = ""  # Columns that begin so end in a kind, and the largest says which it is.
    credit: str = ""
    box: tuple[str, str] | None = None  # x and y are of a corner, and these are the box's sides
    has_meta: bool = False  # Files beside it give the frame rate, and each track's kind.
    one_scene: bool = False  # Each file is a recording, whatever its clock says.
    idless: bool = False  # A row without an id is an empty time step, or of no vehicle.

    def mapping(self, header: list[str]) -> dict[str, str] | None:
        """None unless the header is this layout's."""
        there = {loose(name) for name in header}
        always, maybe = (
            dict(p.split("=") for p in text.split()) for text in (self.columns, self.if_there)
        )
        if not {*map(loose, [*always.values(), *self.marks.split()])} <= there:
            return None
        if there & {*map(loose, self.never.split())}:
            return None
        return always | {role: name for role, name in maybe.items() if loose(name) in there}


CREDITED = "Data: "  # A note that begins so is a credit.
DLR_CREDIT = (
    "German Aerospace Center (DLR), Urban and Highway Traffic data sets. Licence, as reported: "
    "CC BY-NC-SA 4.0, which allows no commercial use."
)
_BY_TIMESTAMP = "id=track_id time=timestamp_ms x=x y=y"
LAYOUTS = (
    *(
        Layout(
            "a run's streams", f"id={name} time=time_s x=x_m y=y_m", "local_x_m local_y_m",
            "site=site recording=recording frame=frame", "s",
        )
        for name in ("vehicle_id", "track_id")
    ),
    Layout(
        "highD", "id=id frame=frame x=x y=y", "width height xVelocity",
        never="orientation yaw_rate ego_offset", if_there="preceding=precedingId",
        box=("width", "height"), has_meta=True,
    ),
    Layout(
        "inD, rounD, exiD or uniD", "id=trackId frame=frame x=xCenter y=yCenter",
        if_there="recording=recordingId preceding=leadId", has_meta=True,
    ),
    Layout(
        "INTERACTION or SinD", _BY_TIMESTAMP, "frame_id agent_type", "recording=case_id", "ms",
        kind="agent_type",
    ),
    Layout(
        "Argoverse 1", "id=TRACK_ID time=TIMESTAMP x=X y=Y", "OBJECT_TYPE", "site=CITY_NAME", "s",
        step_s=0.1, kind="OBJECT_TYPE", one_scene=True,
    ),
    Layout(
        "Argoverse 2", "id=track_id frame=timestep x=position_x y=position_y", "object_type",
        "recording=scenario_id site=city", frame_rate=10, kind="object_type",
    ),
    Layout(
        "DLR", "id=id time=timestamp x=center_easting y=center_northing", "classifications_car",
        likelihoods="classifications_", credit=DLR_CREDIT,
    ),
    Layout(
        "SUMO's FCD", "id=vehicle_id time=timestep_time x=vehicle_x y=vehicle_y", "",
        "preceding=vehicle_leaderID", "s", kind="vehicle_type", idless=True,
        only_kinds="person container default_pedtype default_biketype",
    ),
    *(
        Layout("OpenACC", f"id=platoon_car time=time_s preceding=leader_id {place}", idless=True)
        for place in ("x=x_m y=y_m", "lat=latitude lon=longitude")
    ),
    Layout("TGSIM", "id=id time=time x=xloc y=yloc", "", "recording=run_index", "s"),
    Layout("TGSIM", "id=id time=time x=xloc_kf y=yloc_kf", "", "recording=run_index", "s"),
)  # fmt: skip

# Kinds that are no motor vehicle, with what they are counted as. SinD writes "pedestrain".
LEFT_OUT = {
    **dict.fromkeys(("pedestrian", "pedestrain", "person", "pedestrian/bicycle"), "pedestrian"),
    "default_pedtype": "pedestrian",
    **dict.fromkeys(("bicycle", "cyclist", "default_biketype"), "cyclist"),
    **dict.fromkeys(("static", "background", "construction", "riderless_bicycle"), "static_object"),
    "container": "static_object",
    "unknown": "unknown_object",
}


def meta_names(name: str) -> dict[str, str]:
    """The files that go with 01_tracks.csv."""
    found = re.match(r"(.*?)tracks\b", name)
    return (
        {kind: f"{found[1]}{kind}.csv" for kind in ("recordingMeta", "tracksMeta")} if found else {}
    )


def read_meta(source: Source) -> tuple[float | None, dict[str, str]]:
    """The frame rate, and each track's kind by its id, as far as the files are there."""
    rate, kinds = None, {}
    for kind, name in meta_names(source.name).items():
        text = (source.beside(name) or b"").decode("utf-8-sig", "replace")
        delimiter = ";" if ";" in text.partition("\n")[0] else ","
        rows = list(csv.DictReader(io.StringIO(text, newline=""), delimiter=delimiter))
        if kind == "tracksMeta":
            kinds = {row.get("trackId", row.get("id", "")): row.get("class") or "" for row in rows}
        elif rows:
            written = (rows[0].get("frameRate") or "").replace(",", ".")
            if not re.fullmatch(r"[1-9]\d*(\.\d*)?", written):
                raise InputError(
                    f"{name} has no readable frameRate. Get a whole copy, or remove it and give "
                    "--frame-rate."
                )
            rate = float(written)
    return rate, kinds
