"""Packs a folder as a tar while the encoder reads it."""

import errno
import io
import os
import stat
import struct
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

import xxhash

from fountain.context import Context
from fountain.errors import FountainError, InputChangedError, LimitError, StorageError, UsageError
from fountain.folders import tar
from fountain.folders.index import IndexWriter
from fountain.folders.tar import BatchedFile, Member
from fountain.format.packet import Buffer
from fountain.format.record import Label
from fountain.kernels.files.batches import read_files
from fountain.kernels.files.tar_headers import pack_files
from fountain.messages import Message, Option
from fountain.storage import system
from fountain.storage.access import plain_mode
from fountain.storage.cursor import Cursor, Entry, identities, identity, kind_of
from fountain.storage.inputs import Input
from fountain.storage.names import require_one_name
from fountain.storage.pipes import Pipe
from fountain.storage.sources import reading
from fountain.storage.spool import Spool
from fountain.text import as_text, reason, show

if TYPE_CHECKING:
    from fountain.storage.exclusions import Selection

_BATCH = 256
"""The most files that are read in one call."""
_ATTEMPTS = 3
"""How often a small file is read before it counts as busy."""
_FIRST_NAME = struct.Struct("<QQH")
_LINK_ROW = struct.Struct("<16sQ")
_LINK_BUCKETS = 131_071
_CHANGED = "it changed while it was read"
_VANISHED = "it was renamed or deleted while its folder was read"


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
            top = system.status(path)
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
        self.may_be_cut_short = True

    @property
    def skipped(self) -> list[str]:
        """The paths that `keep_going` has passed over so far."""
        return [self._packer.on_disk(path) for path in self._packer.unread]

    def check(self) -> None:
        self.unread, self.files = self._packer.unread, self._packer.files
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
        packer = self._rehearse()
        return [packer.on_disk(path) for path in packer.unread]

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


def _file_key(status: os.stat_result) -> bytes:
    """Return what is equal only for the names of one file, while that stays as it is.

    An inode's number is used again once its file is deleted, and some mounts show it twice.
    """
    return xxhash.xxh3_128_digest(repr((identity(status), _version(status))).encode())


class _HardLinks:
    """Remembers the first name of each file that has several, in a few dozen bytes each."""

    def __init__(self) -> None:
        self._spool = Spool("the names of hard links")
        self._buckets: dict[int, bytearray] = defaultdict(bytearray)
        """A hash table of rows: a file's key, and where the spool describes that file."""

    def add(self, status: os.stat_result, member: Member) -> None:
        if status.st_nlink > 1:
            head = _FIRST_NAME.pack(member.offset, member.size, len(member.path))
            position = self._spool.append(head + member.path)
            row = _LINK_ROW.pack(_file_key(status), position)
            self._buckets[status.st_ino % _LINK_BUCKETS] += row

    def find(self, status: os.stat_result) -> tuple[bytes, int, int] | None:
        """Return the path, offset and size with which this file was packed, if it was."""
        if status.st_nlink < 2:
            return None
        rows = _LINK_ROW.iter_unpack(self._buckets.get(status.st_ino % _LINK_BUCKETS, b""))
        wanted = _file_key(status)
        position = next((position for key, position in rows if key == wanted), None)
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
        self._batch_buffer = memoryview(bytearray(tar.SMALL_FILE))
        self.position = 0
        self.index_digest = b""
        self.unread: list[bytes] = []
        """The members that `keep_going` has passed over."""
        self.files = 0
        """How many of the members so far are not folders."""

    def pieces(self) -> Generator[Buffer, None, None]:
        """Yield the tar in pieces, each of which is valid until the next is asked for."""
        # The outputs may not have existed until now.
        self._outputs = identities(self._options.outputs)
        with reading(self._top), Cursor(self._top) as cursor:
            top = self._member(self._name, system.status(cursor.folder), cursor.folder)
            yield self._header_only(top)
            yield from self._walk(cursor)
        if self._options.selection:
            for warning in self._options.selection.warnings(self._top):
                self._warn(warning)
        size, self.index_digest = self._index.finish()
        member = top._replace(path=tar.INDEX_NAME, kind=tar.FILE, mode=0o600, size=size)
        header = tar.pack_header(member._replace(start=self.position), self._set_id, tar.INDEX)
        yield header
        yield from self._index.content(self._set_id, self.position + len(header))
        yield tar.END
        self.position += len(header) + size + len(tar.END)

    def _walk(self, cursor: Cursor) -> Iterator[Buffer]:
        """Yield all that is in the cursor's folder, depth first and without recursion."""
        levels = [self._folder(cursor, self._name, *cursor.names())]
        while levels:
            for piece in levels[-1]:
                if not isinstance(piece, bytes | bytearray | memoryview):
                    levels.append(piece)
                    break
                yield piece
            else:
                levels.pop()
                if levels:
                    cursor.leave()

    def _folder(
        self, cursor: Cursor, folder: bytes, names: list[bytes], others: set[bytes]
    ) -> "_Level":
        """Yield one folder's members. After a subfolder's header comes the level for that."""
        folder += b"/"
        for is_other, run in groupby(names, others.__contains__):
            if not is_other:
                if self._options.selection is not None:
                    run = (name for name in run if not self._is_excluded(folder + name, False))
                yield from self._files(cursor, folder, list(run))
                continue
            for name in run:
                try:
                    yield from self._other(cursor, folder + name, name)
                except FileNotFoundError as error:
                    # A folder that was renamed would be lost with all that is in it.
                    self._skip(folder + name, _BusyError(error.errno, _VANISHED))
                except OSError as error:
                    self._skip(folder + name, error)

    def _other(self, cursor: Cursor, path: bytes, name: bytes) -> "_Level":
        entry = cursor.entry(name)
        try:
            require_one_name(name)
            status = entry.status()
        except OSError as error:
            is_out_of_reach = error.errno in (errno.ENOENT, errno.EINVAL)
            if is_out_of_reach and self._is_excluded(path, True):
                return
            raise
        kind = kind_of(status)
        if self._is_excluded(path, kind == stat.S_IFDIR) or self._is_output(path, status):
            return
        if kind == stat.S_IFDIR:
            try:
                cursor.enter(name)
            except OSError:
                yield self._header_only(tar.member_of(path, status))
                raise
            try:
                yield self._header_only(self._member(path, status, cursor.folder))
                listing = cursor.names()
            except OSError:
                cursor.leave()
                raise
            yield self._folder(cursor, path, *listing)
        elif kind == stat.S_IFLNK:
            yield self._header_only(tar.member_of(path, status)._replace(target=entry.target()))
        elif kind == stat.S_IFREG:
            yield from self._file(entry, path)
        else:
            self._warn(f"{self._shown(path)} is a device, pipe or socket; left out")

    def _files(self, cursor: Cursor, folder: bytes, names: list[bytes]) -> Iterator[Buffer]:
        """Yield files of one folder. The small and ordinary ones are read in batches."""
        fd, prefix = cursor.place()
        inodes = {inode for _, inode in self._outputs}
        is_batched = self._with_content and len(folder) < tar.MAX_PATH // 2
        done = 0
        while done < len(names):
            batch = names[done : done + _BATCH]
            files: Sequence[BatchedFile | None] = [None] * len(batch)
            if is_batched:
                buffer = self._batch_buffer
                files = read_files(fd, prefix, batch, buffer, tar.BATCHED_FILE, False, inodes)
            done += len(files)
            first = 0
            for _ in range(files.count(None)):
                unread = files.index(None, first)
                yield self._batched(folder, files[first:unread])
                name, first = batch[unread], unread + 1
                try:
                    yield from self._file(cursor.entry(name), folder + name)
                except FileNotFoundError:
                    self._warn(f"{self._shown(folder + name)}: {_VANISHED}; left out")
                except OSError as error:
                    self._skip(folder + name, error)
            yield self._batched(folder, files[first:])

    def _batched(self, folder: bytes, files: Sequence[BatchedFile | None]) -> bytes:
        """Return the headers and the padded content of files that a batch has read."""
        read, stem = list(filter(None, files)), tar.mark_stem(self._set_id)
        packed, members = pack_files(read, folder, self._batch_buffer, self.position, stem)
        self._index.add(*members)
        self.position += len(packed)
        self.files += len(members)
        return packed

    def _file(self, entry: Entry, path: bytes) -> Iterator[Buffer]:
        with open(entry.open(), "rb", buffering=0) as file:
            status = system.status(file.fileno())
            if not stat.S_ISREG(status.st_mode):
                raise _BusyError(errno.EBUSY, _CHANGED)
            if self._is_output(path, status):
                return
            if first_name := self._hard_links.find(status):
                yield self._hard_link(self._member(path, status, file.fileno()), *first_name)
                return
            content = self._buffer[:0]
            if self._with_content and status.st_size <= tar.SMALL_FILE:
                status, content = self._read_small(file, status)
            member = self._member(path, status, file.fileno())._replace(size=status.st_size)
            member, header = self._begin(member)
            yield header
            if self._with_content and member.size > tar.SMALL_FILE:
                yield from self._copy_large(file, status, member)
            else:
                yield content
                yield tar.END[: -member.size % tar.BLOCK]
            self._index.add(member)
            self._hard_links.add(status, member)
            self.files += 1

    def _read_small(
        self, file: io.FileIO, status: os.stat_result
    ) -> tuple[os.stat_result, memoryview]:
        """Return a file's status and content as they were at one moment."""
        for _ in range(_ATTEMPTS):
            count = _read_into(file, self._buffer)
            while count < status.st_size and (more := _read_into(file, self._buffer[count:])):
                count += more
            before, status = status, system.status(file.fileno())
            if count == status.st_size <= tar.SMALL_FILE and _version(before) == _version(status):
                return status, self._buffer[:count]
            file.seek(0)
        raise _BusyError(errno.EBUSY, _CHANGED)

    def _copy_large(
        self, file: io.FileIO, status: os.stat_result, member: Member
    ) -> Iterator[Buffer]:
        """Yield a file's content. If that fails, complete the member, withdraw it, and raise."""
        left = member.size
        try:
            while left:
                count = _read_into(file, self._buffer[: min(left, tar.SMALL_FILE)])
                if not count or _version(status) != _version(system.status(file.fileno())):
                    raise _BusyError(errno.EBUSY, _CHANGED)
                left -= count
                yield self._buffer[:count]
        except OSError as error:
            # On a network file system, a file can be deleted while it is open.
            if self._options.keep_going or isinstance(error, FileNotFoundError):
                yield from _zeros(left + -member.size % tar.BLOCK)
                yield self._begin(member._replace(size=0), tar.WITHDRAWAL)[1]
            raise
        yield tar.END[: -member.size % tar.BLOCK]

    @staticmethod
    def _member(path: bytes, status: os.stat_result, file: int | bytes) -> Member:
        """Return the member for an open file or folder. Its ACL is not stored."""
        member = tar.member_of(path, status)
        mode = plain_mode(file, member.mode)
        return member if mode == member.mode else member._replace(mode=mode)

    def _begin(self, member: Member, role: bytes = tar.MEMBER) -> tuple[Member, bytes]:
        """Give a member the next place in the tar, and return it with its header."""
        if len(member.path) > tar.MAX_PATH or len(member.target) > tar.MAX_PATH:
            shown = self._shown(member.path[:200])
            raise LimitError(f"{shown}... has a path of more than {tar.MAX_PATH:,} bytes")
        facts, start, owner = member[:6], self.position, member.owner
        header = tar.pack_header((*facts, start, 0, owner), self._set_id, role)
        offset = start + len(header)
        self.position = offset + tar.padded(member.size)
        return Member(*facts, start, offset, owner), header

    def _header_only(self, member: Member) -> bytes:
        member, header = self._begin(member)
        self._index.add(member)
        self.files += member.kind != tar.FOLDER
        return header

    def _hard_link(self, member: Member, target: bytes, offset: int, size: int) -> bytes:
        member, header = self._begin(member._replace(kind=tar.HARD_LINK, target=target))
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
        self.unread.append(path)
        self._warn(Message("{problem}; skipped", problem=problem))

    def on_disk(self, path: bytes) -> str:
        return os.path.join(self._top, as_text(path[len(self._name) + 1 :]))

    def _shown(self, path: bytes) -> str:
        return show(self.on_disk(path))


_Level = Generator["Buffer | _Level", None, None]
"""Yields the pieces of one folder's members, and for each subfolder its own level."""


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read_into(file: io.FileIO, buffer: memoryview) -> int:
    return file.readinto(buffer) or 0


def _zeros(size: int) -> Iterator[Buffer]:
    zeros = memoryview(bytes(tar.SMALL_FILE))
    for done in range(0, size, len(zeros)):
        yield zeros[: size - done]
