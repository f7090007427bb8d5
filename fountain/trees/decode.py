"""Rebuilds a protected file or tree in another place, and leaves the original as it is."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from fountain.context import Context
from fountain.errors import OutputExistsError, StorageError, UsageError
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER, LINK, Tree
from fountain.messages import Command, Option
from fountain.reports import EXIT_CODES
from fountain.storage import system
from fountain.storage.drafts import DRAFT_SUFFIX, FileDraft, writing
from fountain.storage.names import fit_name
from fountain.storage.pipes import Pipe
from fountain.storage.sources import reading
from fountain.text import counted, show
from fountain.trees.checking.compare import Comparison, compare_all, compare_some
from fountain.trees.checking.copies import CopyGroup, open_archive
from fountain.trees.checking.find_top import kind_at, likeness
from fountain.trees.checking.only import select_entries
from fountain.trees.checking.pairing import pair_files
from fountain.trees.disk.file_reader import FileReader
from fountain.trees.options import TreeOptions
from fountain.trees.report import CREATED, LINKED, PARTIAL, REBUILT, TOUCHED, ArchiveReport
from fountain.trees.restoring.heal_copies import check_repair_file
from fountain.trees.restoring.outcomes import EntryResults
from fountain.trees.restoring.plan import worth_restoring
from fountain.trees.restoring.rebuild import FileContents, rebuilt_draft
from fountain.trees.restoring.tree_writer import TreeWriter
from fountain.trees.verdict import Outcome, describe_check, outcome_of, read_error, with_status

_PARTIAL_SUFFIX = ".partial"


def decode_group(
    group: CopyGroup, output: str | Pipe, options: TreeOptions, context: Context
) -> Outcome:
    """Write what a group's repair file protects, and return the report."""
    scan = bool(group.lenders or options.search) or not options.only
    with open_archive(group.paths[0], group.lenders, options, context, scan=scan) as archive:
        state, manifest = archive.state, archive.state.manifest
        entries = select_entries(manifest.tree, archive.top, options.only)
        if isinstance(output, Pipe):
            entries = [_only_file(manifest.tree, entries)]
        homes = pair_files(archive, context)
        search = archive.search
        if options.only:
            comparison = compare_some(state, homes, entries, context, search, from_medium=False)
        else:
            comparison = compare_all(
                state, homes, context, search, thorough=False, from_medium=False
            )

        top = None
        if isinstance(output, Pipe):
            outcomes = _to_pipe(comparison, entries[0], output, options.partial, context)
        else:
            top = _destination(output, manifest)
            repair_file = archive.repair_set.path
            outcomes = _to_path(
                comparison, entries, top, top == output, repair_file, options, context
            )
        findings = outcomes.apply_to(comparison.findings_of(entries), manifest)
        changed = [f for f in findings.values() if f.status != TOUCHED or f.error]
        report = describe_check(ArchiveReport, archive, homes.disk, options)
        report = replace(report, output=top, findings=changed)
        if comparison.is_complete:
            check = check_repair_file(archive, comparison.open_reader, False, context)
            report = replace(check.added_to(report), margin=comparison.margin)
        # The status is that of the archive, which stays as it was.
        report = with_status(report, (replace(finding, action=None) for finding in changed))
        report = replace(report, exit_code=EXIT_CODES["lost"] if report.status == "lost" else 0)
        return outcome_of(report, outcomes.error() or read_error(report, archive, comparison))


def _destination(output: str, manifest: Manifest) -> str:
    """Return where the top entry goes: into `output` if that is a folder, or else at `output`.

    A folder that an earlier run made as the top stays the top.
    """
    inside = os.path.join(output, os.fsdecode(manifest.summary.name))
    if output.endswith("/") or os.path.lexists(inside):
        return inside
    return inside if os.path.isdir(output) and not _is_earlier_output(manifest, output) else output


def _is_earlier_output(manifest: Manifest, folder: str) -> bool:
    """Return True if a folder holds some of the tree's top entries, and nothing else."""
    tree = manifest.tree
    with reading(folder):
        names = [name for name in os.listdir(folder) if not name.endswith(DRAFT_SUFFIX)]
    has_partial = any(name.endswith(_PARTIAL_SUFFIX) for name in names)
    if not (has_partial or likeness(manifest, folder)):
        return False

    def is_listed(name: str) -> bool:
        return tree.find(tree.children(0), os.fsencode(name)) != ABSENT

    return all(is_listed(name) or is_listed(name.removesuffix(_PARTIAL_SUFFIX)) for name in names)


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


def _is_the_original(comparison: Comparison, top: str, repair_file: str) -> bool:
    """Return True if `top` is the intact archive itself. Any other overlap with it is refused."""
    output, original = _real(top), _real(comparison.disk.top)
    if os.path.realpath(top) == os.path.realpath(repair_file):
        raise StorageError("{path} is the repair file itself, and is not replaced", path=show(top))
    if os.path.commonpath([output, original]) not in (output, original):
        return False
    if comparison.disk.matches[0] == ABSENT:
        return False
    if output == original and all(f.status == TOUCHED for f in comparison.findings.values()):
        return True
    raise UsageError(
        "{path} overlaps the archive itself; give {output} another folder,\n"
        "or, to undo every change in the archive, run {repair}",
        path=show(top),
        output=Option("output"),
        repair=Command("repair", repair_file),
    )


def _real(path: str) -> str:
    """Return the absolute path without links, except that its last name is not followed."""
    folder, name = os.path.split(os.path.abspath(path))
    return os.path.join(os.path.realpath(folder), name)


def _to_path(
    comparison: Comparison,
    entries: Sequence[int],
    top: str,
    is_named: bool,
    repair_file: str,
    options: TreeOptions,
    context: Context,
) -> EntryResults:
    """Write all of `entries` that can be had. `is_named` says that the caller named `top`."""
    if _is_the_original(comparison, top, repair_file):
        return EntryResults()
    for path in options.search:
        if not os.path.isdir(path) and os.path.realpath(path) == os.path.realpath(top):
            raise StorageError("{path} is being searched, and is not replaced", path=show(top))
    tree = comparison.state.manifest.tree
    restorable = worth_restoring(comparison, entries)
    outstanding = _outstanding(comparison.state.manifest, restorable, top, options.force)
    partial = _partly_there(comparison, entries) if options.partial else []
    outcomes = EntryResults()
    if not outstanding and not partial:
        return outcomes
    with writing(top):
        os.makedirs(os.path.dirname(top) or ".", exist_ok=True)
    writer = TreeWriter(tree, top, context.sync)
    files = [entry for entry in outstanding if tree.kind(entry) == FILE]
    with outcomes.running(), closing(writer):
        contents = FileContents(comparison, files + partial, context, writer.scratch_path)
        with closing(contents):
            contents.recover()
            decoder = _Decoder(comparison, contents, writer, outcomes, options.force, context)
            decoder.note_present(set(restorable).difference(outstanding))
            for entry in outstanding:
                with outcomes.attempt(entry):
                    decoder.write(entry)
            if options.partial:
                partial += [entry for entry in files if not contents.is_available(entry)]
            for entry in partial:
                with outcomes.attempt(entry):
                    decoder.write_partial(entry, is_named and entry == 0)
    return outcomes


class _Decoder:
    def __init__(
        self,
        comparison: Comparison,
        contents: FileContents,
        writer: TreeWriter,
        outcomes: EntryResults,
        force: bool,
        context: Context,
    ) -> None:
        self._comparison, self._contents, self._writer = comparison, contents, writer
        self._outcomes, self._force, self._context = outcomes, force, context
        self._tree = writer.tree
        self._linked = set(self._tree.hard_links.values())
        self._written_names: dict[int, int] = {}
        """For each hard-linked file, a name under which it is already in the output."""

    def note_present(self, entries: set[int]) -> None:
        """Note files that are in the output, so that their other names are linked to them."""
        for entry in entries:
            first = self._comparison.first_name(entry)
            if first in self._linked:
                self._written_names.setdefault(first, entry)

    def write(self, entry: int) -> None:
        if self._tree.kind(entry) == FOLDER:
            self._writer.make_folder(entry)
            self._outcomes.record(entry, CREATED)
        elif self._tree.kind(entry) == LINK:
            self._writer.make_link(entry)
            self._outcomes.record(entry, CREATED)
        elif self._link(entry):
            self._outcomes.record(entry, LINKED)
        else:
            self._write_file(entry)

    def _link(self, entry: int) -> bool:
        other = self._written_names.get(self._comparison.first_name(entry))
        return other is not None and self._writer.make_hard_link(entry, other)

    def _write_file(self, entry: int) -> None:
        with rebuilt_draft(self._contents, entry, self._writer, entry, self._context) as draft:
            if draft is not None:
                if self._force and kind_at(draft.path) == FOLDER:
                    self._writer.set_aside(entry)
                draft.commit(replace=self._force)
                self.note_present({entry})
            self._outcomes.record(entry, REBUILT, draft is not None)

    def write_partial(self, entry: int, under_own_name: bool) -> None:
        """Write a file with zeros for its holes, as NAME.partial unless the caller named it."""
        path = self._writer.prepare(entry)
        if not under_own_name:
            folder, name = os.path.split(path)
            path = os.path.join(folder, fit_name(name, _PARTIAL_SUFFIX))
            if entry and self._is_listed_beside(entry, os.path.basename(path)):
                raise OutputExistsError("{path} is itself a protected file", path=show(path))
        with FileDraft(path, sync=self._context.sync) as draft:
            digest = self._contents.write_to(entry, draft.write_sparse)
            if not _holds(path, self._tree.sizes[entry], digest):
                _require_free(path, kind_at(path), self._force)
                draft.finish(self._tree.modes[entry])
                draft.commit(replace=self._force)
        _record_partial(self._outcomes, entry, self._contents, self._comparison)

    def _is_listed_beside(self, entry: int, name: str) -> bool:
        siblings = self._tree.children(self._tree.parents[entry])
        return self._tree.find(siblings, os.fsencode(name)) != ABSENT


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


def _outstanding(manifest: Manifest, entries: Sequence[int], top: str, force: bool) -> list[int]:
    """Return the entries to write. Raises if something is in the way of one, unless `force`."""
    tree = manifest.tree
    is_real: dict[int, bool] = {}

    def is_real_folder(folder: int) -> bool:
        """Return True if a folder and all above it are in the output, and none is a link."""
        if folder not in is_real:
            above_is_real = True
            for step in (*reversed(tree.ancestors(folder)), folder):
                if step not in is_real:
                    kind = kind_at(tree.path(top, step)) if above_is_real else None
                    if kind != FOLDER:
                        _require_free(tree.path(top, step), kind, force)
                    is_real[step] = kind == FOLDER
                above_is_real = is_real[step]
        return is_real[folder]

    outstanding = []
    for entry in entries:
        path = tree.path(top, entry)
        kind = kind_at(path) if entry == 0 or is_real_folder(tree.parents[entry]) else None
        if kind != tree.kind(entry) or not _is_same(manifest, entry, path):
            _require_free(path, kind, force)
            outstanding.append(entry)
        elif kind == FOLDER and entry:
            outstanding.append(entry)
    return outstanding


def _require_free(path: str, kind: int | None, force: bool) -> None:
    if kind is not None and not force:
        raise OutputExistsError(
            "{path} already exists and differs; {force} replaces it",
            path=show(path),
            force=Option("force", True),
        )


def _is_same(manifest: Manifest, entry: int, path: str) -> bool:
    """Return True if what is at `path`, which is of the entry's kind, has its content."""
    tree = manifest.tree
    if tree.kind(entry) == FILE:
        return _holds(path, tree.sizes[entry], manifest.digest(entry))
    with reading(path):
        return tree.kind(entry) == FOLDER or os.readlink(os.fsencode(path)) == tree.targets[entry]


def _holds(path: str, size: int, digest: bytes) -> bool:
    if kind_at(path) != FILE:
        return False
    with reading(path), closing(FileReader()) as reader:
        return os.lstat(path).st_size == size and reader.digest(path, size) == digest
