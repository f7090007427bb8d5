"""The headers and marks of a folder's tar, as docs/format-folders.md specifies them.

The standard library's `tarfile` reads this tar. It is not used here because it takes several times
as long for a header as the system takes to read a small file, and cannot start after a hole.
"""

import os
import re
import stat
from functools import lru_cache
from typing import NamedTuple

from fountain.errors import StorageError
from fountain.format.packet import Buffer
from fountain.kernels.files import tar_headers
from fountain.storage.access import Owner, without_group_rights
from fountain.storage.cursor import kind_of
from fountain.text import show

BLOCK = 512
END = bytes(2 * BLOCK)
"""What ends every tar."""
MAX_PATH = 16383
"""The most bytes in a member's path, and in a link's target."""
SMALL_FILE = 1 << 20
"""Only a file that is longer than this can be withdrawn after it was packed."""
BATCHED_FILE = 64 << 10
"""Files up to this size are read and written in batches. A hole in one would save little."""
INDEX_NAME = b".fountain-index"

FILE, HARD_LINK, LINK, FOLDER = b"0", b"1", b"2", b"5"
KIND_NAMES = {FILE: "file", HARD_LINK: "hard link", LINK: "link", FOLDER: "folder"}

MEMBER, WITHDRAWAL, INDEX, PAGE, TRAILER = b"m", b"w", b"i", b"p", b"t"
"""The roles of a mark. The first three are in headers, and the others in the index."""

MARK_SIZE = 46
_COMMENT = b"58 comment="
_MARK_IN_HEADER = BLOCK + len(_COMMENT)
MARK_REACH = _MARK_IN_HEADER + MARK_SIZE
"""So many bytes from the start of a header or a page include its mark."""

_PAX_NAME = b"PaxHeader"
_UNSAFE = re.compile(rb"/\.{0,2}/")

MemberFields = tuple[bytes, bytes, int, int, int, bytes, int, int, Owner | None]
"""A Member, or a plain tuple in its place, which is faster to make."""
BatchedFile = tuple[bytes, int, int, int, int, Owner | None]
"""A name, where the content starts in a buffer, the size, the time, the mode and the owner."""


class Member(NamedTuple):
    """A file, folder or link in the tar."""

    path: bytes
    """Names joined by slashes, starting with the top folder's."""
    kind: bytes
    mode: int
    mtime_ns: int
    size: int = 0
    target: bytes = b""
    """Where a link points, or the path of the file that a hard link is another name for."""
    start: int = 0
    """Where its header starts in the tar."""
    offset: int = 0
    """Where its content starts. In the index, a hard link has its file's offset and size."""
    owner: Owner | None = None
    """The index has no owners."""

    def without_owner(self) -> "Member":
        """Return it for a restore that does not know its group, and so grants that nothing."""
        return self._replace(mode=without_group_rights(self.mode), owner=None)


def member_of(path: bytes, status: os.stat_result) -> Member:
    """Return the member for a file, a folder or a link, without its size, target and place."""
    kind = {stat.S_IFDIR: FOLDER, stat.S_IFLNK: LINK}.get(kind_of(status), FILE)
    owner = status.st_uid, status.st_gid
    return Member(path, kind, stat.S_IMODE(status.st_mode), status.st_mtime_ns, owner=owner)


def malformed(problem: str) -> StorageError:
    """Return the error for a stored folder that breaks the format."""
    return StorageError(
        f"the stored folder is malformed: {problem}; decode it to a pipe to get the plain tar"
    )


def padded(size: int) -> int:
    """Return the size rounded up to whole blocks."""
    return size + -size % BLOCK


def mark(set_id: int, offset: int, role: bytes) -> bytes:
    """Return the bytes that bind a header or a page to its set and to its place in the tar."""
    return b"fountain 1 %016x %016x %b" % (set_id, offset, role)


def role_at(data: Buffer, set_id: int, offset: int) -> bytes | None:
    """Return the role of the header or page with which `data` starts, or None if it has no mark.

    `data` is the tar from `offset` on, and has at least MARK_REACH bytes.
    """
    stem = mark(set_id, offset, b"")
    for position, roles in (_MARK_IN_HEADER, (MEMBER, WITHDRAWAL, INDEX)), (0, (PAGE, TRAILER)):
        found = bytes(data[position : position + MARK_SIZE])
        if found[:-1] == stem and found[-1:] in roles:
            return found[-1:]
    return None


@lru_cache(maxsize=8)
def mark_stem(set_id: int) -> bytes:
    """Return how all of a set's marks begin."""
    return b"fountain 1 %016x " % set_id


def may_start_header(data: Buffer) -> bool:
    """Return True if these bytes, which are too few to hold a mark, could be a header's first."""
    return _PAX_NAME.startswith(bytes(data[: len(_PAX_NAME)]))


def find_mark(data: Buffer, set_id: int, offset: int) -> int | None:
    """Return the tar's offset of the first header or page in `data`, which starts at `offset`."""
    pattern = mark_stem(set_id) + rb"([0-9a-f]{16}) ([mwipt])"
    for match in re.finditer(pattern, data):
        start = int(match[1], 16)
        distance = 0 if match[2] in (PAGE, TRAILER) else _MARK_IN_HEADER
        if start >= offset and start + distance == offset + match.start():
            return start
    return None


def check_path(path: bytes) -> None:
    """Raise StorageError unless the path is relative and has only ordinary names."""
    if len(path) > MAX_PATH or _UNSAFE.search(b"/%b/" % path) or 0 in path:
        raise malformed(f"'{show(path[:200])}' is not a safe path")


def check_member(member: Member) -> Member:
    """Return the member, or raise StorageError if it breaks the format's rules."""
    check_path(member.path)
    if member.kind not in KIND_NAMES:
        raise malformed(f"{show(member.path)} is not a file, a folder or a link")
    if member.kind == HARD_LINK:
        check_path(member.target)
    if member.kind == LINK and (b"\0" in member.target or not member.target):
        raise malformed(f"the link {show(member.path)} has no usable target")
    return member


def pack_header(member: MemberFields, set_id: int, role: bytes) -> bytes:
    """Return a member's pax header, its records and its ustar header."""
    return tar_headers.pack_header(member, mark_stem(set_id), role)


def header_size(data: Buffer) -> int:
    """Return the length of the whole header whose first block `data` starts with."""
    try:
        return tar_headers.header_size(data)
    except ValueError as error:
        raise malformed(str(error)) from None


def parse_header(header: Buffer, start: int) -> Member:
    """Return the member that a whole header describes. The header lies at `start` in the tar."""
    try:
        return check_member(Member._make(tar_headers.parse_header(header, start)))
    except ValueError as error:
        raise malformed(str(error)) from None


def find_files(data: Buffer, set_id: int, offset: int) -> tuple[bytes, list[BatchedFile], int]:
    """Return the small files that lie whole, and in one folder, at the start of `data`.

    `data` is the tar from `offset` on. Returns the folder's path, the files, and their length.
    """
    try:
        folder, files, used = tar_headers.find_files(data, offset, mark_stem(set_id), BATCHED_FILE)
    except ValueError as error:
        raise malformed(str(error)) from None
    if files:
        check_path(folder)
    return folder, files, used
