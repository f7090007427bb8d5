"""Says how an archive stands, from its manifest and what the verbs found. It reads no data."""

from __future__ import annotations

import os
from typing import NamedTuple

from fountain.format.repair_file.tree import FOLDER
from fountain.storage.names import SYSTEM_FOLDERS
from fountain.trees.checking.find_top import locate
from fountain.trees.checking.scrub_round import recall
from fountain.trees.report import ROT
from fountain.trees.stored.repair_set import RepairSet


class Standing(NamedTuple):
    top: str
    found: bool
    """Whether the tree is there. An empty mount point is not."""
    files: int
    size: int
    updated_ns: int | None
    """When an update last ran, even if it found nothing to do."""
    oldest_check_ns: int | None
    """None if some part has never been scrubbed."""
    rot: list[str]
    """The files that were found rotten or suspect, and not mended since."""
    held: dict[str, str]
    """The cause for each held file."""
    margin: int
    """How many more bytes may be lost, if all else is sound."""
    is_lost: bool
    """Whether some of the rot cannot be repaired."""
    has_bad_packets: bool
    """Whether a scrub found the repair file damaged, and did not mend it."""


def standing_of(repair_file: str, top: str | None = None) -> Standing:
    """Return the standing of a repair file's tree. Raises FountainError if it cannot be read."""
    with RepairSet([repair_file], scan=False) as repair_set:
        manifest = repair_set.state().manifest
        made_ns = repair_set.history[0].time
    tree = manifest.tree
    top = top or locate(manifest, repair_file, None)
    known = recall(repair_file, top)
    released = set(known.released)
    held = {
        manifest.label(entry): cause
        for entry, cause in tree.held.items()
        if tree.kind(entry) != FOLDER and tree.relative(entry) not in released
    }
    rot = {rot.start.path or manifest.label(0) for rot in known.rot}
    rot.update(path for path, cause in held.items() if cause == ROT)
    is_bare = len(tree) > 1 and not _has_entries(top)
    return Standing(
        top=top,
        found=os.path.lexists(top) and not is_bare,
        files=manifest.summary.files,
        size=manifest.summary.size,
        updated_ns=max(made_ns or 0, known.updated_ns or 0) or None,
        oldest_check_ns=known.oldest_check_ns,
        rot=sorted(rot),
        held=held,
        margin=manifest.best_margin_bytes,
        is_lost=any(rot.is_lost for rot in known.rot),
        has_bad_packets=bool(known.bad_shares),
    )


def _has_entries(folder: str) -> bool:
    try:
        return any(name not in SYSTEM_FOLDERS for name in os.listdir(folder))
    except OSError:
        return False
