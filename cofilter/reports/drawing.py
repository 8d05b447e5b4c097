"""The look that all figures share."""

import io
from typing import Any

from matplotlib.figure import Figure

from cofilter.catalog import PREDICTORS
from cofilter.reports.document import Picture

LINE_STYLES: list[Any] = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 4)), (0, (1, 4))]
RECORDED, OBSERVED = "#000000", "#BBBBBB"


def colour(predictor: str) -> str:
    return PREDICTORS[predictor].colour


def panels(
    title: str, rows: int = 1, columns: int = 1, height: float = 3.6, **sharing: Any
) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10, height), dpi=100, layout="constrained")
    figure.suptitle(title, parse_math=False, fontsize=11)
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#EEEEEE")
        each.set_axisbelow(True)
    return figure, axes


def picture(figure: Figure, name: str, caption: str, legend: bool = True) -> Picture:
    """With one legend for all panels, where it hides no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes if legend else ():
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True):
            entries[text] = handle
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside right center", frameon=False, fontsize=9
        )
    png = io.BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return Picture(name, caption, png.getvalue())
