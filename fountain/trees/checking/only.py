"""Turns the paths to which a verb is limited into entries."""

from __future__ import annotations

import os
from collections.abc import Sequence

from fountain.errors import UsageError
from fountain.format.repair_file.tree import ABSENT, Tree
from fountain.messages import Option
from fountain.storage.names import unicode_key
from fountain.text import quote


def select_entries(tree: Tree, top: str, only: Sequence[str]) -> Sequence[int]:
    """Return in order the entries at or under the paths in `only`, or all if there are none."""
    if not only:
        return range(len(tree))
    selected: set[int] = set()
    pending = [_entry_named(tree, top, path) for path in only]
    while pending:
        entry = pending.pop()
        if entry not in selected:
            selected.add(entry)
            pending.extend(tree.children(entry))
    return sorted(selected)


def _entry_named(tree: Tree, top: str, path: str) -> int:
    """`path` may be from the tree's top, as reports give it, or from the current folder."""
    folder, name = os.path.split(os.path.abspath(path))
    real = os.path.join(os.path.realpath(folder), name)
    spellings = (
        os.path.normpath(path),
        os.path.relpath(real, os.path.realpath(top)),
        os.path.relpath(os.path.normpath(path), os.fsdecode(tree.names[0])),
    )
    entries = {_find(tree, spelling) for spelling in spellings} - {ABSENT} if path else set()
    if not entries:
        raise UsageError(
            "{option} names nothing that is protected; give a path as ls prints it",
            option=Option("only", path),
        )
    if len(entries) > 1:
        meanings = (quote(os.path.abspath(tree.path(top, entry))) for entry in sorted(entries))
        raise UsageError(
            "{option} is ambiguous; give {meanings}",
            option=Option("only", path),
            meanings=" or ".join(meanings),
        )
    return entries.pop()


def _find(tree: Tree, relative: str) -> int:
    """Return the entry at a path from the top, in either Unicode form, or ABSENT."""
    entry = 0
    if relative == ".":
        return entry
    for name in os.fsencode(relative).split(b"/"):
        children = tree.children(entry)
        entry = tree.find(children, name)
        if entry == ABSENT and not name.isascii():
            key = unicode_key(name)
            entry = next((e for e in children if unicode_key(tree.names[e]) == key), ABSENT)
        if entry == ABSENT:
            break
    return entry
