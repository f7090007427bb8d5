"""The laboratory's results as aligned text and as CSV."""

import csv
import io
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fountain.lab.papers.tables import Paper, Table
from fountain.lab.records import Record, given_settings, setting_text, values_of
from fountain.text import show

WIDTH = 100
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def cell(value: Any, digits: int = 5) -> str:
    """Return a value as a table shows it."""
    if isinstance(value, list):
        return (";" if isinstance(value[0], list) else ",").join(map(cell, value))
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else str(value)


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield the rows with their cells padded into columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


def as_csv(records: Sequence[Record]) -> str:
    """Return the records as CSV, with a column for every key."""
    text = io.StringIO()
    names = list(dict.fromkeys(name for record in records for name in record))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for record in records:
        writer.writerow({name: _csv_cell(value) for name, value in record.items()})
    return text.getvalue().removesuffix("\n")


def _csv_cell(value: Any) -> Any:
    """Return a value for CSV. A file's name must not turn into a spreadsheet's formula."""
    if isinstance(value, list):
        return cell(value)
    if isinstance(value, str):
        return show(f"./{value}" if value.startswith(_FORMULA_STARTS) else value)
    return value


def sweep_lines(records: Sequence[Record], verbose: bool) -> Iterator[str]:
    """Yield a line for each point. A degree or decoder that does not vary needs `verbose`."""
    shown = given_settings(records)
    if not verbose:
        same = [name for name in ("degree", "decoder") if len(values_of(records, name)) == 1]
        shown = [name for name in shown if name not in same]
    rows = [
        {name.replace("_", " "): setting_text(name, record[name]) for name in shown}
        for record in records
    ]
    measures = [_measures(record) for record in records]
    titles = [*rows[0], *(title for title, _ in measures[0])]
    cells = [
        [*row.values(), *(text for _, text in own)] for row, own in zip(rows, measures, strict=True)
    ]
    yield from aligned([titles, *cells])


def _measures(record: Record) -> list[tuple[str, str]]:
    """Return the title and the text of each result in a record."""
    counts = ("patterns", "recovered") if "patterns" in record else ("trials",)
    cells = [(name, cell(record[name])) for name in counts]
    decimals = max(len(str(record["trials"])) - 3, 2)
    cells += _estimate(record, "success", "success_rate", f"{{:.{decimals}%}}".format)
    if "mean_extra" in record:
        cells += _estimate(record, "mean extra", "mean_extra", "{:.2f}".format)
        cells.append(("max extra", cell(record["max_extra"])))
    elif "residual_loss" in record:
        cells += _estimate(record, "residual loss", "residual_loss", _percent)
        cells.append(("MDS failure", _percent(record["mds_failure_rate"])))
    if "xors_per_block" in record:
        cells.append(("XORs/block", cell(record["xors_per_block"], 3)))
    return cells


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.3g}%"


def _estimate(
    record: Record, title: str, name: str, form: Callable[[float], str]
) -> list[tuple[str, str]]:
    """Return an estimate's cell and, unless the run was exhaustive, its interval's."""
    value = interval = "-"
    if record[name] is not None:
        value = form(record[name])
        interval = f"{form(record[f'{name}_low'])} to {form(record[f'{name}_high'])}"
    if "patterns" in record:
        return [(title, value)]
    return [(title, value), ("95% interval", interval)]


def paper_lines(paper: Paper) -> Iterator[str]:
    """Yield a paper's citation and its tables."""
    yield from textwrap.wrap(paper.citation, WIDTH)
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
        yield from textwrap.wrap(note, WIDTH - 2)
