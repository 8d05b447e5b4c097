"""A figure as data, from which it is drawn for a page or for a paper, and listed as numbers."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

DASHES = ("-", "--", ":", "-.")
RECORDED, OBSERVED = "#000000", "#BBBBBB"


@dataclass(frozen=True)
class Series:
    label: str  # none in the legend if empty
    x: Any
    y: Any
    colour: str = "#444444"
    dash: str = "-"  # empty for marks alone
    mark: str = ""
    width: float = 1.5
    low: Any = None  # with `high`: bars at marks, and otherwise a band
    high: Any = None
    heading: Any = None  # With `shade`, each point is an arrow, in degrees clockwise from y.
    shade: Any = None  # a value for each point, on the panel's colour scale


@dataclass(frozen=True)
class Panel:
    x: str
    y: str
    series: list[Series]
    title: str = ""
    zero: bool = False  # whether y = 0 is ruled
    log_x: bool = False
    shade: str = ""  # what the colour scale shows
    palette: str = "viridis"
    equal: bool = False  # whether a metre is as long on both axes
    y_range: Any = None  # Points beyond it are drawn at its edge.
    bands: Any = ()  # each a label, a colour, and the start and end of a shaded range of x


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    caption: str
    panels: list[Panel] = field(default_factory=list)
    stacked: bool = False
    shared_y: bool = False
    # On a page, these lines lie unseen over every panel, and open their tracks. Each has a name, x
    # and y for each second, and the time on its track at which it starts.
    tracks: Any = ()

    def to_json(self, digits: int | None = None) -> dict[str, Any]:
        """For a browser, give `digits`: numbers are then rounded, and a missing one is None."""

        def listed(values: Any) -> Any:
            values = np.asarray(values, float)
            if digits is not None:
                values = np.where(np.isnan(values), np.array(None), values.round(digits))
            return values.tolist()

        def plain(fields: list[tuple[str, Any]]) -> dict[str, Any]:
            return {k: listed(v) if hasattr(v, "shape") else v for k, v in fields}

        return asdict(self, dict_factory=plain)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Chart":
        panels = [
            Panel(**p | {"series": [Series(**s) for s in p["series"]]}) for p in stored["panels"]
        ]
        return replace(cls(**stored), panels=panels)

    def numbers(self) -> pd.DataFrame:
        """A row for each point."""
        tables = []
        for panel in self.panels:
            for series in panel.series:
                values = {panel.x: series.x, panel.y: series.y, panel.shade: series.shade}
                values |= {"low": series.low, "high": series.high}
                columns = {
                    name: np.asarray(v, float) for name, v in values.items() if v is not None
                }
                tables.append(
                    pd.DataFrame({"panel": panel.title, "series": series.label} | columns)
                )
        return pd.concat(tables, ignore_index=True)
