# cython: boundscheck=True
"""The loops over all entries of a repair file's manifest, whose bytes are untrusted.

Each function raises ValueError for a broken rule of docs/format-repair-file.md. A `tree` is the
Tree of format/repair_file/tree.py.
"""

from cpython cimport array
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memchr, memcpy

import array

cdef enum:
    KIND_BITS = 0o170000
    FILE = 0o100000
    FOLDER = 0o040000
    LINK = 0o120000
    PERMISSIONS = 0o1777
    ENTRY = 58  # the bytes of an entry's record before its name
    EXTENT = 20
    DIGEST = 16
    MOUNT = 1
    FURTHER_NAME = 2
    IN_DEAD_BLOCK = 4

cdef uint64_t HOLE = <uint64_t>-1


cdef inline uint64_t number(const uint8_t *at, int size) noexcept:
    cdef uint64_t value = 0
    cdef int byte
    for byte in range(size):
        value |= <uint64_t>at[byte] << 8 * byte
    return value


cdef array.array zeros(str typecode, Py_ssize_t count):
    return array.clone(array.array(typecode), count, True)


cpdef bint is_plain_name(bytes name, Py_ssize_t longest):
    """Return True if the name can only mean one entry of a folder."""
    cdef const char *characters = name
    cdef Py_ssize_t length = len(name)
    if not 0 < length <= longest:
        return False
    if length <= 2 and characters[0] == characters[length - 1] == c".":
        return False
    return memchr(characters, c"/", length) == NULL and memchr(characters, 0, length) == NULL


def check_entries(tree, Py_ssize_t longest_name, Py_ssize_t longest_path):
    """Check the kind, mode, name and place of each entry."""
    cdef list names = tree.names
    cdef const uint32_t[::1] parents = tree.parents
    cdef const uint16_t[::1] modes = tree.modes
    cdef const uint64_t[::1] sizes = tree.sizes
    cdef uint32_t[::1] lengths = zeros("I", len(names))
    cdef Py_ssize_t entry, parent
    cdef int kind
    if not len(names) == len(parents) == len(modes) == len(sizes):
        raise ValueError("its counts do not add up")
    for entry in range(len(names)):
        parent, kind = parents[entry], modes[entry] & KIND_BITS
        if kind != FILE and (kind not in (FOLDER, LINK) or sizes[entry]):
            raise ValueError("an entry is not a file, a folder or a link")
        if modes[entry] & ~(KIND_BITS | PERMISSIONS):
            raise ValueError("a mode has set-id bits")
        if not is_plain_name(names[entry], longest_name):
            raise ValueError("a name could lead out of its folder")
        if entry == 0:
            if kind == LINK or parent:
                raise ValueError("the top is not a file or a folder")
            continue
        if parent >= entry or modes[parent] & KIND_BITS != FOLDER:
            raise ValueError("an entry is not inside a folder")
        if parent < parents[entry - 1] or (
            entry > 1 and parent == parents[entry - 1] and names[entry] <= names[entry - 1]
        ):
            raise ValueError("the entries are repeated or out of order")
        lengths[entry] = lengths[parent] + 1 + len(<bytes>names[entry])
        if lengths[entry] > longest_path + 1:
            raise ValueError(f"a path is longer than {longest_path} bytes")


cdef class Entries:
    """Reads the records of a manifest of version 3 into an empty tree, and places its files.

    The large files take the first blocks of the state, in order. `coded_counts` is by tag.
    """

    cdef readonly bytearray digests
    cdef readonly array.array starts
    """The byte address of each file. That of a small file needs `place_small_files`."""
    cdef readonly array.array extents
    """The large files' blocks, in runs: a count, a tag and a coded number for each."""
    cdef uint64_t[::1] addresses, coded
    cdef uint8_t[::1] flags
    cdef dict coded_counts, small
    cdef uint64_t block, most_bytes, blocks
    cdef uint64_t run_count, run_tag, run_coded

    def __init__(self, tree, const uint8_t[::1] data, Py_ssize_t count, uint64_t block,
                 dict coded_counts, tuple held_causes, uint64_t most_bytes):
        if not 0 < count <= len(data) // ENTRY:
            raise ValueError("its counts do not add up")
        self.block, self.coded_counts, self.most_bytes = block, coded_counts, most_bytes
        self.digests, self.extents = bytearray(DIGEST * count), zeros("Q", 0)
        self.small = {tag: [] for tag in coded_counts}
        self.addresses = self.starts = zeros("Q", count)
        self.coded, self.flags = zeros("Q", count), zeros("B", count)
        self.read(tree, &data[0], len(data), count, held_causes)
        self.end_run()

    cdef read(self, tree, const uint8_t *at, uint64_t left, Py_ssize_t count, tuple held_causes):
        tree.parents, tree.owners, tree.groups = [zeros("I", count) for _ in range(3)]
        tree.sizes, tree.stamps = zeros("Q", count), zeros("Q", count)
        tree.modes, tree.times = zeros("H", count), zeros("q", count)
        cdef uint32_t[::1] parents = tree.parents, owners = tree.owners, groups = tree.groups
        cdef uint64_t[::1] sizes = tree.sizes, stamps = tree.stamps
        cdef uint16_t[::1] modes = tree.modes
        cdef int64_t[::1] times = tree.times
        cdef list names = tree.names
        cdef char *digests = self.digests
        cdef Py_ssize_t entry, children = 1
        cdef uint64_t length, named, size, tail_length
        cdef const uint8_t *tail
        for entry in range(count):
            if left < ENTRY:
                raise ValueError("it is cut short")
            length, named, size = number(at, 4), number(at + 6, 2), number(at + 10, 8)
            if not ENTRY + named <= length <= left or at[8] > 7 or at[9] > len(held_causes):
                raise ValueError("an entry is impossible")
            tail, tail_length = at + ENTRY + named, length - ENTRY - named
            names.append(at[ENTRY : ENTRY + named])
            modes[entry], self.flags[entry] = number(at + 4, 2), at[8]
            times[entry], stamps[entry] = <int64_t>number(at + 18, 8), number(at + 26, 8)
            owners[entry], groups[entry] = number(at + 34, 4), number(at + 38, 4)
            memcpy(digests + DIGEST * entry, at + 42, DIGEST)
            if modes[entry] & KIND_BITS == FOLDER:
                if size > <uint64_t>(count - children):
                    raise ValueError("its counts do not add up")
                while size:
                    parents[children] = entry
                    children, size = children + 1, size - 1
            elif modes[entry] & KIND_BITS == LINK:
                tree.targets[entry] = tail[:tail_length]
            elif at[8] & FURTHER_NAME:
                if tail_length != 4:
                    raise ValueError("an entry is impossible")
                tree.hard_links[entry] = max(0, entry - <int64_t>number(tail, 4))
            elif size >= self.block:
                self.add_large(entry, size, tail, tail_length)
            elif size:
                self.add_small(entry, size, tail, tail_length)
            sizes[entry] = size
            if at[8] & MOUNT:
                tree.mounts.add(entry)
            if at[9]:
                tree.held[entry] = held_causes[at[9] - 1]
            at, left = at + length, left - length
        if left or children != count:
            raise ValueError("its counts do not add up")

    cdef add_small(self, Py_ssize_t entry, uint64_t size, const uint8_t *tail, uint64_t length):
        if length != EXTENT:
            raise ValueError("a small file must have one extent")
        self.coded[entry], self.addresses[entry] = number(tail + 4, 8), number(tail + 12, 8)
        self.require_coded(number(tail, 4), self.coded[entry], 1)
        if self.addresses[entry] > self.block - size:
            raise ValueError("a small file leaves its block")
        self.small[number(tail, 4)].append(entry)

    cdef add_large(self, Py_ssize_t entry, uint64_t size, const uint8_t *tail, uint64_t length):
        cdef uint64_t tag, coded, count, wanted = (size - 1) // self.block + 1
        self.addresses[entry] = self.blocks * self.block
        if size > self.most_bytes or self.addresses[entry] + size > self.most_bytes:
            raise OverflowError("it claims more blocks than the limit")
        self.blocks += wanted
        while length >= EXTENT and number(tail + 12, 8) <= wanted:
            tag, coded, count = number(tail, 4), number(tail + 4, 8), number(tail + 12, 8)
            if coded != HOLE:
                self.require_coded(tag, coded, count)
            if HOLE in (coded, self.run_coded) or (
                tag != self.run_tag or coded != self.run_coded + self.run_count
            ):
                self.end_run()
                self.run_tag, self.run_coded = tag, coded
            self.run_count += count
            wanted, tail, length = wanted - count, tail + EXTENT, length - EXTENT
        if wanted or length:
            raise ValueError("a file's extents do not fit its size")

    cdef end_run(self):
        if self.run_count:
            self.extents.fromlist([self.run_count, self.run_tag, self.run_coded])
        self.run_count = 0

    cdef require_coded(self, tag, uint64_t first, uint64_t count):
        if tag not in self.coded_counts:
            raise ValueError("an extent leaves its segment")
        cdef uint64_t limit = self.coded_counts[tag]
        if first > limit or count > limit - first:
            raise ValueError("an extent leaves its segment")

    def place_small_files(self, tag, list runs, uint64_t first):
        """Give a segment's small files their addresses. Return the blocks of theirs that live.

        `runs` has the rising coded numbers that no large file has. They are the blocks from
        `first`.
        """
        cdef uint64_t[::1] run_starts = array.array("Q", [run.start for run in runs])
        cdef uint64_t[::1] run_stops = array.array("Q", [run.stop for run in runs])
        cdef uint64_t[::1] firsts = zeros("Q", len(runs))
        cdef Py_ssize_t entry, low, high, middle
        cdef uint64_t block, live_start = 0, live_stop = 0
        live = []
        for low in range(len(runs)):
            firsts[low] = first
            first += run_stops[low] - run_starts[low]
        if first > self.most_bytes // self.block + 1:
            raise OverflowError("it claims more blocks than the limit")
        for entry in self.small[tag]:
            low, high = 0, len(runs)
            while low < high:
                middle = (low + high) // 2
                if run_stops[middle] <= self.coded[entry]:
                    low = middle + 1
                else:
                    high = middle
            if low == len(runs) or self.coded[entry] < run_starts[low]:
                raise ValueError("its files overlap")
            block = firsts[low] + self.coded[entry] - run_starts[low]
            self.addresses[entry] += block * self.block
            if self.flags[entry] & IN_DEAD_BLOCK:
                continue
            if not live_start <= block <= live_stop:
                live.append(range(live_start, live_stop))
                live_start = live_stop = block
            live_stop = max(live_stop, block + 1)
        return [*live, range(live_start, live_stop)]
