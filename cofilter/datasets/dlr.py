"""The samples of real traffic in the German Aerospace Center's own package, tasi."""

import zipfile
from importlib.util import find_spec
from pathlib import Path

import pyarrow as pa
from pyarrow import compute, csv, parquet

from cofilter.errors import InputError
from cofilter.support.storage import atomic, digest, safe_name
from cofilter.workspace import Workspace

ARCHIVES = {"junction": "DLR-Urban-Traffic-*.zip", "highway": "DLR-Highway-Traffic-*.zip"}
_CURE = 'In cofilter\'s folder, run: pip install -c constraints.txt -e ".[dlr]"'
_KEPT = ("timestamp", "id", "center_", "classifications_")


def archive(name: str) -> Path:
    """The package is only looked into, since importing it is slow."""
    spec = find_spec("tasi")
    if not spec or not spec.origin:
        raise InputError(f"dlr:{name} needs the package tasi, which is not installed. {_CURE}")
    found = sorted((Path(spec.origin).parent / "dataset" / "data").glob(ARCHIVES[name]))
    if not found:
        raise InputError(f"This version of tasi has no sample for dlr:{name}. {_CURE}")
    return found[-1]


def unpacked(packed: Path, name: str, workspace: Workspace) -> Path:
    """Every other sample of the 20 Hz trajectories. The reader then keeps the motor vehicles."""
    target = workspace / "downloads" / f".dlr-{digest(packed.name)}" / f"dlr-{name}.parquet"
    with workspace.locked(safe_name(f"download-dlr-{name}")):
        if not target.exists():
            with zipfile.ZipFile(packed) as files:
                member = min(n for n in files.namelist() if "/trajectories/trajectories_" in n)
                rows = csv.read_csv(files.open(member))
            rows = rows.select([c for c in rows.column_names if c.startswith(_KEPT)])
            rows = rows.append_column("site", pa.repeat(f"dlr-{name}", len(rows)))
            ticks = (compute.subsecond(rows["timestamp"]).to_numpy() * 20).round()
            with atomic(target) as draft:
                parquet.write_table(rows.filter(ticks % 2 == ticks[0] % 2), draft)
    return target
