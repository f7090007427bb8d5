"""Holds the pieces of a live feed, and rebuilds lost ones from their stripes' repair packets."""

from array import array
from collections.abc import Iterable, Sequence

from fountain.codes.base import Code
from fountain.codes.planner import plan_for
from fountain.format.packet import Run
from fountain.format.pieces import PIECE, PREFIX, first_piece, payloads, piece_in, stripe_code
from fountain.kernels.xor import Blocks

_OVERHEAD = 128
"""Bytes charged for the bookkeeping of a block."""
_MOST_STRIPES = 1024


def solve_blocks(
    code: Code, have: Sequence[int], blocks: Sequence[bytes], want: Sequence[int], size: int
) -> bytearray:
    """Return the blocks with the indices `want`, given k others, which are padded to `size`."""
    padded = b"".join([block.ljust(size, b"\0") for block in blocks])
    solved = bytearray(len(want) * size)
    plan = plan_for(code, array("Q", have), array("Q", want))
    plan.run(size, Blocks(padded, size, range(len(have))), Blocks(solved, size, range(len(want))))
    return solved


class PieceStripe:
    """A stripe of which a repair packet has come."""

    def __init__(self, first: int, k: int, m: int, size: int) -> None:
        self.numbers = range(first, first + k)
        self.code = stripe_code(k, m)
        self.size = size
        self.repair: dict[int, bytes] = {}
        """The blocks that have come, by index, until the stripe is whole."""
        self.heard: set[int] = set()
        """The indices of the repair blocks that came before it was whole."""
        self.rebuilt: list[int] = []
        self.is_whole = False


class PieceDecoder:
    """The pieces of one feed, by number. The caller forgets them when it is done with them."""

    def __init__(self) -> None:
        self.pieces: dict[int, bytes] = {}
        self.stripes: dict[int, PieceStripe] = {}
        """By the number of their first piece."""
        self.size = 0
        """The memory that they take."""
        self.rebuilt = 0
        self._floor = 0
        self._covered = 0
        """No stripe that is known reaches past this piece."""

    def add(self, run: Run) -> list[int]:
        """Take pieces or repair packets. Return the numbers of the pieces that are new."""
        if run.header.kind != PIECE:
            return self._add_repair(run)
        if run.header.length < PREFIX.size:
            return []
        new = self.put(payloads(run))
        if new and min(new) < self._covered:  # a piece was overtaken by its repair
            for stripe in self.stripes.values():
                if stripe.repair and min(new) < stripe.numbers.stop:
                    new += self._solve(stripe)
        return new

    def put(self, numbered: Iterable[tuple[int, bytes]]) -> list[int]:
        """Hold pieces, and return the numbers of those that were neither held nor forgotten."""
        floor, pieces = self._floor, self.pieces
        new = {n: piece for n, piece in numbered if n >= floor and n not in pieces}
        pieces.update(new)
        self.size += sum(map(len, new.values())) + len(new) * _OVERHEAD
        return list(new)

    def _add_repair(self, run: Run) -> list[int]:
        header = run.header
        first = first_piece(header)
        if first is None or first < self._floor:
            return []
        stripe = self.stripes.get(first)
        if stripe is None:
            if len(self.stripes) >= _MOST_STRIPES:
                self._drop_repair(self.stripes.pop(next(iter(self.stripes))))
            stripe = self.stripes[first] = PieceStripe(first, header.k, header.m, header.length)
            self._covered = max(self._covered, stripe.numbers.stop)
        code = stripe.code
        if stripe.is_whole or (code.k, code.m, stripe.size) != (header.k, header.m, header.length):
            return []
        for index, block in payloads(run):
            if code.k <= index < code.k + code.m and index not in stripe.repair:
                stripe.repair[index] = block
                stripe.heard.add(index)
                self.size += stripe.size + _OVERHEAD
        return self._solve(stripe)

    def _solve(self, stripe: PieceStripe) -> list[int]:
        """Rebuild what a stripe lacks, if it has enough packets, and return those numbers."""
        first, size = stripe.numbers.start, stripe.size
        if sum(map(self.pieces.__contains__, stripe.numbers)) + len(stripe.repair) < stripe.code.k:
            return []
        held = {n - first: self.pieces[n] for n in stripe.numbers if n in self.pieces}
        lacking = [index for index in range(stripe.code.k) if index not in held]
        if max(map(len, held.values()), default=0) > size:
            return []
        held.update(sorted(stripe.repair.items())[: len(lacking)])
        self._drop_repair(stripe)
        if not lacking:
            stripe.is_whole = True
            return []
        solved = bytes(solve_blocks(stripe.code, list(held), list(held.values()), lacking, size))
        blocks = (piece_in(solved[at : at + size]) for at in range(0, len(solved), size))
        pairs = zip(lacking, blocks, strict=True)
        stripe.rebuilt = self.put((first + index, piece) for index, piece in pairs if piece)
        stripe.is_whole = len(stripe.rebuilt) == len(lacking)
        self.rebuilt += len(stripe.rebuilt)
        return stripe.rebuilt[:]

    def _drop_repair(self, stripe: PieceStripe) -> None:
        self.size -= len(stripe.repair) * (stripe.size + _OVERHEAD)
        stripe.repair = {}

    def forget_before(self, floor: int) -> None:
        """Drop the pieces below a number, and the stripes that start there, for good."""
        if floor <= self._floor:
            return
        is_near = floor - self._floor <= len(self.pieces)
        old = range(self._floor, floor) if is_near else [n for n in self.pieces if n < floor]
        dropped = [len(self.pieces.pop(number)) for number in old if number in self.pieces]
        self.size -= sum(dropped) + len(dropped) * _OVERHEAD
        for first in [first for first in self.stripes if first < floor]:
            self._drop_repair(self.stripes.pop(first))
        self._floor = floor
