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

_HYBRID_SPARE = 8
_WHOLE_LOSS_SPARE = 24
_SMALL_ARCHIVE = 16 << 30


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


class Placement:
    """Where each file lies in a space of blocks.

    The `entries`, by default all that have a size, follow one another in `placement_order`.
    `jumps` gives the address of each file that does not follow the one before it.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        block: int,
        entries: Iterable[int] | None = None,
        jumps: Mapping[int, int] | None = None,
    ) -> None:
        self._sizes, self._block = sizes, block
        if entries is None:
            entries = (entry for entry, size in enumerate(sizes) if size)
        self.order = placement_order(sizes, entries, block)
        """The placed entries, by rising address."""
        self.starts = array("Q", [0]) * len(sizes)
        """The byte address of each placed entry."""
        end = highest = 0
        for entry in self.order:
            if jumps:
                end = jumps.get(entry, end)
            self.starts[entry], end = place_after(end, sizes[entry], block)
            if end > highest:
                highest = end
        self.blocks = -(-highest // block)
        if jumps:
            self.order = array("I", sorted(self.order, key=self.starts.__getitem__))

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

    def rounds_with(self, first: int, stop: int) -> range:
        """Return the rounds that deal the blocks from `first` up to `stop`."""
        dealt = self.run * self.stripes
        return range(first // dealt, -(-stop // dealt)) if first < stop else range(0)

    def runs(self, stripe: int, rounds: range | None = None) -> Iterator[tuple[int, int, int]]:
        """Yield a stripe's run of each round, as (position in the stripe, first block, count).

        Each round starts at another stripe, or damage with a regular period could all hit one.
        """
        k = self.code.k
        for turn in self.rounds_with(0, self.blocks) if rounds is None else rounds:
            position = turn * self.run
            count = min(self.run, k - position)
            seat = (stripe + ((turn * 0x9E3779B9 & 0xFFFFFFFF) * self.stripes >> 32)) % self.stripes
            yield position, position * self.stripes + seat * count, count


def choose_code(k: int, m: int) -> Code:
    """Return a code that survives the loss of any m packets, or else of nearly any m."""
    name = registry.default_code(k, m, "repair file")
    spare = 0 if registry.code_class(name).is_mds else _HYBRID_SPARE
    return registry.from_options(name, k, m + spare)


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


def choose_layout(blocks: int, block: int, redundancy: int, *, is_raised: bool = False) -> Layout:
    """Return equal stripes for so many blocks.

    `is_raised` is for the segment of an update, which has more redundancy than was asked for.
    """
    # Short runs spread lost files more evenly. But a large archive comes from a hard disk and not
    # from the cache, and then seeking is what takes the time.
    rounds = 512 if blocks * block <= _SMALL_ARCHIVE else 128
    longest = MAX_K // 8 if is_raised and redundancy >= 50 * PERCENT else MAX_K // 2
    # Whatever must survive the loss of all its blocks gets enough spare ones to be sure of it.
    extra = _WHOLE_LOSS_SPARE if is_raised and redundancy >= 100 * PERCENT else 0
    room = MAX_STRIPE // block - _HYBRID_SPARE - 1
    most = min(longest, room * 100 * PERCENT // (100 * PERCENT + redundancy))
    stripes = -(-blocks // most)
    k = -(-blocks // stripes)
    run = k if stripes == 1 else -(-k // rounds)
    code = choose_code(k, max(share(k, redundancy), 2))
    if extra and not code.is_mds:
        code = choose_code(k, min(k + extra, room - k))
    return Layout(block, stripes, run, code)
