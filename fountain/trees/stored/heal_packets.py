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
from fountain.format.repair_file.packets import ANCHOR, Part
from fountain.format.repair_file.runs import BlockRuns
from fountain.storage import system
from fountain.storage.drafts import FileDraft, writing
from fountain.text import show
from fountain.trees.set_aside import keep_aside
from fountain.trees.stored.opened_file import OpenedFile, inherit_access
from fountain.trees.stored.packet_writer import PacketWriter
from fountain.trees.stored.state_data import StateData, Stripe, StripeId, undetermined_slots
from fountain.trees.stored.stripe_passes import OpenReader, ReadsBlocks, fill_with_zeros
from fountain.trees.stored.versions import Version2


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
    stripes: list[Stripe]
    same_files: dict[int, int]
    """For each of its files that the state at hand has too, the entry there."""


class Healer:
    """Heals a file with the help of the files of one of its states."""

    def __init__(self, file: OpenedFile, state: StateData) -> None:
        self._file = file
        self._store = file.store
        self._state = state
        self._arrangement = file.contents.arrangement
        contents = file.contents
        self._lost_states = contents.lost_states if isinstance(contents, Version2) else 0

    def damage(self) -> Damage:
        """Lost repair packets of an earlier state do not count if its data is past recovery."""
        packets = self._missing_uncoded() + len(self._store.wrong_pages) + self._lost_states
        for part in self._arrangement.parts:
            if part.is_paged:
                packets += sum(self._missing(part, stripe) for stripe in range(part.stripes))
        packets += sum(self._missing(s.part, s.number) for s in self._state.stripes())
        for earlier in self._earlier_stripes():
            packets += sum(self._missing(s.part, s.number) for s in earlier.stripes)
        resized = self._file.extra_bytes() != 0 and self._file.is_only_a_repair_file()
        return Damage(packets, resized)

    def _missing(self, part: Part, stripe: int) -> int:
        return len(part.numbers) - len(self._store.numbers(part, stripe, own=True))

    def _missing_uncoded(self) -> int:
        """An anchor of an earlier state is what an interrupted commit leaves, and is no damage."""
        found = set(map(_without_anchor_state, self._store.scans()[0].uncoded))
        expected = map(Header.read, self._arrangement.uncoded.values())
        return sum(_without_anchor_state(header) not in found for header in expected)

    def _earlier_stripes(self) -> Iterator[_EarlierStripes]:
        own_parts = {stripe.part for stripe in self._state.stripes()}
        damaged = {
            (part.tag, stripe)
            for part in self._arrangement.parts
            if not part.is_paged and part not in own_parts
            for stripe in range(part.stripes)
            if self._missing(part, stripe)
        }
        for ago in range(len(self._file.contents.history)):
            if not damaged:
                return
            try:
                state = StateData(self._store, *self._file.contents.load(ago))
            except NotEnoughDataError:
                continue
            stripes = [stripe for stripe in state.stripes() if stripe.id in damaged]
            if not stripes:
                continue
            same_files = _same_files(state.manifest, self._state.manifest)
            files = state.manifest.placement
            gone = BlockRuns(files.span(entry) for entry in files.order if entry not in same_files)
            lost = gone | state.manifest.dead
            stripes = [stripe for stripe in stripes if self._is_solvable(stripe, lost)]
            damaged.difference_update(stripe.id for stripe in stripes)
            yield _EarlierStripes(state, stripes, same_files)
            state.close()

    def _is_solvable(self, stripe: Stripe, lost: BlockRuns) -> bool:
        repairs = sorted(self._store.numbers(stripe.part, stripe.number))
        slots = stripe.segment.slots_of(stripe.number, lost)
        return not undetermined_slots(stripe.part.code, slots, repairs)[0]

    def heal(
        self,
        open_reader: OpenReader,
        context: Context,
        suspect: Collection[StripeId],
        in_place: bool,
    ) -> bool:
        file, path = self._file, self._file.source.path
        if not (file.source.replaceable and file.is_only_a_repair_file()):
            raise StorageError(f"{show(path)} is a link or holds other things too")
        if self._lost_states:
            raise StorageError(f"the newest state in {show(path)} cannot be read")
        file.lock()
        with writing(path):
            has_one_name = os.lstat(path).st_nlink == 1
        has_extra_bytes = file.extra_bytes() > 0
        can_patch = has_one_name and not has_extra_bytes and not file.optional_bytes
        if in_place and can_patch and file.is_in_position():
            with writing(path), open(path, "r+b", buffering=0) as output:
                whole = self._write(output.fileno(), open_reader, context, suspect)
                if context.sync:
                    system.full_sync(output.fileno())
            return whole
        with FileDraft(path, sync=context.sync) as draft:
            with draft.descriptor() as fd:
                whole = self._write(fd, open_reader, context, suspect)
                mode = inherit_access(fd, path)
            draft.finish(mode)
            is_taken = True
            if has_extra_bytes:  # they are not ours to drop
                _, is_taken = keep_aside(path, stay=True)
            draft.commit(replace=is_taken)
        if context.sync:
            with writing(path):
                system.sync_folder(os.path.dirname(path))
        return whole

    def _write(
        self, fd: int, open_reader: OpenReader, context: Context, suspect: Collection[StripeId]
    ) -> bool:
        store, contents = self._store, self._file.contents
        writer = PacketWriter(self._arrangement, store.set_id, fd, self._file.source.path)
        results = []
        own_parts = {stripe.part for stripe in self._state.stripes()}
        for earlier in self._earlier_stripes():
            reader = partial(_SharedFilesReader, earlier, self._state.manifest, open_reader)
            results += self._write_stripes(earlier.state, earlier.stripes, writer, reader, context)
        for part in self._arrangement.parts:
            if part not in own_parts:
                is_whole = writer.copy_part(store, part)
                results.append(is_whole or not part.is_paged)
        stripes = list(self._state.stripes())
        results += self._write_stripes(self._state, stripes, writer, open_reader, context, suspect)
        if isinstance(contents, Version2):
            writer.write_bytes(contents.earlier_catalogs())
        writer.write_bytes(self._arrangement.uncoded)
        self._file.copy_optional_packets(writer, self._arrangement.size)
        return all(results)

    def _write_stripes(
        self,
        state: StateData,
        stripes: list[Stripe],
        writer: PacketWriter,
        open_reader: OpenReader,
        context: Context,
        suspect: Collection[StripeId] = (),
    ) -> list[bool]:
        """Write repair packets, anew where any are lost, and return which stripes are whole."""

        def write(stripe: Stripe, reader: ReadsBlocks, buffer: memoryview) -> bool:
            part, number = stripe.part, stripe.number
            is_complete = len(self._store.numbers(part, number)) == len(part.numbers)
            is_sound = is_complete and stripe.id not in suspect
            if not is_sound and state.encode_anew(stripe, reader, buffer):
                writer.write_stripe(part, number, buffer)
                return True
            return writer.copy_stripe(self._store, part, number, buffer) and is_sound

        results: list[bool] = []
        state.each_stripe(stripes, write, results.append, open_reader, context)
        return results


def _without_anchor_state(header: Header) -> Header:
    return header._replace(stripe=0, tag=0) if header.kind == ANCHOR else header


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
