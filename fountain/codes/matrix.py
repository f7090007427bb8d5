"""What the codes with a fixed k-by-m repair matrix share."""

from __future__ import annotations

from abc import abstractmethod
from array import array
from collections.abc import Sequence
from functools import cached_property

from fountain.codes import survival
from fountain.codes.base import Code, Rows, pack_rows

MAX_CELLS = 1 << 22
"""Bounds k * m, and with it the time and memory that the matrix takes."""


class MatrixCode(Code):
    """Systematic, one symbol a block, and exactly m repairs, which depend on m."""

    extendable = False

    @abstractmethod
    def draw(self) -> list[array[int]]:
        """The data blocks in each repair."""

    @cached_property
    def repairs(self) -> list[array[int]]:
        return self.draw()

    @property
    def max_packets(self) -> int:
        return self.k + self.m

    def rows(self, keys: Sequence[int]) -> Rows:
        k = self.k
        return pack_rows((key,) if key < k else self.repairs[key - k] for key in keys)

    def promise(self, unit: str = "chunks") -> str:
        return survival.describe(self, unit)
