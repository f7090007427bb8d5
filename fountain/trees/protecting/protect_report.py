"""What `protect` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple

from fountain.reports import Report
from fountain.trees.report import Held


class Move(NamedTuple):
    """A file that has another name now."""

    old: str
    new: str


class Skipped(NamedTuple):
    """A path that was busy or could not be read."""

    path: str
    cause: str


class Protected(Report):
    """What `protect` did, or in a dry run would do.

    `action` is `created`, `updated` or `current`. There are `stripes` in all, and those of the
    largest segment have `k` data blocks and `m` repair blocks of `block_size` bytes. The paths of
    changes are from the top, and leave out folders.
    """

    path: str
    output: str
    action: str
    id: str
    name: str
    size: int
    files: int
    repair_size: int
    redundancy: float
    code: str
    k: int
    m: int
    stripes: int
    block_size: int
    added: Sequence[str] = field(default=(), repr=False)
    changed: Sequence[str] = field(default=(), repr=False)
    moved: Sequence[Move] = field(default=(), repr=False)
    dropped: Sequence[str] = field(default=(), repr=False)
    skipped: Sequence[Skipped] = ()
    held: Sequence[Held] = ()
    """The files that stay protected as they were."""
    bytes_read: int = 0
    """From the protected files and from repair files."""
    space_needed: int = 0
    """The most free space that the run takes at any time."""
    states: int = 1
    """How many states the repair file holds."""
    dry_run: bool = False

    @property
    def exit_code(self) -> int:
        return 1 if self.skipped or self.held else 0

    def as_json(self) -> dict[str, object]:
        document = super().as_json()
        for name in ("added", "changed", "dropped"):
            document[name] = list(getattr(self, name))
        for name in ("moved", "skipped", "held"):
            document[name] = [item._asdict() for item in getattr(self, name)]
        return document
