"""The repair file as a file: what else it holds, its lock, and how it is replaced."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from fountain.errors import StorageError
from fountain.format.packet import HEADER_SIZE, Header
from fountain.format.repair_file.packets import CATALOG_2, CODED_KINDS, SUFFIX
from fountain.kernels.framing.packets import MARKER
from fountain.storage import system
from fountain.storage.drafts import writing
from fountain.storage.sources import FileSource
from fountain.text import show
from fountain.trees.set_aside import keep_aside
from fountain.trees.stored.packet_store import PacketStore
from fountain.trees.stored.packet_writer import PacketWriter, changed_meanwhile
from fountain.trees.stored.versions import Contents

_COPY_BYTES = 1 << 20


@contextmanager
def write_lock(path: str, name: str | None = None) -> Iterator[None]:
    """Keep other commands from writing a file. Raises StorageError if one is at it.

    `name` is what the error calls the file.
    """
    with ExitStack() as stack:
        with writing(name or path):
            try:
                stack.enter_context(system.lock(path))
            except BlockingIOError:
                raise StorageError(
                    f"another command is writing {show(name or path)};"
                    " run this one again when it has ended"
                ) from None
        if not _is_readable(path):
            stack.close()  # on SMB a lock shuts out our own reads, so the check at commit must do
        yield


def _is_readable(path: str) -> bool:
    try:
        with open(path, "rb", buffering=0) as file:
            file.read(1)
    except OSError as error:
        return not isinstance(error, PermissionError)
    return True


class OpenedFile:
    """The first source of a store, with what was found to be committed in it."""

    def __init__(self, store: PacketStore, contents: Contents) -> None:
        self.store = store
        self.contents = contents
        self.source = store.sources[0]
        self._locks = ExitStack()
        self._is_locked = False
        self._as_last_seen = self.source

    def changed(self) -> bool:
        """Return True if another command has written the file since it was opened."""
        return self._as_last_seen.changed()

    def note_own_write(self) -> None:
        """Take the file as it is now for unchanged, after a write that committed nothing."""
        with suppress(OSError):
            self._as_last_seen = FileSource(self.source.path)

    def lock(self) -> None:
        """Keep other commands from writing the file until `close`."""
        if self._is_locked or not self.source.replaceable:
            return
        self._locks.enter_context(write_lock(self.source.path))
        self._is_locked = True
        if self.changed():
            raise changed_meanwhile(self.source.path)

    def was_replaced(self) -> bool:
        """Return True if another file has the name now, which the lock does not cover."""
        with closing(FileSource(self.source.path)) as present:
            return present.identity != self.source.identity

    def close(self) -> None:
        self._locks.close()
        self._is_locked = False

    @property
    def optional_bytes(self) -> int:
        return sum(map(len, self.store.scans()[0].optional))

    def has_its_size(self) -> bool:
        """Return True if the file ends with its committed bytes, or with an unfinished update."""
        end = self.contents.arrangement.size
        if self.source.size <= end or self.contents.version == 1:
            return self.source.size == end
        tail = bytes(self.store.read(end, HEADER_SIZE))
        if not any(tail):  # an update writes its pieces in any order
            return True
        if len(tail) < HEADER_SIZE:
            return MARKER.startswith(tail[: len(MARKER)])
        header = Header.read(tail)
        is_ours = header.kind in (CATALOG_2, *CODED_KINDS) and header.set_id == self.store.set_id
        return tail.startswith(MARKER) and is_ours

    def extra_bytes(self) -> int:
        """Return by how much the file is longer than it should be, or negative if it is shorter."""
        if self.has_its_size():
            return 0
        return self.source.size - self.contents.arrangement.size - self.optional_bytes

    def is_only_a_repair_file(self) -> bool:
        """Return False for a tar, a disk image or anything else that merely holds the packets."""
        if set(self.store.scans()[0].sets) - {self.store.set_id}:
            return False
        if self.source.path.endswith(SUFFIX):
            return True
        return self.extra_bytes() <= 0 and self.is_in_position()

    def is_in_position(self) -> bool:
        """Return True if every intact packet lies where a writer would put it."""
        arrangement = self.contents.arrangement
        for part in arrangement.placed:
            for stripe in range(part.stripes):
                elsewhere = self.store.numbers(part, stripe, own=True)
                for run in arrangement.runs(part, stripe) if elsewhere else ():
                    elsewhere -= self.store.in_position(run)
                if elsewhere:
                    return False
        return True

    def can_be_written_in_place(self) -> bool:
        """Return True if packets may be written at their offsets, and nothing else is harmed."""
        with writing(self.source.path):
            has_one_name = os.lstat(self.source.path).st_nlink == 1
        if not (has_one_name and os.access(self.source.path, os.W_OK)):
            return False
        if self.source.size > self.contents.arrangement.size and not self.has_its_size():
            return False
        is_suspect = self.store.met_damage or self.store.is_scanned or not self.has_its_size()
        return not is_suspect or (not self.optional_bytes and self.is_in_position())

    def make_way(self) -> bool:
        """Get ready for another file to take the name, and return True if this one still has it.

        Windows replaces no open file. One that holds foreign bytes is kept aside.
        """
        has_foreign_bytes = self.extra_bytes() > 0
        self.source.close()
        return not has_foreign_bytes or keep_aside(self.source.path, stay=True)[1]

    def copy_optional_packets(self, writer: PacketWriter, offset: int) -> None:
        """Write the file's optional packets to another file, from `offset`."""
        for extent in self.store.scans()[0].optional:
            for start in extent[::_COPY_BYTES]:
                data = self.store.read(start, min(_COPY_BYTES, extent.stop - start))
                writer.write_bytes({offset: data})
                offset += len(data)


def inherit_access(fd: int, path: str) -> int:
    """Give a new file the owner and the attributes of the one at `path`, and return its mode.

    If the group cannot be kept, the mode lets only the owner in.
    """
    old = os.lstat(path)
    mode = stat.S_IMODE(old.st_mode)
    try:
        system.set_owner(fd, old.st_uid, old.st_gid)
    except OSError:
        mode &= 0o777 if os.fstat(fd).st_gid == old.st_gid else 0o700
    with suppress(OSError):
        system.copy_attributes(path, fd)
    return mode
