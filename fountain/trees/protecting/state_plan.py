"""Works out what must be encoded for a snapshot, reading as little as it can."""

from __future__ import annotations

import os
from array import array
from collections.abc import Callable, Collection, Sequence
from functools import partial

import xxhash

from fountain.context import Context
from fountain.format.repair_file.layout import MAX_REDUNDANCY, PERCENT, share
from fountain.format.repair_file.manifest import DIGEST
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.tree import ABSENT, FILE
from fountain.trees.checking.compare import compare_all, scan_entries
from fountain.trees.disk.input_files import DIFFERS, FilesFailed, StateReader
from fountain.trees.protecting.group_encoder import Moves
from fountain.trees.protecting.lanes import Groups, Queue, group_count, spans_lanes
from fountain.trees.protecting.new_state import Settings, redundancy_for
from fountain.trees.protecting.segment_plan import (
    MERGED_FILES_COVER,
    NEW_FILES_COVER,
    Encoding,
    Inheritance,
    queue_new,
    raised_redundancy,
)
from fountain.trees.protecting.snapshot import Snapshot
from fountain.trees.protecting.survey import Survey, data_extents, survey_file
from fountain.trees.protecting.work_files import Journal
from fountain.trees.stored.recovered import RecoveredStore
from fountain.trees.stored.state import State
from fountain.trees.stored.stripe_passes import memory_for_stripes

_PROBED_FROM = 1 << 20
"""A new file of this size is opened beforehand, to see whether it can be and has holes."""
_JOURNALED_FROM = 64 << 20
_EMPTY_DIGEST = xxhash.xxh3_128_digest(b"")


class Progress:
    """Tells a context of the bytes that were read, out of those that are planned so far."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.done = self.total = 0

    def advance(self, size: int) -> None:
        self.done += size
        self._context.progress(min(self.done, self.total), self.total)


class StatePlan:
    """What is known of a snapshot's files, and then what is to be encoded. Close it after use."""

    def __init__(
        self,
        snapshot: Snapshot,
        last: State | None,
        keeps_segments: bool,
        settings: Settings,
        journal: Journal,
        context: Context,
    ) -> None:
        self.snapshot, self.tree, self.settings = snapshot, snapshot.tree, settings
        self._last, self._journal, self._context = last, journal, context
        self._memory = memory_for_stripes(len(self.tree) + (len(last.manifest.tree) if last else 0))
        self.progress = Progress(context)
        self.digests = bytearray(DIGEST * len(self.tree))
        self.has_digest = bytearray(len(self.tree))
        self.sources = array("i", [ABSENT]) * len(self.tree)
        """For each stored file, the last state's file whose blocks it keeps, or ABSENT."""
        if last is not None:
            self._find_sources(last, keeps_segments)
        self.unread = array("I", (e for e in self.tree.stored_files() if self._is_unread(e)))
        """The files that are to be read, whole, for what is new in them."""
        self.surveys: dict[int, Survey] = {}
        self.encodings: list[Encoding] = []
        self.inheritance: Inheritance | None = None
        self.kept: Sequence[int] = ()
        """The tags of the last state's segments that stay."""
        self.moves: Moves | None = None
        self._keeps_segments = keeps_segments

    def close(self) -> None:
        if self.moves is not None:
            self.moves.held.close()

    def _is_unread(self, entry: int) -> bool:
        return self.sources[entry] == ABSENT or not self.has_digest[entry]

    def _find_sources(self, last: State, keeps_segments: bool) -> None:
        tree, manifest, origins = self.tree, last.manifest, self.snapshot.origins
        is_taken = bytearray(len(manifest.tree))
        broken = last.blocks_past_healing() if keeps_segments else BlockRuns()

        def take(entry: int, source: int) -> None:
            is_usable = not (broken and broken.count(manifest.placement.span(source)))
            if keeps_segments and not is_taken[source] and (is_usable or entry in tree.held):
                is_taken[source] = 1
                self.sources[entry] = source

        # Two files have one origin if a hard link has become a copy. One that is held keeps it.
        files = tree.stored_files()
        for entry in (
            sorted(files, key=tree.held.__contains__, reverse=True) if tree.held else files
        ):
            if origins[entry] != ABSENT:
                self.note_digest(entry, manifest.digest(origins[entry]))
                take(entry, origins[entry])
        for entry, base in self.snapshot.bases.items():
            is_large = min(tree.sizes[entry], manifest.tree.sizes[base]) >= manifest.block
            if is_large and origins[entry] == ABSENT and entry not in tree.hard_links:
                take(entry, base)

    def note_digest(self, entry: int, digest: bytes | bytearray) -> bool:
        """Record a file's digest. Return False if it is known to have another."""
        own = slice(DIGEST * entry, DIGEST * (entry + 1))
        if not self.has_digest[entry]:
            self.has_digest[entry] = 1
            self.digests[own] = digest
        return self.digests[own] == digest

    def complete_digests(self) -> bytearray:
        """Fill in the digests of empty files and of further names, and return all."""
        tree, digests = self.tree, self.digests
        for entry in tree.of_kind(FILE):
            if not tree.sizes[entry]:
                digests[DIGEST * entry : DIGEST * (entry + 1)] = _EMPTY_DIGEST
        for entry, first in tree.hard_links.items():
            digest = digests[DIGEST * first : DIGEST * (first + 1)]
            digests[DIGEST * entry : DIGEST * (entry + 1)] = digest
        return digests

    def survey_files(self) -> None:
        """Read the files that cannot be encoded as they come, or raise FilesFailed."""
        sizes, block = self.tree.sizes, self.settings.block
        self.snapshot.wait_for_clock(self.unread)
        new = [entry for entry in self.unread if self.sources[entry] == ABSENT]
        blocks = sum(sizes[entry] for entry in new) // block
        fitting = self.settings.repair_size * 100 * PERCENT // max(1, blocks * block)
        redundancy = self.settings.redundancy or max(1, min(fitting, MAX_REDUNDANCY))
        groups = group_count(blocks, block, redundancy, self._memory)
        failures: dict[int, str] = {}
        chosen = []
        for entry in self.unread:
            size = sizes[entry]
            try:
                is_sparse = (
                    size >= _PROBED_FROM
                    and sum(map(len, data_extents(self.snapshot, entry))) < size
                )
            except FilesFailed as failure:
                failures |= failure.causes
                continue
            spans = spans_lanes(size // block, blocks, groups)
            if self.sources[entry] != ABSENT or (size >= block and (is_sparse or spans)):
                chosen.append(entry)
        self.progress.total = blocks * block + sum(sizes[entry] for entry in chosen)
        for entry in () if failures else chosen:
            try:
                self.surveys[entry] = self._survey(entry)
            except FilesFailed as failure:
                failures |= failure.causes
            else:
                if not self.note_digest(entry, self.surveys[entry].digest):
                    failures[entry] = DIFFERS
        if failures:
            raise FilesFailed(failures)

    def _survey(self, entry: int) -> Survey:
        size, source = self.tree.sizes[entry], self.sources[entry]
        base_checks: Callable[[int, int], bytes] | None = None
        key = self.journal_key([entry], f"survey {self.settings.block}".encode())
        if self._last is not None and source != ABSENT:
            base_checks = partial(
                _checks_within, self._last, self._last.manifest.placement.span(source)
            )
            key = xxhash.xxh3_128_digest(key + self._last.manifest.digest(source))
        if size >= _JOURNALED_FROM and (known := self._journal.get(key)):
            self.progress.advance(size)
            return Survey.read(known)
        survey = survey_file(
            self.snapshot,
            entry,
            self.settings.block,
            base_checks,
            self.progress.advance,
            self._context,
        )
        if size >= _JOURNALED_FROM:
            self._journal.put(key, survey.pack())
        return survey

    def journal_key(self, entries: Sequence[int], work: bytes) -> bytes:
        """Return a key for some work on files, from all that would show a change to them."""
        tree, key = self.tree, xxhash.xxh3_128(work)
        for entry in entries:
            times = tree.times[entry], self.snapshot.change_times[entry]
            key.update(os.fsencode(f"{self.snapshot.path(entry)}\0{tree.sizes[entry]}{times}"))
        return key.digest()

    def plan_encodings(self, may_merge: bool, scratch_path: str | None) -> None:
        """Decide which segments stay, and what is encoded in which groups.

        Held blocks that must move are recovered, beside `scratch_path` if they are many. Without
        one, they are taken to be recoverable.
        """
        tree, block = self.tree, self.settings.block
        new = queue_new(tree, self.unread, self.surveys, block)
        tree_blocks = new.blocks
        if self._last is not None and self._keeps_segments:
            self.inheritance = Inheritance(tree, self._last.manifest, self.sources, self.surveys)
            tree_blocks += self.inheritance.live.total()
        if not self.settings.redundancy:
            extents = len(new.entries) + sum(len(s.holes) for s in self.surveys.values())
            redundancy = redundancy_for(tree, tree_blocks, extents, self.settings, self._memory)
            self.settings = self.settings._replace(redundancy=redundancy)
        redundancy = self.settings.redundancy

        def add(queue: Queue, cover: int, generation: int | None = None, blocks: int = 0) -> None:
            if counts := queue.file_blocks():
                raised = raised_redundancy(
                    blocks or queue.blocks, max(counts), tree_blocks, redundancy, cover
                )
                groups = Groups(counts, block, raised, self._memory)
                self.encodings.append(Encoding(queue, groups, generation))

        add(new, NEW_FILES_COVER)
        if (inheritance := self.inheritance) is None:
            return
        retired = inheritance.to_retire(share(tree_blocks, redundancy), may_merge)
        retired = self._endangered(inheritance) | retired
        stuck = self._recover_held(inheritance, retired, scratch_path)
        holding = inheritance.last.extents.coded_among(stuck)
        for tag in holding:
            # Held blocks that were left alone among dead ones could never be mended.
            if inheritance.margins[tag].spare >= 0:
                del retired[tag]
        for generation, queue in inheritance.queue_moves(retired, stuck).items():
            blocks = 0 if generation is None else inheritance.live_in(generation)
            add(queue, MERGED_FILES_COVER, generation, blocks)
        live = (tag for tag, count in inheritance.live.items() if count)
        self.kept = [tag for tag in live if tag not in retired or tag in holding]

    def _endangered(self, inheritance: Inheritance) -> dict[int, int | None]:
        """Return the segments whose newly dead blocks would put held ones beyond repair."""
        last, homes, manifest = self._last, self.snapshot.homes, inheritance.last
        held = [self.sources[entry] for entry in self.tree.held if self.sources[entry] != ABSENT]
        if last is None or homes is None or not held:
            return {}
        dying, coded_among = inheritance.dead - manifest.dead, manifest.extents.coded_among
        spans = BlockRuns(map(manifest.placement.span, held))
        if coded_among(dying).keys().isdisjoint(coded_among(spans)):
            return {}
        quiet = Context.quiet(self._context.threads)
        bad = scan_entries(last, homes, sorted(held), quiet, from_medium=False).bad_blocks
        before, after = (
            last.assess(lost, quiet, assume_intact=True).unrecoverable & bad
            for lost in (bad, bad | dying)
        )
        return {tag: manifest.segments[tag].generation for tag in coded_among(after - before)}

    def _recover_held(
        self, inheritance: Inheritance, retired: Collection[int], scratch_path: str | None
    ) -> BlockRuns:
        """Recover the held blocks of retired segments, and return those that cannot be had."""
        if self._last is None or not retired or scratch_path is None:
            return BlockRuns()
        last, tree = self._last, self.tree
        held = (entry for entry in tree.held if self.sources[entry] != ABSENT)
        wanted = BlockRuns(
            blocks for entry in held for _, blocks in inheritance.blocks_in(retired, entry)
        )
        store = RecoveredStore(wanted, last.manifest.block, lambda: scratch_path)
        self.moves = Moves(last, self.sources, store)
        if not wanted:
            return wanted
        heirs = array("i", [ABSENT]) * len(last.manifest.tree)
        for entry in inheritance.heirs:
            heirs[self.sources[entry]] = entry

        def open_reader() -> StateReader:
            return StateReader(last.manifest, heirs, self.snapshot.reader())

        quiet, homes = Context.quiet(self._context.threads), self.snapshot.homes
        failed = last.recover(wanted, open_reader, store.keep, quiet).failed
        coded_among = last.manifest.extents.coded_among
        dying = coded_among(inheritance.dead - last.manifest.dead) if failed else {}
        if homes is None or not any(tag in dying for tag in coded_among(failed)):
            return failed
        # What dies now may still lie in a copy, or shifted. The new state can never use it again.
        comparison = compare_all(last, homes, quiet, from_medium=False)
        return last.recover(failed, comparison.open_reader, store.keep, quiet).failed


def _checks_within(state: State, span: range, first: int, count: int) -> bytes:
    blocks = span[first : first + count]
    return state.checks_of(blocks.start, len(blocks))
