"""Reads a table of degrees and weights."""

import re

from fountain.codes.table_file import Row, blaming, read_text, split_table
from fountain.text import counted

MAX_MIB = 1
_DEGREE_TITLE = re.compile(r"\bd\b|deg|grad")
_WEIGHT_TITLE = re.compile(r"\b[pw]\b|weight|prob|share|freq|count|rho|mu\b|percent|%")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
"""A number whose mark may be for decimals or for thousands."""


def read_table(path: str) -> dict[int, float]:
    """Return the weight of each degree, or raise a UsageError that names the line at fault."""
    with blaming("degree", path):
        header, lines = split_table(read_text(path, MAX_MIB))
        rows = list(lines)
        degree_column, weight_column = _columns(header, rows)
        has_whole_weight = any(row.cell(weight_column).isdigit() for row in rows)
        weights: dict[int, float] = {}
        for row in rows:
            degree = row.number(degree_column, "degree")
            if degree % 1 or _AMBIGUOUS.fullmatch(row.cell(degree_column)):
                raise row.fault(
                    f"the degree {row.cell(degree_column)[:20]!r} is not a whole number"
                )
            if degree in weights:
                raise row.fault(f"it repeats degree {degree:.0f}")
            if has_whole_weight and _AMBIGUOUS.fullmatch(weight := row.cell(weight_column)):
                raise row.fault(
                    f"the mark in {weight!r} may be for decimals or thousands; "
                    "leave it out, or add a fourth decimal"
                )
            weights[int(degree)] = row.number(weight_column, "weight")
        return weights


def _columns(header: list[str], rows: list[Row]) -> tuple[int, int]:
    """Return the columns of the degree and the weight: by their titles, or else the only two."""
    used = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    titles = {i: header[i].replace("_", " ") for i in used if i < len(header)}
    weights = [i for i, title in titles.items() if _WEIGHT_TITLE.search(title)]
    degrees = [i for i, title in titles.items() if _DEGREE_TITLE.search(title) and i not in weights]
    if len(used) == 2:
        swapped = degrees == used[1:] or weights == used[:1]
        return (used[1], used[0]) if swapped else (used[0], used[1])
    if len(degrees) != 1 or len(weights) != 1 or len(titles) < len(used):
        raise ValueError(
            f"it has {counted(len(used), 'column')}; give two, or title them all, "
            "with 'degree' and 'weight' among the titles"
        )
    return degrees[0], weights[0]
