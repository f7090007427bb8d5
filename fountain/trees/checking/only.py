"""Finds the entries of a tree that paths name."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from functools import partial

from fountain.errors import NotEnoughDataError, UsageError
from fountain.format.repair_file.tree import ABSENT, FOLDER, Tree
from fountain.messages import Option
from fountain.storage.names import unicode_key
from fountain.storage.typed_path import TypedPaths
from fountain.text import as_text, moment, show
from fountain.trees.checking.copies import Archive


def select_entries(archive: Archive, only: Sequence[str]) -> Sequence[int]:
    """Return in order the entries at or under the paths in `only`, or all if there are none.

    Raises UsageError for a path that means none, or two.
    """
    tree = archive.state.manifest.tree
    if not only:
        return range(len(tree))
    paths = TypedPaths("only", archive.top, as_text(tree.names[0]))
    tops = []
    for path in only:
        relative = paths.resolve(path, partial(stored_path, tree))
        if relative is None:
            raise _not_listed(archive, paths, path)
        tops.append(entry_at(tree, relative))
    return sorted(at_or_under(tree, tops))


def _not_listed(archive: Archive, paths: TypedPaths, path: str) -> UsageError:
    """Return the error for a path that the chosen state lacks. It names the newest that has it."""
    for ago, info in enumerate(archive.repair_set.history):
        if ago != archive.ago:
            with suppress(NotEnoughDataError), closing(archive.repair_set.state(ago)) as state:
                if paths.resolve(path, partial(stored_path, state.manifest.tree)) is not None:
                    return UsageError(
                        "{path} is not in this state, but in that of {time}; add {ago}",
                        path=show(path),
                        time=moment(info.time),
                        ago=Option("ago", ago),
                    )
    return UsageError(
        "{option} names nothing that is protected; give a path as ls prints it",
        option=Option("only", path),
    )


def at_or_under(tree: Tree, tops: Iterable[int]) -> set[int]:
    """Return these entries, and all that is inside them."""
    found, pending = set(), list(tops)
    while pending:
        entry = pending.pop()
        if entry not in found:
            found.add(entry)
            if tree.kind(entry) == FOLDER:
                pending.extend(tree.children(entry))
    return found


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
