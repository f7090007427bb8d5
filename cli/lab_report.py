"""The laboratory's results as aligned text and as CSV, and its progress."""

import csv
import io
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fountain.lab.papers.tables import Paper, Table
from fountain.lab.simulation import Advance, Record

from .console import Console

_SETTINGS = ("code", "k", "m", "degree", "decoder", "loss", "burst", "lose")
_WIDTH = 100


def counter(console: Console, total: int | None) -> Advance:
    """Moves the progress bar on by so many trials."""
    console.unit = " trials"
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        console.progress(done, total)

    return advance


def cell(value: Any, digits: int = 5) -> str:
    if isinstance(value, list):
        return (";" if isinstance(value[0], list) else ",").join(map(cell, value))
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else str(value)


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


def as_csv(records: Sequence[Record]) -> str:
    text = io.StringIO()
    names = list(dict.fromkeys(name for record in records for name in record))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for record in records:
        writer.writerow({n: cell(v) if isinstance(v, list) else v for n, v in record.items()})
    return text.getvalue().removesuffix("\n")


def sweep_lines(records: Sequence[Record], verbose: bool) -> Iterator[str]:
    """One line for each point. Degrees and the decoder are shown if they vary, or if `verbose`."""
    shown = [name for name in _SETTINGS if any(record[name] is not None for record in records)]
    for name in ("degree", "decoder"):
        if name in shown and not verbose and len({r[name] for r in records} - {None}) == 1:
            shown.remove(name)
    rows = [[(name, _setting(name, r[name])) for name in shown] + _measures(r) for r in records]
    yield from aligned([[title for title, _ in rows[0]], *([c for _, c in row] for row in rows)])


def _setting(name: str, value: Any) -> str:
    if name == "loss" and value is not None:
        return f"{100 * value:g}%"
    text = cell(value)
    return text if len(text) <= 32 else f"{text[:29]}..."


def _measures(record: Mapping[str, Any]) -> list[tuple[str, str]]:
    def estimate(title: str, name: str, form: str) -> list[tuple[str, str]]:
        value, low, high = (
            "-" if record[name] is None else format(record[name + end], form)
            for end in ("", "_low", "_high")
        )
        interval = [("95% interval", "-" if value == "-" else f"{low} to {high}")]
        return [(title, value)] + ([] if "patterns" in record else interval)

    counts = ("patterns", "recovered") if "patterns" in record else ("trials",)
    cells = [(name, cell(record[name])) for name in counts]
    cells += estimate("success", "success_rate", f".{max(len(str(record['trials'])) - 3, 2)}%")
    if "mean_extra" in record:
        cells += estimate("mean extra", "mean_extra", ".2f")
        return [*cells, ("max extra", cell(record["max_extra"]))]
    cells += estimate("residual loss", "residual_loss", ".3g")
    return [*cells, ("MDS failure", cell(record["mds_failure_rate"], 3))]


def paper_lines(paper: Paper) -> Iterator[str]:
    yield from textwrap.wrap(paper.citation, _WIDTH)
    for table in paper.tables:
        yield ""
        yield table.title
        yield from (f"  {line}" for line in _table_lines(table))


def _table_lines(table: Table) -> Iterator[str]:
    errata = list(dict.fromkeys(row.erratum for row in table.rows if row.erratum))
    rows = [["", "published", *table.columns, ""]]
    for row in table.rows:
        mark = f"erratum {errata.index(row.erratum) + 1}" if row.erratum else ""
        values = [cell(value, table.digits) for value in (row.computed, *row.others)]
        rows.append([row.item, cell(row.published), *values, mark])
    if not any(row.published for row in table.rows):
        rows = [[row[0], *row[2:]] for row in rows]
    yield from aligned(rows)
    notes = [f"Erratum {number}: {text}." for number, text in enumerate(errata, 1)]
    for note in notes + ([table.note] if table.note else []):
        yield from textwrap.wrap(note, _WIDTH - 2)
