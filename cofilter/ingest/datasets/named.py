"""Sources by name, such as ngsim:us-101. Each becomes a file in the workspace, once."""

import os
import re
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pyarrow as pa
from pyarrow import compute, csv, parquet

from cofilter.errors import InputError
from cofilter.ingest.datasets import download
from cofilter.ingest.datasets.simulate import built_in_source
from cofilter.ingest.tables.sources import check_exist
from cofilter.ingest.tracks import ngsim
from cofilter.support.config import is_name
from cofilter.support.storage import atomic, digest, safe_name
from cofilter.workspace import Workspace

SIMULATED = Path("simulated")
_NAMES = "ngsim:us-101, ngsim:i-80/1-100, dlr:junction, dlr:highway, simulated, simulated:junction"

_DLR_ARCHIVES = {"junction": "DLR-Urban-Traffic-*.zip", "highway": "DLR-Highway-Traffic-*.zip"}
_DLR_CURE = 'In cofilter\'s folder, run: pip install -c constraints.txt -e ".[dlr]"'
_DLR_COLUMNS = ("timestamp", "id", "center_", "classifications_", "interpolated")


def check_sources(sources: Sequence[Path]) -> None:
    """Refuse a missing file or an unknown name, without fetching anything."""
    for source in sources:
        _fetcher(source) if is_name(source) else check_exist([source])


def fetched(sources: Sequence[Path], workspace: Workspace) -> list[Path]:
    return [_fetcher(s)(workspace.prepared()) if is_name(s) else s for s in sources]


def vehicle_range(text: str, given_as: str) -> tuple[int, int]:
    ends = re.fullmatch(r"(\d{1,9})(?:(?:-|:|\.\.)(\d{1,9}))?", text.strip())
    if not ends or int(ends[1]) > int(ends[2] or ends[1]):
        raise InputError(f"{given_as} takes a range such as 1-100, not {text!r}.")
    return int(ends[1]), int(ends[2] or ends[1])


def _fetcher(name: Path) -> Callable[[Workspace], Path]:
    maker, _, part = name.as_posix().lower().partition(":")
    site, _, vehicles = part.partition("/")
    if maker == "simulated" and part in ("", "junction"):
        return partial(built_in_source, scene=part or "freeway")
    if maker == "dlr" and part in _DLR_ARCHIVES:
        return partial(_dlr_unpacked, _dlr_archive(part), part)
    if maker == "ngsim" and ngsim.site_named(site) in ngsim.SITES:
        ids = vehicle_range(vehicles, f"ngsim:{site}/") if vehicles else None
        url = os.environ.get("COFILTER_PORTAL_URL") or download.PORTAL
        return partial(download.download, site=site, vehicles=ids, url=url)
    raise InputError(
        f"No source is called {name}. Names are like {_NAMES}. NGSIM's sites are "
        f"{', '.join(ngsim.SITES)}."
    )


def _dlr_archive(name: str) -> Path:
    """A sample in the German Aerospace Center's own package, which is too slow to import."""
    spec = find_spec("tasi")
    if not spec or not spec.origin:
        raise InputError(f"dlr:{name} needs the package tasi, which is not installed. {_DLR_CURE}")
    found = sorted((Path(spec.origin).parent / "dataset" / "data").glob(_DLR_ARCHIVES[name]))
    if not found:
        raise InputError(f"This version of tasi has no sample for dlr:{name}. {_DLR_CURE}")
    return found[-1]


def _dlr_unpacked(packed: Path, name: str, workspace: Workspace) -> Path:
    """Every other sample of the 20 Hz trajectories. The reader then keeps the motor vehicles."""
    target = (
        workspace
        / "downloads"
        / f".dlr-{digest(packed.name, _DLR_COLUMNS)}"
        / f"dlr-{name}.parquet"
    )
    with workspace.locked(safe_name(f"download-dlr-{name}")):
        if not target.exists():
            with zipfile.ZipFile(packed) as files:
                member = min(n for n in files.namelist() if "/trajectories/trajectories_" in n)
                rows = csv.read_csv(files.open(member))
            rows = rows.select([c for c in rows.column_names if c.startswith(_DLR_COLUMNS)])
            rows = rows.append_column("site", pa.repeat(f"dlr-{name}", len(rows)))
            ticks = (compute.subsecond(rows["timestamp"]).to_numpy() * 20).round()
            with atomic(target) as draft:
                parquet.write_table(rows.filter(ticks % 2 == ticks[0] % 2), draft)
    return target
