"""Reads a matrix of zeros and ones."""

from __future__ import annotations

import re
from collections.abc import Iterable

from fountain.arguments import usage_error
from fountain.codes.base import MAX_K
from fountain.codes.table_file import Row, blaming, read_text, split_table
from fountain.lab.matrices import MAX_CELLS, GivenCode
from fountain.messages import Message, Option

MAX_MIB = 16
_SETTING = re.compile(r"^[ \t\"]*(components|systematic)[ \t=:,;\"]+(\w+).*", re.MULTILINE)
_BITS = re.compile(r"([01]+)|([01])(?:[.,]0*)?(?:e\+?0+)?")
_WORD = re.compile(r"(?!n/?a|inf)[^\W\d]")
_ANSWERS = {"yes": True, "1": True, "no": False, "0": False}


def read_matrix(path: str, components: int | None, systematic: bool) -> GivenCode:
    """Return the code in a file. It may state its components, and if it is systematic."""
    with blaming("matrix", path):
        text = read_text(path, MAX_MIB)
        stated = dict(_SETTING.findall(text))
        if "components" in stated:
            if not stated["components"].isdecimal():
                raise ValueError("its components must be a whole number")
            if components not in (None, int(stated["components"])):
                raise ValueError(f"it states {stated['components']} components, not {components}")
            components = int(stated["components"])
        if stated.get("systematic", "yes") not in _ANSWERS:
            raise ValueError("write systematic = yes or systematic = no")
        systematic &= _ANSWERS[stated.get("systematic", "yes")]
        return _code(_rows(_SETTING.sub("", text)), components, systematic, path)


def from_rows(rows: Iterable[Iterable[int]], components: int | None, systematic: bool) -> GivenCode:
    """Return the code with these rows of zeros and ones."""
    try:
        digits = ["".join({0: "0", 1: "1"}[bit] for bit in row) for row in rows]
        return _code(list(enumerate(digits, 1)), components, systematic, None)
    except (KeyError, TypeError):
        raise usage_error("{matrix} takes a path, or rows of zeros and ones") from None
    except ValueError as error:
        raise usage_error("{matrix}: {cause}", cause=str(error)) from None


def likely_mistake(code: GivenCode) -> Message | None:
    """Return a warning if the rows look like a whole generator or parity-check matrix."""
    columns, rows = code.k * code.components, len(code.masks)
    identity = [1 << i for i in range(min(rows, columns))]
    if not code.systematic or len(identity) < 2:
        return None
    if rows > columns and list(code.masks[:columns]) == identity:
        return Message(
            "the matrix begins with the data itself, which is now sent twice; leave those rows "
            "out, or use {option}",
            option=Option("systematic", False),
        )
    left = [mask & ((1 << rows) - 1) for mask in code.masks]
    right = [mask >> max(columns - rows, 0) for mask in code.masks]
    if rows < columns and identity in (left, right):
        return Message(
            "the matrix has an identity at one end, like a parity-check or generator matrix; "
            "each of its {k} columns is taken for a data block, and each row for a repair",
            k=columns,
        )
    return None


def _code(
    rows: list[tuple[int, str]], components: int | None, systematic: bool, path: str | None
) -> GivenCode:
    """Return the code whose rows are these strings of digits, each with its line number."""
    if not rows or not rows[0][1]:
        raise ValueError("it has no row of zeros and ones, such as 1 1 0 1")
    first_line, columns = rows[0][0], len(rows[0][1])
    for line, digits in rows:
        if len(digits) != columns:
            raise ValueError(
                f"line {line} has {len(digits)} entries, and line {first_line} has {columns}"
            )
    if columns * len(rows) > MAX_CELLS or columns > MAX_K:
        raise ValueError(f"a matrix may have {MAX_CELLS:,} entries, in {MAX_K:,} columns")
    width = 1 if components is None else components
    if width < 1 or columns % width or len(rows) % width:
        raise ValueError(f"{len(rows)} rows of {columns} do not divide into {width} components")
    if not systematic and len(rows) < columns:
        raise ValueError("a code that is not systematic needs at least as many rows as columns")
    masks = [int(digits[::-1], 2) for _, digits in rows]
    return GivenCode(columns // width, masks, width, systematic, path)


def _rows(text: str) -> list[tuple[int, str]]:
    """Return each row's line number and digits, without the labels of rows and of columns."""
    header, lines = split_table(re.sub(r"\] *, *\[", "\n", text))  # a nested list on one line
    rows = list(lines)
    if len(rows) > 1 and _counts_up([cell for cell in rows[0].cells if cell]):
        header = rows.pop(0).cells
    used = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    if len(header) == len(rows[0].cells) > 1 and any(header[used[-1] + 1 :]):
        raise ValueError(f"column {used[-1] + 2} has a title and no entries")
    labelled = used if len(rows) > 1 else used[:1]
    words = [i for i in labelled if all(_WORD.match(row.cell(i)) for row in rows)]
    used = [i for i in used if i not in words]
    if _counts_up([row.cell(used[0]) for row in rows]):
        del used[0]
    elif header[:1] == [""] and any(header[1:]) and used[0] == 0:
        raise ValueError("its first column has no title; leave it out if it numbers the rows")
    return [
        (row.line, "".join(_digits(row, i) for i in used if i < len(row.cells))) for row in rows
    ]


def _counts_up(cells: list[str]) -> bool:
    """Return True for 0, 1, 2 and so on, or 1, 2 and so on, which cannot be bits."""
    ranges = (range(first, max(first + len(cells), 3)) for first in (0, 1))
    return any(cells == list(map(str, numbers)) for numbers in ranges)


def _digits(row: Row, column: int) -> str:
    if bits := _BITS.fullmatch(row.cells[column]):
        return bits[1] or bits[2]
    raise row.fault(f"{row.cells[column][:20]!r} is not 0 or 1")
