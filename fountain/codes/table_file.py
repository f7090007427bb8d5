"""Reads a table of numbers as an editor or a spreadsheet saves it: degrees, a matrix or a trace."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import NamedTuple

from fountain.errors import UsageError
from fountain.messages import Option
from fountain.text import decode_text, reason, show

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?\s?%?")
_COMMENT = re.compile(r"(?<!\S)#(?![a-z/0]+[!?]|n/a).*")
"""A comment to the end of the line. A spreadsheet's error, such as #DIV/0!, is not one."""
_EMPTY = re.compile(r"[-=_:+`|,;\s\"]*")
_NOT_A_ROW = re.compile(r"(table|fig(ure)?|(grand )?total|sum)\b")
_SEPARATORS = "\t;|, "
"""A line's separator is the first of these that it holds, and a table's is the commonest."""
_SAMPLE = 1000
"""The separator and the first row are looked for in this many lines."""


class Row(NamedTuple):
    """The cells of a line, and its number in the file."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return a cell, which is empty past the end of the line."""
        return self.cells[column] if column < len(self.cells) else ""

    def number(self, column: int, name: str) -> float:
        """Return a cell's number, which may have a decimal comma or a percent sign."""
        text = self.cell(column)
        if not _NUMBER.fullmatch(text) or text.startswith("-"):
            raise self.fault(f"the {name} {text[:20]!r} is not a number from 0 up")
        return float(text.rstrip("%").replace(",", ".")) / (100 if "%" in text else 1)

    def fault(self, cause: str) -> ValueError:
        """Return the error for a fault in this line."""
        return ValueError(f"line {self.line}: {cause}")


@contextmanager
def blaming(option: str, path: str) -> Iterator[None]:
    """Turn an error in reading or parsing a file into a UsageError that names it and its option."""
    try:
        yield
    except (OSError, ValueError, csv.Error) as error:
        fields = {"option": Option(option), "path": show(path[:200]), "cause": reason(error)}
        raise UsageError("{option} {path}: {cause}", **fields) from None


def read_text(path: str, most_mib: int) -> str:
    """Return a file's text in lower case, without comments, and with true and false as 1 and 0."""
    with open(path, "rb") as file:
        data = file.read((most_mib << 20) + 1)
    if len(data) > most_mib << 20:
        raise ValueError(f"it is larger than {most_mib} MiB")
    text = _COMMENT.sub("", re.sub("\r\n?", "\n", decode_text(data).lower()))
    return text.replace("true", "1").replace("false", "0")


def split_table(text: str) -> tuple[list[str], Iterator[Row]]:
    """Return the cells of the line above the first row, and the rows.

    Titles, empty lines, captions and totals are left out. A line just above the numbers that looks
    like them is a row, so that a fault in it is reported.
    """
    numbered = enumerate(text.translate(str.maketrans("", "", "[]")).split("\n"), 1)
    lines = ((number, line) for number, line in numbered if not _EMPTY.fullmatch(line))
    sample = list(islice(lines, _SAMPLE))
    used = Counter(next((s for s in _SEPARATORS if s in line), "") for _, line in sample[::-1])
    separator = max(filter(None, used), key=used.__getitem__, default=" ")
    split = (Row(number, _cells(line, separator)) for number, line in chain(sample, lines))
    rows = (row for row in split if not _NOT_A_ROW.match(next(filter(None, row.cells), "")))
    top = list(islice(rows, _SAMPLE))
    shares = [_share_of_numbers(row) for row in top]
    first = next((i for least in (0.5, 0) for i, share in enumerate(shares) if share > least), None)
    if first is None:
        raise ValueError("it has no row of numbers")
    while first and shares[first - 1] and len(top[first - 1].cells) == len(top[first].cells):
        first -= 1
    return top[first - 1].cells if first else [], chain(top[first:], rows)


def _cells(line: str, separator: str) -> list[str]:
    line = line.replace(" %", "%").strip(" ")
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _share_of_numbers(row: Row) -> float:
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in row.cells if cell]
    return sum(numbers) / (len(numbers) or 1)
