# distutils: include_dirs = fountain/kernels/files
"""Lists and reads the ordinary entries of a protected tree, many in a call.

Each function handles only the usual case, and leaves the others to its caller.
"""

from cpython cimport array
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset, strstr


cdef extern from "tree_files.h" nogil:
    enum:
        KIND_BITS, KIND_FILE, KIND_FOLDER, KIND_LINK, TARGET_ROOM
    ctypedef struct entry_facts:
        uint64_t size, stamp, device, names
        int64_t mtime_ns
        double ctime
        uint32_t owner, group
        uint16_t mode
    int folder_open(const char *path)
    void folder_close(int folder)
    bint entry_look(int folder, const char *name, entry_facts *facts, char *target)
    bint piece_read(
        const char *path, int64_t offset, uint8_t *content, int64_t length, bint uncached,
        entry_facts *facts,
    )


cdef inline int append(array.array column, void *value, int size) except -1:
    if column.ob_descr.itemsize != size:
        raise TypeError("a column has items of another size")
    return array.extend_buffer(column, <char *>value, 1)


cdef bint has_mark(const char *name, tuple marks) except -1:
    for mark in marks:
        if strstr(name, <bytes?>mark) != NULL:
            return True
    return False


def add_entries(walk, uint32_t parent, bytes path, device, list names, tuple marks, set others):
    """Add the entries of the folder at `path` to a walk, and yield each name that is left out.

    The caller deals with that name before the next is added. Left out are the `others`, names that
    contain one of `marks`, folders that are not on `device`, files with several names, special
    files, and all that gives an error.
    """
    cdef entry_facts facts
    cdef char target[TARGET_ROOM]
    cdef bytes name
    cdef const char *characters
    cdef bint is_plain
    cdef int kind
    tree, folders = walk.tree, walk.folders
    cdef array.array parents = tree.parents, modes = tree.modes, sizes = tree.sizes
    cdef array.array times = tree.times, stamps = tree.stamps, changes = walk.change_times
    cdef array.array owners = tree.owners, groups = tree.groups
    cdef list added = tree.names
    cdef int folder = folder_open(path)
    try:
        for name in names:
            PyErr_CheckSignals()
            characters = name
            is_plain = not (has_mark(characters, marks) or (others and name in others))
            with nogil:
                is_plain = is_plain and entry_look(folder, characters, &facts, target)
            kind = facts.mode & KIND_BITS if is_plain else 0
            if kind == KIND_LINK:
                tree.targets[len(added)] = <bytes>target
            elif kind == KIND_FOLDER and facts.device == device:
                folders.append((len(added), path + b"/" + name, device))
            elif kind != KIND_FILE or facts.names > 1:
                yield name
                continue
            append(parents, &parent, 4)
            append(modes, &facts.mode, 2)
            append(sizes, &facts.size, 8)
            append(times, &facts.mtime_ns, 8)
            append(stamps, &facts.stamp, 8)
            append(owners, &facts.owner, 4)
            append(groups, &facts.group, 4)
            append(changes, &facts.ctime, 8)
            added.append(name)
    finally:
        folder_close(folder)


ctypedef struct wanted_piece:
    const char *path
    int64_t offset, at, length
    bint is_read
    entry_facts facts


def read_pieces(list pieces, uint8_t[::1] buffer, bint uncached):
    """Read pieces of files: each a path, an offset, a position in the buffer, and a length.

    They must come by rising position, and the room before each is filled with zeros. With
    `uncached`, the clean pages of each file are dropped from the cache first. Returns for each
    piece None if it was not read, or else its file's size, time, device and ctime afterwards.
    """
    cdef bytes path
    cdef tuple piece, held = tuple(pieces)
    cdef Py_ssize_t number, count = len(held)
    cdef wanted_piece *wanted = <wanted_piece *>PyMem_Calloc(count + 1, sizeof(wanted_piece))
    cdef wanted_piece *one
    cdef int64_t end = 0
    if wanted == NULL:
        raise MemoryError
    try:
        for number in range(count):
            one, piece = &wanted[number], held[number]
            path, one.offset, one.at, one.length = piece
            one.path = path
            if one.at < end or not 0 < one.length <= buffer.shape[0] - one.at:
                raise ValueError("a piece is empty, or has no room in the buffer")
            end = one.at + one.length
        with nogil:
            end = 0
            for number in range(count):
                one = &wanted[number]
                memset(&buffer[end], 0, one.at - end)
                end = one.at + one.length
                one.is_read = piece_read(
                    one.path, one.offset, &buffer[one.at], one.length, uncached, &one.facts
                )
        found = []
        for number in range(count):
            one = &wanted[number]
            facts = one.facts.size, one.facts.mtime_ns, one.facts.device, one.facts.ctime
            found.append(<object>facts if one.is_read else None)
        return found
    finally:
        PyMem_Free(wanted)
