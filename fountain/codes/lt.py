"""Luby's LT code: a packet is the XOR of a random set of blocks, whose size is its degree.

The systematic variant, as Gurov and Ivanov study it, sends the data first. A coded packet's tag
is its degree, so that reading needs no distribution.
"""

from __future__ import annotations

from array import array
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from fountain.codes import degrees, survival
from fountain.codes.base import INDEX_MASK, RATELESS, Code, Rows
from fountain.errors import LimitError, UnsupportedFormatError, UsageError
from fountain.kernels.draws import LubyDraw, luby_rows

SYSTEMATIC, CLASSIC = 0, 1
CLASSIC_DEFAULT = degrees.Form("robust", (30_000_000, 50_000_000))
MAX_MEMBERS = 1 << 23
"""The most XORs that the k + m packets of a stripe may be expected to take."""
MAX_TABLE = 18 * degrees.MAX_LISTED + 8
SEED_STEP = 0x9E3779B9


class Luby(Code):
    """The parameter is SYSTEMATIC or CLASSIC. The table is a form's text; empty for the default."""

    name = "lt"
    number = 3
    options = ("degree", "systematic")

    @classmethod
    def design(
        cls, k: int, m: int, seed: int, degree: str | None = None, systematic: bool = True
    ) -> Code:
        code = cls.drawn(k, m, seed, degree, systematic)
        if not systematic:
            return code._with_full_rank()
        if degree is None and k + m <= 64:
            return min(code._redraws(16), key=survival.fatal_pairs)
        return code

    @classmethod
    def drawn(cls, k: int, m: int, seed: int, degree: str | None, systematic: bool) -> Luby:
        """The code of exactly this seed, whatever its rank."""
        form = None if degree is None else degrees.read(degree)
        if form and (highest := max(form.listed(), default=0)) > k:
            raise UsageError(f"degree {highest} is more than k; the highest possible is {k}")
        table = str(form).encode() if form else b""
        code = cls(k, m, seed, SYSTEMATIC if systematic else CLASSIC, table)
        if code.expected_members() > MAX_MEMBERS:
            raise UsageError(
                f"{k}+{m} lt packets of mean degree {code.distribution.mean():,.0f} take more "
                f"than {MAX_MEMBERS:,} XORs a stripe; use a lower --degree, -k or -m"
            )
        return code

    @classmethod
    def suits_stream(cls, k: int, m: int, options: Mapping[str, Any]) -> bool:
        table = str(degrees.read(options["degree"])).encode() if "degree" in options else b""
        parameter = SYSTEMATIC if options.get("systematic", True) else CLASSIC
        return cls(k, m, 0, parameter, table).expected_members() <= MAX_MEMBERS

    @classmethod
    def shrink_options(cls, k: int, options: Mapping[str, Any]) -> Mapping[str, Any]:
        # Cut down to k, listed degrees would make every packet the same.
        if "degree" in options and max(degrees.read(options["degree"]).listed(), default=0) >= k:
            return {name: value for name, value in options.items() if name != "degree"}
        return options

    @classmethod
    def restore(cls, k: int, m: int, seed: int, parameter: int, table: bytes) -> Code:
        if parameter not in (SYSTEMATIC, CLASSIC):
            raise UnsupportedFormatError(f"unknown lt code parameter {parameter}")
        if len(table) > MAX_TABLE:
            raise LimitError(f"a degree table takes at most {MAX_TABLE} bytes, not {len(table)}")
        try:
            if table:
                degrees.parse(table.decode("ascii"))
        except ValueError:
            raise UnsupportedFormatError(f"unknown degree distribution {table[:40]!r}") from None
        return cls(k, m, seed, parameter, table)

    def _redraws(self, count: int) -> list[Luby]:
        """This code, then others that differ only in their seed."""
        seeds = ((self.seed + i * SEED_STEP) & INDEX_MASK for i in range(count))
        codes = [Luby(self.k, self.m, seed, self.parameter, self.table) for seed in seeds]
        for code in codes:
            code.draw = self.draw
        return codes

    def _with_full_rank(self) -> Luby:
        work = self.expected_members() + self.k
        attempts = self._redraws(max(4, min(500, int(MAX_MEMBERS // work))))
        for code in attempts:
            if survival.has_full_rank(code):
                return code
        even = not any(degree % 2 for degree in self.distribution.degrees)
        remedy = "some odd --degree" if even else "a larger -m, another --degree or --code hybrid"
        raise UsageError(
            f"none of {len(attempts)} draws of this classic lt code can be decoded even from all "
            f"{self.k + self.m} packets; use {remedy}"
        )

    @property
    def systematic(self) -> bool:
        return self.parameter == SYSTEMATIC

    @cached_property
    def distribution(self) -> degrees.Table:
        if self.table:
            return degrees.table(degrees.parse(self.table.decode()), self.k)
        if self.systematic:
            return degrees.systematic_default(self.k, self.m)
        return degrees.table(CLASSIC_DEFAULT, self.k)

    def expected_members(self) -> float:
        """The mean total of the degrees of the coded packets among the k + m."""
        return self.distribution.mean() * (self.m if self.systematic else self.k + self.m)

    @property
    def parity_first(self) -> bool:
        """Whether the first repair holds every block, so that any single loss is survived."""
        return self.systematic and not self.table

    @cached_property
    def draw(self) -> LubyDraw:
        return LubyDraw(self.k, self.systematic, *self.distribution, self.parity_first)

    def keys(self, indices: Sequence[int]) -> array[int]:
        return self.draw.keys(self.seed, indices)

    def valid(self, key: int) -> bool:
        index, degree = key & INDEX_MASK, key >> 32
        highest = 0 if self.systematic and index < self.k else self.k
        return index < RATELESS and 0 <= degree <= highest

    def rows(self, keys: Sequence[int]) -> Rows:
        rows = luby_rows(self.seed, self.k, self.systematic, array("Q", keys), 4 * MAX_MEMBERS)
        if rows is None:
            raise LimitError(f"these lt packets take more than {4 * MAX_MEMBERS:,} XORs a stripe")
        return rows

    def tolerance(self) -> int:
        return survival.tolerance(self, at_least=int(self.parity_first and self.m > 0))

    def promise(self, unit: str = "chunks") -> str:
        return survival.describe(self, unit)
