# distutils: sources = fountain/kernels/files/small_files.c
# distutils: include_dirs = fountain/kernels/files
"""Batches of small files: read or written in one call.

A file is a tuple: its name, where its content starts in a buffer, its size, its time in
nanoseconds, its permissions, and its user and group or None. Each function handles only the usual
case, and leaves the others to its caller.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset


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


cdef small_file *new_files(Py_ssize_t count) except NULL:
    cdef small_file *files = <small_file *>PyMem_Calloc(count + 1, sizeof(small_file))
    if files == NULL:
        raise MemoryError
    return files


cdef inline int64_t padded(int64_t size) noexcept nogil:
    return (size + BLOCK - 1) // BLOCK * BLOCK


def read_files(
    int folder, bytes prefix, list names, uint8_t[::1] buffer, int64_t limit, bint linked, inodes=()
):
    """Read files of up to `limit` bytes, each padded with zeros to 512, until the buffer is full.

    `prefix` goes before each name. `folder` is a descriptor, or -1 if that makes whole paths.
    Returns a file or None for each name that was tried. Files with one of `inodes` give None, as
    do hard-linked ones unless `linked`.
    """
    cdef bytes name
    cdef tuple held = tuple(names)
    cdef list paths = [prefix + name for name in held]
    cdef Py_ssize_t number, count = len(held), tried = 0
    cdef int64_t used = 0
    cdef small_file *files = new_files(count)
    cdef small_file *file
    found = []
    try:
        for number in range(count):
            name = paths[number]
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


def write_files(
    int folder, bytes prefix, list wanted, const uint8_t[::1] buffer, granted, bint sync
):
    """Create files until one fails, and return how many were written.

    `prefix` goes before each name. `granted` maps a mode and an owner to those that are set.
    """
    cdef bytes name
    cdef list paths = []
    cdef Py_ssize_t number, count = len(wanted), done = 0
    cdef int64_t start
    cdef small_file *files = new_files(count)
    cdef small_file *file
    try:
        for number in range(count):
            file = &files[number]
            name, start, file.size, mtime_ns, mode, owner = wanted[number]
            name = prefix + name
            paths.append(name)
            file.name = name
            file.mode, owner = granted[mode, owner]
            if not 0 <= mtime_ns < 1 << 63 or (owner and max(owner) >= (1 << 32) - 1):
                count = number
                break
            file.mtime_ns = mtime_ns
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
