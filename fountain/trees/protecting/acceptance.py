"""Works out which changes the owner has accepted, and whether the others are too many."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from fountain.errors import UsageError
from fountain.format.repair_file.layout import PERCENT
from fountain.format.repair_file.manifest import Manifest, Rules
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER
from fountain.messages import Option
from fountain.storage.exclusions import Selection
from fountain.storage.typed_path import TypedPaths
from fountain.text import as_text
from fountain.trees.checking.holding import REWRITTEN, UNMOUNTED
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.only import at_or_under, entry_at, stored_path
from fountain.trees.report import GONE

_MANY_FILES = 10
DEFAULT_MAX_CHANGE = 5 * PERCENT


class Accepted(NamedTuple):
    """Entries of the last state."""

    changes: set[int]
    """Those that may be edited or gone, however many they are."""
    contents: set[int]
    """Those that are to be read and taken as they are, even if that looks like rot."""


def accepted_entries(homes: Homes, typed: Sequence[str], rules: Rules) -> Accepted:
    """Return what `--accept` and new rules give up. Raises UsageError for a path that is unclear.

    A folder stands for less than all its files would. Where a large change is held in it, it
    accepts only edits and deletions, and it never accepts a file that no program has written to.
    """
    tree, there = homes.manifest.tree, homes.disk.tree
    accepted = Accepted(set(_excluded(homes, rules)), set())
    by_node = {node: entry for entry, node in enumerate(homes.nodes)} if typed else {}
    paths = TypedPaths("accept", homes.disk.top, as_text(tree.names[0]))
    for path in typed:
        relative = paths.resolve(path, lambda at: _first(stored_path(t, at) for t in (tree, there)))
        if relative is None:
            raise UsageError("{option} names nothing in this tree", option=Option("accept", path))
        entry, node = entry_at(tree, relative), entry_at(there, relative)
        entries = at_or_under(tree, {entry} - {ABSENT})
        entries.update(by_node[n] for n in at_or_under(there, {node} - {ABSENT}) if n in by_node)
        accepted.changes.update(entries)
        files = (e for e in entries if tree.kind(e) == FILE)
        if node == ABSENT or there.kind(node) != FOLDER:
            accepted.contents.update(files)
        elif not any(tree.held.get(e) in (GONE, REWRITTEN, UNMOUNTED) for e in entries):
            there_now = (e for e in files if homes.nodes[e] != ABSENT)
            accepted.contents.update(e for e in there_now if not homes.is_unwritten(e))
    inodes = {homes.disk.inode(homes.nodes[entry]) for entry in accepted.contents} - {ABSENT}
    for node, inode in there.hard_links.items():
        if inode in inodes:
            accepted.contents.update(by_node[n] for n in (node, inode) if n in by_node)
    return accepted


def _first(paths: Iterable[str | None]) -> str | None:
    return next((path for path in paths if path is not None), None)


def _excluded(homes: Homes, rules: Rules) -> set[int]:
    """Return the entries that have no homes because the rules have changed."""
    tree, selection = homes.manifest.tree, Selection(rules)
    homeless = (entry for entry in homes.differing if homes.nodes[entry] == ABSENT)
    if rules == homes.manifest.rules:
        return set()
    tops = (e for e in homeless if not selection.takes(tree.relative(e), tree.kind(e) == FOLDER))
    return at_or_under(tree, tops)


def is_too_much(manifest: Manifest, entries: Collection[int], max_change: int | None) -> bool:
    """Return True if so many files may not leave the newest state unasked."""
    limit = DEFAULT_MAX_CHANGE if max_change is None else max_change
    size = sum(manifest.tree.sizes[entry] for entry in entries)
    shares = (len(entries), manifest.summary.files), (size, manifest.summary.size)
    is_over = any(part * 100 * PERCENT > limit * whole for part, whole in shares)
    return is_over and len(entries) >= _MANY_FILES
