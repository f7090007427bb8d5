"""What a code of one symbol a block survives, where no theorem says.

A loss is survived exactly when the lost packets' columns of the parity-check matrix are
independent, so the fewest losses that are fatal is the size of the smallest dependent set.
"""

from __future__ import annotations

from collections import Counter
from functools import lru_cache
from math import comb

from fountain.codes.base import Code, unpack_rows

MAX_PACKETS = 600
"""The most packets for which the parity-check matrix is worked out."""
MAX_SUMS = 25_000
"""The most sums of its columns that are compared."""


def check_columns(code: Code) -> list[int] | None:
    """For each of the k + m packets, the checks it is in as a mask; None without full rank."""
    count = code.k + code.m
    pivots: dict[int, int] = {}
    columns = [0] * count
    checks = 0
    for packet, members in enumerate(unpack_rows(code.rows(code.keys(range(count))))):
        # The high bits are the row, and the low bits record which packets were added up.
        row = sum(1 << member for member in members) << count | 1 << packet
        while row.bit_length() in pivots:
            row ^= pivots[row.bit_length()]
        if row >> count:
            pivots[row.bit_length()] = row
            continue
        while row:
            columns[row.bit_length() - 1] |= 1 << checks
            row ^= 1 << row.bit_length() - 1
        checks += 1
    return columns if len(pivots) == code.k else None


def fatal_pairs(code: Code) -> int:
    """A measure of weakness: how many pairs of packets are fatal or equal, lower being better."""
    columns = Counter(check_columns(code))
    return columns[0] * (code.k + code.m) + sum(comb(count, 2) for count in columns.values())


@lru_cache(maxsize=64)
def tolerance(code: Code, at_least: int) -> int:
    """The most losses that are always survived, as far as a quick search proves."""
    columns = check_columns(code) if code.k + code.m <= MAX_PACKETS else None
    if columns is None:
        return at_least
    sums = {0: 0}  # of every set of `size` columns, each with the next column it may take
    size = 0
    while comb(len(columns), size + 1) <= MAX_SUMS:
        larger = {
            total ^ columns[i]: i + 1
            for total, first in sums.items()
            for i in range(first, len(columns))
        }
        if not larger.keys().isdisjoint(sums):
            return max(2 * size, at_least)
        if len(larger) < comb(len(columns), size + 1):
            return max(2 * size + 1, at_least)
        sums, size = larger, size + 1
    return max(2 * size, at_least)


def has_full_rank(code: Code) -> bool:
    """Whether the k + m packets together decode."""
    if code.k + code.m <= MAX_PACKETS:
        return check_columns(code) is not None
    from fountain.codes.planner import Span

    span = Span(code)
    span.add(code.keys(range(code.k + code.m)))
    return span.complete


def describe(code: Code, unit: str) -> str:
    """The losses that are always survived."""
    return f"any {code.tolerance()} of {code.k + code.m} {unit} may be lost"
