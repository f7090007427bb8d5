"""Tells rot from an edit among the files that an update has read and does not know.

Rot is other content under the time that a file had in some earlier state, unless the file only
grew. Under a new name, a file is the earlier one if the time and most of the content agree.
"""

from __future__ import annotations

import operator
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing

import xxhash

from fountain.context import Context
from fountain.format.repair_file.manifest import CHECK, DIGEST
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.tree import ABSENT, FILE, same_time
from fountain.kernels.checksums.rolling_checksum import block_checks, differing
from fountain.trees.disk.input_files import StateReader
from fountain.trees.disk.markers import is_half_patched
from fountain.trees.disk.times import is_unchanged, zone_shift
from fountain.trees.protecting.snapshot import Snapshot
from fountain.trees.stored.state import RecoveredBlocks, State

_SECOND_NS = 10**9
_TIME_BUCKET_NS = 2 * _SECOND_NS
_BATCH_BYTES = 1 << 20
_FEW_BLOCKS = 2
"""A file of up to so many blocks is compared by its bytes, as its checks say too little."""
_MOST_CANDIDATES = 4


class RotCheck:
    """Compares the suspects of a snapshot with one earlier state."""

    def __init__(
        self, snapshot: Snapshot, digests: bytearray, state: State, context: Context
    ) -> None:
        self._snapshot = snapshot
        self._new = snapshot.tree
        self._digests = digests
        self._state = state
        self._manifest = state.manifest
        self._old = state.manifest.tree
        self._context = Context.quiet(context.threads)
        self._reader = snapshot.reader()
        self._namesakes = snapshot.namesakes_in(self._old)
        self._shift = zone_shift((self._old.times[o], self._new.times[n]) for n, o in self._pairs())

    def judge(self, suspects: Sequence[int], *, is_newest: bool) -> tuple[list[int], list[int]]:
        """Return the suspects that have rotted, and those of which this state knows nothing."""
        rotten, unknown = [], []
        with closing(self._reader):
            is_zone_proved = self._is_zone_proved()
            for entry in suspects:
                verdict = self._by_path(entry, is_zone_proved, is_newest)
                if verdict is None:
                    unknown.append(entry)
                elif verdict:
                    rotten.append(entry)
            unknown = self._without_known_content(unknown)
            renamed = self._renamed_rot([entry for entry in unknown if self._new.sizes[entry]])
        return [*rotten, *renamed], [entry for entry in unknown if entry not in renamed]

    def _digest(self, entry: int) -> bytes:
        return bytes(self._digests[DIGEST * entry : DIGEST * (entry + 1)])

    def _pairs(self) -> Iterable[tuple[int, int]]:
        """Yield the files that have the same path and size now and in the state."""
        for entry, old in enumerate(self._namesakes):
            if old != ABSENT and self._new.sizes[entry] == self._old.sizes[old] != 0:
                yield entry, old

    def _is_zone_proved(self) -> bool:
        """Return True if a file whose time moved with the zone still has its content."""
        return self._shift != 0 and any(
            same_time(self._old.times[old] + self._shift, self._new.times[entry])
            and self._manifest.digest(old) == self._digest(entry)
            for entry, old in self._pairs()
        )

    def _by_path(self, entry: int, is_zone_proved: bool, is_newest: bool) -> bool | None:
        """Return whether a file has rotted, or None if its path and time do not identify it."""
        old = self._namesakes[entry]
        if old == ABSENT or self._old.kind(old) != FILE:
            return None
        if self._manifest.digest(old) == self._digest(entry):
            return False
        stored, found = self._old.times[old], self._new.times[entry]
        if is_newest and is_half_patched(self._snapshot.path(entry), found):
            return True
        if not is_unchanged(stored, found, self._shift):
            return None
        if not (same_time(stored, found) or is_zone_proved or self._mostly_agree(entry, old)):
            return None
        return not self._only_grew(entry, old)

    def _without_known_content(self, entries: list[int]) -> list[int]:
        unknown = set(map(self._digest, entries))
        unknown.difference_update(map(self._manifest.digest, self._manifest.placement.order))
        return [entry for entry in entries if self._digest(entry) in unknown]

    def _only_grew(self, entry: int, old: int) -> bool:
        size = self._old.sizes[old]
        if self._new.sizes[entry] <= size:
            return False
        digest = xxhash.xxh3_128()
        for offset in range(0, size, _BATCH_BYTES):
            digest.update(self._reader.read(entry, offset, min(_BATCH_BYTES, size - offset)))
        return digest.digest() == self._manifest.digest(old)

    def _mostly_agree(self, entry: int, old: int) -> bool:
        """Return True if over half of the blocks that both files have are equal.

        Blocks that are zeros now do not count, as rot and unrelated sparse files both have them.
        """
        block, zero_check = self._manifest.block, self._manifest.zero_check
        size = min(self._new.sizes[entry], self._old.sizes[old])
        has_same_tail = self._new.sizes[entry] == self._old.sizes[old] and size >= block
        count = -(-size // block) if has_same_tail else size // block
        first = self._manifest.placement.span(old).start
        step = max(1, _BATCH_BYTES // block)
        equal = unequal = 0
        for start in range(0, count, step):
            length = min(step, count - start)
            data = self._reader.read(
                entry, start * block, min(length * block, size - start * block), block
            )
            found = block_checks(data, block)
            has_data = differing(found, zero_check * length)
            differs = differing(found, self._state.checks_of(first + start, length))
            wrong = sum(map(operator.and_, has_data, differs))
            unequal += wrong
            equal += has_data.count(1) - wrong
        return equal > unequal

    def _renamed_rot(self, entries: list[int]) -> set[int]:
        """Return the entries that are a vanished file of the state, but not its content."""
        vanished = self._vanished(entries)
        if not vanished:
            return set()
        by_size = defaultdict(list)
        for old in vanished:
            by_size[self._old.sizes[old], self._old.times[old] // _TIME_BUCKET_NS].append(old)
        by_probe = self._index_probes(vanished)
        buckets = {bucket for _, bucket in by_size}
        rotten = set()
        small_pairs = []
        for entry in entries:
            if buckets.isdisjoint(self._buckets(entry)):
                continue
            size = self._new.sizes[entry]
            same_size = self._best_of_same_size(entry, by_size)
            if size <= _FEW_BLOCKS * self._manifest.block:
                small_pairs += [(entry, old) for old in same_size]
            if same_size and self._digest(entry) == _digest_of_zeros(size):
                rotten.add(entry)
            for old in self._probe(entry, by_probe):
                if self._mostly_agree(entry, old) and not self._only_grew(entry, old):
                    rotten.add(entry)
        return rotten | self._small_rot(small_pairs)

    def _buckets(self, entry: int) -> set[int]:
        """Return the buckets of stored times that could be this file's time."""
        found = self._new.times[entry]
        middles = (found // _TIME_BUCKET_NS, (found - self._shift) // _TIME_BUCKET_NS)
        return {middle + step for middle in middles for step in (-1, 0, 1)}

    def _has_time_of(self, entry: int, old: int) -> bool:
        return is_unchanged(self._old.times[old], self._new.times[entry], self._shift)

    def _vanished(self, entries: list[int]) -> list[int]:
        """Return the state's files whose content is gone, and whose time is near an entry's."""
        buckets = {bucket for entry in entries for bucket in self._buckets(entry)}
        near = [
            old
            for old in (self._manifest.placement.order if buckets else ())
            if self._old.times[old] // _TIME_BUCKET_NS in buckets
        ]
        gone = set(map(self._manifest.digest, near))
        if gone:
            gone.difference_update(map(self._digest, self._new.stored_files()))
        return [old for old in near if self._manifest.digest(old) in gone]

    def _best_of_same_size(
        self, entry: int, by_size: dict[tuple[int, int], list[int]]
    ) -> list[int]:
        """Return a few vanished files of an entry's size and time, preferring those of its name."""
        found = []
        for bucket in self._buckets(entry):
            files = by_size.get((self._new.sizes[entry], bucket), [])
            found += [old for old in files[:1000] if self._has_time_of(entry, old)]
        found.sort(key=lambda old: self._old.names[old] != self._new.names[entry])
        return found[:_MOST_CANDIDATES]

    def _index_probes(self, files: Iterable[int]) -> dict[bytes, list[int]]:
        """Return files by the checks of a few of their blocks."""
        by_probe: dict[bytes, list[int]] = defaultdict(list)
        for old in files:
            first = self._manifest.placement.span(old).start
            for position in _probe_positions(self._old.sizes[old] // self._manifest.block):
                alike = by_probe[self._state.checks_of(first + position, 1)]
                if len(alike) < _MOST_CANDIDATES**2:
                    alike.append(old)
        by_probe.pop(self._manifest.zero_check, None)
        return by_probe

    def _probe(self, entry: int, by_probe: dict[bytes, list[int]]) -> list[int]:
        """Return the files of an entry's time that share the most probed blocks with it."""
        block = self._manifest.block
        hits: Counter[int] = Counter()
        for position in _probe_positions(self._new.sizes[entry] // block) if by_probe else ():
            check = block_checks(self._reader.read(entry, position * block, block), block)
            hits.update(
                old for old in by_probe.get(check[:CHECK], ()) if self._has_time_of(entry, old)
            )
        return [old for old, _ in hits.most_common(_MOST_CANDIDATES)]

    def _small_rot(self, pairs: list[tuple[int, int]]) -> set[int]:
        """Recover small vanished files from the repair data, and compare them byte by byte."""
        contents = self._recover({old for _, old in pairs}) if pairs else {}
        rotten = set()
        for entry, old in pairs:
            # Whole seconds are shared by many files, but a finer time belongs to one.
            is_fine_time = self._old.times[old] % _SECOND_NS != 0
            is_same_name = self._old.names[old] == self._new.names[entry]
            if old in contents:
                data = self._reader.read(entry, 0, len(contents[old]))
                is_alike = 2 * sum(map(operator.eq, data, contents[old])) > len(data)
                is_rot = is_alike or (is_fine_time and is_same_name)
            else:
                is_rot = is_fine_time or is_same_name
            if is_rot:
                rotten.add(entry)
        return rotten

    def _recover(self, files: set[int]) -> dict[int, bytes]:
        """Return the content of those small files of the state that can still be had."""
        manifest, placement = self._manifest, self._manifest.placement
        present = {self._digest(entry): entry for entry in self._new.stored_files()}
        digests = map(manifest.digest, range(len(self._old)))
        sources = array("i", (present.get(digest, ABSENT) for digest in digests))
        blocks: dict[int, bytes] = {}

        def keep(recovered: RecoveredBlocks) -> None:
            size = manifest.block
            for numbers, data in recovered:
                for index, number in enumerate(numbers):
                    blocks[number] = bytes(data[index * size : (index + 1) * size])

        def open_reader() -> StateReader:
            return StateReader(manifest, sources, self._snapshot.reader())

        self._state.recover(BlockRuns(map(placement.span, files)), open_reader, keep, self._context)
        contents = {}
        for old in files:
            if all(number in blocks for number in placement.span(old)):
                start = placement.starts[old] % manifest.block
                data = b"".join(blocks[number] for number in placement.span(old))
                contents[old] = data[start : start + self._old.sizes[old]]
        return contents


def _probe_positions(blocks: int) -> list[int]:
    """Return block numbers that a file keeps if it is cut short or grows, and its last one."""
    powers = (1 << bit for bit in range(blocks.bit_length()))
    return sorted({position for position in (0, *powers, blocks - 1) if 0 <= position < blocks})


def _digest_of_zeros(size: int) -> bytes:
    digest = xxhash.xxh3_128()
    zeros = memoryview(bytes(min(size, _BATCH_BYTES)))
    for offset in range(0, size, _BATCH_BYTES):
        digest.update(zeros[: size - offset])
    return digest.digest()
