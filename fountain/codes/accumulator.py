"""Encodes and solves stripes of the column code with only m blocks of each in memory.

Every block at hand is XORed into the sums of its checks. The packets of a check XOR to zero, so
each sum is then the XOR of the check's packets that are missing. To encode, the repair blocks are
the missing ones.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Sequence
from threading import Lock
from typing import TYPE_CHECKING

from fountain.codes.base import Code, Rows, pack_rows
from fountain.codes.column import Column
from fountain.errors import NotEnoughDataError
from fountain.kernels.memory import allocate
from fountain.kernels.rows.column_rows import repair_order
from fountain.kernels.solver.elimination import Solver
from fountain.kernels.solver.schedule import schedule
from fountain.kernels.xor import Blocks, Plan
from fountain.kernels.xor.sums import Sums

if TYPE_CHECKING:
    from typing_extensions import Buffer

SKIP = 0xFFFFFFFF
"""The place of a block that is not to be added."""


def _as_column(code: Code) -> Column:
    if not isinstance(code, Column):
        raise TypeError(f"the {code.name} code has no columns to accumulate")
    return code


class Loss:
    """What can be made of some lost packets of a stripe, data or repair, from all the others.

    It needs no payload. Threads may share it.
    """

    def __init__(self, code: Code, lost: Iterable[int]) -> None:
        self.code = _as_column(code)
        self.lost = sorted(set(lost))
        self._unknowns = {index: unknown for unknown, index in enumerate(self.lost)}
        self._solver = Solver(len(self.lost))
        self._solver.add(self.code.checks_over(self.lost))
        self._lacking = len(self.lost) - self._solver.rank()
        self._lock = Lock()

    @property
    def is_recoverable(self) -> bool:
        """Whether every lost packet can be made."""
        return not self._lacking

    @property
    def margin(self) -> int:
        """The repair blocks to spare or, if negative, how many more packets are needed."""
        return -self._lacking or self.code.m - len(self.lost)

    def determined(self) -> list[int]:
        """Return the lost packets that can be made, ascending."""
        if self.is_recoverable:
            return list(self.lost)
        with self._lock:
            known = self._solver.spanned(self._rows(self.lost))
        return [index for index, is_known in zip(self.lost, known, strict=True) if is_known]

    def needed(self, want: Sequence[int]) -> list[int]:
        """Return the other packets that must be added to make `want`, ascending."""
        _, steps = self._schedule(want)
        read: set[int] = set()
        at = 0
        while at < len(steps):
            end = at + 2 + steps[at + 1]
            read.update(steps[at + 2 : end])
            at = end
        starts, members = self.code.constraints()
        packets: set[int] = set()
        for check in read.intersection(range(self.code.m)):
            packets.update(members[starts[check] : starts[check + 1]])
        return sorted(packets.difference(self.lost))

    def plan(self, want: Sequence[int]) -> Plan:
        """Return the plan from the m sums to the lost packets `want`."""
        return Plan(self.code.m, len(want), *self._schedule(want))

    def _rows(self, indices: Iterable[int]) -> Rows:
        return pack_rows((self._unknowns[index],) for index in indices)

    def _schedule(self, want: Sequence[int]) -> tuple[int, array[int]]:
        no_copies = array("I", [SKIP]) * len(want)
        with self._lock:
            made = schedule(self._solver, 0, self._rows(want), no_copies)
        if made is None:
            raise NotEnoughDataError("the packets that are left do not determine those wanted")
        return made


class Accumulator:
    """The sums of the checks of some stripes, which share a code and a size of block.

    Threads may add at the same time, and may finish or solve different stripes.
    """

    def __init__(self, code: Code, block: int, stripes: int = 1) -> None:
        self.code = _as_column(code)
        self.block = block
        self.stripes = stripes
        self._order = repair_order(code.seed, code.m)
        self.clear()

    def clear(self) -> None:
        """Start again with nothing added. The old memory goes with the last view of it."""
        code = self.code
        self._memory = allocate(self.stripes * code.m * self.block)
        self._sums = Sums(
            self._memory, self.block, self.stripes, code.m, code.columns, code.parameter
        )
        self._finished: set[int] = set()

    def add(self, data: Buffer, places: array[int] | memoryview) -> None:
        """Add the blocks that lie end to end in `data`. Adding a block again takes it out.

        Each has a place: `stripe * (k + m) + index`, or SKIP. A block of zeros need not be added.
        """
        self._sums.add(data, places)

    def finish(self, stripe: int = 0) -> memoryview:
        """Return a stripe's repair blocks, end to end, once all of its data has been added.

        They take the place of the sums, so nothing more may be added to this stripe.
        """
        if stripe not in self._finished:
            self._sums.substitute(stripe, self._order)
            self._finished.add(stripe)
        return self._sums_of(stripe)

    def solve(
        self, stripe: int, loss: Loss, want: Sequence[int], out: memoryview | None = None
    ) -> memoryview:
        """Return the lost packets `want`, end to end, or raise NotEnoughDataError.

        The packets of `loss.needed(want)` must have been added, and none of the lost ones.
        """
        if loss.code != self.code:
            raise ValueError("the loss is of another code")
        plan = loss.plan(want)
        size = len(want) * self.block
        made = allocate(size) if out is None else out[:size]
        sums = Blocks(self._sums_of(stripe), self.block, range(self.code.m))
        plan.run(self.block, sums, Blocks(made, self.block, range(len(want))))
        return made

    def _sums_of(self, stripe: int) -> memoryview:
        size = self.code.m * self.block
        return self._memory[stripe * size : (stripe + 1) * size]
