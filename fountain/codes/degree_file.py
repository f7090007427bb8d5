"""Reads a table of degrees and weights, as an editor or a spreadsheet saves it."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from typing import NamedTuple

from fountain.codes.degrees import FORMS
from fountain.errors import UsageError

MAX_BYTES = 1 << 20
_DEGREE_TITLE = re.compile(r"\bd\b|deg|grad")
_WEIGHT_TITLE = re.compile(r"\b[pw]\b|weight|prob|share|freq|count|rho|mu\b|percent|%")
_TOTAL = re.compile(r"(grand )?total|sum")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?%?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}%?")
_COMMENT = re.compile(r"\s*(```|#(?![a-z/0]+[!?]|n/a))")
"""A line to pass over; not one that begins with a spreadsheet's error, such as #DIV/0!."""


class Line(NamedTuple):
    number: int
    cells: list[str]


def read_table(path: str) -> dict[int, float]:
    """The weight of each degree. Raises UsageError, naming the line at fault."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"--degree {path[:200]!r} is not a file that can be read "
            f"({getattr(error, 'strerror', error)}), nor one of {', '.join(FORMS.values())}"
        ) from None
    try:
        if len(data) > MAX_BYTES:
            raise ValueError("it is larger than 1 MiB")
        return _weights(_lines(_text(data)))
    except (ValueError, csv.Error) as error:
        raise UsageError(f"--degree {path!r}: {error}") from None


def _text(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    return unicodedata.normalize("NFKC", text).lower().replace("\x1a", "")


def _lines(text: str) -> list[Line]:
    """The lines that hold something, split by the separator that gives most rows of numbers."""
    numbered = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if not _COMMENT.match(line)
    ]
    readings = [
        [Line(number, _cells(line, separator)) for number, line in numbered]
        for separator in ("\t", ";", "|", " ", ",")
    ]
    best = max(readings, key=lambda lines: sum(_is_data(line) for line in lines))
    return [line for line in best if any(line.cells)]


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # "1, 0.5" is a line with commas, and "1 0,5" one with spaces.
        return [line] if re.search(r"\s,|,\s|,$", line) else line.replace(" %", "%").split()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().lstrip("'").replace(" %", "%") for cell in cells]


def _is_data(line: Line) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in line.cells) >= 2


def _weights(lines: list[Line]) -> dict[int, float]:
    first = next((i for i, line in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise ValueError("it has no line with a degree and its weight, such as 2,0.5")
    while first and any(_NUMBER.fullmatch(cell) for cell in lines[first - 1].cells):
        first -= 1  # a row with a fault in it, which must not pass for a title
    header = lines[first - 1].cells if first else []
    rows = [
        line
        for line in lines[first:]
        if line.cells != header and not any(_TOTAL.match(cell) for cell in line.cells)
    ]
    places = _columns(header, rows)
    pairs = [[*line.cells, *[""] * max(places)] for line in rows]
    cells = [(row[places[0]], row[places[1]]) for row in pairs]
    _check_marks([(line, weight) for line, (_, weight) in zip(rows, cells, strict=True)])
    weights: dict[int, float] = {}
    for line, (degree_text, weight_text) in zip(rows, cells, strict=True):
        degree = _degree(degree_text, line)
        if degree in weights:
            raise ValueError(f"line {line.number} repeats degree {degree}")
        weights[degree] = _weight(weight_text, line)
    return weights


def _columns(header: list[str], rows: list[Line]) -> tuple[int, int]:
    """Where the degree and the weight are: by their titles, or else the only two, in that order."""
    used = sorted({i for line in rows for i, cell in enumerate(line.cells) if cell})
    titles = {i: header[i].replace("_", " ") for i in used if i < len(header)}
    weights = [i for i, title in titles.items() if _WEIGHT_TITLE.search(title)]
    degrees = [i for i, title in titles.items() if _DEGREE_TITLE.search(title) and i not in weights]
    if len(used) == 2:
        swapped = degrees == used[1:] or weights == used[:1]
        return (used[1], used[0]) if swapped else (used[0], used[1])
    if len(degrees) == len(weights) == 1 and used[-1] < len(header):
        return degrees[0], weights[0]
    raise ValueError(
        f"it has {len(used)} columns; keep two, or title two of them 'degree' and 'weight'"
    )


def _check_marks(weights: list[tuple[Line, str]]) -> None:
    """Refuses 1,250 or 1.250 among plain whole numbers, where nothing tells which is meant."""
    marked = [(line, text) for line, text in weights if not text.rstrip("%").isdigit()]
    if 0 < len(marked) < len(weights) and all(_GROUPED.fullmatch(text) for _, text in marked):
        line, text = marked[0]
        raise ValueError(
            f"line {line.number}: the mark in {text!r} may be for decimals or thousands; "
            "leave it out, or add a fourth decimal"
        )


def _number(text: str) -> float:
    """A number from 0 up with either decimal mark, or else -1."""
    try:
        number = float(text.replace(",", ".").removesuffix("%"))
    except ValueError:
        return -1
    return number / (100 if text.endswith("%") else 1) if 0 <= number < float("inf") else -1


def _degree(text: str, line: Line) -> int:
    degree = _number(text)
    if degree < 0 or degree % 1 or _GROUPED.fullmatch(text):
        raise ValueError(
            f"line {line.number}: the degree {text[:20]!r} is not a plain whole number"
        )
    return int(degree)


def _weight(text: str, line: Line) -> float:
    if (weight := _number(text)) < 0:
        raise ValueError(f"line {line.number}: the weight {text[:20]!r} is not a number from 0 up")
    return weight
