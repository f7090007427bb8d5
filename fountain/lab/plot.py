"""Draws a figure. matplotlib is imported only when a plot is asked for."""

from __future__ import annotations

import io
import os
import textwrap
import warnings
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from fountain.arguments import usage_error
from fountain.errors import missing_extra
from fountain.lab.figures import Curve, Figure, Panel
from fountain.messages import Option
from fountain.text import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METADATA: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}
"""The formats, with what keeps the time out of each, so that equal results give equal files."""
_SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "pdf.fonttype": 42,  # TrueType: publishers refuse the default, Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "fountain",
    "text.parse_math": False,  # a $ in a file's name is only a $
}
_PALETTE = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#882255", "#332288", "#999933", "#777777"),
)
_MARKERS = "os^Dv<>PX*"
_LINES = ("-", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))

# In inches.
_WIDTH, _PANEL_HEIGHT, _LEGEND_ROW = 9.0, 3.7, 0.22
_CHARACTER, _LEGEND_HANDLE = 0.08, 0.7


def image_format(path: str) -> str:
    """Return `png`, `svg` or `pdf`, by the file's name. Refuse a plot that cannot be made."""
    kind = os.path.splitext(path)[1].lower()[1:]
    if kind not in _METADATA:
        raise usage_error(
            "{plot} takes a name that ends in .pdf, .png or .svg, not {path}", path=show(path)
        )
    if find_spec("matplotlib") is None:
        raise missing_extra(Option("plot"), "plot")
    return kind


def render(figure: Figure, kind: str) -> bytes:
    """Return the image: the panels two abreast, and below them a legend as tall as it needs."""
    import matplotlib.figure

    labels = list(dict.fromkeys(curve.label for panel in figure.panels for curve in panel.curves))
    entry_width = _LEGEND_HANDLE + _CHARACTER * max(map(len, labels))
    legend_columns = min(max(int(_WIDTH / entry_width), 1), len(labels))
    legend_rows = -(-len(labels) // legend_columns)
    rows, columns = (len(figure.panels) + 1) // 2, min(len(figure.panels), 2)
    size = max(_WIDTH, entry_width), rows * _PANEL_HEIGHT + legend_rows * _LEGEND_ROW + 0.4
    image = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = matplotlib.figure.Figure(figsize=size, layout="constrained")
        handles: dict[str, Any] = {}
        for number, panel in enumerate(figure.panels, 1):
            handles |= _draw_panel(canvas.add_subplot(rows, columns, number), panel)
        canvas.suptitle(textwrap.fill(figure.title, 100), fontsize=11)
        canvas.legend(
            handles.values(),
            handles.keys(),
            loc="outside lower center",
            ncols=legend_columns,
            frameon=False,
            handlelength=3,
        )
        canvas.savefig(image, format=kind, dpi=150, metadata=_METADATA[kind])
    return image.getvalue()


def _draw_panel(axes: Axes, panel: Panel) -> dict[str, Any]:
    """Draw the panel, and return a line for each label in it."""
    from matplotlib.ticker import MaxNLocator

    handles = {}
    for curve in panel.curves:
        if curve.kind != "bound" or any(curve.ys) or not panel.log_y:
            handles[curve.label] = _draw_curve(axes, curve, panel.log_y)
    axes.set(xlabel=panel.x_title, ylabel=panel.y_title)
    axes.set_title(panel.title, fontsize=10)
    axes.grid(alpha=0.3)
    if panel.log_y:
        _use_log_scale(axes, panel)
    xs = [x for curve in panel.curves for x in curve.xs]
    if any(isinstance(x, str) for x in xs):
        axes.set_xticks(xs, [textwrap.fill(x, 12) if len(xs) <= 5 else "" for x in xs])
        axes.margins(x=0.3)
        return handles
    whole = all(x == int(x) for x in xs)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole))
    if panel.x_is_share:
        axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return handles


def _use_log_scale(axes: Axes, panel: Panel) -> None:
    """Fit the scale to what was measured. A bound that is far below leaves the panel."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    values = [y for curve in panel.curves for y in curve.ys if y > 0]
    measured = [y for curve in panel.curves if curve.kind != "bound" for y in curve.ys if y > 0]
    if not measured:
        return
    bottom, top = max(min(values), min(measured) / 100) / 1.3, max(values) * 1.3
    axes.set_yscale("log")
    axes.set_ylim(bottom, top)
    axes.yaxis.set_minor_formatter(NullFormatter())
    if top < 100 * bottom:
        subs = range(1, 10) if top < 4 * bottom else (1, 2, 3, 5)
        axes.yaxis.set_major_locator(LogLocator(subs=tuple(subs)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _draw_curve(axes: Axes, curve: Curve, log_y: bool) -> Any:
    """Draw a curve and its band, and return the line. A log scale has no place for a zero."""
    kept = [i for i, y in enumerate(curve.ys) if y > 0 or not log_y]
    xs, ys = [curve.xs[i] for i in kept], [curve.ys[i] for i in kept]
    colour = "black" if curve.colour is None else _PALETTE[curve.colour % len(_PALETTE)]
    marker = _MARKERS[curve.style % len(_MARKERS)]
    if curve.kind == "bound":
        return axes.plot(xs, ys, "--", c=colour, lw=1, marker="_" if len(xs) == 1 else "")[0]
    if curve.kind == "points":
        return axes.plot(xs, ys, marker, c=colour, ms=7, fillstyle="none", zorder=3)[0]
    if curve.low:
        low, high = [curve.low[i] for i in kept], [curve.high[i] for i in kept]
        if len(xs) == 1:
            axes.vlines(xs, low, high, color=colour, alpha=0.3, linewidth=8)
        else:
            axes.fill_between(xs, low, high, color=colour, alpha=0.2, linewidth=0)
    line = _LINES[curve.style % len(_LINES)]
    every = len(xs) // 32 + 1
    return axes.plot(xs, ys, c=colour, ls=line, lw=1.3, marker=marker, ms=3.5, markevery=every)[0]
