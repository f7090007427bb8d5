"""Describes a repair file and lists its entries, without reading the protected data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from fountain.context import Context
from fountain.errors import FountainError
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import FILE, FOLDER, KIND_NAMES
from fountain.reports import ListedEntry
from fountain.text import as_text
from fountain.trees.checking.copies import Archive, CopyGroup, open_archive
from fountain.trees.checking.only import select_entries
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport, Held, ListedArchive
from fountain.trees.stored.repair_set import RepairSet
from fountain.trees.verdict import describe


def describe_copies(
    group: CopyGroup, options: TreeOptions, context: Context
) -> Iterator[ArchiveReport]:
    """Yield what each repair file says of itself, from its summary alone where that can be read."""
    for path in group.paths:
        try:
            with RepairSet([path], options.set_id, scan=False) as repair_set:
                yield describe(ArchiveReport, repair_set, options.ago)
        except FountainError:
            if not group.lenders:
                raise
            with open_archive(
                path, group.lenders, options, context, scan=False, locating=False
            ) as archive:
                yield describe(ArchiveReport, archive.repair_set, options.ago)


def list_copies(
    group: CopyGroup, options: TreeOptions, context: Context
) -> Iterator[ListedArchive]:
    """Yield the entries of each repair file."""
    for path in group.paths:
        with open_archive(
            path, group.lenders, options, context, scan=False, locating=False
        ) as archive:
            yield _list_archive(archive, options)


def _list_archive(archive: Archive, options: TreeOptions) -> ListedArchive:
    """Return the report with the selected entries, in the order of their paths."""
    manifest = archive.state.manifest
    entries = select_entries(archive, options.only)
    listed = [_listed(manifest, e) for e in entries if e or manifest.tree.kind(0) == FILE]
    listed.sort(key=lambda entry: entry["path"].split("/"))
    tree = manifest.tree
    held = [Held(manifest.label(e), why) for e, why in tree.held.items() if tree.kind(e) != FOLDER]
    report = describe(ListedArchive, archive.repair_set, options.ago, manifest)
    return replace(report, entries=listed, held=held)


def _listed(manifest: Manifest, entry: int) -> ListedEntry:
    tree = manifest.tree
    target = tree.targets.get(entry)
    return ListedEntry(
        path=manifest.label(entry),
        kind=KIND_NAMES[tree.kind(entry)],
        size=tree.sizes[entry],
        xxh128=manifest.digest(entry).hex() if tree.kind(entry) == FILE else None,
        mtime_ns=tree.times[entry],
        mode=tree.modes[entry] & 0o7777,
        target=None if target is None else as_text(target),
    )
