"""Which file on disk is each entry of a state, and what is known of it before it is read."""

from __future__ import annotations

from array import array
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER, same_time
from fountain.storage import system
from fountain.trees.disk.disk_tree import DiskTree
from fountain.trees.disk.settling import settle


class Homes(NamedTuple):
    """An entry's *home* is the file, folder or link on disk that should have its content."""

    manifest: Manifest
    disk: DiskTree
    nodes: array[int]
    """For each entry its home, or ABSENT."""
    renamed: frozenset[int]
    """The entries whose home is not at their own path."""
    stand_ins: Mapping[int, int]
    """For a hard-linked file whose first name is gone, the node of another of its names."""
    aliases: frozenset[int]
    """The further names of hard-linked files that have no bytes of their own to read."""
    differing: Sequence[int]
    """The entries that have no home, or one with another name, size, time, mode or target."""
    unconfirmed: Collection[int]
    """The files whose homes were chosen by content, but not shown to have all of it."""
    distrusted: Collection[int]
    """The files that an earlier run found rotten or suspect."""
    seals: Collection[int]
    """The seal of each file that an earlier run read and found right."""
    bytes_read: int = 0
    """By the pairing."""

    def path(self, entry: int) -> str | None:
        """Return the path from which an entry's bytes are read, if there is one."""
        node = self.stand_ins.get(entry, self.nodes[entry])
        return None if node == ABSENT else self.disk.tree.path(self.disk.root, node)

    def label(self, entry: int) -> str:
        """Return the path from the top that an entry has now."""
        if entry in self.renamed:
            return self.disk.tree.relative(self.nodes[entry])
        return self.manifest.label(entry)

    def growth(self, entry: int) -> int:
        """Return by how many bytes a file's home is longer than the file was."""
        return self.disk.tree.sizes[self.nodes[entry]] - self.manifest.tree.sizes[entry]

    def has_time(self, entry: int) -> bool:
        """Return True if a file's home has its time, as far as the file system can keep one."""
        return same_time(self.manifest.tree.times[entry], self.disk.tree.times[self.nodes[entry]])

    def displaced(self) -> list[int]:
        """Return the files and links that have no home, and the files of another size or time."""
        kind, nodes = self.manifest.tree.kind, self.nodes
        return [
            entry
            for entry in self.differing
            if (nodes[entry] == ABSENT and kind(entry) != FOLDER)
            or (kind(entry) == FILE and (self.growth(entry) or not self.has_time(entry)))
        ]

    def retimed(self) -> list[int]:
        """Return the files that are not empty and whose homes have another time."""
        sizes, nodes = self.manifest.tree.sizes, self.nodes
        there = (entry for entry in self.differing if sizes[entry] and nodes[entry] != ABSENT)
        return [entry for entry in there if not self.has_time(entry)]

    def restamped(self) -> list[int]:
        """Return the files that are not empty, and whose homes have another stamp."""
        tree, stamps = self.manifest.tree, self.disk.tree.stamps
        if stamps == tree.stamps and not self.renamed:
            return []
        return [
            entry
            for entry, (node, stamp) in enumerate(zip(self.nodes, tree.stamps, strict=True))
            if node != ABSENT and stamps[node] != stamp and tree.sizes[entry]
        ]

    def settle(self) -> None:
        """Prepare a reading that is to give seals: any later write must change a file's stamp."""
        nodes = [self.nodes[e] for e in self.restamped() if self.seal(e) not in self.seals]
        settle(self.disk.root, self.disk.tree, self.disk.change_times, nodes)

    def seal(self, entry: int) -> int:
        """Return a number that stands for a file's protected content in its home as it is now."""
        return seal_of(self.manifest, entry, self.disk.tree.stamps[self.nodes[entry]])

    def is_unwritten(self, entry: int) -> bool:
        """Return True if no program can have written to a file since it was known to be right."""
        node = self.nodes[entry]
        has_stamp = self.disk.tree.stamps[node] == self.manifest.tree.stamps[entry]
        is_known = has_stamp or self.seal(entry) in self.seals
        return is_known and system.keeps_change_times(self.disk.path(node))


def seal_of(manifest: Manifest, entry: int, stamp: int) -> int:
    """Return a number that stands for an entry's content in a file that has this stamp."""
    return stamp ^ int.from_bytes(manifest.digest(entry)[:8], "little")
