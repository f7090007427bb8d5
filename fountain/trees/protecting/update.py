"""Compares a snapshot with the last state, and refuses or warns where an update would do harm."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import xxhash

from fountain.context import Context
from fountain.errors import NotEnoughDataError, StorageError, UsageError
from fountain.format.repair_file.manifest import DIGEST
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.tree import ABSENT, FILE, Tree
from fountain.messages import Command, Message, Option
from fountain.text import counted, moment, show
from fountain.trees.checking.only import entry_at
from fountain.trees.protecting.changes import Changes, Matcher, all_added
from fountain.trees.protecting.first_pass import FileChecks
from fountain.trees.protecting.last_file import LastFile
from fountain.trees.protecting.rot_check import RotCheck
from fountain.trees.protecting.snapshot import LeaveOut, Snapshot
from fountain.trees.set_aside import is_kept_name

ReadFiles = Callable[[Sequence[int], bytearray], FileChecks]
"""Reads files, stores their digests by entry, and returns their checks."""

_EMPTY_DIGEST = xxhash.xxh3_128_digest(b"")
_MANY_FILES = 10
"""In a smaller tree, a change to half of it is nothing unusual."""
_MOST_NAMED = 20


class Comparison(NamedTuple):
    """What is known of each entry of a snapshot once the new and edited files are read."""

    digests: bytearray
    origins: Sequence[int]
    """For each stored file, the last state's file with its content, or ABSENT."""
    checks: FileChecks
    changes: Changes


def read_all(snapshot: Snapshot, read_files: ReadFiles) -> Comparison:
    """Return the comparison of a first run."""
    tree = snapshot.tree
    digests = bytearray(DIGEST * len(tree))
    checks = read_files(array("I", tree.stored_files()), digests)
    _complete_digests(tree, digests)
    return Comparison(digests, array("i", [ABSENT]) * len(tree), checks, all_added(tree))


def compare(
    snapshot: Snapshot,
    last: LastFile,
    accepted: Sequence[str],
    reads_all: bool,
    read_files: ReadFiles,
    context: Context,
) -> Comparison:
    """Find what has changed since the last state. Raises StorageError if some of it is rot."""
    tree = snapshot.tree
    is_accepted = _acceptance(tree, accepted)
    matcher = Matcher(snapshot, last.state)
    if last.catalog is not None and not reads_all:
        matcher.match_unread(is_accepted, last.catalog.states[0].time)
    digests = bytearray(DIGEST * len(tree))
    for entry, origin in enumerate(matcher.origins):
        if origin != ABSENT:
            digests[DIGEST * entry : DIGEST * (entry + 1)] = last.manifest.digest(origin)
    unmatched = matcher.unmatched()
    checks = read_files(unmatched, digests)
    _complete_digests(tree, digests)
    matcher.match_by_digest(unmatched, digests)
    changes = matcher.changes()
    # A file that was emptied is suspect only under its own name, and each name of a file counts.
    suspects = [
        entry
        for entry in (*changes.changed, *changes.added)
        if tree.kind(entry) == FILE
        and matcher.origins[tree.hard_links.get(entry, entry)] == ABSENT
        and not is_accepted(entry)
    ]
    if suspects:
        _require_no_rot(snapshot, digests, suspects, changes, last, context)
    return Comparison(digests, matcher.origins, checks, changes)


def _complete_digests(tree: Tree, digests: bytearray) -> None:
    """Fill in the digests of empty files and of further names."""
    for entry in tree.of_kind(FILE):
        if not tree.sizes[entry]:
            digests[DIGEST * entry : DIGEST * (entry + 1)] = _EMPTY_DIGEST
    for entry, first in tree.hard_links.items():
        digests[DIGEST * entry : DIGEST * (entry + 1)] = digests[
            DIGEST * first : DIGEST * (first + 1)
        ]


def _acceptance(tree: Tree, paths: Sequence[str]) -> Callable[[int], bool]:
    """Return a test of whether an entry is at or under one of the paths, by any of its names."""
    flags = bytearray(len(tree))
    for path in paths:
        entry = entry_at(tree, path)
        if entry == ABSENT:
            raise UsageError(
                "{option} names {path}, which is not among the files to protect",
                option=Option("accept"),
                path=show(path),
            )
        flags[entry] = 1
    for entry in range(1, len(tree)) if paths else ():
        flags[entry] |= flags[tree.parents[entry]]
    for entry, first in tree.hard_links.items():
        flags[first] |= flags[entry]
    return lambda entry: bool(flags[tree.hard_links.get(entry, entry)])


def _require_no_rot(
    snapshot: Snapshot,
    digests: bytearray,
    suspects: list[int],
    changes: Changes,
    last: LastFile,
    context: Context,
) -> None:
    check = RotCheck(snapshot, digests, last.state, context)
    rotten, suspects = check.judge(suspects, is_newest=True)
    if rotten:
        _exempt_kept_aside(snapshot, rotten, changes)
        refuse_rot(snapshot, rotten, Command("scrub", last.repair_set.path, repair=True))
    if not suspects:
        return
    for path, ago, state in last.earlier_states(snapshot.bytes_read, context):
        try:
            rotten, suspects = RotCheck(snapshot, digests, state, context).judge(
                suspects, is_newest=False
            )
        except NotEnoughDataError:
            continue
        if rotten:
            _exempt_kept_aside(snapshot, rotten, changes)
            history = {"ago": ago} if ago else {}
            refuse_rot(snapshot, rotten, Command("decode", path, output="restored/", **history))
        if not suspects:
            return
        del state  # or it would still be in memory while the next is loaded


def _exempt_kept_aside(snapshot: Snapshot, rotten: list[int], changes: Changes) -> None:
    """A new NAME.damaged with an earlier file's rot is what a repair kept, though NAME is gone."""
    kept = [entry for entry in rotten if is_kept_name(snapshot.tree.names[entry])]
    if new := set(kept).intersection(changes.added):
        raise LeaveOut(sorted(new))


def refuse_rot(snapshot: Snapshot, entries: Sequence[int], remedy: Command) -> NoReturn:
    """Stop an update that has met rot. The error's `paths` field names all of the files."""
    paths = [snapshot.label(entry) for entry in sorted(entries)]
    lines = [f"  {show(path)}" for path in paths[:_MOST_NAMED]]
    if len(paths) > _MOST_NAMED:
        lines.append(f"  and {len(paths) - _MOST_NAMED:,} more")
    raise StorageError(
        "{count} changed with no change of time, which looks like rot; nothing was updated\n"
        "{names}\nto get the content back, run: {remedy}\n"
        "if a change was meant, or the content cannot be had back, add {accept}",
        count=counted(len(paths), "file"),
        names="\n".join(lines),
        paths=paths,
        remedy=remedy,
        accept=Option("accept", snapshot.path(min(entries))),
    )


class Loss(NamedTuple):
    """How much of the last state an update supersedes."""

    share: float
    """Of its files or of its bytes, whichever is more."""
    is_massive: bool


def assess_loss(last: LastFile, changes: Changes, max_change: float | None) -> Loss:
    """Measure what an update supersedes. Raises StorageError if that is all, or over the limit."""
    tree, files = last.manifest.tree, last.manifest.placement.order
    path = show(last.repair_set.path)
    if changes.lost and len(changes.lost) == len(files):
        raise StorageError(
            "all that {path} protects is gone; is the disk mounted?\n"
            "if that was meant, protect with {force}",
            path=path,
            force=Option("force", True),
        )
    if not changes.superseded:
        return Loss(0.0, False)
    size = sum(tree.sizes[entry] for entry in changes.superseded)
    share = max(len(changes.superseded) / len(files), size / sum(tree.sizes[e] for e in files))
    if max_change is not None and 100 * share > max_change + 1e-9:
        raise StorageError(
            "{share:.1%} of what {path} protects is gone or changed, which is over {limit};"
            " nothing was updated",
            share=share,
            path=path,
            limit=Option("max_change", max_change),
        )
    return Loss(share, share > 0.5 and last.manifest.summary.files >= _MANY_FILES)


def unrestorable(last: LastFile, changes: Changes, context: Context) -> list[int]:
    """Return the dropped files that the last state's repair data cannot bring back."""
    if not changes.lost:
        return []
    span = last.manifest.placement.span
    lost = BlockRuns(map(span, changes.superseded))
    beyond = last.state.assess(lost, context, assume_intact=True).unrecoverable
    return [entry for entry in changes.lost if beyond.count(span(entry))]


def warn_of_losses(
    last: LastFile,
    changes: Changes,
    loss: Loss,
    old_file: str | None,
    keep: int,
    context: Context,
) -> None:
    """Say where the way back is, and for which files there is none.

    `old_file` is where the last file is kept, and `keep` the number of states that are.
    """
    label = last.manifest.label
    beyond = unrestorable(last, changes, context) if old_file or keep > 1 else list(changes.lost)
    if old_file is not None and loss.is_massive:
        context.alert(
            f"{loss.share:.0%} of what {show(last.repair_set.path)} protected is gone or changed,"
            f" so the old repair file is kept as {show(old_file)}"
        )
    elif old_file is not None:
        context.warn(
            Message(
                "{count} gone or emptied, such as {example}, so the old repair file is kept\n"
                "if that was not meant, run: {command}\n"
                "with {keep}, the repair file keeps earlier states itself and leaves no such file",
                count=counted(len(changes.lost), "file"),
                example=show(label(changes.lost[0])),
                command=Command("repair", old_file, only=label(changes.lost[0])),
                keep=Option("keep"),
            )
        )
    if beyond:
        context.alert(
            f"{counted(len(beyond), 'dropped file')} can no longer be restored,"
            f" such as {show(label(beyond[0]))}"
        )
    _warn_of_expiry(last, keep, context)


def _warn_of_expiry(last: LastFile, keep: int, context: Context) -> None:
    """A state's dropped files go when the state before it leaves the history."""
    states = last.catalog.states if last.catalog is not None else ()
    expiring = [state for state in states[max(0, keep - 2) : -1] if state.dropped]
    if expiring:
        count = counted(sum(state.dropped for state in expiring), "file")
        context.warn(
            f"the history has moved past {count} dropped on or before {moment(expiring[0].time)};"
            " only a backup has them now"
        )
