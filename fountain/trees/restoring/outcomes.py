"""Records what became of each entry while a tree is written."""

from __future__ import annotations

import errno
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

from fountain.errors import StorageError
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import KIND_NAMES, stamp_of
from fountain.storage import system
from fountain.text import counted, reason
from fountain.trees.report import DAMAGED, ROT, SOUND, UNWRITTEN, Finding

_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT)


@dataclass
class EntryResults:
    """An entry that cannot be written does not stop the others, unless the disk is full."""

    done: dict[int, str] = field(default_factory=dict)
    """The action that succeeded."""
    wrong: set[int] = field(default_factory=set)
    """The files whose bytes could not be had after all."""
    errors: dict[int, StorageError] = field(default_factory=dict)
    kept: dict[int, str] = field(default_factory=dict)
    """The path from the top under which the old file was kept."""
    holes: dict[int, Sequence[tuple[int, int]]] = field(default_factory=dict)
    stamps: dict[int, int] = field(default_factory=dict)
    """The stamp of each file that was rebuilt, taken as soon as it had its name."""
    stopped_by: StorageError | None = None
    """The error that ended the run early."""

    @contextmanager
    def running(self) -> Iterator[None]:
        """Note an error that ends the run, so that what was done before it is still reported."""
        try:
            yield
        except StorageError as error:
            self.stopped_by = error

    @contextmanager
    def attempt(self, entry: int) -> Iterator[None]:
        """Note an error in writing one entry, such as a name that the file system forbids."""
        try:
            yield
        except StorageError as error:
            if _errno_of(error) in (*_OUT_OF_SPACE, errno.EROFS):
                raise
            self.errors[entry] = error

    def record(self, entry: int, action: str, is_right: bool = True) -> None:
        if is_right:
            self.done[entry] = action
        else:
            self.wrong.add(entry)

    def note_kept(self, entry: int, path: str, name: str) -> None:
        """Note that what was at `path`, from the top, is now beside it under `name`."""
        self.kept[entry] = posixpath.join(posixpath.dirname(path), name)

    def note_stamp(self, entry: int, path: str) -> None:
        with suppress(OSError):
            self.stamps[entry] = stamp_of(system.status(path, follow=False))

    @property
    def ran_out_of_space(self) -> bool:
        return self.stopped_by is not None and _errno_of(self.stopped_by) in _OUT_OF_SPACE

    def error(self) -> StorageError | None:
        """Return the error to raise for the whole run, if anything could not be written."""
        if self.stopped_by is not None or not self.errors:
            return self.stopped_by
        first = next(iter(self.errors.values()))
        if len(self.errors) == 1:
            return first
        others = counted(len(self.errors) - 1, "other path")
        return type(first)(
            "{first}\n{others} could not be written either", first=first.message, others=others
        )

    def apply_to(self, findings: Mapping[int, Finding], manifest: Manifest) -> dict[int, Finding]:
        """Return the findings with these outcomes, and with one more for each further failure."""
        updated = dict(findings)
        for entry in {*self.wrong, *self.errors}.difference(findings):
            kind = KIND_NAMES[manifest.tree.kind(entry)]
            status, verdict = (DAMAGED, ROT) if entry in self.wrong else (UNWRITTEN, SOUND)
            updated[entry] = Finding(manifest.label(entry), kind, status, verdict=verdict)
        for entry in {*self.done, *self.wrong, *self.errors, *self.kept}.intersection(updated):
            finding, error = updated[entry], self.errors.get(entry)
            updated[entry] = replace(
                finding,
                action=self.done.get(entry),
                repairable=False if entry in self.wrong else finding.repairable,
                kept=self.kept.get(entry),
                holes=self.holes.get(entry, ()),
                error=finding.error if error is None else reason(error.__cause__ or error),
            )
        return dict(sorted(updated.items()))


def _errno_of(error: StorageError) -> int | None:
    return getattr(error.__cause__, "errno", None)
