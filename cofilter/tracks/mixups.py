"""Refuse a table whose rows would be taken for something that they are not."""

import shlex

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.tracks.columns import EXTRA
from cofilter.tracks.degrees import look_like_degrees
from cofilter.tracks.spill import Spilled

_OFTEN, _FEWEST_CHANGES = 0.02, 3


def check_scenes(table: Spilled, rows: pd.DataFrame) -> None:
    """One id in several places at once is of several scenes, if another column tells them apart."""
    instant = [name for name in ("site", "recording", "id", "time") if name in rows]
    instant += [] if "time" in rows else ["frame"]
    rows = rows.drop_duplicates([*instant, "x", "y"])
    clashes = rows.duplicated(instant).mean()
    if clashes <= _OFTEN:
        return
    role = "recording" if "id" in table.written else "id"
    others = rows.filter(like=EXTRA).nunique().sort_values(kind="stable")
    for name in others.index[others < len(rows) / 2]:
        if rows.duplicated([*instant, name]).mean() < 0.1 * clashes:
            whose = "each id is used again" if role == "recording" else "there are several vehicles"
            flag = shlex.quote(f"{role}={table.written[name]}")
            raise InputError(
                f"In {table.label}, {whose} under the column {table.written[name]}. Add "
                f"--column {flag}."
            )
    if role == "id":
        raise InputError(
            f"{table.label} has several positions at one time, and no column of ids. Name it with "
            "--column id=NAME."
        )


def check_guessed_id(table: Spilled, rows: pd.DataFrame) -> None:
    """An id that keeps changing along one smooth path is of something else."""
    clock = "time" if "time" in rows else "frame"
    rows = rows.sort_values(clock)
    steps = rows[["id", clock, "x", "y"]].diff()[1:]
    if (steps[clock] == 0).mean() > _OFTEN:
        return
    changes, moves = steps.id != 0, np.hypot(steps.x, steps.y)
    is_smooth = (steps[clock] < 1.5 * steps[clock].median()) & (moves <= 2 * moves.quantile(0.9))
    if (changes & is_smooth).sum() >= max(_FEWEST_CHANGES, 0.5 * changes.sum()):
        raise InputError(
            f"In {table.label}, {table.written['id']} changes along what looks like one vehicle's "
            "path, so it is no vehicle's id. Rename or remove that column, or name the right one "
            "with --column id=NAME."
        )


def check_not_degrees(table: Spilled, pairs: pd.DataFrame) -> None:
    """`pairs` comes from `read_clock`."""
    speeds = (np.hypot(pairs.d_x, pairs.d_y) / pairs.d_t).to_numpy()
    if "x" in table.written and look_like_degrees(pairs[["x", "y"]].to_numpy(), speeds):
        lon, lat = ("y", "x") if pairs.y.abs().max() > 90 else ("x", "y")
        flags = (shlex.quote(f"{r}={table.written[n]}") for r, n in (("lat", lat), ("lon", lon)))
        raise InputError(
            f"The positions in {table.label} look like degrees. In place of x and y, give "
            f"--column {' --column '.join(flags)}, or those the other way round."
        )
