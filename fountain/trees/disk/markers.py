"""Marker files, which show that an interrupted repair, and no edit, has changed a file.

A write changes a file's time, so the next run would take a half-patched file for an edit. The
patcher puts the time back after each batch of writes, and an empty marker covers the time between.
Where there are no hard links, it also covers the moment in which a rebuilt file has no name.
"""

import os
from contextlib import suppress

import xxhash

from fountain.storage import system

PATCH_SUFFIX = ".fountain-patch"
PAGE = 4096
"""A patch of a file's end is padded to a multiple of this, and then cut."""

_COVERED_NS = 60 * 10**9
"""How long after a marker's time a change to its file counts as the patcher's."""


def create_marker(path: str) -> None:
    """Mark a file as being patched. A failure is ignored: the repair matters more."""
    with suppress(OSError):
        os.close(system.open(_marker_path(path), os.O_WRONLY | os.O_CREAT, 0o600, follow=False))
        os.utime(_marker_path(path))


def remove_marker(path: str) -> None:
    with suppress(OSError):
        system.remove(_marker_path(path))


def is_marked(path: str) -> bool:
    return os.path.lexists(_marker_path(path))


def is_half_patched(path: str, mtime_ns: int) -> bool:
    """Return True if the file's time `mtime_ns` was set by a patch that did not finish."""
    try:
        marked = system.status(_marker_path(path), follow=False).st_mtime_ns
    except OSError:
        return False
    return 0 <= mtime_ns - marked <= _COVERED_NS


def _marker_path(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{xxhash.xxh3_64_hexdigest(os.fsencode(name))}{PATCH_SUFFIX}")
