"""Where an archive's files lie among its blocks, and its blocks among the stripes.

docs/format-repair-file.md gives the same rules in words.
"""

from __future__ import annotations

from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from fountain.codes import registry
from fountain.codes.base import Code
from fountain.codes.column import spare_blocks
from fountain.errors import LimitError, UnsupportedFormatError

DEFAULT_BLOCK = 4096
MIN_BLOCK = 512
MAX_BLOCK = 1 << 20
MAX_K = 32_768
MAX_STRIPE = 144 << 20
"""The most bytes in a stripe's data and repair blocks."""
PERCENT = 1000
"""Redundancy is a whole number of thousandths of a percent."""
MAX_REDUNDANCY = 1000 * PERCENT

_MOST_REPAIRS = 4096
"""In a stripe that is written. The time to solve one grows faster than its losses."""
_WHOLE_LOSS_SPARE = 12
_ROUND_BYTES = 2 << 20
"""So many consecutive bytes reach every stripe of a group, so that a lost photo falls on all."""
_FINE_ROUND_BYTES = 512 << 10
"""This spreads losses more evenly still, and takes longer to deal."""
_LEAST_ROUNDS = 512


class Piece(NamedTuple):
    """Part of one file: `length` bytes from `offset`, which lie at `at` in the range asked for."""

    entry: int
    offset: int
    at: int
    length: int


def placement_order(sizes: Sequence[int], entries: Iterable[int], block: int) -> array[int]:
    """Return the entries in the order in which they are placed: large files, then small ones."""
    large, small = array("I"), array("I")
    for entry in entries:
        (large if sizes[entry] >= block else small).append(entry)
    return large + small


def place_after(end: int, size: int, block: int) -> tuple[int, int]:
    """Return where a file starts if the one before it ends at `end`, and the new end.

    A file of a block or more has its blocks to itself. Smaller files share blocks, but never
    straddle two. So one bad sector of any file costs one block.
    """
    room = -end % block
    start = end + room if size > room else end
    padding = -size % block if size >= block else 0
    return start, start + size + padding


def starts_in_order(
    sizes: Sequence[int], entries: Iterable[int], block: int, jumps: Mapping[int, int]
) -> array[int]:
    """Return each entry's address in versions 1 and 2, where files follow one another.

    `jumps` gives the address of each file that does not follow the one before it.
    """
    starts = array("Q", [0]) * len(sizes)
    end = 0
    for entry in placement_order(sizes, entries, block):
        starts[entry], end = place_after(jumps.get(entry, end), sizes[entry], block)
    return starts


class Placement:
    """Where each of some files lies in a space of blocks."""

    def __init__(
        self, sizes: Sequence[int], block: int, entries: Iterable[int], starts: array[int]
    ) -> None:
        self._sizes, self._block = sizes, block
        self.order = array("I", sorted(entries, key=starts.__getitem__))
        """The placed entries, by rising address."""
        self.starts = starts
        """The byte address of each placed entry."""

    def span(self, entry: int) -> range:
        """Return the blocks that hold a file."""
        start = self.starts[entry]
        return range(start // self._block, -(-(start + self._sizes[entry]) // self._block))

    def pieces(self, first: int, count: int) -> list[Piece]:
        """Return the pieces of files that lie in `count` blocks from `first`, in order."""
        begin, end = first * self._block, (first + count) * self._block
        order, starts = self.order, self.starts
        pieces = []
        for at in range(max(bisect_right(order, begin, key=starts.__getitem__) - 1, 0), len(order)):
            entry = order[at]
            start = starts[entry]
            if start >= end:
                break
            low, high = max(start, begin), min(start + self._sizes[entry], end)
            if low < high:
                pieces.append(Piece(entry, low - start, low - begin, high - low))
        return pieces


class Layout(NamedTuple):
    """Equal stripes, to which the blocks are dealt in runs, round after round."""

    block: int
    stripes: int
    run: int
    code: Code

    @property
    def blocks(self) -> int:
        """The data blocks, with the zero blocks that make the stripes equal."""
        return self.stripes * self.code.k

    @property
    def stripe_bytes(self) -> int:
        return (self.code.k + self.code.m) * self.block

    def runs(self, stripe: int) -> Iterator[tuple[int, range]]:
        """Yield a stripe's run of each round: its first slot, and the numbers of its blocks."""
        k = self.code.k
        for turn, slot in enumerate(range(0, k, self.run)):
            width = min(self.run, k - slot)
            first = slot * self.stripes + (stripe + self._shift(turn)) % self.stripes * width
            yield slot, range(first, first + width)

    def deal(self, numbers: range) -> Iterator[tuple[int, int, range]]:
        """Cut some blocks into runs, and yield each with its stripe and its first slot."""
        number, k = numbers.start, self.code.k
        while number < numbers.stop:
            turn, within = divmod(number, self.run * self.stripes)
            width = min(self.run, k - turn * self.run)
            seat, skipped = divmod(within, width)
            stop = min(numbers.stop, number + width - skipped)
            stripe = (seat - self._shift(turn)) % self.stripes
            yield stripe, turn * self.run + skipped, range(number, stop)
            number = stop

    def counts(self, runs: Iterable[range]) -> list[int]:
        """Return how many of these blocks each stripe has."""
        counts = [0] * self.stripes
        in_a_round = self.run * self.stripes
        in_each = 0
        for run in runs:
            head = run[: -run.start % in_a_round]
            rounds = (len(run) - len(head)) // in_a_round
            in_each += rounds * self.run
            for rest in (head, run[len(head) + rounds * in_a_round :]):
                for stripe, _, numbers in self.deal(rest):
                    counts[stripe] += len(numbers)
        return [count + in_each for count in counts]

    def _shift(self, turn: int) -> int:
        """Each round starts at another stripe, or damage with a regular period could hit one."""
        return (turn * 0x9E3779B9 & 0xFFFFFFFF) * self.stripes >> 32


def choose_code(k: int, m: int, large: str, spare: int) -> Code:
    """Return a code that survives any m losses, or else the `large` one with `spare` more."""
    name = registry.default_code(k, m, "repair file")
    if registry.code_class(name).is_mds:
        return registry.from_options(name, k, m)
    return registry.from_options(large, k, m + spare)


def stored_code(number: int, k: int, m: int, seed: int, parameter: int, block: int) -> Code:
    """Return the code of a stripe from untrusted numbers."""
    if block > MAX_BLOCK or k > MAX_K or (k + m) * block > MAX_STRIPE:
        raise LimitError("the repair file claims larger blocks or stripes than the limit")
    code = registry.from_header(number, k, m, seed, parameter)
    if not (code.is_mds or code.is_near_mds) or not block or block % code.components or block % 64:
        raise UnsupportedFormatError(
            f"a repair file with the {code.name} code on blocks of {block} bytes is not known to"
            " this release; upgrade fountain"
        )
    return code


def share(count: int, redundancy: int) -> int:
    """Return that many thousandths of a percent of `count`, rounded up."""
    return -(-count * redundancy // (100 * PERCENT))


def longest_stripe(block: int, redundancy: int) -> int:
    """Return the most data blocks that a stripe is given."""
    room = MAX_STRIPE // block - spare_blocks(_MOST_REPAIRS) - _WHOLE_LOSS_SPARE - 2
    fitting = room * 100 * PERCENT // (100 * PERCENT + redundancy)
    return min(MAX_K // 2, fitting, _MOST_REPAIRS * 100 * PERCENT // redundancy)


def choose_layout(blocks: int, block: int, redundancy: int, is_fine: bool = False) -> Layout:
    """Return equal stripes for so many blocks, of which there is at least one."""
    stripes = -(-blocks // longest_stripe(block, redundancy))
    k = -(-blocks // stripes)
    round_bytes = _FINE_ROUND_BYTES if is_fine else _ROUND_BYTES
    run = max(1, min(round_bytes // block // stripes, -(-k // _LEAST_ROUNDS)))
    repairs = max(share(k, redundancy), 2)
    # What is meant to survive the loss of all its blocks gets enough spare ones to be sure of it.
    spare = spare_blocks(repairs) + _WHOLE_LOSS_SPARE * (repairs >= k)
    code = choose_code(k, repairs, "column", spare)
    return Layout(block, stripes, k if stripes == 1 else run, code)
