"""Sources by name, such as ngsim:us-101. Each becomes a file in the workspace, once."""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from cofilter.datasets import dlr, download
from cofilter.datasets.simulate import built_in_source
from cofilter.errors import InputError
from cofilter.support.config import is_name
from cofilter.tables.sources import check_exist
from cofilter.tracks import ngsim
from cofilter.workspace import Workspace

SIMULATED = Path("simulated")
_NAMES = "ngsim:us-101, ngsim:i-80/1-100, dlr:junction, dlr:highway, simulated, simulated:junction"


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
    if maker == "dlr" and part in dlr.ARCHIVES:
        return partial(dlr.unpacked, dlr.archive(part), part)
    if maker == "ngsim" and ngsim.site_named(site) in ngsim.SITES:
        ids = vehicle_range(vehicles, f"ngsim:{site}/") if vehicles else None
        url = os.environ.get("COFILTER_PORTAL_URL") or download.PORTAL
        return partial(download.download, site=site, vehicles=ids, url=url)
    raise InputError(
        f"No source is called {name}. Names are like {_NAMES}. NGSIM's sites are "
        f"{', '.join(ngsim.SITES)}."
    )
