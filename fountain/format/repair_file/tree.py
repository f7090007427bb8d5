"""A tree of files, folders and links, kept in columns so that a million entries are small.

Entry 0 is the top. The others are sorted by (parent, name), and a parent is an earlier folder.
So no path occurs twice, and none leads through a link or out of the tree.
"""

from __future__ import annotations

import os
import stat
import sys
from array import array
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator
from itertools import compress, filterfalse
from operator import ne

from fountain.format.limits import MAX_NAME
from fountain.kernels.framing import tree_entries
from fountain.text import as_text

FILE, FOLDER, LINK = stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK
KIND_NAMES = {FILE: "file", FOLDER: "folder", LINK: "link"}
PERMISSIONS = 0o1777
"""The bits of a folder's mode that are kept; a file loses the sticky bit too."""
MAX_ENTRIES = 1 << 24
MAX_PATH = 4095
ABSENT = -1
NO_OWNER = 0xFFFF_FFFF
"""The owner and the group of an entry in versions 1 and 2, which did not record them."""
HELD_CAUSES = ("rot", "suspect", "busy", "unreadable", "gone", "rewritten", "unmounted")
"""Why an entry may be held. The format stores a cause's position here, plus 1."""

_KIND_BITS = 0o170000
_MAX_TIME = (1 << 63) - 1


class Tree:
    """Names, kinds, modes, sizes and times. Only a file has a size, and only a link a target."""

    def __init__(self) -> None:
        self.parents = array("I")
        self.modes = array("H")
        self.sizes = array("Q")
        self.times = array("q")
        self.stamps = array("Q")
        """What `stamp_of` gave for each file when its content was last read, or 0."""
        self.owners = array("I")
        self.groups = array("I")
        self.mounts: set[int] = set()
        """The folders that were mount points."""
        self.held: dict[int, str] = {}
        """The entries that keep what an earlier state recorded, each with one of HELD_CAUSES."""
        self.names: list[bytes] = []
        self.targets: dict[int, bytes] = {}
        self.hard_links: dict[int, int] = {}
        """For each further name of a file that is not empty, the entry of its first name."""
        self._last_folder = (0, "")

    def __len__(self) -> int:
        return len(self.names)

    def add(self, parent: int, name: bytes, status: os.stat_result, target: bytes = b"") -> None:
        kind = status.st_mode & _KIND_BITS
        if kind == LINK:
            self.targets[len(self.names)] = target
        self.parents.append(parent)
        kept = PERMISSIONS if kind == FOLDER else 0o777
        self.modes.append(kind | (0o777 if kind == LINK else status.st_mode & kept))
        self.sizes.append(status.st_size if kind == FILE else 0)
        self.times.append(stored_time(status))
        self.stamps.append(stamp_of(status))
        self.owners.append(status.st_uid & NO_OWNER)
        self.groups.append(status.st_gid & NO_OWNER)
        self.names.append(name)

    def add_copy(self, parent: int, other: Tree, entry: int) -> None:
        """Add an entry of another tree."""
        if entry in other.targets:
            self.targets[len(self.names)] = other.targets[entry]
        if entry in other.mounts:
            self.mounts.add(len(self.names))
        if entry in other.held:
            self.held[len(self.names)] = other.held[entry]
        self.stamps.append(other.stamps[entry])
        self.owners.append(other.owners[entry])
        self.groups.append(other.groups[entry])
        self.parents.append(parent)
        self.modes.append(other.modes[entry])
        self.sizes.append(other.sizes[entry])
        self.times.append(other.times[entry])
        self.names.append(other.names[entry])

    def without(self, files: Collection[int]) -> tuple[Tree, array[int]]:
        """Return the tree without some files, by any name, and the entries that stay."""
        tree, kept = Tree(), array("I")
        numbers = array("I", [0]) * len(self)
        for entry, parent in enumerate(self.parents):
            first = self.hard_links.get(entry, entry)
            if first not in files:
                numbers[entry] = len(kept)
                if first != entry:
                    tree.hard_links[len(kept)] = numbers[first]
                tree.add_copy(numbers[parent], self, entry)
                kept.append(entry)
        return tree, kept

    def kind(self, entry: int) -> int:
        return self.modes[entry] & _KIND_BITS

    def of_kind(self, kind: int) -> Iterator[int]:
        return compress(range(len(self.modes)), self._are(kind))

    def count(self, kind: int) -> int:
        return self._are(kind).count(1)

    def _are(self, kind: int) -> bytes:
        """Return a flag for each entry."""
        high_bytes = self.modes.tobytes()[sys.byteorder == "little" :: 2]
        return high_bytes.translate(bytes(high << 8 & _KIND_BITS == kind for high in range(256)))

    def stored_files(self) -> Iterator[int]:
        """Yield the entries that take blocks: the first name of each file that is not empty."""
        files = compress(range(len(self.sizes)), self.sizes)
        return filterfalse(self.hard_links.__contains__, files) if self.hard_links else files

    def relative(self, entry: int) -> str:
        """Return the path from the top, which itself has the empty path."""
        if entry == 0:
            return ""
        folder, prefix = self._last_folder
        if folder != self.parents[entry]:
            folder = self.parents[entry]
            names = [self.names[above] for above in self.ancestors(entry)[-2::-1]]
            prefix = as_text(b"/".join([*names, b""]))
            self._last_folder = (folder, prefix)
        return prefix + as_text(self.names[entry])

    def path(self, top: str, entry: int) -> str:
        """Return the entry's path when the top is at `top`."""
        return f"{top.rstrip('/')}/{self.relative(entry)}" if entry else top

    def paths(self, top: str, entries: Iterable[int]) -> list[bytes]:
        """Return the paths of many entries below the top, as the system takes them."""
        parents, names, folder, prefix, paths = self.parents, self.names, ABSENT, b"", []
        for entry in entries:
            if parents[entry] != folder:
                folder = parents[entry]
                prefix = os.fsencode(self.path(top, entry)).removesuffix(names[entry])
            paths.append(prefix + names[entry])
        return paths

    def ancestors(self, entry: int) -> list[int]:
        """Return the folders above an entry, nearest first."""
        above = []
        while entry:
            entry = self.parents[entry]
            above.append(entry)
        return above

    def children(self, folder: int) -> range:
        first = bisect_left(self.parents, folder, 1)
        return range(first, bisect_left(self.parents, folder + 1, first))

    def find(self, among: range, name: bytes) -> int:
        """Return the entry of that name among one folder's children, or ABSENT."""
        at = bisect_left(self.names, name, among.start, among.stop)
        return at if at < among.stop and self.names[at] == name else ABSENT

    def match(self, other: Tree) -> array[int]:
        """Return for each entry the one at the same path in `other`, of any kind, or ABSENT."""
        matches = array("i", [0])
        folder, among = ABSENT, range(0)
        for entry in range(1, len(self)):
            if self.parents[entry] != folder:
                folder = self.parents[entry]
                among = range(0) if matches[folder] == ABSENT else other.children(matches[folder])
            matches.append(other.find(among, self.names[entry]))
        return matches

    def validate(self) -> None:
        """Raise ValueError unless the columns keep every rule of the format."""
        tree_entries.check_entries(self, MAX_NAME, MAX_PATH)
        if not all(0 < len(target) <= MAX_PATH for target in self.targets.values()):
            raise ValueError("a link's target is empty or too long")
        for entry, first in self.hard_links.items():
            if not first < entry < len(self) or first in self.hard_links:
                raise ValueError("a hard link does not lead to a first name")
            if not 0 < self.sizes[entry] == self.sizes[first]:
                raise ValueError("a hard link differs from its file")


def is_plain_name(name: bytes) -> bool:
    """Return True if the name can only mean one entry of a folder."""
    return tree_entries.is_plain_name(name, MAX_NAME)


def unequal(column: array[int], other: array[int]) -> Iterator[int]:
    """Yield the entries in which two columns of one length differ."""
    return compress(range(len(column)), () if column == other else map(ne, column, other))


def stored_time(status: os.stat_result) -> int:
    """Return the modification time in nanoseconds, held within 64 bits."""
    return max(-_MAX_TIME, min(status.st_mtime_ns, _MAX_TIME))


def change_time(status: os.stat_result) -> float:
    """Return the ctime in seconds. Unlike `st_ctime`, it is rounded alike by every compiler."""
    return status.st_ctime_ns / 1e9


def stamp_of(status: os.stat_result) -> int:
    """Return a number that changes when a program writes to a file or replaces it; 0 for others."""
    if status.st_mode & _KIND_BITS != FILE:
        return 0
    return (status.st_ctime_ns ^ status.st_ino * 0x9E3779B97F4A7C15) % (1 << 64)


def same_time(stored: int, found: int) -> bool:
    """Return True if `found` is `stored`, allowing for a medium with a coarser clock.

    `stored` may also be `found` as Windows has seen it: cut to 100 ns.
    """
    if stored in (found, found - found % 100):
        return True
    ticks = (100, 1000, 10**6, 10**7, 10**9, 2 * 10**9)
    return any(found % tick == 0 and abs(found - stored) < tick for tick in ticks)
