"""Encodes groups in one pass: each block is read once, checked, digested and added to its stripe.

A moved block must agree with the check that the last state has of it, so rot never gets into the
repair data.
"""

from __future__ import annotations

import struct
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import xxhash

from fountain.codes.accumulator import Accumulator
from fountain.context import Context
from fountain.format.repair_file.layout import Layout, Piece
from fountain.format.repair_file.manifest import CHECK
from fountain.format.repair_file.packets import SEGMENT_REPAIR, Part, Placed, tag_of
from fountain.kernels.checksums.rolling_checksum import block_checks
from fountain.kernels.memory import allocate
from fountain.pipeline import run_ordered
from fountain.trees.disk.devices import by_disk, read_disks
from fountain.trees.disk.input_files import DIFFERS, FilesFailed, InputReader
from fountain.trees.protecting.segment_plan import Encoding
from fountain.trees.protecting.snapshot import Snapshot
from fountain.trees.protecting.survey import sum_of
from fountain.trees.stored.packet_writer import PacketWriter, encode_stripe
from fountain.trees.stored.recovered import RecoveredStore
from fountain.trees.stored.state import State
from fountain.trees.stored.stripe_passes import BATCH, dealt_places, fill_with_zeros

_HEAD = struct.Struct("<III")
_MANY_PIECES = 3
"""Fewer are the ends of large files, which are better kept open."""


class Group(NamedTuple):
    """One group of an encoding, and where its parts go. They get their tag once it is encoded."""

    number: int
    repair: Placed
    checks: Placed
    tags: range
    """Those that it may take. No other group of the run has any of them."""

    def tagged(self, tag: int) -> list[Placed]:
        return [self.checks.tagged(tag), self.repair.tagged(tag)]


@dataclass
class Encoded:
    """What the encoding of a group showed."""

    tag: int = 0
    digested: array[int] = field(default_factory=lambda: array("I"))
    digests: bytearray = field(default_factory=bytearray)
    """Those of the `digested` entries, which are the files whose last piece was read in order."""
    summed: array[int] = field(default_factory=lambda: array("I"))
    sums: array[int] = field(default_factory=lambda: array("Q"))
    """What `sum_of` gave for each new piece of the `summed` entries."""
    failures: dict[int, str] = field(default_factory=dict)

    def pack(self) -> bytes:
        """Return a form for the journal, without the failures."""
        head = _HEAD.pack(self.tag, len(self.digested), len(self.summed))
        return b"".join([head, self.digested, self.summed, self.sums, self.digests])

    @classmethod
    def read(cls, data: bytes) -> Encoded:
        tag, digested, summed = _HEAD.unpack_from(data)
        sums = _HEAD.size + 4 * (digested + summed)
        entries = array("I", data[_HEAD.size : sums])
        digests = bytearray(data[sums + 8 * summed :])
        totals = array("Q", data[sums : sums + 8 * summed])
        return cls(tag, entries[:digested], digests, entries[digested:], totals)


class Moves(NamedTuple):
    """What the last state knows of the blocks that leave its segments."""

    state: State
    sources: Sequence[int]
    held: RecoveredStore
    """The blocks of held files, which are not read."""

    def address(self, piece: Piece) -> int:
        return self.state.manifest.placement.starts[self.sources[piece.entry]] + piece.offset


class _Batch(NamedTuple):
    coded: int
    data: memoryview
    pieces: list[tuple[Piece, bool]]
    unchecked: Collection[int]
    """The files that may have changed while they were read."""


class _WholeStripes:
    """Does the work of an Accumulator for a code that needs all of a stripe in memory."""

    def __init__(self, layout: Layout) -> None:
        self._part = Part(SEGMENT_REPAIR, layout.stripes, layout.block, layout.code)
        self._buffer = allocate(layout.stripes * layout.stripe_bytes)

    def add(self, data: memoryview, places: Sequence[int]) -> None:
        block = self._part.block
        for at, place in zip(range(0, len(data), block), places, strict=True):
            self._buffer[place * block : (place + 1) * block] = data[at : at + block]

    def finish(self, stripe: int) -> memoryview:
        return encode_stripe(self._part, self._buffer[stripe * self._part.stripe_bytes :])


class GroupEncoder:
    """Encodes groups of one encoding. If they come in order, files get their digests on the way."""

    def __init__(
        self, snapshot: Snapshot, encoding: Encoding, used: Collection[int], moves: Moves | None
    ) -> None:
        """`used` has the tags that the repair file has already."""
        self._snapshot, self._tree = snapshot, snapshot.tree
        self._queue, self._groups = encoding.queue, encoding.groups
        self._used, self._moves = used, moves
        self._block = encoding.queue.block
        self._running: dict[int, tuple[xxhash.xxh3_128, int]] = {}
        """The digest of each file that is partly read, and the offset that it needs next."""

    def encode(
        self, group: Group, writer: PacketWriter, advance: Callable[[int], object], context: Context
    ) -> Encoded:
        """Write a group's parts. A piece that cannot be read is encoded as zeros."""
        layout, size = self._groups.layout(group.number), self._groups.size(group.number)
        sums: Accumulator | _WholeStripes = (
            _WholeStripes(layout)
            if layout.code.is_mds
            else Accumulator(layout.code, layout.block, layout.stripes)
        )
        places = dealt_places(layout, range(layout.stripes))
        checks = allocate(CHECK * size)
        result = Encoded()
        threads = context.threads if size * self._block > 4 * BATCH else 1

        def add(batch: _Batch) -> tuple[_Batch, Encoded]:
            stop = batch.coded + len(batch.data) // self._block
            found = block_checks(batch.data, self._block)
            checks[CHECK * batch.coded : CHECK * stop] = found
            shown = self._examine(batch, found)
            sums.add(batch.data, places[batch.coded : stop])
            return batch, shown

        def read_disk(batches: Iterator[tuple[int, range]], threads: int) -> Encoded:
            """One thread at a time reads, and in order, or a hard disk would seek."""
            own = Encoded()

            def record(added: tuple[_Batch, Encoded]) -> None:
                _join(own, added[1])
                self._digest_in_order(added[0], own)
                advance(len(added[0].data))

            buffers: dict[int, memoryview] = defaultdict(
                lambda: allocate(min(BATCH, size * self._block))
            )

            def read(worker: int) -> _Batch | None:
                for coded, blocks in batches:
                    data = buffers[worker][: len(blocks) * self._block]
                    return self._read(coded, blocks, data, reader, own.failures)
                return None

            with closing(self._snapshot.reader()) as reader:
                run_ordered(read, add, [record], threads)
            return own

        disks = [self._batches(slices) for slices in self._slices_by_disk(group.number)]
        for own in read_disks(disks, read_disk, threads):
            _join(result, own)
        result.tag = unused_tag(
            tag_of(checks) ^ tag_of(repr(layout[:3]).encode() + group.repair.part.pack()),
            group.tags,
            self._used,
        )
        checks_part, repair_part = group.tagged(result.tag)
        stripes = iter(range(layout.stripes))

        def write(stripe: int) -> None:
            writer.write_stripe(repair_part, stripe, sums.finish(stripe))

        run_ordered(lambda _: next(stripes, None), write, [], min(threads, layout.stripes))
        writer.write_pages(checks_part, checks)
        return result

    def _slices_by_disk(self, group: int) -> list[list[tuple[int, range]]]:
        """Return a group's slices, each with its first coded number, in a list for each disk."""
        blocks = list(filter(None, self._groups.slices(group)))
        slices = list(zip(accumulate(map(len, blocks), initial=0), blocks, strict=False))
        if not self._tree.mounts:
            return [slices]
        entries = [next(self._queue.pieces(own[:1]))[0].entry for own in blocks]
        paths = map(self._snapshot.path, entries)
        return by_disk(self._tree, zip(entries, paths, slices, strict=True))

    def _batches(self, slices: list[tuple[int, range]]) -> Iterator[tuple[int, range]]:
        step = BATCH // self._block
        for coded, blocks in slices:
            for at in range(0, len(blocks), step):
                yield coded + at, blocks[at : at + step]

    def _read(
        self,
        coded: int,
        blocks: range,
        data: memoryview,
        reader: InputReader,
        failures: dict[int, str],
    ) -> _Batch:
        pieces, held = list(self._queue.pieces(blocks)), self._tree.held
        on_disk = [piece for piece, _ in pieces if piece.entry not in held]
        done: Collection[int] = ()
        if len(on_disk) >= _MANY_PIECES and on_disk[0].entry:
            done = self._snapshot.read_unchanged(on_disk, data)
        filled, unchecked = 0, set()
        for piece, _ in pieces:
            entry, offset, at, length = piece
            if entry not in done:
                fill_with_zeros(data[filled:at])
                try:
                    if entry in held and self._moves is not None:
                        self._fill_held(self._moves, piece, data[at : at + length])
                    elif entry not in failures:
                        reader.read_into(entry, offset, data[at : at + length])
                        unchecked.add(entry)
                except FilesFailed as failure:
                    failures.update(failure.causes)
            if entry in failures:
                fill_with_zeros(data[at : at + length])
            filled = at + length
        fill_with_zeros(data[filled:])
        if failures:
            pieces = [item for item in pieces if item[0].entry not in failures]
        return _Batch(coded, data, pieces, unchecked.difference(held))

    def _fill_held(self, moves: Moves, piece: Piece, room: memoryview) -> None:
        first, skip = divmod(moves.address(piece), self._block)
        count = -(-piece.length // self._block)
        blocks = memoryview(bytearray(count * self._block))
        moves.held.fill(range(first, first + count), blocks)
        room[:] = blocks[skip : skip + piece.length]

    def _examine(self, batch: _Batch, checks: bytes) -> Encoded:
        """Digest the whole files of a batch, and compare or sum the checks of the other pieces."""
        block, shown = self._block, Encoded()
        for piece, is_moved in batch.pieces:
            entry, _, at, length = piece
            size = self._tree.sizes[entry]
            if size < block or (length == size and not is_moved):
                shown.digested.append(entry)
                shown.digests += xxhash.xxh3_128_digest(batch.data[at : at + length])
            if size < block:
                continue
            count = -(-length // block)
            own = checks[CHECK * (at // block) :][: CHECK * count]
            if not (is_moved and self._moves):
                shown.summed.append(entry)
                shown.sums.append(sum_of(own))
            elif own != self._moves.state.checks_of(self._moves.address(piece) // block, count):
                shown.failures[entry] = DIFFERS
        shown.failures |= self._snapshot.changed_since(batch.unchecked)
        return shown

    def _digest_in_order(self, batch: _Batch, result: Encoded) -> None:
        for (entry, offset, at, length), is_moved in batch.pieces:
            size = self._tree.sizes[entry]
            if is_moved or length == size:
                continue
            if offset == 0:
                self._running[entry] = xxhash.xxh3_128(), 0
            digest, expected = self._running.get(entry, (None, None))
            if digest is None or offset != expected:
                continue
            digest.update(batch.data[at : at + length])
            self._running[entry] = digest, offset + length
            if offset + length == size:
                del self._running[entry]
                result.digested.append(entry)
                result.digests += digest.digest()


def unused_tag(content_tag: int, tags: range, used: Collection[int]) -> int:
    """Return a tag that follows from the content, so that diverged copies never share one."""
    at = content_tag % len(tags)
    while tags[at] in used:
        at = (at + 1) % len(tags)
    return tags[at]


def _join(result: Encoded, more: Encoded) -> None:
    result.digested += more.digested
    result.digests += more.digests
    result.summed += more.summed
    result.sums += more.sums
    result.failures.update(more.failures)
