"""The headers and marks of a folder's tar, as docs/format-folders.md specifies them.

The standard library's `tarfile` reads this tar. It is not used here because it takes several times
as long for a header as the system takes to read a small file, and cannot start after a hole.
"""

import os
import re
import stat
import struct
import zlib
from functools import lru_cache
from typing import NamedTuple

from fountain.errors import StorageError
from fountain.format.packet import Buffer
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

_USTAR = struct.Struct("100s48s8sc100s8s247x")
_PAX_NAME = b"PaxHeader"
_NAME_FIELD = 100
_MAX_OCTAL_SIZE = 8**11 - 1
_MAX_OCTAL_ID = 8**7 - 1
_MAX_RECORDS = 2 * MAX_PATH + 2 * BLOCK
_TIME = re.compile(rb"(-?)([0-9]{1,19})\.([0-9]{9})")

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
    names = path.split(b"/")
    if b"\0" in path or len(path) > MAX_PATH or b"" in names or b"." in names or b".." in names:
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
    path, kind, mode, mtime_ns, size, target, start, _, owner = member
    owner = owner or (0, 0)
    if kind == FOLDER:
        path += b"/"
    seconds, nanoseconds = divmod(abs(mtime_ns), 10**9)
    time = b"%b%d.%09d" % (b"-" if mtime_ns < 0 else b"", seconds, nanoseconds)
    records = b"%b%b\n%d mtime=%b\n" % (_COMMENT, mark(set_id, start, role), len(time) + 10, time)
    if len(path) > _NAME_FIELD or len(target) > _NAME_FIELD:
        records += _long_name_records(path, target)
    if size > _MAX_OCTAL_SIZE:
        records += _record(b"size", b"%d" % size)
        size = 0
    if max(owner) > _MAX_OCTAL_ID:
        records += _record(b"uid", b"%d" % owner[0]) + _record(b"gid", b"%d" % owner[1])
        owner = 0, 0
    if mtime_ns < 0 or seconds > _MAX_OCTAL_SIZE:
        seconds = 0
    numbers = b"%07o\0%07o\0%07o\0%011o\0%011o\0" % (mode, *owner, size, seconds)
    before, padding = _around_records(len(records))
    return b"".join((before, records, padding, _ustar(path, numbers, kind, target)))


def _long_name_records(path: bytes, target: bytes) -> bytes:
    records = _record(b"path", path)
    if target:
        records += _record(b"linkpath", target)
    try:
        records.decode()
    except UnicodeDecodeError:
        return _record(b"hdrcharset", b"BINARY") + records
    return records


def _record(keyword: bytes, value: bytes) -> bytes:
    """Return a pax record, which starts with its own length."""
    rest = b" %b=%b\n" % (keyword, value)
    length = len(rest) + len(str(len(rest)))
    return b"%d%b" % (len(rest) + len(str(length)), rest)


@lru_cache(maxsize=1024)
def _around_records(size: int) -> tuple[bytes, bytes]:
    """Return the block that announces pax records of this size, and the zeros that follow them."""
    numbers = b"%07o\0%07o\0%07o\0%011o\0%011o\0" % (0o644, 0, 0, size, 0)
    return _ustar(_PAX_NAME, numbers, b"x", b""), bytes(-size % BLOCK)


def _ustar(name: bytes, numbers: bytes, kind: bytes, target: bytes) -> bytes:
    block = _USTAR.pack(name, numbers, b" " * 8, kind, target, b"ustar\x0000")
    # The low half of Adler-32 is 1 plus the sum of the bytes, which stays below its modulus here.
    checksum = (zlib.adler32(block) & 0xFFFF) - 1
    return b"%b%06o\0%b" % (block[:148], checksum, block[155:])


def header_size(data: Buffer) -> int:
    """Return the length of the whole header whose first block `data` starts with."""
    records = _number(bytes(data[124:135]), 8)
    if data[156] != ord("x") or records > _MAX_RECORDS:
        raise malformed("a member has no usable pax header")
    return 2 * BLOCK + padded(records)


def parse_header(header: bytes, start: int) -> Member:
    """Return the member that a whole header describes. The header lies at `start` in the tar."""
    records = _parse_records(header[BLOCK : BLOCK + _number(header[124:135], 8)])
    name, numbers, _, kind, target, _ = _USTAR.unpack(header[-BLOCK:])
    path = records.get(b"path", name.partition(b"\0")[0])
    if kind == FOLDER:
        path = path.removesuffix(b"/")
    target = records.get(b"linkpath", target.partition(b"\0")[0])
    size = _number(records[b"size"], 10) if b"size" in records else _number(numbers[24:35], 8)
    time = _TIME.fullmatch(records.get(b"mtime", b""))
    if time is None or (size and kind != FILE):
        raise malformed(f"the header at byte {start} has a wrong time or size")
    mtime_ns = int(time[1] + time[2] + time[3])
    mode = _number(numbers[:7], 8) & 0o7777
    uid = _number(records[b"uid"], 10) if b"uid" in records else _number(numbers[8:15], 8)
    gid = _number(records[b"gid"], 10) if b"gid" in records else _number(numbers[16:23], 8)
    offset = start + len(header)
    member = Member(path, kind, mode, mtime_ns, size, target, start, offset, (uid, gid))
    return check_member(member)


def _parse_records(data: bytes) -> dict[bytes, bytes]:
    records = {}
    position = 0
    while position < len(data):
        digits = data[position : position + 7].partition(b" ")[0]
        end = position + _number(digits, 10)
        keyword, equals, value = data[position + len(digits) + 1 : end].partition(b"=")
        if not equals or end > len(data):
            raise malformed("a pax record has a wrong length")
        records[keyword] = value[:-1]
        position = end
    return records


def _number(digits: bytes, base: int) -> int:
    if digits.isdigit() and len(digits) < 20:
        try:
            return int(digits, base)
        except ValueError:
            pass
    raise malformed("a header has a field that is not a number")
