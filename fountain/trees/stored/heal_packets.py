"""Counts the damage to a repair file itself, and makes the file whole again.

Manifests and checks are healed from their own redundancy. A lost repair packet is computed anew
from the data of its stripe, which for an earlier state is taken from the files that it shares
with the state at hand.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import NotEnoughDataError, StorageError
from fountain.format.packet import Header
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.packets import ANCHOR, ANCHOR_2, Part
from fountain.format.repair_file.runs import BlockRuns
from fountain.storage import system
from fountain.storage.drafts import FileDraft, writing
from fountain.text import show
from fountain.trees.stored.opened_file import OpenedFile, inherit_access
from fountain.trees.stored.packet_writer import PacketWriter
from fountain.trees.stored.solving import Solved
from fountain.trees.stored.state_data import StateData, StripeId
from fountain.trees.stored.stripe_passes import OpenReader, fill_with_zeros


class Damage(NamedTuple):
    """What is wrong with a repair file. It is true if anything is."""

    packets: int
    """Packets that are damaged, gone or known to be wrong."""
    resized: bool

    def __bool__(self) -> bool:
        return bool(self.packets or self.resized)


class _EarlierStripes(NamedTuple):
    """Damaged stripes that another state needs, and that can be encoded anew."""

    state: StateData
    stripes: list[StripeId]
    same_files: dict[int, int]
    """For each of its files that the state at hand has too, the entry there."""


class Healer:
    """Heals a file with the help of the files of one of its states."""

    def __init__(self, file: OpenedFile, state: StateData) -> None:
        self._file = file
        self._store = file.store
        self._state = state
        self._contents = file.contents
        self._arrangement = file.contents.arrangement

    def damage(self) -> Damage:
        """What only earlier states need does not count if it is past recovery."""
        packets = (
            self._missing_uncoded() + len(self._store.wrong_pages) + self._contents.lost_states
        )
        packets += sum(self._missing(part, page) for part, page in self._pages())
        packets += self._missing_repairs(self._state, list(self._state.stripes()))
        for earlier in self._earlier_stripes():
            packets += self._missing_repairs(earlier.state, earlier.stripes)
        resized = self._file.extra_bytes() != 0 and self._file.is_only_a_repair_file()
        return Damage(packets, resized)

    def _missing(self, part: Part, stripe: int) -> int:
        return len(part.numbers) - len(self._store.numbers(part, stripe, own=True))

    def _missing_repairs(self, state: StateData, stripes: list[StripeId]) -> int:
        return sum(self._missing(state.segments[tag].repair, number) for tag, number in stripes)

    def _missing_uncoded(self) -> int:
        """An anchor of an earlier state is what an interrupted commit leaves, and is no damage."""
        found = set(map(_without_anchor_state, self._store.scans()[0].uncoded))
        expected = map(Header.read, self._arrangement.uncoded.values())
        return sum(_without_anchor_state(header) not in found for header in expected)

    def _pages(self) -> Iterator[tuple[Part, int]]:
        """Yield the pages, but for those of earlier states of which too little is left."""
        for part in self._arrangement.placed:
            is_needed = self._contents.is_in_newest_state(part)
            for page in range(part.stripes if part.is_paged else 0):
                if is_needed or len(self._store.numbers(part, page)) >= part.code.k:
                    yield part, page

    def _earlier_stripes(self) -> Iterator[_EarlierStripes]:
        damaged = {
            (part.tag, stripe)
            for part in self._arrangement.placed
            if not part.is_paged and part.tag not in self._state.segments
            for stripe in range(part.stripes)
            if self._missing(part, stripe)
        }
        for ago in range(len(self._contents.history)):
            if not damaged:
                return
            try:
                state = StateData(self._store, *self._contents.load(ago))
            except NotEnoughDataError:
                continue
            stripes = [stripe for stripe in state.stripes() if stripe in damaged]
            if not stripes:
                continue
            same_files = _same_files(state.manifest, self._state.manifest)
            files = state.manifest.placement
            gone = BlockRuns(files.span(entry) for entry in files.order if entry not in same_files)
            beyond = state.unsolvable_stripes(gone)
            stripes = [stripe for stripe in stripes if stripe not in beyond]
            damaged.difference_update(stripes)
            yield _EarlierStripes(state, stripes, same_files)
            state.close()

    def heal(
        self, open_reader: OpenReader, context: Context, suspect: Collection[StripeId]
    ) -> bool:
        """Write the lost packets where they belong or, if others have moved, the file anew."""
        file, path = self._file, self._file.source.path
        if not (file.source.replaceable and file.is_only_a_repair_file()):
            raise StorageError(f"{show(path)} is a link or holds other things too")
        if self._contents.lost_states:
            raise StorageError(f"the newest state in {show(path)} cannot be read")
        file.lock()
        if file.can_be_written_in_place():
            with writing(path), open(path, "r+b", buffering=0) as output:
                whole = self._write(output.fileno(), open_reader, context, suspect, copy=False)
                if context.sync:
                    system.full_sync(output.fileno())
            return whole
        with FileDraft(path, sync=context.sync) as draft:
            with draft.descriptor() as fd:
                whole = self._write(fd, open_reader, context, suspect, copy=True)
                mode = inherit_access(fd, path)
            draft.finish(mode)
            is_taken = file.make_way()
            draft.commit(replace=is_taken)
        if context.sync:
            with writing(path):
                system.sync_folder(os.path.dirname(path))
        return whole

    def _write(
        self,
        fd: int,
        open_reader: OpenReader,
        context: Context,
        suspect: Collection[StripeId],
        copy: bool,
    ) -> bool:
        """Write the damaged stripes, or with `copy` all. Return True if the file is whole."""
        store, placed = self._store, self._arrangement.placed
        writer = PacketWriter(store.set_id, fd, self._file.source.path)
        broken = set()
        for part in placed:
            for stripe in range(part.stripes):
                is_damaged = self._missing(part, stripe) or (part, stripe) in store.wrong_pages
                if (copy or is_damaged) and not writer.copy_stripe(store, placed[part], stripe):
                    broken.add((part, stripe))
        is_whole = broken.isdisjoint(self._pages())

        def encode_anew(state: StateData, stripes: list[StripeId], reader: OpenReader) -> bool:
            left = {
                (tag, number)
                for tag, number in stripes
                if (state.segments[tag].repair, number) in broken or (tag, number) in suspect
            }

            def write(part: Part, solved: Solved) -> None:
                if solved.repair is not None:
                    writer.write_stripe(placed[part], solved.stripe, solved.repair)
                    left.remove((part.tag, solved.stripe))

            state.solve(sorted(left), None, reader, write, context)
            return not left

        for earlier in self._earlier_stripes():
            reader = partial(_SharedFilesReader, earlier, self._state.manifest, open_reader)
            is_whole &= encode_anew(earlier.state, earlier.stripes, reader)
        is_whole &= encode_anew(self._state, list(self._state.stripes()), open_reader)
        writer.write_bytes(self._contents.spare_packets() | dict(self._arrangement.uncoded))
        if os.fstat(fd).st_size < self._arrangement.size:
            with writing(writer.path):
                os.ftruncate(fd, self._arrangement.size)
        if copy:
            self._file.copy_optional_packets(writer, self._arrangement.size)
        return is_whole


def _without_anchor_state(header: Header) -> Header:
    if header.kind in (ANCHOR_2, ANCHOR):
        return Header(kind=ANCHOR, set_id=header.set_id, number=header.number)
    return header


def _same_files(other: Manifest, present: Manifest) -> dict[int, int]:
    """Return, for each file of `other` whose content `present` has, the entry that has it."""
    by_digest = {present.digest(entry): entry for entry in present.placement.order}
    digests = ((entry, other.digest(entry)) for entry in other.placement.order)
    return {entry: by_digest[digest] for entry, digest in digests if digest in by_digest}


class _SharedFilesReader:
    """Reads the blocks of another state through a reader of the state at hand."""

    def __init__(
        self, earlier: _EarlierStripes, present: Manifest, open_reader: OpenReader
    ) -> None:
        self._earlier = earlier
        self._present = present
        self._reader = open_reader()

    def read(self, first: int, buffer: memoryview) -> None:
        manifest, block = self._earlier.state.manifest, self._present.block
        fill_with_zeros(buffer)
        for entry, offset, at, length in manifest.placement.pieces(
            first, len(buffer) // manifest.block
        ):
            if entry not in self._earlier.same_files:
                continue
            address = self._present.placement.starts[self._earlier.same_files[entry]] + offset
            start_block, skip = divmod(address, block)
            blocks = memoryview(bytearray(-(-(skip + length) // block) * block))
            self._reader.read(start_block, blocks)
            buffer[at : at + length] = blocks[skip : skip + length]

    def close(self) -> None:
        self._reader.close()
