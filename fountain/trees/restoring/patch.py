"""Repairs files in place, by writing only the blocks that fail their checks.

A block that is right is never written, so the margin never falls and any interruption is safe.
"""

from __future__ import annotations

import os
import stat
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager, suppress

from fountain.errors import StorageError
from fountain.storage import system
from fountain.storage.descriptors import write_at
from fountain.storage.drafts import writing
from fountain.text import show
from fountain.trees.checking.block_map import BlockReader
from fountain.trees.checking.compare import Comparison
from fountain.trees.disk.file_reader import BATCH, FileReader
from fountain.trees.disk.markers import PAGE, create_marker, remove_marker
from fountain.trees.restoring.tree_writer import TreeWriter
from fountain.trees.stored.state import RecoveredBlocks


class Patcher:
    """Patches some files: first with recovered blocks, as they come, and then with found ones."""

    def __init__(
        self,
        comparison: Comparison,
        entries: Iterable[int],
        mended: Collection[int],
        writer: TreeWriter,
        sync: bool,
    ) -> None:
        """The files in `mended` keep their modes."""
        self._mended = mended
        self._errors: dict[int, StorageError] = {}
        self._comparison, self._writer, self._sync = comparison, writer, sync
        self._manifest = comparison.state.manifest
        self._tree = self._manifest.tree
        self._names = {comparison.first_name(entry): entry for entry in entries}
        """The name to write to, by the entry under which its content is recorded."""
        self._checked: set[int] = set()

    def write_recovered(self, recovered: RecoveredBlocks) -> None:
        """Write recovered blocks into those of the files that need them."""
        writes: dict[int, list[tuple[int, memoryview]]] = defaultdict(list)
        placement = self._manifest.placement
        for blocks, data in recovered if self._names else ():
            for first, offset, at, length in placement.pieces(blocks.start, len(blocks)):
                if first in self._names and first in self._comparison.broken:
                    writes[self._names[first]].append((offset, data[at : at + length]))
        for entry, patches in writes.items():
            try:
                self._write(entry, patches)
            except StorageError as error:
                self._errors[entry] = error

    def _write(self, entry: int, patches: Iterable[tuple[int, memoryview]]) -> None:
        with self._open(entry) as fd:
            for offset, data in patches:
                size, padding = system.status(fd).st_size, -(offset + len(data)) % PAGE
                if padding and offset + len(data) >= size:
                    # Part of a page is read before it is written, and a rotten one may give EIO.
                    write_at(fd, memoryview(bytes(data) + bytes(padding)), offset)
                    os.ftruncate(fd, offset + len(data))
                else:
                    write_at(fd, data, offset)

    def finish(self, entry: int) -> bool:
        """Complete a file, and return True if its digest is then right."""
        if entry in self._errors:
            raise self._errors[entry]
        size = self._tree.sizes[entry]
        for patch in self._found_blocks(self._comparison.first_name(entry)):
            self._write(entry, [patch])
        with self._open(entry) as fd:
            old_mode = system.status(fd).st_mode
            if system.status(fd).st_size < size:
                os.ftruncate(fd, size)
        with closing(FileReader()) as reader:
            if reader.digest(self._writer.path(entry), size) != self._manifest.digest(entry):
                return False
        mode = None if entry in self._mended else self._tree.modes[entry] & 0o777
        with self._open(entry, mode) as fd:
            os.ftruncate(fd, size)
            if self._sync:
                system.full_sync(fd)
        if mode is not None:
            self._writer.note_mode(entry, old_mode)
        return True

    def _found_blocks(self, entry: int) -> Iterator[tuple[int, memoryview]]:
        """Yield, with their offsets, the bad stretches of a file whose bytes lie elsewhere."""
        block_map, block = self._comparison.block_map, self._manifest.block
        size = self._tree.sizes[entry]
        if size < block:
            return
        span, step = self._manifest.placement.span(entry), BATCH // block
        buffer = memoryview(bytearray(min(step, len(span)) * block))
        with closing(BlockReader(block_map, self._writer.current_path)) as reader:
            for found in block_map.found_within(span):
                for first in found.blocks[::step]:
                    data = buffer[: min(step, found.blocks.stop - first) * block]
                    reader.read(first, data)
                    offset = (first - span.start) * block
                    yield offset, data[: size - offset]

    @contextmanager
    def _open(self, entry: int, mode: int | None = None) -> Iterator[int]:
        """Open a file for writing. Afterwards it has the listed time, and its mode or `mode`."""
        path = self._writer.prepare(entry)
        with writing(path):
            before = system.status(path, follow=False)
            self._require_unchanged(entry, before)
            fd = _open_to_write(path, stat.S_IMODE(before.st_mode))
            try:
                create_marker(path)
                yield fd
            finally:
                final_mode = stat.S_IMODE(before.st_mode) if mode is None else mode
                try:
                    _set_metadata(fd, self._tree.times[entry], final_mode)
                finally:
                    os.close(fd)
                remove_marker(path)

    def _require_unchanged(self, entry: int, status: os.stat_result) -> None:
        """Raise if the file is no longer the one that was compared. No copy of it is kept."""
        node = self._comparison.homes.nodes[entry]
        was_edited = entry not in self._checked and self._comparison.disk.has_changed(node)
        if was_edited or not stat.S_ISREG(status.st_mode):
            raise StorageError(
                "{path} changed during the repair; run it again",
                path=show(self._writer.path(entry)),
            )
        self._checked.add(entry)


def _open_to_write(path: str, mode: int) -> int:
    """Open even a read-only file, and give it its mode back at once, in case of a kill."""
    if mode & 0o200:
        return system.open(path, os.O_WRONLY, follow=False)
    system.set_mode(path, mode | 0o200)
    try:
        return system.open(path, os.O_WRONLY, follow=False)
    finally:
        system.set_mode(path, mode)


def _set_metadata(fd: int, time: int, mode: int) -> None:
    with suppress(PermissionError):  # only the owner may
        system.set_time(fd, time)
        if stat.S_IMODE(system.status(fd).st_mode) != mode:
            system.set_mode(fd, mode)
