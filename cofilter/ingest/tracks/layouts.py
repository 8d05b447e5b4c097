"""The field's data sets, each known by its header."""

import csv
import io
import re
from dataclasses import dataclass
from functools import cached_property

from cofilter.errors import InputError
from cofilter.ingest.tables.schema import loose
from cofilter.ingest.tables.sources import Source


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
    # PATTERN=COUNTED_AS for the kinds that are no motor vehicle, if not the usual words.
    no_vehicles: str = ""
    filled_in: str = ""  # the column that marks the rows which its makers interpolated
    units: str = "metres"
    likelihoods: str = ""  # Columns that begin so end in a kind, and the largest says which it is.
    credit: str = ""
    box: tuple[str, str] | None = None  # x and y are of a corner, and these are the box's sides
    has_meta: bool = False  # Files beside it give the frame rate, and each track's kind.
    one_scene: bool = False  # Each file is a recording, whatever its clock says.
    idless: bool = False  # A row without an id is an empty time step, or of no vehicle.

    def left_out_as(self, kind: str) -> str:
        """What an object of this kind is counted as, or nothing for a motor vehicle."""
        pairs = (pair.rpartition("=") for pair in (self.no_vehicles or _USUAL_KINDS).split())
        return next((said for pattern, _, said in pairs if re.fullmatch(pattern, kind.lower())), "")

    @cached_property
    def _needed(self) -> set[str]:
        return {loose(word.rpartition("=")[2]) for word in f"{self.columns} {self.marks}".split()}

    def mapping(self, header: list[str]) -> dict[str, str] | None:
        """None unless the header is this layout's."""
        there = {*map(loose, header)}
        if not self._needed <= there or there & {*map(loose, self.never.split())}:
            return None
        pairs = (pair.split("=") for pair in f"{self.columns} {self.if_there}".split())
        return {role: name for role, name in pairs if loose(name) in there}


DLR_CREDIT = (
    "German Aerospace Center (DLR), Urban and Highway Traffic data sets. Licence, as reported: "
    "CC BY-NC-SA 4.0, which allows no commercial use."
)
# SinD writes "pedestrain".
_USUAL_KINDS = (
    "pedestrian(/bicycle)?|pedestrain|person=pedestrian bicycle|cyclist=cyclist "
    "static|background|construction|riderless_bicycle=static_object unknown=unknown_object"
)
# A simulator's users name the types themselves, as in bike_bicycle or DEFAULT_PEDTYPE.
_OWN_KINDS = (
    r"(?!.*motor)(.*[\W_])?(bike(type)?|bicycle|cyclist)s?([\W_\d].*)?=cyclist "
    r"(.*[\W_])?(ped(type)?|pedestrian)s?([\W_\d].*)?|person=pedestrian"
)
_STATIC = r"(.*[\W_])?((traffic)?cone|barrier|barrel|bollard|sign|debris|static)s?([\W_].*)?"
# Any other table may say in one of these columns what each object is, as in traffic_cone.
KIND_COLUMNS = (
    "(object|agent|actor|obstacle|vehicle)?(category|class|classification|type|label|kind)(name)?"
    "|roaduser"
)
ANY_TABLE = Layout("", "", no_vehicles=f"{_STATIC}=static_object {_OWN_KINDS} walker.*=pedestrian")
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
        likelihoods="classifications_", credit=DLR_CREDIT, filled_in="interpolated",
    ),
    # SUMO names all columns after the first thing that it writes.
    *(
        Layout(
            "SUMO's FCD", f"id={of}_id time=timestep_time x={of}_x y={of}_y", "",
            f"preceding={of}_leaderID", "s", kind=f"{of}_type", idless=True,
            no_vehicles=f"container=static_object {_OWN_KINDS}",
        )
        for of in ("vehicle", "person")
    ),
    *(
        Layout("OpenACC", f"id=platoon_car time=time_s preceding=leader_id {place}", idless=True)
        for place in ("x=x_m y=y_m", "lat=latitude lon=longitude")
    ),
    Layout(
        "VISSIM", "id=vehicle_id time=time_s x=x_m y=y_m", "vissim_type", "recording=SIMRUN", "s",
        kind="vissim_type",
        no_vehicles=f"{_OWN_KINDS} 5[012]0|(wo)?man=pedestrian 6[012]0=cyclist",
    ),
    Layout("a receiver's file", "id=receiver_file time=time_s lat=latitude lon=longitude"),
    Layout(
        "CitySim", "id=carId frame=frameNum x=carCenterXft y=carCenterYft", frame_rate=30,
        units="feet",
    ),
    # On TGSIM's freeways, which have no speed_kf_x, the types 1 and 2 are cars and trucks.
    Layout(
        "TGSIM's Foggy Bottom", "id=id time=time x=xloc_kf y=yloc_kf", "speed_kf_x",
        "recording=run_index", "s",
        kind="type_most_common",
        no_vehicles=r"0(\.0)?=pedestrian 1(\.0)?=cyclist 2(\.0)?=scooter_rider",
    ),
    Layout("TGSIM", "id=id time=time x=xloc y=yloc", "", "recording=run_index", "s"),
    Layout("TGSIM", "id=id time=time x=xloc_kf y=yloc_kf", "", "recording=run_index", "s"),
)  # fmt: skip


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
