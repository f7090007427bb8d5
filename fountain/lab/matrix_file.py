"""Reads a matrix of zeros and ones, with whatever titles and labels stand around it."""

from __future__ import annotations

import re
from collections.abc import Iterable

from fountain.arguments import usage_error
from fountain.codes.base import MAX_K
from fountain.codes.table_file import Line, blaming, read_text, split_lines
from fountain.lab.matrices import MAX_CELLS, GivenCode
from fountain.messages import Message, Option

MAX_MIB = 16
_SETTING = re.compile(r"^[ \t\"]*(components|systematic)[ \t=:,;\"]+(\w+).*", re.MULTILINE)
_BITS = re.compile(r"([01]+)|([01])(?:[.,]0*)?(?:e\+?0+)?")
_ANSWERS = {"yes": True, "1": True, "no": False, "0": False}


def read_matrix(path: str, components: int | None, systematic: bool) -> GivenCode:
    """Return the code in a file. It may state its components, and if it is systematic."""
    with blaming("matrix", path):
        text = "\n".join(read_text(path, MAX_MIB).splitlines())
        text = text.replace("true", "1").replace("false", "0")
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
    """Return each row's line number and digits, without titles, headers, labels and notes."""
    text = re.sub(r"\] *, *\[", "\n", text)  # a nested list on one line
    text = re.sub(r"[\[\]()]+[,;]?|\\\\", "", text).replace("&", "|")
    lines = [_with_words_apart(line) for line in split_lines(text)[0]]
    first = next((i for i in range(len(lines)) if _is_first_row(lines, i)), len(lines))
    header, rows = lines[first - 1].cells if first else [], lines[first:]
    while rows and not _is_row(rows[-1]) and _begins_with_word(rows[-1]):
        rows.pop()
    used = sorted({i for line in rows for i, cell in enumerate(line.cells) if cell})
    if len(used) > 1 and len(header) == len(rows[0].cells):
        for column, title in enumerate(header):
            if title and column > used[0] and column not in used:
                raise ValueError(f"column {column + 1} has a title and no entries")
    used = [column for column in used if not _is_text(rows, column)]
    if len(used) > 1 and _are_labels(rows, used[0], header):
        del used[0]
    return [(line.number, _digits(line, used)) for line in rows]


def _with_words_apart(line: Line) -> Line:
    """Split cells at spaces too, which also separate a label from digits that run together."""
    words = [word for cell in line.cells for word in re.split(r"[\s:=]+", cell.strip(":= "))]
    return line._replace(cells=words)


def _filled(line: Line) -> list[str]:
    return [cell for cell in line.cells if cell]


def _begins_with_word(line: Line) -> bool:
    return "".join(line.cells)[:1].isalpha()


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _is_row(line: Line) -> bool:
    """Return True if the line is mostly zeros and ones, so that a fault in it is to be reported."""
    cells = _filled(line)
    if not cells or re.match(r"tab|fig|total|sum", cells[0]):
        return False
    bits = [cell for cell in cells if _BITS.fullmatch(cell)]
    if 2 * len(bits) == len(cells):
        is_labelled_run = len(cells) == 2 and len(bits[0]) > 1
        return is_labelled_run or not _begins_with_word(line)
    return 2 * len(bits) > len(cells)


def _is_first_row(lines: list[Line], index: int) -> bool:
    """Return True for a row that is not a header of column numbers."""
    line, cells = lines[index], _filled(lines[index])
    has_corner = not line.cells[0] and any(below.cells[0] for below in lines[index + 1 :][:1])
    return _is_row(line) and not (_counts_up(cells) and (len(cells) > 2 or has_corner))


def _is_text(rows: list[Line], column: int) -> bool:
    """Return True if this column holds a note in each of several rows."""
    cells = ["".join(line.cells[column : column + 1]) for line in rows]
    return len(cells) > 1 and all(re.match(r"(?!n/?a|inf)[^\W\d]", cell) for cell in cells)


def _are_labels(rows: list[Line], column: int, header: list[str]) -> bool:
    """Return True if this column names or numbers the rows."""
    cells = ["".join(line.cells[column : column + 1]) for line in rows]
    if all(re.match(r"[^\W\d]", cell) for cell in cells):
        return True
    has_corner = len(header) > 1 and not any(header[: column + 1]) and all(header[column + 1 :])
    return _counts_up(cells) and (cells[-1] not in ("0", "1") or has_corner)


def _digits(line: Line, columns: list[int]) -> str:
    digits = []
    for cell in (line.cells[column] for column in columns if column < len(line.cells)):
        bits = _BITS.fullmatch(cell)
        if bits is None:
            raise ValueError(f"line {line.number}: {cell[:20]!r} is not 0 or 1")
        digits.append(bits[1] or bits[2])
    return "".join(digits)
