# distutils: sources = fountain/kernels/files/small_files.c
# distutils: include_dirs = fountain/kernels/files
"""Batches of small files: read, written, or found in a folder's tar.

A file is a tuple: its name, where its content starts in a buffer, its size, its time in
nanoseconds, its permissions, and its user and group or None. Each function handles only the usual
case, and leaves the others to its caller.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memchr, memcmp, memset


cdef extern from "small_files.h" nogil:
    ctypedef struct small_file:
        const char *name
        uint8_t *content
        int64_t size, mtime_ns, uid, gid
        uint64_t inode
        uint32_t mode, links
    bint small_file_read(int folder, small_file *file, int64_t limit)
    bint small_file_write(int folder, const small_file *file, bint sync)

cdef enum:
    BLOCK = 512
    HEADER = 3 * BLOCK


cdef small_file *new_files(Py_ssize_t count) except NULL:
    cdef small_file *files = <small_file *>PyMem_Calloc(count + 1, sizeof(small_file))
    if files == NULL:
        raise MemoryError
    return files


cdef inline int64_t padded(int64_t size) noexcept nogil:
    return (size + BLOCK - 1) // BLOCK * BLOCK


def read_files(int folder, list names, uint8_t[::1] buffer, int64_t limit, bint linked, inodes=()):
    """Read files of up to `limit` bytes, each padded with zeros to 512, until the buffer is full.

    `folder` is a descriptor, or -1 if the names are paths. Returns a file or None for each name
    that was tried. Files with one of `inodes` give None, as do hard-linked ones unless `linked`.
    """
    cdef bytes name
    cdef tuple held = tuple(names)
    cdef Py_ssize_t number, count = len(held), tried = 0
    cdef int64_t used = 0
    cdef small_file *files = new_files(count)
    cdef small_file *file
    found = []
    try:
        for number in range(count):
            name = held[number]
            files[number].name = name
        with nogil:
            while tried < count and used + padded(limit + 1) <= buffer.shape[0]:
                file = &files[tried]
                file.content = &buffer[used]
                if small_file_read(folder, file, limit) and (linked or file.links < 2):
                    memset(file.content + file.size, 0, padded(file.size) - file.size)
                    used += padded(file.size)
                else:
                    file.content = NULL
                tried += 1
        for number in range(tried):
            file = &files[number]
            if file.content == NULL or (inodes and file.inode in inodes):
                found.append(None)
                continue
            used, owner = file.content - &buffer[0], (file.uid, file.gid)
            found.append((held[number], used, file.size, file.mtime_ns, file.mode, owner))
    finally:
        PyMem_Free(files)
    return found


def write_files(int folder, list wanted, const uint8_t[::1] buffer, granted, bint sync):
    """Create files until one fails, and return how many were written.

    `granted` maps a mode and an owner to those that are set. -1 leaves a user or group as it is.
    """
    cdef bytes name
    cdef tuple held = tuple(wanted)
    cdef Py_ssize_t number, count = len(held), done = 0
    cdef int64_t start
    cdef small_file *files = new_files(count)
    cdef small_file *file
    try:
        for number in range(count):
            file = &files[number]
            name, start, file.size, file.mtime_ns, mode, owner = <tuple?>held[number]
            file.name = name
            file.mode, owner = granted[mode, owner]
            file.uid, file.gid = owner or (-1, -1)
            if not 0 <= start <= buffer.shape[0] or not 0 <= file.size <= buffer.shape[0] - start:
                raise ValueError("a file lies outside the buffer")
            file.content = <uint8_t *>&buffer[start] if file.size else NULL
        with nogil:
            while done < count and small_file_write(folder, &files[done], sync):
                done += 1
    finally:
        PyMem_Free(files)
    return done


cdef int64_t parse_number(const uint8_t *digits, int count, int base) noexcept:
    """Return the value of digits in a base up to 16, or -1."""
    cdef int64_t value = 0
    cdef int at, digit
    for at in range(count):
        digit = digits[at] - c'0' if digits[at] <= c'9' else digits[at] - c'a' + 10
        if not 0 <= digit < base or c'9' < digits[at] < c'a':
            return -1
        value = value * base + digit
    return value


def find_files(const uint8_t[::1] tar, int64_t position, bytes stem, int64_t limit):
    """Return the files of up to `limit` bytes that lie whole, and in one folder, at a tar's start.

    `position` is where these bytes are in the whole tar, and `stem` how its marks begin.
    Returns the folder's path, the files, and how many bytes they take.
    """
    cdef bytes comment = b"58 comment=" + stem
    cdef const uint8_t *records
    cdef const uint8_t *ustar
    cdef const uint8_t *path
    cdef const uint8_t *end
    cdef const uint8_t *folder = NULL
    cdef int64_t used = 0, length, rest, cut, folder_length = 0
    cdef int64_t size, mode, uid, gid, seconds, nanoseconds
    files = []
    while len(comment) == 39 and used + HEADER <= tar.shape[0]:
        records, ustar = &tar[used + BLOCK], &tar[used + 2 * BLOCK]
        # After the mark comes a time with ten digits of seconds, and then at most a long path.
        rest = parse_number(&tar[used + 124], 11, 8) - 88
        if (
            tar[used + 156] != c'x' or ustar[156] != c'0' or not 0 <= rest <= BLOCK - 88
            or memcmp(records, <const char *>comment, 39) or records[39] != c'0'
            or parse_number(records + 40, 15, 16) != position + used
            or memcmp(records + 55, b" m\n30 mtime=", 12)
            or records[77] != c'.' or records[87] != c'\n'
        ):
            break
        if not rest:
            path, end = ustar, <const uint8_t *>memchr(ustar, 0, 100)
            length = end - path if end else 100
        elif parse_number(records + 88, 3, 10) != rest or memcmp(records + 91, b" path=", 6):
            break
        else:
            path, length = records + 97, rest - 10
        cut = length - 1
        while cut > 0 and path[cut] != c'/':
            cut -= 1
        if cut <= 0 or (folder and (cut != folder_length or memcmp(path, folder, cut))):
            break
        seconds, nanoseconds = parse_number(records + 67, 10, 10), parse_number(records + 78, 9, 10)
        mode, size = parse_number(ustar + 100, 7, 8), parse_number(ustar + 124, 11, 8)
        uid, gid = parse_number(ustar + 108, 7, 8), parse_number(ustar + 116, 7, 8)
        if min(seconds, nanoseconds, mode, size, uid, gid) < 0 or seconds > 9_000_000_000:
            break
        name = (<const char *>path)[cut + 1 : length]
        if name in (b"", b".", b"..") or memchr(path, 0, length):
            break
        if size > limit or used + HEADER + padded(size) > tar.shape[0]:
            break
        folder, folder_length = path, cut
        nanoseconds += seconds * 1_000_000_000
        files.append((name, used + HEADER, size, nanoseconds, mode & 0o7777, (uid, gid)))
        used += HEADER + padded(size)
    return (<const char *>folder)[:folder_length] if folder else b"", files, used
