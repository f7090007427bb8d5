"""Shows rows as a Markdown table or a chart."""

from collections.abc import Sequence
from pathlib import Path

from .rows import Row

HEADER = "| Measure | fountain | Compared with | Result | Target | Met |\n|---|--:|---|--:|--:|---|"


def _amount(value: float, unit: str) -> str:
    if unit == "s" and value < 0.1:
        value, unit = value * 1000, "ms"
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def _result(row: Row) -> str:
    if row.speedup:
        return f"{row.value:.2f}x as fast"
    return f"{row.value:.2f}x the time" if row.unit == "s" else f"{row.value:.2f}x"


def _target(row: Row) -> str:
    unit = f" {row.unit}" if row.peer is None else "x"
    if row.at_least is not None:
        return f"≥ {row.at_least:,g}{unit}"
    return "" if row.at_most is None else f"≤ {row.at_most:,g}{unit}"


def table_line(row: Row) -> str:
    cells = [
        row.what,
        _amount(row.ours, row.unit),
        "" if row.peer is None else f"{row.peer_name}: {_amount(row.peer, row.unit)}",
        "" if row.peer is None else _result(row),
        _target(row),
        "" if row.margin is None else "yes" if row.margin >= 1 else "**no**",
    ]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def draw_chart(rows: Sequence[Row], title: str, path: Path) -> None:
    """Draws each comparison of speed that has a target, as our speed over the other's."""
    from matplotlib.figure import Figure

    rows = [r for r in rows if r.peer and r.margin and (r.unit == "s" or r.unit.endswith("/s"))]
    figure = Figure(figsize=(11, 1.4 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for y, row in enumerate(rows):
        assert row.margin is not None
        speed = 1 / row.value if row.unit == "s" and not row.speedup else row.value
        target = speed / row.margin
        axes.barh(y, speed - 1, left=1, color="#4477aa" if row.margin >= 1 else "#ee7733")
        axes.plot(target, y, "k|", markersize=13, markeredgewidth=2)
        axes.text(max(speed, target, 1) * 1.06, y, f"{speed:.2f}", va="center", fontsize=8)
    labels = [f"{row.what}  vs  {row.peer_name}" for row in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.margins(x=0.08, y=0.01)
    axes.invert_yaxis()
    axes.set_xlabel("fountain's speed over the other's\n| marks the target; orange misses it")
    figure.suptitle(title, fontsize=9)
    figure.savefig(path, dpi=110)
