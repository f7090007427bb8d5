"""The column code: a low-density parity-check code, after Gallager. See docs/format-codes.md.

There are m checks, and every packet, data or repair, is in a few of them: its column. The packets
of a check XOR to zero. So a stripe can be encoded and solved with only the m sums in memory, from
blocks that come in any order. `accumulator.py` does that.
"""

from __future__ import annotations

from array import array
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from fountain.codes.base import Code, Rows
from fountain.errors import LimitError, UnsupportedFormatError, UsageError
from fountain.kernels.rows.column_rows import check_rows, draw_columns
from fountain.messages import Option

WEIGHT = 7
"""Encoding costs one XOR for each check of a column. At this weight the heaviest loss that can be
solved misses one check in 1,100, which is then wasted; at weight 5, one in 130."""
MAX_WEIGHT = 31
MAX_M = 16_384
"""With more, the heaviest losses would pass the solver's limits."""
MIN_SPARE, LOSSES_PER_SPARE = 11, 750
"""Each spare repair halves the chance to fail, and a wasted check costs 1 / ln 2 of them."""
MAX_SAMPLED_M = 32
"""Up to here that rule is too coarse for a particular code, and trials take milliseconds."""


def spare_blocks(losses: int) -> int:
    """Return the repairs beyond `losses` with which so many are survived 99.9% of the time."""
    return MIN_SPARE + -(-losses // LOSSES_PER_SPARE)


_columns = lru_cache(maxsize=8)(draw_columns)


class Column(Code):
    """The parameter is the weight of a column. The symbols are the packets themselves."""

    name = "column"
    number = 6
    is_near_mds = True
    extendable = False

    @classmethod
    def repair_counts(cls, k: int, options: Mapping[str, Any]) -> range:
        return range(MAX_M + 1)

    @classmethod
    def from_options(cls, k: int, m: int, seed: int) -> Code:
        if m > MAX_M:
            raise UsageError(
                "the column code has at most {most:,} repairs; use {fewer}, or {code}",
                most=MAX_M,
                fewer=Option("m", MAX_M),
                code=Option("code", "hybrid"),
            )
        # Columns of an even weight would all be orthogonal to the sum of the checks, and waste one.
        return cls(k, m, seed, min(WEIGHT, m // 2 | 1))

    @classmethod
    def from_header(cls, k: int, m: int, seed: int, parameter: int, table: bytes) -> Code:
        if table or not 1 <= parameter <= min(max(m, 1), MAX_WEIGHT):
            raise UnsupportedFormatError(f"unknown column code parameter {parameter}")
        if m > MAX_M:
            raise LimitError(f"no column code has {k}+{m} packets")
        return cls(k, m, seed, parameter)

    @property
    def max_packets(self) -> int:
        return self.k + self.m

    @property
    def unknowns(self) -> int:
        return self.k + self.m

    @property
    def columns(self) -> array[int]:
        """The checks of each packet, end to end, as `draw_columns` gives them. It is shared."""
        return _columns(self.seed, self.k, self.m, self.parameter)

    def checks_over(self, indices: Sequence[int]) -> Rows:
        """Return a row for each check: the positions in `indices` of the packets that are in it."""
        return check_rows(self.columns, self.parameter, self.m, array("I", indices))

    def constraints(self) -> Rows:
        return self.checks_over(range(self.k + self.m))

    def rows(self, keys: Sequence[int]) -> Rows:
        return array("I", range(len(keys) + 1)), array("I", keys)

    def tolerance(self) -> int:
        from fountain.codes import survival

        return survival.tolerance(self, at_least=int(self.m > 0))

    def reliable_loss(self) -> int | None:
        if self.m > MAX_SAMPLED_M:
            return (self.m - MIN_SPARE) * LOSSES_PER_SPARE // (LOSSES_PER_SPARE + 1)
        from fountain.codes import survival

        return survival.reliable_loss(self)
