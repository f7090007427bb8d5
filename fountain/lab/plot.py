"""Draws the results of a sweep. matplotlib is imported only when a plot is asked for."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

from fountain.errors import UsageError, missing_extra
from fountain.lab.simulation import Record
from fountain.text import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXES = {
    "loss": "share of packets lost",
    "lose": "packets lost",
    "m": "repair packets, m",
    "k": "data packets, k",
    "burst": "mean length of a burst",
}
"""The settings that can go along the x axis, the first that varies being chosen."""
SETTINGS = ("code", "degree", "decoder", *AXES)
MARKERS = "osD^v<>PX*"


def image_format(path: str) -> str:
    """`png` or `svg`, by the file's name. Refuses a plot that cannot be made."""
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in (".png", ".svg"):
        raise UsageError(f"--plot takes a name that ends in .png or .svg, not {show(path)}")
    if find_spec("matplotlib") is None:
        raise missing_extra("--plot", "plot")
    return suffix[1:]


def render(records: Sequence[Record], kind: str) -> bytes:
    """An image of the curves, with their 95% intervals and the ideal code beside them."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    varying = [name for name in SETTINGS if _varies(records, name)]
    fixed = [name for name in (*reversed(AXES), "decoder") if name not in varying]
    if len({(r["k"], r["m"]) for r in records}) == len({r["k"] for r in records}):
        varying = [name for name in varying if name != "m"]  # it only follows k
    x = next(name for name in (*varying, *AXES) if name in AXES and records[0][name] is not None)
    labels = [name for name in SETTINGS if name != x and (name == "code" or name in varying)]
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    if "mean_extra" in records[0]:
        panels = [(left, "mean_extra", "mean packets needed beyond k")]
        panels += [(right, "max_extra", "most packets needed beyond k")]
    else:
        panels = [(left, "failure_rate", "chance that a stripe is lost")]
        panels += [(right, "residual_loss", "share of the data left missing")]
    points = sorted((_with_failure_rate(record) for record in records), key=lambda r: r[x])
    for axes, y, title in panels:
        _draw(axes, points, x, y, labels)
        axes.set(xlabel=AXES[x], ylabel=title)
    figure.suptitle(_label(records[0], [name for name in fixed if name != x]))
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
    image = io.BytesIO()
    with rc_context({"svg.hashsalt": "fountain", "svg.fonttype": "none"}):
        figure.savefig(
            image, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else {}
        )
    return image.getvalue()


def _varies(records: Sequence[Record], name: str) -> bool:
    return len({record[name] for record in records if record[name] is not None}) > 1


def _with_failure_rate(record: Record) -> Record:
    pairs = {"": "", "_low": "_high", "_high": "_low"}
    return record | {f"failure_rate{a}": 1 - record[f"success_rate{b}"] for a, b in pairs.items()}


def _label(record: Record, names: Sequence[str]) -> str:
    values = [(name, record[name]) for name in names if record[name] is not None]
    return ", ".join(v[:24] if isinstance(v, str) else f"{name} = {v:g}" for name, v in values)


def _series(points: Sequence[Record], names: Sequence[str]) -> dict[str, list[Record]]:
    series: dict[str, list[Record]] = {}
    for point in points:
        series.setdefault(_label(point, names), []).append(point)
    return series


def _draw(axes: Axes, points: Sequence[Record], x: str, y: str, labels: Sequence[str]) -> None:
    """One panel. On a log scale, a point with no failure has no place."""
    from matplotlib.ticker import MaxNLocator

    chance = not y.endswith("extra")
    logarithmic = chance and x != "lose" and any(point[y] for point in points)
    for i, (label, series) in enumerate(_series(points, labels).items()):
        seen = [point for point in series if point[y] or (point[y] == 0 and not logarithmic)]
        xs, colour = [point[x] for point in seen], f"C{i % 10}"
        marker = MARKERS[i % len(MARKERS)]
        axes.plot(xs, [point[y] for point in seen], marker + "-", c=colour, ms=4, label=label)
        if f"{y}_low" in series[0]:
            low, high = ([point[f"{y}_{end}"] for point in seen] for end in ("low", "high"))
            axes.fill_between(xs, low, high, color=colour, alpha=0.15, linewidth=0)
    _draw_ideal(axes, points, x, y, [name for name in labels if name in AXES], logarithmic)
    if logarithmic:
        axes.set_yscale("log")
        axes.set_ylim(min(point[y] for point in points if point[y]) / 30, 1.5)
    if x == "loss":
        axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=x != "loss"))
    axes.grid(alpha=0.3)


def _draw_ideal(
    axes: Axes, points: Sequence[Record], x: str, y: str, labels: Sequence[str], logarithmic: bool
) -> None:
    for i, series in enumerate(_series(points, labels).values()):
        bound = {point[x]: point.get(f"mds_{y}", 0) for point in series}  # it needs no extra packet
        shown = {at: v for at, v in bound.items() if v or (v == 0 and not logarithmic)}
        label = None if i else "ideal (MDS) bound"
        marker = "_" if len(shown) == 1 else ""
        axes.plot(list(shown), list(shown.values()), "k--", marker=marker, lw=1, label=label)
