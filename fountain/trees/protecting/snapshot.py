"""The tree that a run of `protect` is to record: what is on disk, with the held entries."""

from __future__ import annotations

import copy
import os
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, count
from typing import NamedTuple

from fountain.format.repair_file.layout import Piece
from fountain.format.repair_file.tree import ABSENT, FOLDER, Tree, change_time, stored_time
from fountain.kernels.files import tree_files
from fountain.storage import system
from fountain.storage.names import fit_name
from fountain.text import as_text
from fountain.trees.checking.homes import Homes
from fountain.trees.disk.input_files import BUSY, ByteCount, FilesFailed, InputReader, cause_of
from fountain.trees.disk.settling import settle


@dataclass(frozen=True)
class Snapshot:
    """The entries under `top`, as they were listed. Those in `tree.held` must not be read."""

    top: str
    tree: Tree
    change_times: Sequence[float]
    bytes_read: ByteCount
    origins: Sequence[int]
    """For each stored file, the last state's stored file with its content, or ABSENT."""
    bases: Mapping[int, int]
    """For each edited file, the last state's stored file that it replaces."""
    homes: Homes | None = None
    """Where the last state's files are now."""

    def path(self, entry: int) -> str:
        return self.tree.path(self.top, entry)

    def label(self, entry: int) -> str:
        """Return what a report calls an entry."""
        return self.tree.relative(entry) or as_text(self.tree.names[0])

    def reader(self) -> InputReader:
        return InputReader(self.path, self.bytes_read)

    def read_unchanged(self, pieces: Sequence[Piece], buffer: memoryview) -> set[int]:
        """Read pieces of many files at once, and fill the room before each with zeros.

        Returns the files that were read and are still as listed. `reader` tells why others are not.
        """
        entries, offsets, places, lengths = zip(*pieces, strict=True)
        paths = self.tree.paths(self.top, entries)
        wanted = list(zip(paths, offsets, places, lengths, strict=True))
        found = tree_files.read_pieces(wanted, buffer, False)
        self.bytes_read.add(sum(compress(lengths, found)))
        sizes, times, ctimes = self.tree.sizes, self.tree.times, self.change_times
        return set(entries).difference(
            entry
            for entry, facts in zip(entries, found, strict=True)
            if not facts or facts != (sizes[entry], times[entry], facts[2], ctimes[entry])
        )

    def require_unchanged(self, entries: Iterable[int]) -> None:
        """Raise FilesFailed for all of these files that have changed since they were listed."""
        if causes := self.changed_since(entries):
            raise FilesFailed(causes)

    def changed_since(self, entries: Iterable[int]) -> dict[int, str]:
        """Return why each file that is no longer as it was listed cannot be used."""
        tree, causes = self.tree, {}
        for entry in entries:
            try:
                status = system.status(self.path(entry), follow=False)
            except OSError as error:
                causes[entry] = cause_of(error)
                continue
            listed = tree.sizes[entry], tree.times[entry], self.change_times[entry]
            if (status.st_size, stored_time(status), change_time(status)) != listed:
                causes[entry] = BUSY
        return causes

    def wait_for_clock(self, entries: Iterable[int]) -> None:
        """Make sure that a write to any of these files would show in its times. Then read them."""
        settle(self.top, self.tree, self.change_times, entries)


class MergedTree(NamedTuple):
    """A new state's tree. Its `stamps`, `mounts` and `held` are its own to change."""

    tree: Tree
    nodes: Sequence[int]
    """For each entry, the node at its place on disk, or ABSENT."""
    entries: Mapping[int, int]
    """For each entry that was taken from the last state, its number there."""


def without(disk: Tree, left_out: Collection[int]) -> MergedTree:
    """Return the tree on disk without some nodes, and without what is in them."""
    if left_out:
        return _Merger(disk, left_out, Tree(), (), {}).merge()
    tree = copy.copy(disk)
    tree.stamps, tree.mounts, tree.held = disk.stamps[:], set(disk.mounts), {}
    return MergedTree(tree, range(len(tree)), {})


def with_held(homes: Homes, left_out: Collection[int], held: Mapping[int, str]) -> MergedTree:
    """Return the tree on disk without some nodes, and with the `held` entries as they were.

    A held entry takes the place of its home. One that has none stays at its path, or if that is
    taken, beside it as NAME.held.
    """
    if not held:
        return without(homes.disk.tree, left_out)
    return _Merger(homes.disk.tree, left_out, homes.manifest.tree, homes.nodes, held).merge()


class _Merger:
    """Copies a tree folder by folder, taking some entries from the last state."""

    def __init__(
        self,
        disk: Tree,
        left_out: Collection[int],
        last: Tree,
        homes: Sequence[int],
        held: Mapping[int, str],
    ) -> None:
        self._disk, self._left_out, self._last = disk, left_out, last
        self._tree, self._nodes = Tree(), array("i")
        self._entries: dict[int, int] = {}
        self._held = dict(held)
        for entry, cause in held.items():
            while homes[entry] == ABSENT and homes[entry := last.parents[entry]] == ABSENT:
                self._held.setdefault(entry, cause)
        self._in_place = {homes[entry]: entry for entry in self._held if homes[entry] != ABSENT}
        self._homeless: dict[tuple[int, int], list[int]] = defaultdict(list)
        """The held entries without homes, by their folder's node or, if it has none, its entry."""
        for entry in sorted(self._held):
            if homes[entry] == ABSENT:
                folder = last.parents[entry]
                key = (ABSENT, folder) if homes[folder] == ABSENT else (homes[folder], ABSENT)
                self._homeless[key].append(entry)
        self._first_names: dict[tuple[bool, int], int] = {}
        self._linked = {False: set(disk.hard_links.values()), True: set(last.hard_links.values())}

    def merge(self) -> MergedTree:
        self._copy(0, self._disk.names[0], 0, self._in_place.get(0, ABSENT))
        folder = 0
        while folder < len(self._tree):
            if self._tree.kind(folder) == FOLDER:
                for name, (node, entry) in sorted(self._children(folder).items()):
                    self._copy(folder, name, node, entry)
            folder += 1
        return MergedTree(self._tree, self._nodes, self._entries)

    def _children(self, folder: int) -> dict[bytes, tuple[int, int]]:
        """Return the node and the last state's entry, either of which may be ABSENT, by name."""
        node = self._nodes[folder]
        children = {
            self._disk.names[child]: (child, self._in_place.get(child, ABSENT))
            for child in (() if node == ABSENT else self._disk.children(node))
            if child not in self._left_out
        }
        key = (ABSENT, self._entries[folder]) if node == ABSENT else (node, ABSENT)
        for entry in self._homeless.get(key, ()):
            name, numbers = self._last.names[entry], count()
            while name in children:
                suffix = f".held.{number}" if (number := next(numbers)) else ".held"
                name = os.fsencode(fit_name(as_text(self._last.names[entry]), suffix))
            children[name] = (ABSENT, entry)
        return children

    def _copy(self, folder: int, name: bytes, node: int, entry: int) -> None:
        tree, new, is_held = self._tree, len(self._tree), entry != ABSENT
        source, number = (self._last, entry) if is_held else (self._disk, node)
        tree.add_copy(folder, source, number)
        tree.names[new] = name
        self._nodes.append(node)
        if is_held:
            self._entries[new] = entry
            tree.held[new] = self._held[entry]
        first = source.hard_links.get(number, number)
        if first in self._linked[is_held]:
            new_first = self._first_names.setdefault((is_held, first), new)
            if new_first != new:
                tree.hard_links[new] = new_first
