"""Reads the disks of a tree at the same time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import TypeVar

from fountain.format.repair_file.tree import Tree
from fountain.pipeline import run_ordered
from fountain.storage import system

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_AT_ONCE = 16


def by_disk(tree: Tree, items: Iterable[tuple[int, str | None, Item]]) -> list[list[Item]]:
    """Return the items in order, in a list for each disk. Each comes with an entry and its path."""
    disks: dict[int, object] = {}
    lists = defaultdict(list)
    for entry, path, item in items:
        mount = next((folder for folder in tree.ancestors(entry) if folder in tree.mounts), 0)
        if mount not in disks and path is not None:
            with suppress(OSError):
                disks[mount] = system.storage_device(path)
        lists[disks.get(mount)].append(item)
    return list(lists.values())


def read_disks(
    disks: Sequence[Iterable[Item]], read: Callable[[Iterator[Item], int], Result], threads: int
) -> list[Result]:
    """Call `read` for all disks at once, each with its items and its share of the threads."""
    pending, results, is_running = iter(disks), list[Result](), True

    def read_one(items: Iterable[Item]) -> Result:
        return read(takewhile(lambda _: is_running, items), -(-threads // len(disks)))

    try:
        at_once = min(len(disks), _MOST_AT_ONCE)
        run_ordered(lambda _: next(pending, None), read_one, [results.append], at_once)
    finally:
        is_running = False  # after an error, the other disks are not read to their ends
    return results
