"""Finds the files beside a single protected file that is gone, which may be that file."""

from __future__ import annotations

import os
import stat
from bisect import bisect_left
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

from fountain.context import Context
from fountain.format.repair_file.packets import SUFFIX
from fountain.format.repair_file.tree import Tree, stored_time
from fountain.storage import system

_MOST = 16
"""How many files are taken for each kind of likeness."""


class _Listing(NamedTuple):
    """The files of one folder, sorted in three ways."""

    folder: str
    names: list[bytes]
    by_size: list[tuple[int, bytes]]
    by_time: list[tuple[int, bytes]]


_last_listing: WeakKeyDictionary[Context, _Listing] = WeakKeyDictionary()
"""A command lists a folder once, however many of its files are gone."""


def neighbours_like(listed: Tree, folder: str, context: Context) -> Tree:
    """Return a folder with those of its files that are near a single file in size, time or name."""
    listing = _last_listing.get(context)
    if listing is None or listing.folder != folder:
        listing = _last_listing[context] = _list(folder)
    size, time, stem = listed.sizes[0], listed.times[0], listed.names[0].partition(b".")[0]
    first = bisect_left(listing.names, stem)
    names = {name for name in listing.names[first : first + 64 * _MOST] if name.startswith(stem)}
    names.update(_near(listing.by_size, size, size // 8), _near(listing.by_time, time, 0))
    tree = Tree()
    tree.add(0, b"root", system.status(folder))
    for name in sorted(names):
        with suppress(OSError):
            status = system.status(os.path.join(os.fsencode(folder), name), follow=False)
            if stat.S_ISREG(status.st_mode):
                tree.add(0, name, status)
    return tree


def _near(values: list[tuple[int, bytes]], wanted: int, reach: int) -> list[bytes]:
    at = bisect_left(values, (wanted, b""))
    nearest = values[max(0, at - _MOST // 2) : at + _MOST]
    return [name for value, name in nearest if abs(value - wanted) <= reach]


def _list(folder: str) -> _Listing:
    files = {}
    with suppress(OSError), os.scandir(os.fsencode(folder)) as items:
        for item in items:
            with suppress(OSError):
                if item.is_file(follow_symlinks=False) and SUFFIX.encode() not in item.name:
                    files[item.name] = item.stat(follow_symlinks=False)
    by_size = sorted((status.st_size, name) for name, status in files.items())
    by_time = sorted((stored_time(status), name) for name, status in files.items())
    return _Listing(folder, sorted(files), by_size, by_time)
