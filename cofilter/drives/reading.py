"""A log's columns, in metres and seconds."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cofilter.drives.settings import BY_SENSOR, PredictSettings, idle_in_log
from cofilter.errors import InputError
from cofilter.ingest.tables.named import Wanted, read_named
from cofilter.ingest.tables.receivers import read_fixes, receiver_format
from cofilter.ingest.tables.schema import listed, loose
from cofilter.ingest.tables.times import DAY_S
from cofilter.ingest.tracks.degrees import Projection, coordinate_in_name
from cofilter.ingest.tracks.time_scale import TimeScale, judge_unit
from cofilter.settings import MOST_EXTERNALS, ReadSettings
from cofilter.support.config import flag_of, idle_notes, load_settings
from cofilter.support.progress import counted

_FIRST_IS_LOCAL = "{} comes first, and is taken for the local sensor. --local-name overrides."
# Series are put this far apart on one clock. A velocity is off by less than this share of the
# speed.
_APART_S, _LIKE_VELOCITY = 1e6, 0.3


@dataclass
class Log:
    rows: pd.DataFrame  # the main file, as read
    local_rows: pd.DataFrame  # These two are the same table, unless the sensors' rows are apart.
    external_rows: pd.DataFrame
    settings: PredictSettings
    notes: list[str] = field(default_factory=list)
    projection: Projection | None = None
    rows_of_others: int = 0  # those that a --sensor-column gives to neither sensor

    def series(self, rows: pd.DataFrame) -> np.ndarray:
        """A number for each group, which does not depend on the order of the rows."""
        if not self.settings.group:
            return np.zeros(len(rows), dtype=np.int64)
        return self._groups.get_indexer(rows[self.settings.group])

    def group_name(self, series: int) -> Any:
        return self._groups[[series]].tolist()[0] if self.settings.group else None

    @cached_property
    def _groups(self) -> pd.Index:
        return pd.Index(self.rows[self.settings.group].unique()).sort_values()

    def values(self, rows: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
        """Degrees come out as metres east and north."""
        if self.projection is None:
            return rows[list(names)].to_numpy(float)
        return self.projection.metres(*(rows[name].to_numpy(float) for name in self.lat_lon(names)))

    def external_values(self, rows: pd.DataFrame) -> np.ndarray:
        """Positions like `values`, or velocities as they are."""
        names = self.settings.external
        return (
            rows[list(names)].to_numpy(float)
            if self.settings.is_velocity
            else self.values(rows, names)
        )

    @property
    def sensor_name(self) -> str:
        """The external sensor's, from its name, its file or its columns."""
        settings = self.settings
        columns = re.sub(r"[_ .](v?[xy]|lat\w*|lon\w*)(_m|_m_s)?$", "", settings.external[0])
        columns = ",".join(settings.external) if columns == settings.external[0] else columns
        return settings.external_name or (
            settings.external_file.name if settings.external_file else columns
        )

    def columns(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Positions like `values`, back under the local sensor's names and in its unit."""
        local = self.settings.local
        if self.projection is None:
            return dict(zip(local, positions.T, strict=True))
        found = dict(zip(self.lat_lon(local), self.projection.degrees(positions), strict=True))
        return {name: found[name] for name in local}

    def lat_lon(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """By their names, where x is the longitude; else by their range, and else as given."""
        first, last = (
            coordinate_in_name(n) or {"x": "lon", "y": "lat"}.get(loose(n)[-1:]) for n in names
        )
        if first != last:
            return names[::-1] if first == "lon" or last == "lat" else names
        rows = self.rows if names[0] in self.rows else self.external_rows
        return names[::-1] if rows[names[0]].abs().max() > 90 else names

    def seconds(self, rows: pd.DataFrame, name: str | None = None) -> np.ndarray:
        """Each file's table notes the unit of its own clock."""
        return rows.attrs["scale"].ms(rows[name or self.settings.time].to_numpy(float)) / 1000


def read_logs(path: Path, flags: dict[str, Any]) -> list[Log]:
    """A log for each external sensor, with the same local one. `flags` are the command's."""
    logs, notes = [], list[str]()
    for own in _by_sensor(path, flags, notes):
        implied = _implied_flags(path, own)
        logs.append(read_log(path, load_settings(PredictSettings, None, own | implied)))
        if "delay" in implied:
            notes.append("Messages are taken to arrive at once. --delay overrides.")
    said = [note for log in logs for note in log.notes]
    if len(logs) == 1 and logs[0].rows_of_others:
        said.append(f"{logs[0].rows_of_others:,} row(s) of other sensors are not used.")
    logs[0].notes = list(dict.fromkeys([*said, *notes]))
    return logs


def _by_sensor(path: Path, flags: dict[str, Any], notes: list[str]) -> list[dict[str, Any]]:
    """Without a clock, all external columns are one sensor's."""
    lists = {name: list(flags.get(name) or ()) for name in BY_SENSOR}
    columns, width = flags["external"], len(flags["local"]) or 2
    has_clock = flags.get("time") or lists["external_file"]
    if has_clock and len(columns) > width and not len(columns) % width:
        lists["external"] = [
            columns[first : first + width] for first in range(0, len(columns), width)
        ]
    if (column := flags.get("sensor_column")) and not lists["external_name"]:
        wanted = {column: Wanted("Give --sensor-column one of", "text", True)}
        how = ReadSettings(encoding=flags.get("encoding"))
        if len(names := read_named(path, wanted, how)[0][column].unique().tolist()) > 2:
            if not flags.get("local_name"):
                notes.append(_FIRST_IS_LOCAL.format(names[0]))
            flags = flags | {"local_name": flags.get("local_name") or names[0]}
            lists["external_name"] = [name for name in names if name != flags["local_name"]]
    count = max(1, *(len(lists.get(n, ())) for n in ("external", "external_file", "external_name")))
    if count > MOST_EXTERNALS:
        raise InputError(
            f"There are {count} external sensors, and at most {MOST_EXTERNALS} can be used. Leave "
            "some out, or choose with --external-name."
        )
    for name, given in lists.items():
        if 1 < len(given) != count:
            raise InputError(
                f"{flag_of(name)} is given {len(given)} times, for "
                f"{counted(count, 'external sensor')}. Give it once, or once for each."
            )
    return [
        flags
        | {name: given[place % len(given)] if given else None for name, given in lists.items()}
        for place in range(count)
    ]


def _implied_flags(path: Path, flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that need not be given, since a file's format or another flag settles them."""
    files = {"local": path, "external": flags.get("external_file")}
    known = [sensor for sensor, file in files.items() if file and receiver_format(file)]
    if "local" in known and not files["external"]:
        raise InputError(f"{path} holds one sensor. Give the other's file with --external-file.")
    implied: dict[str, Any] = {sensor: ["lat", "lon"] for sensor in known}
    if known:
        implied |= {"degrees": True} | ({"time": "time"} if known[1:] else {})
        implied |= {} if flags.get("arrival") else {"delay": 0}
    if flags.get("sensor_column"):
        implied["external"] = flags["local"]
    unnamed = [sensor for sensor in files if not flags.get(sensor) and sensor not in implied]
    if unnamed and files["external"]:
        raise InputError(
            f"Found no GPX, NMEA, GnssLogger or RTKLIB file at {files[unnamed[0]]}. Check it, or "
            f"name a table's columns with --{unnamed[0]}."
        )
    return {name: value for name, value in implied.items() if flags.get(name) in (None, [])}


def read_log(path: Path, settings: PredictSettings) -> Log:
    shared = {settings.group: Wanted("Give --group one of", "text", True)} if settings.group else {}
    shared |= {settings.time: Wanted("Give --time one of", "time", True)} if settings.time else {}
    own = dict.fromkeys(settings.local, Wanted("Give --local one of"))
    own |= dict.fromkeys(settings.truth or (), Wanted("Give --truth one of"))
    other = dict.fromkeys(settings.external, Wanted("Give --external one of"))
    other |= {settings.arrival: Wanted("Give --arrival one of", "time")} if settings.arrival else {}
    notes = idle_in_log(settings)
    if settings.external_file:
        rows = _table(path, shared | own, settings, settings.local, notes)
        external = _table(
            settings.external_file, shared | other, settings, settings.external, notes
        )
        log = Log(rows, rows, external, settings, notes)
        if strangers := int((log.series(external) < 0).sum()):
            notes.append(
                f"Left out {strangers:,} external row(s) whose {settings.group} is not in "
                f"{path.name}."
            )
    else:
        if settings.sensor_column:
            shared[settings.sensor_column] = Wanted("Give --sensor-column one of", "text", True)
        rows = _table(path, shared | own | other, settings, settings.local, notes)
        log = Log(rows, rows, rows, settings, notes)
    if settings.sensor_column:
        _split_by_sensor(log, settings.sensor_column)
    if log.local_rows[list(settings.local)].isna().any(axis=1).all():
        raise InputError(f"{path} has no whole local sample. Check --local.")
    if settings.arrival and log.external_rows[settings.arrival].isna().all():
        raise InputError(f"{settings.arrival} is empty. Check --arrival, or give --delay instead.")
    _find_degrees(log)
    if settings.time:
        _find_clocks(log, settings.time)
    if settings.measures is None and _is_velocity(log):
        log.settings = settings.model_copy(update={"measures": "velocity"})
        log.notes.append(
            f"{log.sensor_name} is taken for a velocity, as it fits one. --measures overrides."
        )
    return log


def _is_velocity(log: Log) -> bool:
    """Whether the external samples are the local sensor's velocity, by its moves over a second."""
    settings, own = log.settings, log.local_rows.dropna(subset=list(log.settings.local))
    other = log.external_rows.dropna(subset=list(settings.external))
    if not (settings.time and len(other)) or len(settings.local) != len(settings.external):
        return False
    own_s, other_s = (log.seconds(rows) + _APART_S * log.series(rows) for rows in (own, other))
    order, positions = np.argsort(own_s), log.values(own, settings.local)
    before, after = (
        np.column_stack([np.interp(other_s + half, own_s[order], v) for v in positions[order].T])
        for half in (-0.5, 0.5)
    )
    sent = other[list(settings.external)].to_numpy(float)
    off, speed, apart = (
        np.median(np.linalg.norm(v, axis=1))
        for v in (sent - after + before, after - before, sent - after)
    )
    return bool(off < _LIKE_VELOCITY * min(speed, apart))


def _table(
    path: Path,
    wanted: dict[str, Wanted],
    settings: PredictSettings,
    position: tuple[str, ...],
    notes: list[str],
) -> pd.DataFrame:
    if not receiver_format(path):
        how = ReadSettings(**settings.model_dump(include={"encoding", "decimal", "date_order"}))
        rows, more = read_named(path, wanted, how)
        notes += more
        return rows
    fixes, names = read_fixes(path), [settings.time or "", *position]
    if len(position) != 2 or wanted.keys() - set(names):
        raise InputError(
            f"{path} holds a time, a latitude and a longitude, and no other column. Leave out the "
            "flags that name one."
        )
    rows = pd.DataFrame(fixes.rows, columns=names)
    rows.attrs = {"written_times": [settings.time], "is_undated": not fixes.is_dated}
    notes += fixes.notes
    return rows


def _split_by_sensor(log: Log, column: str) -> None:
    """A sensor that is not named is the first, or the only other one."""
    said, names = log.rows[column], log.rows[column].unique().tolist()
    local, external = log.settings.local_name, log.settings.external_name
    for flag, name in (("--local-name", local), ("--external-name", external)):
        if name and name not in names:
            raise InputError(f"No row's {column} is {name!r}. Give {flag} one of: {listed(names)}.")
    if (len(names) != 2 and not (local and external)) or (local and local == external):
        raise InputError(
            f"{column} must tell two sensors apart, and holds: {listed(names)}. Name them with "
            "--local-name and --external-name."
        )
    if not (local or external):
        log.notes.append(_FIRST_IS_LOCAL.format(names[0]))
    local = local or next(name for name in names if name != external)
    external = external or next(name for name in names if name != local)
    log.local_rows, log.external_rows = log.rows[said == local], log.rows[said == external]
    log.rows_of_others = len(log.rows) - len(log.local_rows) - len(log.external_rows)


def _find_degrees(log: Log) -> None:
    settings, rows = log.settings, log.local_rows.dropna(subset=list(log.settings.local))
    external = settings.local if settings.is_velocity else settings.external
    pairs = [settings.local, external, *filter(None, [settings.truth])]
    named = all(
        sorted(coordinate_in_name(name) or "" for name in pair) == ["lat", "lon"]
        for pair in pairs[:2]
    )
    # Lateral and longitudinal metres are abbreviated alike, and move far more from row to row.
    if named and not settings.degrees:
        named = bool((rows[list(settings.local)].agg(np.ptp) < 5).all())
    if not (settings.degrees or named):
        return
    if any(len(pair) != 2 for pair in pairs):
        raise InputError("--degrees needs two columns for each sensor: its latitude and longitude.")
    lat, lon = log.lat_lon(settings.local)
    # The first fixes place the projection, so that later ones cannot move a forecast.
    first = (rows.sort_values(settings.time) if settings.time else rows).head(5)
    log.projection = Projection.near(first[lat].to_numpy(), first[lon].to_numpy())
    log.notes.append(f"{lat} is read as the latitude, and {lon} as the longitude.")


def _find_clocks(log: Log, name: str) -> None:
    settings = log.settings
    own = other = _time_scale(log, log.local_rows, settings.local, name)
    if settings.external_file:
        other = _time_scale(
            log, log.external_rows, settings.external, f"{name} of {settings.external_file.name}"
        )
    log.rows.attrs["scale"] = log.local_rows.attrs["scale"] = own
    log.external_rows.attrs["scale"] = other
    for rows, others in ((log.rows, log.external_rows), (log.external_rows, log.rows)):
        if rows.attrs.get("is_undated") and not others.attrs.get("is_undated"):
            rows[name] += DAY_S * round((log.seconds(others).min() - rows[name].min()) / DAY_S)
            log.notes.append("The NMEA file has no date, and takes that of the other file.")


def _time_scale(log: Log, table: pd.DataFrame, position: tuple[str, ...], called: str) -> TimeScale:
    name, given = str(log.settings.time), log.settings.time_unit
    rows = table.dropna(subset=list(position))
    if not len(rows):
        return TimeScale(given or "s")
    order = np.lexsort((rows[name], log.series(rows)))
    values, positions = (
        rows[name].to_numpy(float)[order],
        (
            log.values(rows, position)
            if position is log.settings.local
            else log.external_values(rows)
        )[order],
    )
    later = (np.diff(values) > 0) & (np.diff(log.series(rows)[order]) == 0)
    moves = np.linalg.norm(np.diff(positions, axis=0), axis=1)[later]
    is_written = name in table.attrs["written_times"]
    unit = "s" if is_written else given or judge_unit(name, values, np.diff(values)[later], moves)
    log.notes += idle_notes({"time_unit": f"{called} is no number"} if is_written and given else {})
    if unit != "s" and not given:
        log.notes.append(f"By its name or its steps, {called} is in {unit}; --time-unit overrides.")
    of_day = TimeScale(unit).ms(values) / 3.6e6
    wraps = (is_written or unit.startswith("hh")) and of_day.min() < 1 and 23 < of_day.max() < 24
    return TimeScale(unit, wraps=bool(wraps))
