"""Writes and reads the headers of a folder's tar, as docs/format-folders.md specifies them.

A member is a tuple with the fields of `folders.tar.Member`. A broken header raises ValueError.
"""

from cpython.bytes cimport PyBytes_AsString, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy, memset

cdef enum:
    BLOCK = 512
    NAME_FIELD = 100
    # Where the fields of a ustar block start.
    MODE = 100
    UID = 108
    GID = 116
    SIZE = 124
    MTIME = 136
    CHECKSUM = 148
    KIND = 156
    TARGET = 157
    MAGIC = 257
    # The first record is "58 comment=", the mark's stem, an offset, a space, a role and a line end.
    COMMENT = 11
    STEM = 28
    MAX_RECORDS = 2 * 16383 + 2 * BLOCK
    ENTRY = 43  # the fixed fields of an entry of the index

cdef int64_t MAX_OCTAL_SIZE = 0o77777777777, MAX_OCTAL_ID = 0o7777777


cdef inline int64_t padded(int64_t size) noexcept:
    return (size + BLOCK - 1) // BLOCK * BLOCK


cdef inline void put_digits(char *field, int count, uint64_t value, int base) noexcept:
    cdef const char *digits = "0123456789abcdef"
    while count:
        count -= 1
        field[count] = digits[value % base]
        value //= base


cdef void put_ustar(
    char *block, bytes name, char kind, bytes target, int mode, int64_t uid, int64_t gid,
    int64_t size, int64_t seconds,
) noexcept:
    """Fill in a block of zeros."""
    cdef unsigned checksum = 0
    cdef int at
    memcpy(block, <char *>name, min(len(name), NAME_FIELD))
    put_digits(block + MODE, 7, mode, 8)
    put_digits(block + UID, 7, uid, 8)
    put_digits(block + GID, 7, gid, 8)
    put_digits(block + SIZE, 11, size, 8)
    put_digits(block + MTIME, 11, seconds, 8)
    memset(block + CHECKSUM, c' ', 8)
    block[KIND] = kind
    memcpy(block + TARGET, <char *>target, min(len(target), NAME_FIELD))
    memcpy(block + MAGIC, b"ustar\x0000", 8)
    for at in range(BLOCK):
        checksum += <uint8_t>block[at]
    put_digits(block + CHECKSUM, 6, checksum, 8)
    block[CHECKSUM + 6] = 0


cdef bytes record(bytes keyword, bytes value):
    """Return a pax record, which starts with its own length."""
    cdef char[20] digits
    cdef int count = 1
    cdef int64_t rest = len(keyword) + len(value) + 3, bound = 10
    while rest + count >= bound:
        count, bound = count + 1, bound * 10
    put_digits(digits, count, rest + count, 10)
    return b"".join((digits[:count], b" ", keyword, b"=", value, b"\n"))


def pack_header(member, bytes stem not None, bytes role not None):
    """Return a member's pax header, its records and its ustar header. `stem` begins its mark."""
    cdef bytes path, kind, target, records, header
    cdef int64_t size, uid, gid, start
    cdef int mode
    cdef char[16] digits
    cdef char *out
    path, kind, mode, mtime_ns, size, target, start, _, owner = member
    uid, gid = owner or (0, 0)
    if kind == b"5":
        path += b"/"
    seconds, nanoseconds = divmod(abs(mtime_ns), 1_000_000_000)
    time = b"%b%d.%09d" % (b"-" if mtime_ns < 0 else b"", seconds, nanoseconds)
    put_digits(digits, 16, start, 16)
    records = b"".join((b"58 comment=", stem, digits[:16], b" ", role, b"\n"))
    records += record(b"mtime", time)
    if len(path) > NAME_FIELD or len(target) > NAME_FIELD:
        names = record(b"path", path) + (record(b"linkpath", target) if target else b"")
        try:
            names.decode("utf-8")
        except UnicodeDecodeError:
            records += record(b"hdrcharset", b"BINARY")
        records += names
    if size > MAX_OCTAL_SIZE:
        records += record(b"size", b"%d" % size)
        size = 0
    if uid > MAX_OCTAL_ID or gid > MAX_OCTAL_ID:
        records += record(b"uid", b"%d" % uid) + record(b"gid", b"%d" % gid)
        uid = gid = 0
    if mtime_ns < 0 or seconds > MAX_OCTAL_SIZE:
        seconds = 0
    header = PyBytes_FromStringAndSize(NULL, 2 * BLOCK + padded(len(records)))
    out = PyBytes_AsString(header)
    memset(out, 0, len(header))
    put_ustar(out, b"PaxHeader", c'x', b"", 0o644, 0, 0, len(records), 0)
    memcpy(out + BLOCK, <char *>records, len(records))
    put_ustar(out + len(header) - BLOCK, path, kind[0], target, mode, uid, gid, size, seconds)
    return header


def pack_files(list files, bytes folder, const uint8_t[::1] buffer, int64_t position, bytes stem):
    """Return the tar's bytes from `position` on for files that `batches` read, and their members.

    `folder` goes before each name.
    """
    cdef bytes name, header
    cdef int64_t at, size, filled = 0, start = position
    cdef list headers = [], members = []
    for name, at, size, time, mode, owner in files:
        if not 0 <= at <= at + padded(size) <= buffer.shape[0]:
            raise ValueError("a file lies outside the buffer")
        facts = folder + name, b"0", mode, time, size, b"", position
        header = pack_header(facts + (0, owner), stem, b"m")
        headers.append(header)
        members.append(facts + (position + len(header), owner))
        position += len(header) + padded(size)
    tar = PyBytes_FromStringAndSize(NULL, position - start)
    cdef char *out = PyBytes_AsString(tar)
    for header, (_, at, size, _, _, _) in zip(headers, files):
        memcpy(out + filled, <char *>header, len(header))
        filled += len(header)
        if size:
            memcpy(out + filled, &buffer[at], padded(size))
        filled += padded(size)
    return tar, members


cdef inline void put_little_endian(char *field, int count, uint64_t value) noexcept:
    cdef int at
    for at in range(count):
        field[at] = <char>(value >> 8 * at)


def index_entries(members):
    """Return each member's entry in the index."""
    cdef char[ENTRY] fixed
    cdef bytes path, kind, target
    entries = []
    for path, kind, mode, time, size, target, start, offset, _ in members:
        put_little_endian(fixed, 8, start)
        put_little_endian(fixed + 8, 8, offset)
        put_little_endian(fixed + 16, 8, size)
        put_little_endian(fixed + 24, 8, <int64_t>(time // 1_000_000_000))
        put_little_endian(fixed + 32, 4, time % 1_000_000_000)
        put_little_endian(fixed + 36, 2, mode)
        fixed[38] = kind[0]
        put_little_endian(fixed + 39, 2, len(path))
        put_little_endian(fixed + 41, 2, len(target))
        entries.append(fixed[:ENTRY] + path + target)
    return entries


cdef int64_t number(const char *digits, int64_t count, int base) except -1:
    cdef int64_t value = 0, at
    for at in range(count if 0 < count < 19 else 0):
        if not 0 <= digits[at] - c'0' < base:
            break
        value = value * base + digits[at] - c'0'
        if at == count - 1:
            return value
    raise ValueError("a header has a field that is not a number")


cdef int64_t size_of(const char *header) except -1:
    cdef int64_t records = number(header + SIZE, 11, 8)
    if header[KIND] != c'x' or records > MAX_RECORDS:
        raise ValueError("a member has no usable pax header")
    return 2 * BLOCK + padded(records)


def header_size(const uint8_t[::1] data not None):
    """Return the length of the whole header whose first block `data` starts with."""
    if data.shape[0] < BLOCK:
        raise ValueError("a header is cut short")
    return size_of(<const char *>&data[0])


cdef bytes name_field(const char *field):
    cdef const char *end = <const char *>memchr(field, 0, NAME_FIELD)
    return field[: end - field if end else NAME_FIELD]


cdef object parse_time(const char *value, int64_t length):
    """Return nanoseconds for seconds with nine decimals."""
    cdef bint is_negative = length and value[0] == c'-'
    cdef int64_t whole = length - is_negative - 10
    if not 0 < whole < 20 or value[length - 10] != c'.':
        raise ValueError("a header has a wrong time")
    value += is_negative
    # The seconds may have more digits than `number` takes.
    time = <object>number(value, whole - 1, 10) * 10 if whole > 1 else 0
    time = (time + number(value + whole - 1, 1, 10)) * 1_000_000_000
    time += number(value + whole + 1, 9, 10)
    return -time if is_negative else time


cdef tuple parse(const char *header, int64_t length, int64_t start):
    """Return the member of a header whose length `size_of` gave."""
    cdef const char *ustar = header + length - BLOCK
    cdef const char *at = header + BLOCK
    cdef const char *end = at + number(header + SIZE, 11, 8)
    cdef const char *space
    cdef const char *value
    cdef int64_t count, size = -1, uid = -1, gid = -1
    cdef bytes path = None, target = None
    time = None
    while at < end:
        space = <const char *>memchr(at, c' ', min(7, end - at))
        count = number(at, space - at if space else 0, 10)
        value = <const char *>memchr(at, c'=', count) if count < end - at + 1 else NULL
        if value == NULL or value == at + count - 1:
            raise ValueError("a pax record has a wrong length")
        at, value = at + count, value + 1
        count = at - 1 - value
        keyword = space[1 : value - 1 - space]
        if keyword == b"mtime":
            time = parse_time(value, count)
        elif keyword == b"path":
            path = value[:count]
        elif keyword == b"linkpath":
            target = value[:count]
        elif keyword == b"size":
            size = number(value, count, 10)
        elif keyword == b"uid":
            uid = number(value, count, 10)
        elif keyword == b"gid":
            gid = number(value, count, 10)
    path = name_field(ustar) if path is None else path
    target = name_field(ustar + TARGET) if target is None else target
    size = number(ustar + SIZE, 11, 8) if size < 0 else size
    uid = number(ustar + UID, 7, 8) if uid < 0 else uid
    gid = number(ustar + GID, 7, 8) if gid < 0 else gid
    if ustar[KIND] == c'5':
        path = path.removesuffix(b"/")
    if time is None or (size and ustar[KIND] != c'0'):
        raise ValueError(f"the header at byte {start} has a wrong time or size")
    mode = number(ustar + MODE, 7, 8) & 0o7777
    return path, ustar[KIND : KIND + 1], mode, time, size, target, start, start + length, (uid, gid)


def parse_header(const uint8_t[::1] data not None, int64_t start):
    """Return the member whose whole header `data` starts with. That lies at `start` in the tar."""
    cdef int64_t length = header_size(data)
    if data.shape[0] < length:
        raise ValueError("a header is cut short")
    return parse(<const char *>&data[0], length, start)


def find_files(const uint8_t[::1] tar not None, int64_t position, bytes stem, int64_t limit):
    """Return the files of up to `limit` bytes that lie whole, and in one folder, at a tar's start.

    `position` is where these bytes are in the whole tar, and `stem` how its marks begin. Returns
    the folder's path, the files as `batches` takes them, and how many bytes they fill.
    """
    cdef const char *header
    cdef char[19] mark_end
    cdef int64_t used = 0, length, size, cut
    cdef bytes folder = b"", path
    files = []
    memcpy(&mark_end[16], b" m\n", 3)
    while len(stem) == STEM and used + 3 * BLOCK <= tar.shape[0]:
        header = <const char *>&tar[used]
        put_digits(mark_end, 16, position + used, 16)
        if memcmp(header + BLOCK + COMMENT, <char *>stem, STEM):
            break
        if memcmp(header + BLOCK + COMMENT + STEM, mark_end, 19):
            break
        length = size_of(header)
        if used + length > tar.shape[0] or header[length - BLOCK + KIND] != c'0':
            break
        path, _, mode, time, size, _, _, _, owner = parse(header, length, position + used)
        if size > limit or used + length + padded(size) > tar.shape[0]:
            break
        cut = path.rfind(b"/")
        name = path[cut + 1 :]
        if cut <= 0 or name in (b"", b".", b"..") or memchr(<char *>path, 0, len(path)):
            break
        if not files:
            folder = path[:cut]
        elif cut != len(folder) or memcmp(<char *>path, <char *>folder, cut):
            break
        files.append((name, used + length, size, time, mode, owner))
        used += length + padded(size)
    return folder, files, used
