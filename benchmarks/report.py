"""Shows rows as a Markdown table or a chart."""

from collections.abc import Sequence
from pathlib import Path

from .rows import Row

HEADER = "| Measure | fountain | Compared with | Result | Target | Met |\n|---|--:|---|--:|--:|---|"
_MANUAL_HEADER = "| Measure | fountain | Compared with | Result |\n|---|--:|---|--:|"


def _amount(value: float, unit: str) -> str:
    if unit == "s" and value < 0.1:
        value, unit = value * 1000, "ms"
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def _result(row: Row) -> str:
    if row.peer is None:
        return ""
    if row.speedup:
        return f"{row.value:.2f}x as fast"
    result = f"{row.value:.2f}x the time" if row.unit == "s" else f"{row.value:.2f}x"
    if row.interval:
        low, high = row.interval
        result += f" ({low:.2f} to {high:.2f})"
    return result


def _target(row: Row) -> str:
    unit = f" {row.unit}" if row.peer is None else "x"
    if row.at_least is not None:
        return f"≥ {row.at_least:,g}{unit}"
    return "" if row.at_most is None else f"≤ {row.at_most:,g}{unit}"


def _measured_cells(row: Row) -> list[str]:
    peer = "" if row.peer is None else f"{row.peer_name}: {_amount(row.peer, row.unit)}"
    return [row.what, _amount(row.ours, row.unit), peer]


def _line(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def table_line(row: Row) -> str:
    """Return a row's line under HEADER, with its target and whether that was met."""
    met = "" if row.margin is None else "yes" if row.margin >= 1 else "**no**"
    return _line([*_measured_cells(row), _result(row), _target(row), met])


def manual_table(rows: Sequence[Row]) -> str:
    """Return the table for the manual, with no targets and every speed stated the same way."""
    lines = [_MANUAL_HEADER]
    for row in rows:
        result = _result(row) if row.speed is None else f"{row.speed:.2f}x as fast"
        lines.append(_line([*_measured_cells(row), result]))
    return "\n".join(lines) + "\n"


def draw_chart(rows: Sequence[Row], title: str, path: Path) -> None:
    """Draw our speed over the peer's, for each row that compares speeds."""
    from matplotlib.figure import Figure

    speeds = [(f"{row.what}  vs  {row.peer_name}", row.speed) for row in rows if row.speed]
    figure = Figure(figsize=(11, 1.2 + 0.3 * len(speeds)), layout="constrained")
    axes = figure.subplots()
    for y, (_, speed) in enumerate(speeds):
        axes.barh(y, speed - 1, left=1, color="#4477aa" if speed >= 1 else "#ee7733")
        axes.text(max(speed, 1) * 1.03, y, f"{speed:.2f}", va="center", fontsize=9)
    axes.set_yticks(range(len(speeds)), [label for label, _ in speeds], fontsize=9)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.1, y=0.01)
    axes.invert_yaxis()
    axes.set_xlabel("fountain's speed over the other's (right of 1: fountain is faster)")
    figure.suptitle(title, fontsize=9)
    figure.savefig(path, dpi=110)
