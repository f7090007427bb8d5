"""Puts files together from their blocks, wherever those are, and checks their digests."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

import xxhash

from fountain.context import Context
from fountain.format.repair_file.runs import BlockRuns
from fountain.storage import system
from fountain.storage.drafts import FileDraft
from fountain.text import show
from fountain.trees.checking.block_map import BlockReader
from fountain.trees.checking.compare import Comparison
from fountain.trees.disk.file_reader import BATCH
from fountain.trees.disk.markers import remove_marker
from fountain.trees.restoring.tree_writer import TreeWriter
from fountain.trees.stored.recovered import RecoveredStore
from fountain.trees.stored.state import RecoveredBlocks, Recovery
from fountain.trees.stored.stripe_passes import run_with_readers

_MAX_THREADS = 3
"""One each to read, to digest and to write."""


class FileContents:
    """The right bytes of some files, once `recover` has run. Close it to free its storage."""

    def __init__(
        self,
        comparison: Comparison,
        entries: Collection[int],
        context: Context,
        scratch_path: Callable[[], str],
        current_path: Callable[[str], str] = str,
    ) -> None:
        self._comparison, self._context = comparison, context
        self._manifest = comparison.state.manifest
        self._current_path = current_path
        self._wanted = comparison.lost_blocks(entries) - comparison.unrecoverable
        self._store = RecoveredStore(self._wanted, self._manifest.block, scratch_path)
        self._missing = comparison.unrecoverable
        self._done = 0
        self._total = sum(self._manifest.tree.sizes[entry] for entry in entries)

    def recover(
        self,
        further: BlockRuns | None = None,
        deliver: Callable[[RecoveredBlocks], object] = lambda blocks: None,
    ) -> Recovery:
        """Recover the files' lost blocks. `deliver` also gets them, and the `further` ones."""

        def keep(blocks: RecoveredBlocks) -> None:
            deliver(blocks)
            self._store.keep(blocks)

        wanted = self._wanted | further if further else self._wanted
        if not wanted:
            return Recovery(BlockRuns(), frozenset())
        recovery = self._comparison.state.recover(wanted, self._open_reader, keep, self._context)
        self._missing |= recovery.failed
        return recovery

    def is_available(self, entry: int) -> bool:
        """Return True if all of a file's blocks were had."""
        return not self._comparison.is_affected(entry, self._missing)

    def holes(self, entry: int) -> list[tuple[int, int]]:
        """Return the byte ranges of a file that could not be had."""
        if self.is_available(entry):
            return []
        block, size = self._manifest.block, self._manifest.tree.sizes[entry]
        span = self._manifest.placement.span(entry)
        return [
            ((run.start - span.start) * block, min(size, (run.stop - span.start) * block))
            for run in self._missing.within(span)
        ]

    def write_to(self, entry: int, write: Callable[[memoryview], object]) -> bytes:
        """Pass on a file's bytes in order, with zeros for its holes, and return their digest."""
        entry = self._comparison.first_name(entry)
        size, block = self._manifest.tree.sizes[entry], self._manifest.block
        step = BATCH // block * block
        digest = xxhash.xxh3_128()

        def read(offset: int, reader: BlockReader, buffer: memoryview) -> memoryview:
            return self._read(entry, offset, min(step, size - offset), reader, buffer)

        stages = [digest.update, write, self._advance]
        room = min(step, size + -size % block)
        threads = min(self._context.threads, _MAX_THREADS) if size > 4 * BATCH else 1
        run_with_readers(range(0, size, step), read, stages, self._open_reader, room, threads)
        return digest.digest()

    def write_checked(self, entry: int, write: Callable[[memoryview], object]) -> bool:
        """Pass on a file's bytes, and return True if they were the protected ones."""
        return self.write_to(entry, write) == self._manifest.digest(entry)

    def close(self) -> None:
        self._store.close()

    def _open_reader(self) -> BlockReader:
        return BlockReader(self._comparison.block_map, self._current_path)

    def _read(
        self, entry: int, offset: int, length: int, reader: BlockReader, buffer: memoryview
    ) -> memoryview:
        if entry not in self._comparison.broken:
            reader.read_file(entry, offset, buffer[:length])
            return buffer[:length]
        block = self._manifest.block
        first, at = divmod(self._manifest.placement.starts[entry] + offset, block)
        blocks = range(first, first + -(-length // block))
        room = buffer[: len(blocks) * block]
        reader.read(first, room)
        self._store.fill(blocks, room)
        return room[at : at + length]

    def _advance(self, data: memoryview) -> None:
        self._done += len(data)
        self._context.progress(min(self._done, self._total), self._total)


@contextmanager
def rebuilt_draft(
    contents: FileContents, entry: int, writer: TreeWriter, target: int, context: Context
) -> Iterator[FileDraft | None]:
    """Give a finished draft of a file for the writer's entry `target`, or None if it is wrong.

    The file that the draft is to replace gives it its owner, ACL and extended attributes.
    """
    if not contents.is_available(entry):
        yield None
        return
    path = writer.prepare(target)
    with FileDraft(path, sync=context.sync) as draft:
        if not contents.write_checked(entry, draft.write_sparse):
            yield None
            return
        old_mode = _inherit_access(draft, writer, context)
        if old_mode is None:
            with draft.descriptor() as fd:
                writer.give_owner(target, fd)
        draft.finish(writer.tree.modes[target], writer.tree.times[target])
        yield draft
        if old_mode is not None:
            writer.note_mode(target, old_mode)


def replace_keeping(draft: FileDraft, writer: TreeWriter, target: int) -> None:
    """Commit a draft, and keep what was at its path."""
    draft.commit(replace=writer.set_aside(target, stay=True))
    remove_marker(draft.path)


def _inherit_access(draft: FileDraft, writer: TreeWriter, context: Context) -> int | None:
    """Copy the owner and attributes of the file at the draft's path, and return its mode."""
    try:
        old = os.lstat(draft.path)
    except OSError:
        return None
    if not stat.S_ISREG(old.st_mode):
        return None
    with draft.descriptor() as fd:
        writer.set_owner(draft.path, fd, (old.st_uid, old.st_gid))
        try:
            failed = system.copy_attributes(draft.path, fd)
        except OSError:
            failed = ["attributes"]
    if failed:
        names = ", ".join(map(show, failed))
        context.alert(f"{show(draft.path)} was rebuilt without the old file's {names}")
    return old.st_mode
