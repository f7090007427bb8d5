"""The hybrid code: LT rows over a precode, systematic and rateless. See docs/format-hybrid.md.

The rows refer to intermediate symbols: k of them and one more for each check. The data blocks
are themselves LT rows, the first k of a fixed sequence that are independent, so encoding solves
for the intermediate symbols just as decoding does.
"""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from functools import lru_cache
from math import isqrt

from fountain.codes.base import Code, Rows
from fountain.errors import UnsupportedFormatError
from fountain.kernels.precoded import check_rows, counting, lt_rows, small_rows
from fountain.kernels.solver import Solver

SMALL_K = 64
"""Up to here a precode costs more than it saves, and a repair is a random half of the data."""
DENSE_CHECKS = 24
DEGREE_WEIGHTS = {2: 470, 3: 180, 4: 100, 5: 60, 6: 40, 8: 50, 11: 40, 16: 34, 24: 20, 40: 30}
"""Of 1,024. Degree 1 would only repeat symbols, since inactivation needs none to start."""
DEGREES = b"".join(bytes([degree]) * weight for degree, weight in DEGREE_WEIGHTS.items())
SURPLUS = 32
"""Candidates tried beyond k. Fewer than one seed in 10,000 needs a second round."""


def sparse_checks(k: int) -> int:
    return k // 50 + isqrt(2 * k)


def symbol_count(k: int) -> int:
    return k if k <= SMALL_K else k + sparse_checks(k) + DENSE_CHECKS


@lru_cache(maxsize=4)
def precode(k: int, seed: int) -> Rows:
    return check_rows(seed, k, sparse_checks(k), DENSE_CHECKS)


@lru_cache(maxsize=8)
def data_candidates(k: int, seed: int) -> array[int]:
    """The first k candidate rows that are independent of the checks and of earlier candidates."""
    symbols = symbol_count(k)
    keys = counting("Q", k + SURPLUS)
    skipped: list[int] = []
    while True:
        candidates = counting("I", k + SURPLUS, skipped)
        solver = Solver(symbols)
        solver.add(precode(k, seed))
        solver.add(lt_rows(seed, symbols, DEGREES, candidates, keys))
        skipped = sorted(skipped + [candidates[row - (symbols - k)] for row in solver.redundant()])
        if solver.rank() == symbols:
            return counting("I", k, skipped)


class Hybrid(Code):
    """Any k packets and about two more rebuild a stripe, in time nearly linear in k."""

    name = "hybrid"
    number = 4

    @classmethod
    def restore(cls, k: int, m: int, seed: int, parameter: int, table: bytes) -> Code:
        if parameter or table:
            raise UnsupportedFormatError(
                "this set uses a variant of the hybrid code that needs a newer fountain"
            )
        return cls(k, m, seed)

    @property
    def unknowns(self) -> int:
        return symbol_count(self.k)

    def data_keys(self) -> array[int]:
        return counting("Q", self.k)

    def constraints(self) -> Rows:
        return super().constraints() if self.k <= SMALL_K else precode(self.k, self.seed)

    def rows(self, keys: Sequence[int]) -> Rows:
        keys = keys if isinstance(keys, array) else array("Q", keys)
        if self.k <= SMALL_K:
            return small_rows(self.seed, self.k, keys)
        return lt_rows(self.seed, self.unknowns, DEGREES, data_candidates(self.k, self.seed), keys)

    def tolerance(self) -> int:
        if self.k == 1:
            return self.m
        return min(self.m, 1) if self.k <= SMALL_K else 0

    def promise(self, unit: str = "chunks") -> str:
        total = self.k + self.m
        if not self.m:
            return f"all {total:,} {unit} are needed"
        if self.k == 1:
            return f"any {self.m:,} of {total:,} {unit} may be lost"
        return f"about {min(self.k + 2, total):,} of {total:,} {unit} are needed"
