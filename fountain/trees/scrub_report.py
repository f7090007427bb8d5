"""What `scrub` returns for a repair file. The fields are also the keys that `--json` prints."""

from __future__ import annotations

from fountain.trees.report import ArchiveReport


class ScrubbedArchive(ArchiveReport):
    """What `scrub` found in a protected file or tree. `findings` has only rot and read errors."""

    edited: int = 0
    renamed: int = 0
    deleted: int = 0
    new: int = 0
    checked_size: int = 0
    """How many of the protected bytes this run covered."""
    oldest_check_ns: int | None = None
    """When the least recently checked part was checked; None if some part never was."""
