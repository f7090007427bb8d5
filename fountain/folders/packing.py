"""Packs a folder as a tar while the encoder reads it."""

import errno
import io
import os
import stat
import struct
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fountain.context import Context
from fountain.errors import FountainError, InputChangedError, LimitError, StorageError, UsageError
from fountain.folders import tar
from fountain.folders.cursor import Cursor, Walk, identities, identity
from fountain.folders.index import IndexWriter
from fountain.folders.tar import Member
from fountain.format.packet import Buffer
from fountain.format.record import Label
from fountain.messages import Message, Option
from fountain.storage.inputs import Input
from fountain.storage.pipes import Pipe
from fountain.storage.sources import reading
from fountain.storage.spool import Spool
from fountain.text import reason, show

if TYPE_CHECKING:
    from fountain.storage.exclusions import Selection

_OPEN_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_ATTEMPTS = 3
"""How often a small file is read before it counts as busy."""
_FIRST_NAME = struct.Struct("<QQH")
_LINK_ROW = struct.Struct("<QQQ")
_LINK_BUCKETS = 131_071
_CHANGED = "it changed while it was read"


@dataclass(frozen=True)
class PackOptions:
    """Which files of a folder are packed."""

    selection: "Selection | None" = None
    keep_going: bool = False
    """Whether a file that is unreadable or busy is skipped, instead of being an error."""
    outputs: Sequence[str | int] = ()
    """The paths and descriptors that the set is written to, which are left out of it."""


def folder_name(path: str) -> str:
    """Return the name that a folder's set has without being given one."""
    return os.path.basename(os.path.abspath(path)) or "root"


class FolderInput(Input):
    """A folder as the input of a set. Its size is known only once it has been read."""

    def __init__(
        self, path: str, name: str, set_id: int, options: PackOptions, context: Context
    ) -> None:
        top_name = os.fsencode(name)
        if top_name == tar.INDEX_NAME:
            raise UsageError(
                "a stored folder cannot be named {name}; give another with {option}",
                name=name,
                option=Option("name"),
            )
        with reading(path):
            top = os.stat(path)
        if identity(top) in identities(options.outputs):
            raise UsageError(
                "{path} cannot be stored in itself; choose another place with {option}",
                path=show(path),
                option=Option("output"),
            )
        self._arguments = path, top_name, set_id, options
        self._packer = _Packer(*self._arguments, context.warn)
        self._pieces = self._packer.pieces()
        file = io.BufferedReader(_PieceReader(self._pieces))
        # The set may hold private files, whatever the mode of the top folder is.
        super().__init__(Pipe(file, path), Label(top_name, 0o600, top.st_mtime_ns))

    @property
    def skipped(self) -> list[str]:
        """The paths that `keep_going` has passed over so far."""
        return self._packer.skipped

    def check(self) -> None:
        if not self._packer.index_digest:
            raise InputChangedError(f"{show(self.pipe.path)} was not read to its end")

    def measure(self) -> int:
        """Return the size that the tar would have now. It reads no file, and may be repeated."""
        return self._rehearse().position

    def index_digest(self) -> bytes:
        """Return the digest that the index would have now. It reads no file."""
        return self._rehearse().index_digest

    def would_skip(self) -> list[str]:
        """Return the paths that `keep_going` would pass over now, as they cannot be opened."""
        return self._rehearse().skipped

    def _rehearse(self) -> "_Packer":
        packer = _Packer(*self._arguments, warn=lambda message: None, with_content=False)
        for _ in packer.pieces():
            pass
        return packer

    def close(self) -> None:
        self._pieces.close()


class _PieceReader(io.RawIOBase):
    """Reads the pieces that an iterator yields. Each is copied before the next is asked for."""

    def __init__(self, pieces: Iterator[Buffer]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        filled, room = 0, len(buffer)
        piece: Buffer | None = self._rest
        while piece is not None and filled + len(piece) < room:
            buffer[filled : filled + len(piece)] = piece
            filled += len(piece)
            piece = next(self._pieces, None)
        rest = memoryview(piece or b"")
        count = min(len(rest), room - filled)
        buffer[filled : filled + count] = rest[:count]
        self._rest = rest[count:]
        return filled + count


class _BusyError(OSError):
    """A file changed while it was read."""


class _HardLinks:
    """Remembers the first name of each file that has several, in a few dozen bytes each."""

    def __init__(self) -> None:
        self._spool = Spool("the names of hard links")
        self._buckets: dict[int, bytearray] = defaultdict(bytearray)
        """A hash table of rows: a device, an inode, and where the spool describes that file."""

    def add(self, status: os.stat_result, member: Member) -> None:
        if status.st_nlink > 1:
            head = _FIRST_NAME.pack(member.offset, member.size, len(member.path))
            position = self._spool.append(head + member.path)
            row = _LINK_ROW.pack(status.st_dev, status.st_ino, position)
            self._buckets[status.st_ino % _LINK_BUCKETS] += row

    def find(self, status: os.stat_result) -> tuple[bytes, int, int] | None:
        """Return the path, offset and size with which this file was packed, if it was."""
        if status.st_nlink < 2:
            return None
        rows = _LINK_ROW.iter_unpack(self._buckets.get(status.st_ino % _LINK_BUCKETS, b""))
        wanted = identity(status)
        position = next((row[2] for row in rows if row[:2] == wanted), None)
        if position is None:
            return None
        offset, size, length = _FIRST_NAME.unpack(self._spool.read(position, _FIRST_NAME.size))
        return bytes(self._spool.read(position + _FIRST_NAME.size, length)), offset, size


class _Packer:
    """One pass over a folder. Without content it only counts, and yields an unusable tar."""

    def __init__(
        self,
        top: str,
        name: bytes,
        set_id: int,
        options: PackOptions,
        warn: Callable[[str], object],
        with_content: bool = True,
    ) -> None:
        self._top, self._name, self._set_id = top, name, set_id
        self._options, self._warn, self._with_content = options, warn, with_content
        self._index = IndexWriter()
        self._hard_links = _HardLinks()
        self._outputs: set[tuple[int, int]] = set()
        self._buffer = memoryview(bytearray(tar.SMALL_FILE + 1))
        self.position = 0
        self.index_digest = b""
        self.skipped: list[str] = []

    def pieces(self) -> Generator[Buffer, None, None]:
        """Yield the tar in pieces, each of which is valid until the next is asked for."""
        # The outputs may not have existed until now.
        self._outputs = identities(self._options.outputs)
        with reading(self._top):
            fd = os.open(self._top, os.O_RDONLY | os.O_DIRECTORY)
            try:
                cursor = Cursor(fd)
            finally:
                os.close(fd)
            with closing(cursor):
                top = os.fstat(cursor.fd)
                yield self._header_only(self._name, tar.FOLDER, top)
                yield from self._entries(cursor)
        if self._options.selection:
            for warning in self._options.selection.warnings(self._top):
                self._warn(warning)
        size, self.index_digest = self._index.finish()
        member = Member(tar.INDEX_NAME, tar.FILE, 0o600, top.st_mtime_ns, size, b"", self.position)
        header = tar.pack_header(member, self._set_id, tar.INDEX, (top.st_uid, top.st_gid))
        yield header
        yield from self._index.content(self._set_id, self.position + len(header))
        yield tar.END
        self.position += len(header) + size + len(tar.END)

    def _entries(self, cursor: Cursor) -> Iterator[Buffer]:
        walk = Walk(cursor, self._name)
        for path, name, is_file in walk:
            try:
                if is_file:
                    if not self._is_excluded(path, False):
                        yield from self._file(cursor.fd, path, name)
                else:
                    yield from self._other(walk, cursor.fd, path, name)
            except FileNotFoundError:
                continue  # It was deleted after its folder was listed.
            except OSError as error:
                self._skip(path, error)

    def _other(self, walk: Walk, folder: int, path: bytes, name: bytes) -> Iterator[Buffer]:
        status = os.lstat(name, dir_fd=folder)
        is_folder = stat.S_ISDIR(status.st_mode)
        if self._is_excluded(path, is_folder) or self._is_output(path, status):
            return
        if is_folder:
            yield self._header_only(path, tar.FOLDER, status)
            walk.descend(path, name)
        elif stat.S_ISLNK(status.st_mode):
            yield self._header_only(path, tar.LINK, status, os.readlink(name, dir_fd=folder))
        elif stat.S_ISREG(status.st_mode):
            yield from self._file(folder, path, name)
        else:
            self._warn(f"{self._shown(path)} is a device, pipe or socket; left out")

    def _file(self, folder: int, path: bytes, name: bytes) -> Iterator[Buffer]:
        fd = os.open(name, _OPEN_FILE, dir_fd=folder)
        try:
            status = os.fstat(fd)
            if not stat.S_ISREG(status.st_mode):
                raise _BusyError(errno.EBUSY, _CHANGED)
            if self._is_output(path, status):
                return
            if first_name := self._hard_links.find(status):
                yield self._hard_link(path, status, *first_name)
                return
            content = self._buffer[:0]
            if self._with_content and status.st_size <= tar.SMALL_FILE:
                status, content = self._read_small(fd, status)
            member, header = self._begin(path, tar.FILE, status, status.st_size)
            yield header
            if self._with_content and member.size > tar.SMALL_FILE:
                yield from self._copy_large(fd, status, member)
            else:
                yield content
                yield tar.END[: -member.size % tar.BLOCK]
            self._index.add(member)
            self._hard_links.add(status, member)
        finally:
            os.close(fd)

    def _read_small(self, fd: int, status: os.stat_result) -> tuple[os.stat_result, memoryview]:
        """Return a file's status and content as they were at one moment."""
        for _ in range(_ATTEMPTS):
            count = os.preadv(fd, [self._buffer], 0)
            while count < status.st_size and (more := os.preadv(fd, [self._buffer[count:]], count)):
                count += more
            before, status = status, os.fstat(fd)
            if count == status.st_size <= tar.SMALL_FILE and _same_version(before, status):
                return status, self._buffer[:count]
        raise _BusyError(errno.EBUSY, _CHANGED)

    def _copy_large(self, fd: int, status: os.stat_result, member: Member) -> Iterator[Buffer]:
        """Yield a file's content. If that fails, complete the member, withdraw it, and raise."""
        left = member.size
        try:
            while left:
                count = os.readv(fd, [self._buffer[: min(left, tar.SMALL_FILE)]])
                if not count or not _same_version(status, os.fstat(fd)):
                    raise _BusyError(errno.EBUSY, _CHANGED)
                left -= count
                yield self._buffer[:count]
        except OSError as error:
            # On a network file system, a file can be deleted while it is open.
            if self._options.keep_going or isinstance(error, FileNotFoundError):
                yield from _zeros(left + -member.size % tar.BLOCK)
                yield self._begin(member.path, tar.FILE, status, role=tar.WITHDRAWAL)[1]
            raise
        yield tar.END[: -member.size % tar.BLOCK]

    def _begin(
        self,
        path: bytes,
        kind: bytes,
        status: os.stat_result,
        size: int = 0,
        target: bytes = b"",
        role: bytes = tar.MEMBER,
    ) -> tuple[Member, bytes]:
        """Give a member the next place in the tar, and return it with its header."""
        if len(path) > tar.MAX_PATH or len(target) > tar.MAX_PATH:
            shown = self._shown(path[:200])
            raise LimitError(f"{shown}... has a path of more than {tar.MAX_PATH:,} bytes")
        facts = path, kind, status.st_mode & 0o7777, status.st_mtime_ns, size, target, self.position
        header = tar.pack_header(Member(*facts), self._set_id, role, (status.st_uid, status.st_gid))
        offset = self.position + len(header)
        self.position = offset + tar.padded(size)
        return Member(*facts, offset), header

    def _header_only(
        self, path: bytes, kind: bytes, status: os.stat_result, target: bytes = b""
    ) -> bytes:
        member, header = self._begin(path, kind, status, target=target)
        self._index.add(member)
        return header

    def _hard_link(
        self, path: bytes, status: os.stat_result, target: bytes, offset: int, size: int
    ) -> bytes:
        member, header = self._begin(path, tar.HARD_LINK, status, target=target)
        self._index.add(member._replace(offset=offset, size=size))
        return header

    def _is_excluded(self, path: bytes, is_folder: bool) -> bool:
        selection = self._options.selection
        return selection is not None and not selection.takes(path[len(self._name) + 1 :], is_folder)

    def _is_output(self, path: bytes, status: os.stat_result) -> bool:
        if identity(status) not in self._outputs:
            return False
        self._warn(f"{self._shown(path)} is where the set is written; left out")
        return True

    def _skip(self, path: bytes, error: OSError) -> None:
        """Record a path that cannot be packed, or raise unless the job is to keep going."""
        problem = f"cannot read {self._shown(path)}: {reason(error)}"
        if not self._options.keep_going:
            kind: type[FountainError]
            kind = InputChangedError if isinstance(error, _BusyError) else StorageError
            raise kind(
                "{problem}; {option} stores the rest",
                problem=problem,
                option=Option("keep_going", True),
            ) from error
        self.skipped.append(self._on_disk(path))
        self._warn(Message("{problem}; skipped", problem=problem))

    def _on_disk(self, path: bytes) -> str:
        return os.path.join(self._top, os.fsdecode(path[len(self._name) + 1 :]))

    def _shown(self, path: bytes) -> str:
        return show(self._on_disk(path))


def _same_version(before: os.stat_result, after: os.stat_result) -> bool:
    return (
        before.st_size == after.st_size
        and before.st_mtime_ns == after.st_mtime_ns
        and before.st_ctime_ns == after.st_ctime_ns
    )


def _zeros(size: int) -> Iterator[Buffer]:
    zeros = memoryview(bytes(tar.SMALL_FILE))
    for done in range(0, size, len(zeros)):
        yield zeros[: size - done]
