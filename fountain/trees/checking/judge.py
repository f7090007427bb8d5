"""The one judge: gives each entry its verdict. Every verb that looks at a tree calls it.

sound     the same content, under any name, mode or time
rot       under its old time, other bytes at the same size or only the start of its old bytes;
          or a read error of the medium
suspect   the same under a new time, where new times mean nothing
edited    any other change of content
gone      nowhere
unknown   it cannot be read
"""

from __future__ import annotations

import errno
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

from fountain.context import Context
from fountain.format.repair_file.tree import ABSENT, FILE, Tree
from fountain.storage.sources import is_bad_medium
from fountain.text import as_text
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.samples import listed_checks, positions, read_checks, recover_ranges
from fountain.trees.checking.scan import ScanResult
from fountain.trees.disk.disk_tree import DiskTree
from fountain.trees.disk.file_reader import FileReader
from fountain.trees.disk.markers import PAGE, is_half_patched, is_marked
from fountain.trees.report import EDITED, GONE, ROT, SOUND, SUSPECT, UNKNOWN
from fountain.trees.stored.state import State

_MANY_NEW_TIMES = 10
_FEW_NEW_TIMES = 3
"""The fewest files of which most can be unchanged while one differs."""
_TIMES_TRIED = 31
"""How many files with new times are read, at most, to learn whether those mean anything."""


class Judgement(NamedTuple):
    verdicts: Mapping[int, str]
    """The verdict on each entry that is not sound, in their order."""
    proven: Collection[int]
    """The rotten files to which no program can have written."""
    wrong: Collection[int]
    """The files whose homes were read, and do not start with their content."""
    errors: Mapping[int, OSError]


def judge(
    state: State, homes: Homes, scan: ScanResult, context: Context, unread: Collection[int] = ()
) -> Judgement:
    """Return the verdicts. A file of its old size in which `scan` found nothing wrong is sound.

    The exception is the files with new times that are in `unread`, which are taken for edited.
    """
    return _Judge(state, homes, scan, context).run(unread)


def possible_copies(homes: Homes) -> Iterator[list[int]]:
    """Yield the groups of files whose new times a copy or a change of zone could have caused.

    The first may be of the whole tree. Each other one is most of what a folder has.
    """
    tree, retimed = homes.manifest.tree, homes.retimed()
    if len(retimed) >= _MANY_NEW_TIMES or 2 * len(retimed) > homes.manifest.summary.files:
        yield retimed
    by_folder = defaultdict(list)
    for entry in retimed:
        by_folder[tree.parents[entry]].append(entry)
    for folder, files in by_folder.items():
        with_bytes = (bool(tree.sizes[entry]) for entry in tree.children(folder))
        if len(files) >= _FEW_NEW_TIMES and 2 * len(files) > sum(with_bytes):
            yield files


def listing_errors(tree: Tree, disk: DiskTree) -> dict[int, OSError]:
    """Return why entries could not be seen: their own error, or that of a folder above."""
    errors: dict[int, OSError] = {}
    for entry in range(len(tree)) if disk.errors else ():
        parent, node = tree.parents[entry], disk.matches[entry]
        if entry and parent in errors:
            errors[entry] = errors[parent]
        elif node != ABSENT:
            if disk.path(node) in disk.errors and tree.children(entry):
                errors[entry] = disk.errors[disk.path(node)]
        elif entry and disk.matches[parent] != ABSENT:
            path = f"{disk.path(disk.matches[parent]).rstrip('/')}/{as_text(tree.names[entry])}"
            if path in disk.errors:
                errors[entry] = disk.errors[path]
    return errors


class _Judge:
    def __init__(self, state: State, homes: Homes, scan: ScanResult, context: Context) -> None:
        self._state, self._homes, self._context = state, homes, context
        self._tree, self._disk = state.manifest.tree, homes.disk
        self._wrong = set(scan.bad_files)
        self._errors = listing_errors(self._tree, self._disk) | dict(scan.errors)
        for entry in homes.aliases:
            first = self._tree.hard_links[entry]
            if first in self._wrong:
                self._wrong.add(entry)
            if first in scan.errors and homes.nodes[entry] != ABSENT:
                self._errors[entry] = scan.errors[first]

    def run(self, unread: Collection[int]) -> Judgement:
        homes = self._homes
        verdicts = {}
        for entry in sorted({*homes.differing, *self._wrong, *self._errors}):
            verdict = self._verdict(entry)
            if verdict != SOUND or entry in unread:
                verdicts[entry] = EDITED if verdict == SOUND else verdict
        shorter = [
            entry
            for entry, verdict in verdicts.items()
            if verdict in (ROT, SUSPECT) and homes.nodes[entry] != ABSENT
            if homes.growth(entry) < 0 and not self._is_half_patched(entry)
        ]
        verdicts.update(dict.fromkeys(self._not_cut_short(shorter), EDITED))
        proven = {e for e, verdict in verdicts.items() if verdict == ROT and self._has_proof(e)}
        return Judgement(verdicts, proven, self._wrong, self._errors)

    def _verdict(self, entry: int) -> str:
        homes, tree, disk = self._homes, self._tree, self._disk
        node, error = homes.nodes[entry], self._errors.get(entry)
        if error is not None and not is_bad_medium(error):
            is_gone = isinstance(error, FileNotFoundError) or error.errno == errno.ENOTDIR
            return GONE if is_gone else UNKNOWN
        if node == ABSENT:
            return ROT if error is not None or self._lost_its_name(entry) else GONE
        if tree.kind(entry) != FILE:
            return SOUND if tree.targets.get(entry) == disk.tree.targets.get(node) else EDITED
        growth = homes.growth(entry)
        if not homes.has_time(entry) and self._is_half_patched(entry):
            return ROT
        if not growth and error is None and entry not in self._wrong:
            return SOUND
        if growth > 0 or disk.has_changed(node):
            return EDITED
        if homes.has_time(entry):
            return ROT
        return SUSPECT if entry in homes.distrusted or entry in self._copied else EDITED

    def _has_proof(self, entry: int) -> bool:
        if self._homes.nodes[entry] == ABSENT:
            return entry not in self._errors
        return entry in self._errors or self._homes.is_unwritten(entry)

    def _is_half_patched(self, entry: int) -> bool:
        node, size = self._homes.nodes[entry], self._tree.sizes[entry]
        is_no_longer = self._homes.growth(entry) <= 0 or self._homes.growth(entry) == -size % PAGE
        return is_no_longer and is_half_patched(self._disk.path(node), self._disk.tree.times[node])

    def _lost_its_name(self, entry: int) -> bool:
        """Return True if a repair set a file aside, and ended before the new one had the name."""
        is_free = self._tree.kind(entry) == FILE and self._disk.matches[entry] == ABSENT
        has_folder = not entry or self._homes.nodes[self._tree.parents[entry]] != ABSENT
        return is_free and has_folder and is_marked(self._tree.path(self._disk.top, entry))

    @cached_property
    def _copied(self) -> set[int]:
        """The files whose new times mean nothing. A group is read only if a verdict needs it."""
        homes, copied = self._homes, set[int]()
        differing = {*self._wrong, *self._errors}
        for group in possible_copies(homes):
            doubtful = (e for e in group if e in differing or homes.growth(e) < 0)
            if not copied.issuperset(doubtful) and self._are_mostly_unchanged(group):
                copied.update(group)
        return copied

    def _are_mostly_unchanged(self, retimed: list[int]) -> bool:
        homes = self._homes
        tried = retimed[:: -(-len(retimed) // _TIMES_TRIED)]
        with closing(FileReader()) as reader:
            same = sum(
                reader.digest(self._disk.path(homes.nodes[entry]), self._tree.sizes[entry])
                == self._state.manifest.digest(entry)
                for entry in tried
                if not homes.growth(entry) and entry not in self._wrong
            )
        return 2 * same > len(tried)

    def _not_cut_short(self, entries: Iterable[int]) -> list[int]:
        """Return those of some shorter files that are not just the start of their old bytes."""
        homes, block = self._homes, self._state.manifest.block
        others, ends = [], {}
        with closing(FileReader()) as reader:
            for entry in entries:
                node = homes.nodes[entry]
                size = self._disk.tree.sizes[node]
                numbers = [*positions(size, block), size // block - 1] if size >= block else []
                found = read_checks(reader, self._disk.path(node), block, numbers)
                listed = listed_checks(self._state, entry, numbers)
                agree = [one == other for one, other in zip(found, listed, strict=True)]
                if agree and not (agree[-1] and 2 * sum(agree) > len(agree)):
                    others.append(entry)
                elif size % block:
                    ends[entry] = range(size - size % block, size)
            for entry, old in recover_ranges(self._state, homes, ends, self._context).items():
                end = memoryview(bytearray(len(old)))
                reader.read(self._disk.path(homes.nodes[entry]), ends[entry].start, end)
                if end != old:
                    others.append(entry)
        return others
