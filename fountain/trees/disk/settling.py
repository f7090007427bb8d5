"""Makes sure that any later write to some files will show in their times."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from fountain.format.repair_file.tree import Tree
from fountain.storage import system

_SECOND_NS = 10**9
_COARSE_TICK_NS = 2 * _SECOND_NS
_FINE_TICK_NS = 20 * 10**6
"""More than the step of a kernel's clock for file times, and of exFAT's."""
_DIRTY_SECONDS = 120
"""How long a kernel may keep a changed page before it writes it out, with room to spare."""
_MANY = 256
"""More files than this are written out faster with their whole file system."""


def settle(top: str, tree: Tree, change_times: Sequence[float], entries: Iterable[int]) -> None:
    """Write out the lately changed ones of these files, and wait for their clock's next tick.

    A write through a mapping sets the times only if it is the first to change a clean page. Without
    this, an edit just after a reading could keep the times, and look like rot for ever.
    """
    now = time.time_ns()
    recent = [entry for entry in entries if change_times[entry] > now / _SECOND_NS - _DIRTY_SECONDS]
    wait = 0
    for entry in recent:
        for moment in (tree.times[entry], round(change_times[entry] * 10**6) * 1000):
            tick = _FINE_TICK_NS if moment % _SECOND_NS else _COARSE_TICK_NS
            if abs(now - moment) < tick:
                wait = max(wait, moment + tick - now)
    time.sleep(wait / _SECOND_NS)
    folders = [tree.path(top, folder) for folder in (0, *tree.mounts)]
    if len(recent) > _MANY and all(map(system.can_sync_file_system, folders)):
        for folder in folders:
            _write_out_all(folder)
    else:
        for entry in recent:
            system.write_out(tree.path(top, entry))


def _write_out_all(folder: str) -> None:
    with suppress(OSError):
        fd = system.open(folder, os.O_RDONLY)
        try:
            system.sync_file_system(fd)
        finally:
            os.close(fd)
