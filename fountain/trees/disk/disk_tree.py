"""Lists what is on disk now, and matches it with the manifest by path.

An *entry* is a number in the manifest's tree, and a *node* is a number in the tree on disk.
"""

from __future__ import annotations

import errno
import os
import stat
from array import array
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fountain.context import Context
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import (
    ABSENT,
    FILE,
    FOLDER,
    KIND_NAMES,
    Tree,
    change_time,
    stored_time,
)
from fountain.storage import system
from fountain.storage.names import folded_key, unicode_key
from fountain.storage.sources import reading
from fountain.text import as_text
from fountain.trees.disk.neighbours import neighbours_like
from fountain.trees.disk.walk import Walk


class DiskTree(NamedTuple):
    """The protected file or tree as it is now. For a single file that is gone, its folder."""

    top: str
    """Where the manifest's top entry belongs."""
    root: str
    """The path of node 0."""
    tree: Tree
    matches: array[int]
    """For each entry, the node at its path, of whatever kind, or ABSENT."""
    unlisted: array[int]
    """The nodes at paths that the manifest does not have."""
    spellings: Mapping[int, bytes]
    """The name on disk of each entry that is spelled differently there."""
    errors: Mapping[str, OSError]
    """Why some paths could not be listed."""
    change_times: Sequence[float]
    """When each node's inode last changed, in seconds. A rename changes it, too."""
    found: bool
    """Whether the top is there, and of the right kind."""

    def path(self, node: int) -> str:
        return self.tree.path(self.root, node)

    @property
    def has_content(self) -> bool:
        """Whether the top is there, and is not an empty folder such as a bare mount point."""
        return self.found and (self.tree.kind(0) != FOLDER or len(self.tree) > 1)

    @property
    def has_same_paths(self) -> bool:
        """Whether each entry's node has the entry's own number, and there are no others."""
        return (
            not (self.unlisted or self.spellings)
            and len(self.tree) == len(self.matches)
            and self.found
        )

    def by_entry(self, column: array[int]) -> array[int]:
        """Return for each entry its node's value in a column of the tree, or 0 if it has none."""
        if self.has_same_paths:
            return column
        return array(
            column.typecode, map((column + array(column.typecode, [0])).__getitem__, self.matches)
        )

    def is_unlisted(self, node: int) -> bool:
        at = bisect_left(self.unlisted, node)
        return at < len(self.unlisted) and self.unlisted[at] == node

    def file_at(self, entry: int) -> int:
        """Return the node at an entry's path if it is a file, and otherwise ABSENT."""
        node = self.matches[entry]
        return node if node != ABSENT and self.tree.kind(node) == FILE else ABSENT

    def inode(self, node: int) -> int:
        """Return a number that is equal for all names of one file."""
        return self.tree.hard_links.get(node, node)

    def has_changed(self, node: int) -> bool:
        """Return True if a file was written to or removed since it was listed."""
        try:
            status = system.status(self.path(node), follow=False)
        except OSError as error:
            return error.errno in (errno.ENOENT, errno.ENOTDIR)
        tree = self.tree
        return (status.st_size, stored_time(status)) != (tree.sizes[node], tree.times[node])


def read_disk_tree(manifest: Manifest, top: str, repair_file: str, context: Context) -> DiskTree:
    """List the file or tree at `top`. It reads no file's content."""
    listed = manifest.tree
    is_tree = listed.kind(0) == FOLDER
    errors: dict[str, OSError] = {}
    with reading(top):
        status = _status_or_none(top)
        kind = None if status is None else stat.S_IFMT(status.st_mode)
        if is_tree and kind == FOLDER:
            walk = Walk(top, repair_file, errors.__setitem__, rules=manifest.rules, listed=listed)
            return match_tree(listed, walk.tree, walk.change_times, top, errors)
        if status is not None and kind in KIND_NAMES:
            tree = Tree()
            tree.add(0, os.fsencode(os.path.basename(top)), status)
            return match_tree(listed, tree, [change_time(status)], top, errors)
        root, tree = top, Tree()
        if status is None and not is_tree:
            root = os.path.dirname(top) or "."
            tree = neighbours_like(listed, root, context)
    matches, unlisted = array("i", [ABSENT]) * len(listed), array("I", range(1, len(tree)))
    return DiskTree(top, root, tree, matches, unlisted, {}, errors, [0.0] * len(tree), False)


def match_tree(
    listed: Tree, tree: Tree, change_times: Sequence[float], top: str, errors: Mapping[str, OSError]
) -> DiskTree:
    """Match the entries of a manifest by path with a tree that was listed at `top`."""
    found = tree.kind(0) == listed.kind(0)
    if (tree.parents, tree.names[1:]) == (listed.parents, listed.names[1:]):
        tree.names[1:] = listed.names[1:]  # one copy of a million names is enough
        matches = array("i", range(len(tree)))
        _keep_access(listed, tree, matches)
        return DiskTree(top, top, tree, matches, array("I"), {}, errors, change_times, found)
    matches = _match_entries(listed, tree, top)
    _keep_access(listed, tree, matches)
    is_listed = bytearray(len(tree))
    spellings = {}
    for entry, node in enumerate(matches):
        if node == ABSENT:
            continue
        is_listed[node] = True
        if tree.names[node] == listed.names[entry]:
            tree.names[node] = listed.names[entry]
        elif entry:
            spellings[entry] = tree.names[node]
    unlisted = array("I", (node for node in range(1, len(tree)) if not is_listed[node]))
    return DiskTree(top, top, tree, matches, unlisted, spellings, errors, change_times, found)


def _keep_access(listed: Tree, tree: Tree, matches: Sequence[int]) -> None:
    """Give the nodes their entries' owners and modes, as far as this system shows none."""
    for entry, node in enumerate(() if system.has_modes else matches):
        if node != ABSENT and tree.kind(node) == listed.kind(entry):
            differences = tree.modes[node] ^ listed.modes[entry]
            shown = differences & stat.S_IWUSR if tree.kind(node) == FILE else 0
            tree.modes[node] = listed.modes[entry] ^ shown
            tree.owners[node], tree.groups[node] = listed.owners[entry], listed.groups[entry]


def _status_or_none(path: str) -> os.stat_result | None:
    try:
        return system.status(path, follow=False)
    except (FileNotFoundError, NotADirectoryError):
        return None


def _match_entries(listed: Tree, tree: Tree, top: str) -> array[int]:
    """Return for each listed entry the node at its path in `tree`, which is at `top`, or ABSENT.

    A name in another Unicode form is the same name. One in another case is only where the file
    system itself says so.
    """
    matches = listed.match(tree)
    if ABSENT not in matches:
        return matches
    is_matched = bytearray(len(tree))
    for node in matches:
        if node != ABSENT:
            is_matched[node] = True
    folder = ABSENT
    candidates: dict[bytes, list[int]] = {}
    for entry in range(1, len(listed)):
        parent = matches[listed.parents[entry]]
        if matches[entry] != ABSENT or parent == ABSENT:
            continue
        if parent != folder:
            folder, candidates = parent, {}
            for node in tree.children(folder):
                if not is_matched[node]:
                    candidates.setdefault(folded_key(tree.names[node]), []).append(node)
        name = listed.names[entry]
        alike = candidates.get(folded_key(name), []) if candidates else []
        equal = [node for node in alike if tree.names[node] == name]
        equal = equal or [n for n in alike if unicode_key(tree.names[n]) == unicode_key(name)]
        if alike and not equal:
            listed_spelling = os.path.join(tree.path(top, folder), as_text(name))
            equal = alike if os.path.lexists(listed_spelling) else []
        if equal:
            matches[entry] = equal[0]
            alike.remove(equal[0])
    return matches
