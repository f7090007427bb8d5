"""Reads a recorded pattern of losses: flags, sequence numbers, or the output of ping."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable, Iterator

from fountain.codes.table_file import Row, blaming, read_text, split_table
from fountain.lab.channels import Trace

MAX_MIB = 16
MAX_PACKETS = 1 << 26
_PING_REPLY = re.compile(r"bytes from .*icmp_seq=(\d{1,18})")
_LOST = re.compile(r"(is.)?(lost|loss|drop(ped)?|erased|missing)")
_ARRIVED = re.compile(r"(is.)?(received|arrived|delivered|ok)")
_SEQUENCE = re.compile(r"(\w+\.)?seq(uence)?(.?(no|nr|num|number))?")
_SEPARATORS = str.maketrans("", "", " \t\n,;|\"'[]()")
_WRAP = 1 << 16


def read_trace(path: str) -> Trace:
    """Return the trace in a file, or raise a UsageError that names the fault."""
    with blaming("trace", path):
        text = read_text(path, MAX_MIB)
        if replies := _PING_REPLY.findall(text):
            return Trace(path, _gaps(map(int, replies)))
        return Trace(path, _losses(text))


def _losses(text: str) -> bytes:
    flags = text.translate(_SEPARATORS)
    if flags and not flags.strip("01"):  # they may run together, longer than a cell can be
        return bytes(map(int, flags))
    header, rows = split_table(text)
    for kind in (_LOST, _ARRIVED, _SEQUENCE):
        for column, title in enumerate(header):
            if kind.fullmatch(title) and len(header) > 1:
                return _column(title, ((row, row.cell(column)) for row in rows))
    return _column(header[0] if len(header) == 1 else "", _all_cells(rows))


def _all_cells(rows: Iterable[Row]) -> Iterator[tuple[Row, str]]:
    """Yield the cells of one row, of one column, or of flags in any layout."""
    for count, row in enumerate(rows):
        cells = [cell for cell in row.cells if cell]
        if count and len(cells) > 1 and "".join(cells).strip("01"):
            raise ValueError("it has several columns; title one 'lost', 'received' or 'seq'")
        yield from ((row, cell) for cell in cells)


def _column(title: str, cells: Iterable[tuple[Row, str]]) -> bytes:
    """Return the losses in cells that hold flags, or sequence numbers."""
    numbers, stray = array("q"), None
    flags = bytearray()
    for row, cell in cells:
        if not (number := re.fullmatch(r"([01]+|\d{1,18})([.,]0+)?", cell)):
            raise row.fault(f"{cell[:20]!r} is not 0, 1 or a sequence number")
        numbers.append(int(number[1][:18]))
        if not number[1].strip("01"):
            flags.extend(map(int, number[1]))
        elif stray is None:
            stray = row.fault(f"{cell} stands among flags of 0 and 1")
    if not _SEQUENCE.fullmatch(title):
        if stray is None:
            return bytes(1 - flag for flag in flags) if _ARRIVED.fullmatch(title) else bytes(flags)
        # Flags with one stray value must not pass for sequence numbers, which seldom repeat.
        if _LOST.fullmatch(title) or 2 * len(set(numbers)) <= len(numbers):
            raise stray
    return _gaps(numbers)


def _gaps(arrivals: Iterable[int]) -> bytes:
    """Return the losses between the first and the last of the sequence numbers that arrived."""
    numbers = list(arrivals)
    if max(numbers) < _WRAP:  # 16-bit numbers, as in RTP and ping, start again at 0
        for i in range(1, len(numbers)):
            numbers[i] += _WRAP * round((numbers[i - 1] - numbers[i]) / _WRAP)
    first = min(numbers)
    count = max(numbers) - first + 1
    if count > MAX_PACKETS:
        raise ValueError(f"its sequence numbers span more than {MAX_PACKETS:,} packets")
    lost = bytearray(b"\1") * count
    for number in numbers:
        lost[number - first] = 0
    return bytes(lost)
