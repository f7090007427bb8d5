"""Finds the entries of a tree that paths name."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial

from fountain.errors import UsageError
from fountain.format.repair_file.tree import ABSENT, Tree
from fountain.messages import Option
from fountain.storage.names import unicode_key
from fountain.storage.typed_path import TypedPaths


def select_entries(tree: Tree, top: str, only: Sequence[str]) -> Sequence[int]:
    """Return in order the entries at or under the paths in `only`, or all if there are none."""
    if not only:
        return range(len(tree))
    selected: set[int] = set()
    pending = entries_named(tree, top, only, "only")
    while pending:
        entry = pending.pop()
        if entry not in selected:
            selected.add(entry)
            pending.extend(tree.children(entry))
    return sorted(selected)


def entries_named(tree: Tree, top: str, typed: Sequence[str], option: str) -> list[int]:
    """Return the entry that each typed path means. Raises UsageError for none, or for two."""
    paths = TypedPaths(option, top, os.fsdecode(tree.names[0]))
    entries = []
    for path in typed:
        relative = paths.resolve(path, partial(stored_path, tree))
        if relative is None:
            raise UsageError(
                "{option} names nothing that is protected; give a path as ls prints it",
                option=Option(option, path),
            )
        entries.append(entry_at(tree, relative))
    return entries


def stored_path(tree: Tree, relative: str) -> str | None:
    """Return a path from the top as the tree spells it, or None if it is not in the tree."""
    entry = entry_at(tree, relative)
    return None if entry == ABSENT else tree.relative(entry)


def entry_at(tree: Tree, relative: str) -> int:
    """Return the entry at a path from the top, in either Unicode form, or ABSENT."""
    entry = 0
    for name in os.fsencode(relative).split(b"/") if relative else ():
        children = tree.children(entry)
        entry = tree.find(children, name)
        if entry == ABSENT and not name.isascii():
            key = unicode_key(name)
            entry = next((e for e in children if unicode_key(tree.names[e]) == key), ABSENT)
        if entry == ABSENT:
            break
    return entry
