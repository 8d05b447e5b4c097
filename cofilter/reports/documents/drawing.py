"""Charts as pictures: wide with a title for a page, or a column wide without one for a paper."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from cofilter.reports.documents.charts import Chart, Panel, Series
from cofilter.support.storage import atomic

COLUMN_INCHES = 3.5


class Picture(NamedTuple):
    png: bytes
    size: tuple[int, int]
    lines: list[tuple[str, str, float]]  # each of the chart's tracks: name, SVG path and start


def picture(chart: Chart) -> Picture:
    count = len(chart.panels)
    height = 0.6 + 2.6 * count if chart.stacked else 6.5 if chart.panels[0].equal else 3.9
    figure = _figure(chart, (10, height), chart.stacked, titled=True)
    figure.suptitle(chart.title, parse_math=False, fontsize=11)
    _legend(figure, loc="outside right center", fontsize=9)
    data = io.BytesIO()
    # savefig would draw it twice.
    canvas = FigureCanvasAgg(figure)
    canvas.print_png(data, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    size, lines = canvas.get_width_height(), []
    for name, x, y, start_s in chart.tracks:
        drawn = [_within(axes, np.c_[x, y]) for axes in figure.axes[:count]]
        paths = (" ".join(f"{a:.0f},{size[1] - b:.0f}" for a, b in d.tolist()) for d in drawn)
        lines.append((name, "".join(f"M{path}" for path in paths), start_s))
    return Picture(data.getvalue(), size, lines)


def narrow_picture(chart: Chart) -> bytes:
    """For a phone, with its panels one above the other."""
    figure = _figure(chart, (4, 0.8 + 2.2 * len(chart.panels)), stacked=True, titled=True)
    figure.set_dpi(200)
    _legend(figure, loc="outside lower center", ncols=2, fontsize=9)
    FigureCanvasAgg(figure).print_png(data := io.BytesIO(), metadata={"Software": None})
    return data.getvalue()


def _within(axes: Any, points: np.ndarray) -> np.ndarray:
    """In pixels, and kept from leaving the panel."""
    return np.clip(axes.transData.transform(points), axes.bbox.min, axes.bbox.max)


def save_for_paper(chart: Chart, folder: Path, marks: str) -> None:
    """As PDF and SVG, with text that stays text. `marks` say what kind of data it shows."""
    with rc_context({"font.size": 7, "pdf.fonttype": 42, "svg.fonttype": "none"}):
        labels = {series.label for panel in chart.panels for series in panel.series} - {""}
        columns = 1 if max(map(len, labels), default=0) > 27 else 2
        height = 1.75 * len(chart.panels) + 0.15 * np.ceil(len(labels) / columns) + 0.2
        figure = _figure(chart, (COLUMN_INCHES, height), stacked=True, titled=False)
        _legend(figure, loc="outside lower center", ncols=columns)
        if marks:
            figure.axes[0].annotate(
                marks, (1, 1), xycoords="axes fraction", ha="right", va="bottom", color="#666666"
            )
        for suffix in ("pdf", "svg"):
            with atomic(folder / f"{chart.name}.{suffix}") as draft:
                figure.savefig(draft, dpi=400)


def _figure(chart: Chart, size: tuple[float, float], stacked: bool, titled: bool) -> Figure:
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    grid = (len(chart.panels), 1) if stacked else (1, len(chart.panels))
    every = figure.subplots(*grid, squeeze=False, sharey=chart.shared_y).flat
    for place, (axes, panel) in enumerate(zip(every, chart.panels, strict=True)):
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#EEEEEE")
        axes.set_axisbelow(True)
        for series in panel.series:
            _draw(axes, panel, series, 1 if titled else 0.65)
        for label, colour, start, end in panel.bands:
            axes.axvspan(start, end, color=colour, alpha=0.25, linewidth=1, label=label)
        if panel.equal:
            axes.set_aspect("equal", "datalim")
            axes.ticklabel_format(useOffset=False, style="plain")
        if panel.zero:
            axes.axhline(0, color="black", linewidth=0.8)
        if panel.log_x:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(ScalarFormatter())
        elif len(only := {x for series in panel.series for x in series.x[:2]}) == 1:
            axes.set_xticks(list(only))
        elif all(np.all(np.asarray(series.x, float) % 1 == 0) for series in panel.series):
            axes.xaxis.set_major_locator(
                MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
            )
        axes.set_xlabel(panel.x)
        if not titled:
            axes.set_ylabel("\n".join(filter(None, [panel.title, panel.y])))
            continue
        axes.set_title(panel.title, fontsize=10)
        axes.set_ylabel("" if place and chart.shared_y and not stacked else panel.y)
    return figure


def _draw(axes: Any, panel: Panel, series: Series, scale: float) -> None:
    x, y = np.asarray(series.x, float), np.asarray(series.y, float)
    if panel.y_range:
        y = np.clip(y, *panel.y_range)
    if series.shade is not None:
        shade = np.asarray(series.shade, float)
        top = np.nanquantile(shade, 0.98) if np.isfinite(shade).any() else 1
        if series.heading is not None:
            angles = np.radians(np.asarray(series.heading, float))
            style = {
                "cmap": panel.palette,
                "clim": (0, top or 1),
                "pivot": "middle",
                "rasterized": True,
            }
            arrows = axes.quiver(
                x, y, np.sin(angles), np.cos(angles), shade, scale=70, width=0.002, **style
            )
            axes.figure.colorbar(arrows, label=panel.shade, extend="max", pad=0.01)
            return
        size = np.clip(30_000 / len(x), 1.5, 12) * scale**3
        dots = axes.scatter(
            x,
            y,
            size,
            shade,
            cmap=panel.palette,
            vmin=0,
            vmax=top or 1,
            linewidths=0,
            rasterized=True,
        )
        axes.figure.colorbar(dots, label=panel.shade, extend="max", pad=0.01)
        return
    axes.plot(
        x, y, color=series.colour, linestyle=series.dash or "none", marker=series.mark or None,
        linewidth=series.width * scale, markersize=2.7 * series.width * scale,
        label=series.label or None,
    )  # fmt: skip
    if series.low is not None:
        bounds: Any = np.asarray(series.low, float), np.asarray(series.high, float)
        bounds = np.clip(bounds, *panel.y_range) if panel.y_range else bounds
        if series.mark:
            axes.vlines(x, *bounds, color=series.colour, linewidth=scale)
        else:
            axes.fill_between(x, *bounds, color=series.colour, alpha=0.12, linewidth=0)


def _legend(figure: Figure, **where: Any) -> None:
    """One for all panels, where it hides no data."""
    entries = {
        text: handle
        for axes in figure.axes
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, frameon=False, **where)
