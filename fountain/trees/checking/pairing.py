"""Pairs the entries of a state with what is on disk: by name, and then by size, time and content.

An entry is *loose* if the file at its path may not be its own. Only loose entries, and files that
could be theirs, are looked at further, and few bytes of them are read.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from itertools import chain, compress, islice

from fountain.context import Context
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import ABSENT, FILE, Tree, same_time, unequal
from fountain.trees.checking.copies import Archive
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.only import entry_at
from fountain.trees.checking.samples import listed_checks, positions, read_checks, recover_ranges
from fountain.trees.checking.scrub_round import Round, recall
from fountain.trees.disk.disk_tree import DiskTree, read_disk_tree
from fountain.trees.disk.file_reader import FileReader
from fountain.trees.set_aside import is_kept_name
from fountain.trees.stored.state import State

_TICK_NS = 2 * 10**9
"""The step of the coarsest clock of any file system."""
_SAMPLED_FROM = 128 << 10
"""A smaller file is known by its digest alone."""
_FEW = 4
"""How many of the entries that fit a file equally well are compared with it."""
_MOST_IN_A_TICK = 1000


def pair_files(archive: Archive, context: Context, known: Round | None = None) -> Homes:
    """List an archive's tree, and return the home of each entry.

    `known` is what earlier runs have found. By default, it is taken from the scrub log.
    """
    path = archive.repair_set.path
    disk = read_disk_tree(archive.state.manifest, archive.top, path, context)
    made_ns = archive.repair_set.history[archive.ago].time or 0
    return pair(archive.state, disk, made_ns, known or recall(path, archive.top), context)


def pair(state: State, disk: DiskTree, made_ns: int, known: Round, context: Context) -> Homes:
    """Return the home of each entry of a state that was made at `made_ns`."""
    manifest = state.manifest
    tree = manifest.tree
    rotten = (entry_at(tree, rot.start.path) for rot in known.rot)
    held = (entry for entry, cause in tree.held.items() if cause in ("rot", "suspect"))
    distrusted = frozenset(chain(rotten, held)) - {ABSENT}
    by_name = _homes(manifest, disk, {})._replace(distrusted=distrusted, seals=known.seals)
    loose = {*by_name.displaced(), *_lookalikes(by_name, made_ns)}
    if not loose:
        return by_name
    with closing(FileReader()) as reader:
        search = _Search(state, by_name, sorted(loose), reader)
        search.run(context)
    homes = _homes(manifest, disk, search.found) if search.found else by_name
    return homes._replace(
        bytes_read=reader.bytes_read,
        unconfirmed=search.unconfirmed,
        distrusted=distrusted,
        seals=known.seals,
    )


def _homes(manifest: Manifest, disk: DiskTree, found: Mapping[int, int]) -> Homes:
    """Give each entry its node in `found`, or else what is at its path, if that is of its kind."""
    tree, there = manifest.tree, disk.tree
    nodes = disk.matches[:]
    renamed = frozenset(entry for entry, node in found.items() if node != nodes[entry])
    taken = {found[entry] for entry in renamed}
    differing = set(compress(range(len(nodes)), map(taken.__contains__, nodes) if taken else ()))
    # An entry without a node differs too, as no mode is 0.
    for listed, column in (
        (tree.modes, there.modes),
        (tree.sizes, there.sizes),
        (tree.times, there.times),
    ):
        differing.update(unequal(listed, disk.by_entry(column)))
    differing.update(e for e, to in tree.targets.items() if there.targets.get(nodes[e]) != to)
    for entry in differing:
        node = nodes[entry]
        if node in taken or (node != ABSENT and there.kind(node) != tree.kind(entry)):
            nodes[entry] = ABSENT
    for entry in renamed:
        nodes[entry] = found[entry]

    stand_ins: dict[int, int] = {}
    aliases = set()
    for entry, first in tree.hard_links.items():
        if nodes[first] == ABSENT and nodes[entry] != ABSENT:
            stand_ins.setdefault(first, nodes[entry])
        source = stand_ins.get(first, nodes[first])
        if nodes[entry] == ABSENT or disk.inode(nodes[entry]) == disk.inode(source):
            aliases.add(entry)
    changed = sorted(differing | renamed)
    return Homes(manifest, disk, nodes, renamed, stand_ins, frozenset(aliases), changed, (), (), ())


def _lookalikes(homes: Homes, made_ns: int) -> list[int]:
    """Return the files whose names another file of the same size and time may have taken."""
    manifest, disk = homes.manifest, homes.disk
    tree, restamped = manifest.tree, homes.restamped()
    since = (made_ns - _TICK_NS) / 10**9
    is_touched = bytearray(len(disk.tree))  # a rename sets the ctime of a file or of a folder above
    for node in range(1, len(disk.tree)) if restamped else ():
        is_touched[node] = disk.change_times[node] >= since or is_touched[disk.tree.parents[node]]
    doubtful = [
        entry
        for entry in restamped
        if is_touched[homes.nodes[entry]] and homes.seal(entry) not in homes.seals
    ]
    contents: dict[tuple[int, int], set[bytes]] = {
        (tree.sizes[entry], tree.times[entry]): set() for entry in doubtful
    }
    for entry, key in enumerate(zip(tree.sizes, tree.times, strict=True)) if contents else ():
        if key in contents and len(contents[key]) < 2:
            contents[key].add(manifest.digest(entry))
    return [e for e in doubtful if len(contents[tree.sizes[e], tree.times[e]]) > 1]


class _Search:
    """Finds the files of loose entries, from the surest sign to the weakest."""

    def __init__(self, state: State, homes: Homes, loose: Sequence[int], reader: FileReader):
        self.found: dict[int, int] = {}
        """The node of each entry that was recognised."""
        self.unconfirmed = set(loose)
        self._state, self._manifest, self._tree = state, state.manifest, state.manifest.tree
        self._homes, self._disk, self._there = homes, homes.disk, homes.disk.tree
        self._loose, self._reader = loose, reader
        self._taken: set[int] = set()
        self._owners = {homes.nodes[entry]: entry for entry in loose}
        """For each node at a loose entry's path, that entry."""
        self._owners.pop(ABSENT, None)
        self._index: dict[object, list[int]] = defaultdict(list)
        self._samples: dict[int, list[bytes]] = {}

    def run(self, context: Context) -> None:
        tree, there = self._tree, self._there
        # A file that has taken the name of a link or a folder is at no file's path either.
        replaced = (e for e in self._homes.differing if e and tree.kind(e) != FILE)
        strays = sorted({*self._disk.unlisted, *map(self._disk.file_at, replaced)} - {ABSENT})
        unlisted = [node for node in strays if not is_kept_name(there.names[node])]
        self._by_stamp_or_name(unlisted)
        nodes = [n for n in (*self._owners, *unlisted) if there.sizes[n] and n not in self._taken]
        entries = [entry for entry in self._loose if tree.sizes[entry] and entry not in self.found]
        by_time: dict[int, list[int]] = defaultdict(list)
        for entry in entries:
            by_time[tree.times[entry] // _TICK_NS].append(entry)
        # A rename keeps the time, so files that have a loose entry's time choose first.
        timed = {node: self._with_time_of(node, by_time) for node in nodes}
        sizes = {tree.sizes[entry] for entry in entries if self._homes.nodes[entry] == ABSENT}
        first = [node for node in nodes if timed[node]]
        later = [node for node in nodes if not timed[node] and there.sizes[node] in sizes]
        self._build_index(entries, {there.sizes[node] for node in (*first, *later)})
        for group in (first, later):
            for step in (self._by_content, self._by_most_samples):
                for node in group:
                    if node not in self._taken:
                        step(node)
        rest = [node for node in first if node not in self._taken]
        self._by_weaker_signs({n: self._with_time_of(n, by_time) for n in rest}, context)

    def _pair(self, entry: int, node: int, is_confirmed: bool) -> None:
        self.found[entry] = node
        self._taken.add(node)
        if is_confirmed:
            self.unconfirmed.discard(entry)

    def _by_stamp_or_name(self, unlisted: Iterable[int]) -> None:
        """Pair the files whose folder alone was renamed, and links and empty files by name."""

        def key(tree: Tree, number: int) -> object:
            if tree.sizes[number]:
                return tree.stamps[number], tree.sizes[number], tree.times[number]
            return tree.kind(number), tree.names[number], tree.targets.get(number)

        entries: dict[object, list[int]] = defaultdict(list)
        for entry in reversed(self._loose):
            if self._tree.sizes[entry] or self._homes.nodes[entry] == ABSENT:
                entries[key(self._tree, entry)].append(entry)
        for node in (*self._owners, *unlisted):
            alike = entries.get(key(self._there, node))
            if alike and (self._there.sizes[node] or node not in self._owners):
                self._pair(alike.pop(), node, True)

    def _with_time_of(self, node: int, by_time: Mapping[int, list[int]]) -> list[int]:
        """Return a few other loose entries with a file's time, first those of its size and name."""
        tree, time, own = self._tree, self._there.times[node], self._owners.get(node)
        near = chain.from_iterable(by_time.get(time // _TICK_NS + step, ()) for step in (0, -1, 1))
        entries = [
            entry
            for entry in islice(near, _MOST_IN_A_TICK)
            if entry != own and entry not in self.found and same_time(tree.times[entry], time)
        ]
        size, name = self._there.sizes[node], self._there.names[node]
        entries.sort(key=lambda entry: (tree.sizes[entry] != size, tree.names[entry] != name))
        return entries[:_FEW]

    def _build_index(self, entries: Sequence[int], sizes: set[int]) -> None:
        """Index entries by their digests and their samples, each with the name and without."""
        for entry in reversed(entries):
            size = self._tree.sizes[entry]
            if size in sizes:
                for key in (self._manifest.digest(entry), *enumerate(self._listed(entry))):
                    self._index[size, key].append(entry)
                    self._index[size, key, self._tree.names[entry]].append(entry)

    def _candidates(self, node: int, keys: Iterable[object]) -> list[int]:
        """Return free entries of a file's size that have one of the keys, the likeliest first."""
        size, name = self._there.sizes[node], self._there.names[node]
        own = self._owners.get(node)
        entries = [] if own is None or self._tree.sizes[own] != size else [own]
        for key in keys:
            for alike in (self._index.get((size, key, name)), self._index.get((size, key))):
                while alike and alike[-1] in self.found:
                    alike.pop()
                entries += alike[: -_FEW - 1 : -1] if alike else ()
        free = [entry for entry in dict.fromkeys(entries) if self._may_take(entry, node)]
        return sorted(free, key=lambda entry: (entry != own, not self._has_time(entry, node)))

    def _may_take(self, entry: int, node: int) -> bool:
        """An entry gives up the file at its path only for one that has its time."""
        at_path = self._homes.nodes[entry]
        if entry in self.found:
            return False
        if at_path in (ABSENT, node) or at_path in self._taken:
            return True
        # If the file at its path has its time too, that may be its rot, and the other a copy.
        is_a_copy = self._has_time(entry, at_path) and node not in self._owners
        return self._has_time(entry, node) and not is_a_copy

    def _has_time(self, entry: int, node: int) -> bool:
        return same_time(self._tree.times[entry], self._there.times[node])

    def _listed(self, entry: int) -> list[bytes]:
        numbers = positions(self._tree.sizes[entry], self._manifest.block)
        return listed_checks(self._state, entry, numbers)

    def _read(self, node: int) -> list[bytes]:
        if node not in self._samples:
            block = self._manifest.block
            numbers = positions(self._there.sizes[node], block)
            self._samples[node] = read_checks(self._reader, self._disk.path(node), block, numbers)
        return self._samples[node]

    def _by_content(self, node: int) -> None:
        """Pair a file by its samples if they fit one content only, and else by its digest."""
        size, manifest = self._there.sizes[node], self._manifest
        if size >= max(_SAMPLED_FROM, manifest.block):
            samples = self._read(node)
            fitting = self._candidates(node, enumerate(samples))
            fitting = [entry for entry in fitting if self._listed(entry) == samples]
            is_telling = set(samples) != {manifest.zero_check}
            if is_telling and len(set(map(manifest.digest, fitting))) == 1:
                self._pair(fitting[0], node, True)
            if not fitting or node in self._taken:
                return
        digest = self._reader.digest(self._disk.path(node), size)
        for entry in self._candidates(node, [digest]):
            if manifest.digest(entry) == digest:
                self._pair(entry, node, True)
                return

    def _by_most_samples(self, node: int) -> None:
        """Pair a file that has an entry's time or name, and two samples of it, or half."""
        samples, zeros = self._read(node), self._manifest.zero_check

        def agreements(entry: int) -> int:
            pairs = zip(samples, self._listed(entry), strict=True)
            return sum(found == listed != zeros for found, listed in pairs)

        fitting = [
            entry
            for entry in self._candidates(node, enumerate(samples))
            if self._has_time(entry, node) or self._tree.names[entry] == self._there.names[node]
        ]
        best = max(fitting, key=agreements, default=None)
        if best is not None and agreements(best) >= (2 if len(samples) > 2 else 1):
            self._pair(best, node, False)

    def _by_weaker_signs(self, options: Mapping[int, list[int]], context: Context) -> None:
        """Pair files that have an entry's time and its first block, or only zeros, or are tiny."""
        tree, there, block = self._tree, self._there, self._manifest.block
        tiny: dict[int, list[int]] = {}
        for node, entries in options.items():
            size, own = there.sizes[node], self._owners.get(node)
            if own is not None and self._has_time(own, node):
                entries = [own, *entries]
            entries = [entry for entry in entries if self._may_take(entry, node)]
            if not entries or entries == [own]:
                continue
            alike = [entry for entry in entries if tree.sizes[entry] == size]
            if alike and self._is_blank(node):
                self._pair(alike[0], node, False)
            elif alike and size < 2 * block:
                tiny[node] = alike
            elif size >= block:
                start = read_checks(self._reader, self._disk.path(node), block, [0])
                for entry in entries:
                    is_resized = size != tree.sizes[entry] >= block
                    if is_resized and listed_checks(self._state, entry, [0]) == start:
                        self._pair(entry, node, False)
                        break
        wanted = {entry: range(tree.sizes[entry]) for alike in tiny.values() for entry in alike}
        homes = _homes(self._manifest, self._disk, self.found) if wanted else self._homes
        contents = recover_ranges(self._state, homes, wanted, context)
        for node, alike in tiny.items():
            data = memoryview(bytearray(there.sizes[node]))
            self._reader.read(self._disk.path(node), 0, data)
            shares = {
                entry: sum(map(operator.eq, data, contents[entry])) / len(data)
                if entry in contents
                else float(self._has_name_or_instant(entry, node))
                for entry in alike
                if entry not in self.found
            }
            if shares and max(shares.values()) > 0.5:
                self._pair(max(shares, key=shares.__getitem__), node, False)

    def _has_name_or_instant(self, entry: int, node: int) -> bool:
        """Return True if a file has an entry's name, or its time to a fraction of a second."""
        time = self._tree.times[entry]
        has_instant = time == self._there.times[node] and time % 10**9 != 0
        return has_instant or self._tree.names[entry] == self._there.names[node]

    def _is_blank(self, node: int) -> bool:
        """Return True if a file seems to be zeros but for one block, which may have rotted."""
        block = self._manifest.block
        start = read_checks(self._reader, self._disk.path(node), block, [0])
        checks = {*start, *self._read(node)}
        return self._manifest.zero_check in checks and len(checks) <= 2
