"""Rebuilds a protected file or tree in another place, and leaves the original as it is."""

from __future__ import annotations

import os
from collections.abc import Container, Sequence
from contextlib import closing
from dataclasses import replace

from fountain.context import Context
from fountain.errors import StorageError, UsageError
from fountain.folders.output import PARTIAL_SUFFIX, FolderOutput, refusal_error
from fountain.folders.writer import FolderWriter
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import ABSENT, FILE, Tree
from fountain.messages import Command, Option
from fountain.reports import EXIT_CODES
from fountain.storage import system
from fountain.storage.names import fit_name, lies_within
from fountain.storage.pipes import Pipe
from fountain.text import as_text, counted, show
from fountain.trees.checking.compare import (
    Comparison,
    compare,
    compare_some,
    scan_entries,
)
from fountain.trees.checking.copies import Archive, CopyGroup, open_archive
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.only import select_entries
from fountain.trees.checking.pairing import pair_files
from fountain.trees.decode_writer import EntryWriter, member_path
from fountain.trees.options import TreeOptions
from fountain.trees.report import PARTIAL, REBUILT, TOUCHED, ArchiveReport
from fountain.trees.restoring.heal_copies import check_repair_file
from fountain.trees.restoring.outcomes import EntryResults
from fountain.trees.restoring.plan import worth_restoring
from fountain.trees.restoring.rebuild import FileContents
from fountain.trees.verdict import Outcome, describe_check, outcome_of, read_error, with_status


def decode_group(
    group: CopyGroup, output: str | Pipe, options: TreeOptions, context: Context
) -> Outcome:
    """Write what a group's repair file protects, and return the report."""
    scan = bool(group.lenders or options.search) or not options.only
    with open_archive(group.paths[0], group.lenders, options, context, scan=scan) as archive:
        manifest = archive.state.manifest
        entries = select_entries(archive, options.only)
        if isinstance(output, Pipe):
            entries = [_only_file(manifest.tree, entries)]
        homes = pair_files(archive, context)
        top = None
        if isinstance(output, Pipe):
            comparison = _compare(archive, homes, entries, options, context)
            outcomes = _to_pipe(comparison, entries[0], output, options.partial, context)
        elif original := _find_original(manifest, homes, output):
            comparison = _compare(archive, homes, entries, options, context)
            top, outcomes = _require_intact(original, comparison, archive), EntryResults()
        else:
            comparison, outcomes, top = _to_path(archive, homes, entries, output, options, context)
        findings = outcomes.apply_to(comparison.findings_of(entries), manifest)
        changed = [f for f in findings.values() if f.status != TOUCHED or f.error]
        report = describe_check(ArchiveReport, archive, homes.disk, options)
        report = replace(report, output=top, findings=changed)
        if comparison.is_complete:
            check = check_repair_file(archive, comparison.open_reader, False, context)
            report = replace(
                check.added_to(report),
                margin=comparison.margin,
                margin_bytes=comparison.margin_bytes,
            )
        # The status is that of the archive, which stays as it was.
        report = with_status(report, (replace(finding, action=None) for finding in changed))
        report = replace(report, exit_code=EXIT_CODES["lost"] if report.status == "lost" else 0)
        return outcome_of(report, outcomes.error() or read_error(report, archive, comparison))


def _compare(
    archive: Archive,
    homes: Homes,
    entries: Sequence[int],
    options: TreeOptions,
    context: Context,
    sound: Container[int] = (),
) -> Comparison:
    """Find out what the entries lack. The files that are known to be `sound` are not read again."""
    state, search = archive.state, archive.search
    if options.only:
        return compare_some(state, homes, entries, context, search, from_medium=False)
    everything = range(len(state.manifest.tree))
    unread = [entry for entry in everything if entry not in sound and entry not in homes.aliases]
    scan = scan_entries(state, homes, unread, context, from_medium=False)
    return compare(
        state, homes, scan, everything, context, is_complete=True, search=search, thorough=False
    )


def _only_file(tree: Tree, entries: Sequence[int]) -> int:
    """Return the one file among `entries`, for an output that takes only one."""
    files = [entry for entry in entries if tree.kind(entry) == FILE]
    if len(files) != 1:
        raise UsageError(
            "a pipe takes one file, not {files}; choose one with {only}, or give {output} a folder",
            files=counted(len(files), "file"),
            only=Option("only"),
            output=Option("output"),
        )
    return files[0]


def _to_pipe(
    comparison: Comparison, entry: int, pipe: Pipe, partial: bool, context: Context
) -> EntryResults:
    """Write one file. Unless `partial`, nothing is written if some of it is known to be lost."""
    outcomes = EntryResults()
    with closing(FileContents(comparison, [entry], context, _temporary_path)) as contents:
        contents.recover()
        if contents.is_available(entry):
            is_right = contents.write_checked(entry, lambda data: pipe.write([data]))
            outcomes.record(entry, REBUILT, is_right)
        elif partial:
            contents.write_to(entry, lambda data: pipe.write([data]))
            _record_partial(outcomes, entry, contents, comparison)
        else:
            _record_lost(outcomes, entry, comparison)
    return outcomes


def _temporary_path() -> str:
    return os.path.join(system.temporary_folder(), "")


def _find_original(manifest: Manifest, homes: Homes, output: str) -> str | None:
    """Return where the output would be, if that is the archive itself, in it, or around it."""
    if homes.disk.matches[0] == ABSENT:
        return None
    original = _real(homes.disk.top)
    folder = FolderOutput.of(output, manifest.summary.name, force=False)
    if folder.earlier is not None and _real(output) == original:
        return output
    top = _real(folder.path)
    overlaps = lies_within(top, original) or lies_within(original, top)
    return folder.path if overlaps else None


def _require_intact(top: str, comparison: Comparison, archive: Archive) -> str:
    """Return `top` if it is the intact archive itself. Any other overlap with it is refused."""
    is_intact = all(finding.status == TOUCHED for finding in comparison.findings.values())
    if is_intact and _real(top) == _real(comparison.disk.top):
        return top
    raise UsageError(
        "{path} overlaps the archive itself; give {output} another folder,\n"
        "or, to restore the archive where it is, run {repair}",
        path=show(top),
        output=Option("output"),
        repair=Command("repair", archive.repair_set.path),
    )


def _real(path: str) -> str:
    """Return the absolute path without links, except that its last name is not followed."""
    folder, name = os.path.split(os.path.abspath(path))
    return os.path.join(os.path.realpath(folder), name)


def _to_path(
    archive: Archive,
    homes: Homes,
    entries: Sequence[int],
    output: str,
    options: TreeOptions,
    context: Context,
) -> tuple[Comparison, EntryResults, str | None]:
    """Write all of `entries` that can be had. Return also the path that they were given."""
    manifest, tree = archive.state.manifest, archive.state.manifest.tree
    only = _single_path(manifest, entries) if options.only else None
    folder = FolderOutput.of(output, manifest.summary.name, options.force, only)
    root = entries[0] if folder.root else 0
    files = [entry for entry in entries if entry != root and tree.kind(entry) == FILE]
    outcomes = EntryResults()
    with closing(FolderWriter(archive.repair_set.set_id, folder, context)) as folder_writer:
        writer = EntryWriter(manifest, homes, entries, folder_writer, folder)
        present = writer.find_present(files)
        sound = writer.copy_sound([entry for entry in files if entry not in present], context)
        comparison = _compare(archive, homes, entries, options, context, sound)
        for entry in sound.intersection(comparison.findings):
            outcomes.record(entry, REBUILT)
        rest = [entry for entry in entries if entry not in sound and entry not in present]
        restorable = set(worth_restoring(comparison, entries))
        whole = [entry for entry in rest if entry in restorable]
        partial = _partly_there(comparison, rest) if options.partial else []
        wanted = [entry for entry in whole if tree.kind(entry) == FILE] + partial
        scratch = os.path.join(folder_writer.hidden, "")
        with closing(FileContents(comparison, wanted, context, lambda: scratch)) as contents:
            contents.recover()
            for entry in whole:
                action = writer.write(entry, contents)
                outcomes.record(entry, action or REBUILT, action is not None)
                if options.partial and not contents.is_available(entry):
                    partial.append(entry)
            for entry in partial:
                writer.write_partial(entry, contents)
                _record_partial(outcomes, entry, contents, comparison)
        path = None
        if root in partial and folder.path != output:
            above, name = os.path.split(folder.path)
            path = os.path.join(above, fit_name(name, PARTIAL_SUFFIX))
        restored = folder_writer.publish(
            path=path,
            sources=[archive.repair_set.path, *archive.lenders, *options.search],
            is_whole=len(whole) == len(rest) and not outcomes.wrong,
        )
    for entry, why in writer.refused():
        outcomes.done.pop(entry, None)
        outcomes.errors[entry] = StorageError(why)
    if restored.refused:
        outcomes.stopped_by = refusal_error(as_text(manifest.summary.name), restored.refused)
    return comparison, outcomes, restored.path


def _single_path(manifest: Manifest, entries: Sequence[int]) -> bytes | None:
    """Return the path of the one entry that all the others lie in, if there is one."""
    chosen, parents = set(entries), manifest.tree.parents
    is_single = all(parents[entry] in chosen for entry in entries[1:])
    return member_path(manifest, entries[0]) if is_single else None


def _record_lost(outcomes: EntryResults, entry: int, comparison: Comparison) -> None:
    """Note that a file could not be had, unless the comparison already says so."""
    if entry not in comparison.findings or comparison.findings[entry].repairable:
        outcomes.wrong.add(entry)


def _record_partial(
    outcomes: EntryResults, entry: int, contents: FileContents, comparison: Comparison
) -> None:
    _record_lost(outcomes, entry, comparison)
    outcomes.record(entry, PARTIAL)
    outcomes.holes[entry] = contents.holes(entry)


def _partly_there(comparison: Comparison, entries: Sequence[int]) -> list[int]:
    """Return the files of which some blocks can be had, and some cannot."""
    span = comparison.state.manifest.placement.span
    return [
        entry
        for entry in entries
        if comparison.is_affected(entry, comparison.unrecoverable)
        if comparison.unrecoverable.count(span(entry)) < len(span(entry))
    ]
