"""Second pass: write the planned partitions, their index and the manifest."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cofilter.support import progress
from cofilter.support.parquet import read_about, read_parquet, write_parquet
from cofilter.support.storage import read_json, remove_unfinished, write_json
from cofilter.support.threads import in_order
from cofilter.tracks import ngsim
from cofilter.tracks.assemble import assemble
from cofilter.tracks.profile import Profile
from cofilter.tracks.store import INDEX, MANIFEST, TrackStore, part_name, why_fragments

PLAN = "plan.json"


def build(store: TrackStore, scratch: Path, about: dict[str, Any], threads: int | None) -> None:
    plan = read_json(scratch / PLAN)
    profiles = [Profile.from_json(stored) for stored in plan["profiles"]]
    text_columns = {name for profile in profiles for name in profile.table.text_columns}
    remove_unfinished(store.folder)

    def write_partition(number: int) -> Path:
        index = scratch / part_name(number)
        if not index.exists():
            tables = [profile.rows(scratch, *plan["ranges"][number]) for profile in profiles]
            rows = pa.concat_tables(tables, promote_options="permissive")
            part = assemble(rows, plan["step_s"], text_columns, plan["longest_gap_s"])
            write_parquet(store.part(number), part.rows)
            lengths = part.tracks["rows"]
            tracks = part.tracks.assign(partition=number, offset=np.cumsum(lengths) - lengths)
            write_parquet(
                index, tracks, duplicates=part.duplicates, splits=part.splits,
                vehicles=part.vehicles, counts=part.counts, columns=part.rows.column_names,
            )  # fmt: skip
        return index

    indexes, splits, dropped = [], Counter[str](), Counter(plan["dropped"])
    vehicles, seen = 0, Counter[str]()
    with progress.stage("Building tracks", len(plan["ranges"])) as advance:
        for path in in_order(write_partition, range(len(plan["ranges"])), threads):
            indexes.append(read_parquet(path))
            counts = read_about(path)
            splits.update(counts["splits"])
            dropped["duplicate"] += counts["duplicates"]
            vehicles += counts["vehicles"]
            seen.update(counts["counts"])
            advance(1)
    write_parquet(store.folder / INDEX, pa.concat_tables(indexes))
    tracks = store.index
    notes, zero_leads = plan["notes"], bool(seen["vehicle_0"] and seen["led_by_0"])
    if zero_leads and (seen["led_by_itself"] or not seen["marked_unled"]):
        zero_leads = False
        notes.append(
            "A preceding id of 0 is taken as no leader. For vehicle 0 to lead, mark none with -1."
        )
    if plan["longest_gap_s"]:
        notes.append(
            f"{seen['recorded']:,} recorded rows were put on a step of {plan['step_s']:g} s: "
            f"{seen['interpolated']:,} rows are interpolated."
            + f" {seen['between_steps']:,} piece(s) lay between two steps, and were left out."
            * bool(seen["between_steps"])
        )
    found = {
        "rows_interpolated": seen["interpolated"],
        "zero_leads": zero_leads,
        "rows_read": plan["rows_read"],
        "rows_kept": int(tracks["rows"].sum()),
        "rows_dropped": dict(+dropped),
        "splits": dict(+splits),
        "tracks": len(tracks),
        "vehicles": vehicles,
        "sites": tracks.site.value_counts().sort_index().to_dict(),
        "recordings": len(tracks.drop_duplicates(["site", "recording"])),
        "simulated": bool((tracks.site == ngsim.SIMULATED).any()),
        "step_s": plan["step_s"],
        "partitions": len(indexes),
        "columns": counts["columns"],
        "notes": notes,
    }
    notes += filter(None, [why_fragments(about | found)])
    write_json(store.folder / MANIFEST, about | found)
