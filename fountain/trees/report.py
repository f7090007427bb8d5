"""What the verbs on repair files return. The fields are also the keys that `--json` prints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, TypedDict

from fountain.reports import ListedEntry, Report

SOUND, ROT, SUSPECT, EDITED, GONE, UNKNOWN = "sound", "rot", "suspect", "edited", "gone", "unknown"
"""The verdicts of checking/judge.py. SUSPECT is also a finding's status, like those below."""


DAMAGED = "damaged"
MODIFIED = "modified"
MISSING = "missing"
MOVED = "moved"
TOUCHED = "touched"
NEW = "new"
UNREADABLE = "unreadable"
UNWRITTEN = "unwritten"

REBUILT = "rebuilt"
PATCHED = "patched"
RENAMED = "renamed"
CREATED = "created"
LINKED = "linked"
RESET = "reset"
PARTIAL = "partial"


@dataclass(frozen=True, slots=True)
class Finding:
    """One file, folder or link that is not as the manifest has it."""

    path: str
    kind: str
    status: str
    """`damaged` (rot), `suspect`, `modified` (edited, or another has its name),
    `missing`, `moved`, `touched` (same content, other mode or time), `new`, `unreadable`, or
    `unwritten` (sound, but `decode` could not write it)."""
    repairable: bool | None = True
    """None for a new file, and where the answer depends on files that could not be read."""
    bad_blocks: int = 0
    shifted: bool = False
    grew: bool = False
    """Whether it has all its protected bytes, and more after them."""
    renamed: bool = False
    """Whether it now has the name `found_at`."""
    found_at: str | None = None
    """The file that holds its content, or some of it."""
    action: str | None = None
    """What was or would be done: `rebuilt`, `patched`, `renamed`, `created`, `linked`, `reset`
    or `partial`."""
    kept: str | None = None
    """The name under which the old file was kept."""
    error: str | None = None
    """Why it could not be read or written."""
    holes: Sequence[tuple[int, int]] = ()
    """The byte ranges, end excluded, that a partial file has as zeros."""
    verdict: str = SOUND
    """`sound`, `rot`, `suspect`, `edited`, `gone` or `unknown`: the same in every verb."""
    proof: bool = False
    """For rot, whether no program can have written to the file."""

    @property
    def present_path(self) -> str:
        """The path from the top that it has now."""
        return self.found_at if self.renamed and self.found_at else self.path

    def as_json(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class Held(NamedTuple):
    """A file that stays protected as it was, until it is mended, comes back or is accepted."""

    path: str
    cause: str
    """`rot`, `suspect`, `busy`, `unreadable`, `gone`, `rewritten` or `unmounted`."""


class KeptState(TypedDict):
    """One state of the tree that a repair file can restore."""

    ago: int
    time_ns: int | None
    files: int | None
    size: int | None


class ArchiveReport(Report):
    """The state of a protected file or tree. `status` and `margin` are None after `info`."""

    id: str
    name: str
    size: int
    xxh128: str | None
    code: str
    k: int
    m: int
    status: str | None = None
    """`intact`, `degraded`, `lost`, or `unknown` if unreadable files leave it open."""
    margin: int | None = None
    """How many more blocks the worst stripe may lose; negative if it is that many short."""
    margin_bytes: int | None = None
    """About how many more bytes of the files may be lost."""
    kind: str
    """`file` or `tree`."""
    repair_file: str
    files: int
    redundancy: float
    stripes: int
    block_size: int
    path: str | None = None
    """Where the protected file or tree was looked for."""
    found: bool | None = None
    """Whether anything was there."""
    base: str | None = None
    output: str | None = None
    """Where `decode` wrote."""
    damaged_packets: int | None = None
    """Packets of the repair file that are damaged, wrong or gone."""
    repair_file_status: str | None = None
    """`intact`, `damaged` or `mended`."""
    dry_run: bool = False
    deep: bool = False
    revert: bool = False
    ago: int = 0
    only: Sequence[str] = ()
    search: Sequence[str] = ()
    copies: Sequence[str] = ()
    """The other files whose repair packets were at hand."""
    states: Sequence[KeptState] = ()
    findings: Sequence[Finding] = ()
    held: Sequence[Held] = ()
    exit_code: int = 0

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.repair_file!r}: {self.status}, margin {self.margin}>"

    def as_json(self) -> dict[str, object]:
        document = super().as_json()
        del document["exit_code"]
        document["findings"] = [finding.as_json() for finding in self.findings]
        document["held"] = [held._asdict() for held in self.held]
        return document


class ListedArchive(ArchiveReport):
    """What `ls` says of a repair file."""

    entries: Sequence[ListedEntry] = ()
