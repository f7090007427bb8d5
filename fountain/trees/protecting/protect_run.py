"""One attempt to record a snapshot as the newest state of a repair file."""

from __future__ import annotations

import os
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import xxhash

from fountain.context import Context
from fountain.errors import StorageError
from fountain.format.repair_file.catalog import StateRecord
from fountain.format.repair_file.layout import PERCENT
from fountain.format.repair_file.manifest import CHECK, DIGEST, Manifest
from fountain.format.repair_file.tree import ABSENT, FILE, same_time
from fountain.format.repair_file.version2 import pack_manifest
from fountain.text import show
from fountain.trees.disk.input_files import BUSY, DIFFERS, FilesFailed, StateReader
from fountain.trees.protecting.commit import Destination, complete_commit, plan_storing, store
from fountain.trees.protecting.first_pass import FileChecks, read_files
from fountain.trees.protecting.last_file import LastFile
from fountain.trees.protecting.new_state import NewSegment, Settings, StateBuilder
from fountain.trees.protecting.protect_options import ProtectOptions
from fountain.trees.protecting.protect_report import Protected
from fountain.trees.protecting.second_pass import FilesDiffer, SegmentEncoder
from fountain.trees.protecting.segment_plan import split_files
from fountain.trees.protecting.snapshot import Snapshot
from fountain.trees.protecting.work_files import Journal
from fountain.trees.stored.packet_writer import PacketWriter
from fountain.trees.stored.repair_set import RepairSet

_CHECKED_WHOLE = 1 << 20
"""An update that finds nothing to do reads a repair file of up to this size for damage."""
_JOURNAL_ENTRY_BYTES = 64


class Comparison(NamedTuple):
    """What is known of each entry of a snapshot once the new and edited files are read."""

    digests: bytearray
    origins: Sequence[int]
    checks: FileChecks


@dataclass(frozen=True)
class Run:
    """What stays the same over the attempts of one run."""

    path: str
    destination: Destination
    last: LastFile | None
    settings: Settings
    options: ProtectOptions
    journal: Journal
    started_ns: int
    context: Context

    @property
    def reads_all(self) -> bool:
        """True if no check of the last state can be used."""
        last = self.last
        return last is None or last.catalog is None or last.manifest.block != self.settings.block

    @property
    def starts_afresh(self) -> bool:
        """True if no segment of the last state can be used."""
        if self.last is None or self.reads_all:
            return True
        return self.last.manifest.summary.redundancy != self.settings.redundancy

    @property
    def earlier_states(self) -> Sequence[StateRecord]:
        return () if self.last is None or self.last.catalog is None else self.last.catalog.states

    def attempt(self, snapshot: Snapshot, dropped: int) -> Protected:
        """Record the snapshot, which drops so many files. Raises FilesFailed if some fail."""
        comparison = self._compare(snapshot)
        builder = self._plan(snapshot, comparison)
        manifest = builder.manifest()
        if not builder.new_segments and self._is_current(manifest):
            result = self._leave_as_it_is(snapshot)
        else:
            result = self._store(snapshot, comparison, dropped, builder, manifest)
        own_bytes = 0 if self.last is None else self.last.repair_set.bytes_read
        return replace(result, bytes_read=result.bytes_read + snapshot.bytes_read.total + own_bytes)

    def _compare(self, snapshot: Snapshot) -> Comparison:
        tree, origins = snapshot.tree, snapshot.origins
        digests = bytearray(DIGEST * len(tree))
        unknown = array("I")
        for entry in tree.stored_files():
            if self.last is None or self.reads_all or origins[entry] == ABSENT:
                unknown.append(entry)
            else:
                digest = self.last.manifest.digest(origins[entry])
                digests[DIGEST * entry : DIGEST * (entry + 1)] = digest
        if self._reads_nothing:
            snapshot.bytes_read.add(sum(tree.sizes[entry] for entry in unknown))
            del unknown[:]
        block, keep_going = self.settings.block, self.options.keep_going
        checks = read_files(
            snapshot, unknown, block, digests, self.journal, self.context, keep_going
        )
        for entry in tree.of_kind(FILE):
            first = tree.hard_links.get(entry, entry)
            if not tree.sizes[entry]:
                digests[DIGEST * entry : DIGEST * (entry + 1)] = xxhash.xxh3_128_digest(b"")
            elif first != entry:
                digest = bytes(digests[DIGEST * first : DIGEST * (first + 1)])
                digests[DIGEST * entry : DIGEST * (entry + 1)] = digest
        return Comparison(digests, origins, checks)

    @property
    def _reads_nothing(self) -> bool:
        """True for the dry run of a first state, which has nothing to compare with."""
        return self.options.dry_run and self.last is None

    def _checks_of(self, comparison: Comparison, entry: int, first: int, count: int) -> bytes:
        """Return checks of a file's blocks: those just taken, or else the last state's."""
        if entry in comparison.checks:
            return comparison.checks.read(entry, first, count)
        assert self.last is not None
        start = self.last.manifest.placement.span(comparison.origins[entry]).start
        return self.last.state.checks_of(start + first, count)

    def _plan(self, snapshot: Snapshot, comparison: Comparison) -> StateBuilder:
        tree, last = snapshot.tree, self.last
        number = self.earlier_states[0].number + 1 if self.earlier_states else 1
        regions = () if last is None or last.catalog is None else last.catalog.regions
        used = [part.tag for region in regions for part in region.parts]
        builder = StateBuilder(tree, comparison.digests, self.settings, number, used)
        checks_of = None if self._reads_nothing else partial(self._checks_of, comparison)
        if last is None or self.starts_afresh:
            builder.encode(array("I", tree.stored_files()), (), checks_of)
            return builder
        split = split_files(tree, comparison.origins, last.manifest, tree.held, ())
        builder.keep(split, comparison.origins, last.manifest)
        builder.encode(split.merged, split.new, checks_of)
        return builder

    def _is_current(self, manifest: Manifest) -> bool:
        last = self.last
        if last is None or last.catalog is None or last.ago or self.starts_afresh:
            return False
        remembered = (
            last.repair_set.set_id,
            last.catalog.keep or self.settings.keep,
            last.catalog.repair_size,
        )
        wanted = (self.destination.set_id, self.settings.keep, self.settings.repair_size)
        return remembered == wanted and is_same_state(last.manifest, manifest)

    def _leave_as_it_is(self, snapshot: Snapshot) -> Protected:
        """Add no state, but heal the file if it is known to be damaged."""
        assert self.last is not None
        file = self.last.repair_set.file
        is_suspect = (
            file.store.met_damage or file.extra_bytes() or file.source.size <= _CHECKED_WHOLE
        )
        is_damaged = is_suspect and bool(self.last.state.damage())
        if is_damaged and not self.options.dry_run:
            self._heal(snapshot, self.last.repair_set)
        elif not self.options.dry_run:
            complete_commit(self.destination)
        action = "updated" if is_damaged else "current"
        result = self._report(
            action, self.last.manifest, file.source.size, len(self.earlier_states)
        )
        return replace(result, space_needed=file.source.size if is_damaged else 0)

    def _heal(self, snapshot: Snapshot, repair_set: RepairSet) -> None:
        """Heal a repair file whose newest state has the entries of the snapshot."""
        state = repair_set.state()
        sources = range(len(snapshot.tree))
        try:
            is_whole = not state.damage() or state.heal(
                lambda: StateReader(state.manifest, sources, snapshot.reader()), self.context
            )
        except StorageError as error:
            self.context.alert(f"{show(repair_set.path)} is damaged, and was not healed: {error}")
            return
        if not is_whole:
            self.context.alert(f"{show(repair_set.path)} is damaged, and could not be healed whole")

    def _store(
        self,
        snapshot: Snapshot,
        comparison: Comparison,
        dropped: int,
        builder: StateBuilder,
        manifest: Manifest,
    ) -> Protected:
        to, last, settings = self.destination, self.last, self.settings
        data = pack_manifest(manifest)
        manifest_part = builder.manifest_part(data)
        record = StateRecord(
            number=self.earlier_states[0].number + 1 if self.earlier_states else 1,
            time=self.started_ns,
            files=manifest.summary.files,
            size=manifest.summary.size,
            dropped=dropped,
            manifest=manifest_part.tag,
            segments=tuple(segment.tag for segment in manifest.segments),
        )
        states = [record, *self.earlier_states][: settings.keep]
        segments = builder.new_segments
        parts = [manifest_part, *(part for new in segments for part in (new.checks, new.repair))]
        storing = plan_storing(to, states, parts, settings.keep, settings.repair_size, False)
        result = self._report(
            "updated" if to.replaces else "created", manifest, storing.size, len(states)
        )
        encoded = sum(new.segment.coded_count for new in segments)
        journal_size = CHECK * sum(len(new.segment.blocks) for new in segments)
        journal_size += _JOURNAL_ENTRY_BYTES * sum(len(new.files) for new in segments)
        result = replace(result, space_needed=storing.space + max(journal_size, self.journal.size))

        if self.options.dry_run:
            unread = min(encoded * manifest.block, manifest.summary.size)
            unread += sum(part.stored_size for part in storing.copied)
            return replace(result, bytes_read=unread)

        def write_parts(writer: PacketWriter) -> None:
            writer.write_pages(manifest_part, len(data), lambda at, size: data[at : at + size])
            self._encode(snapshot, comparison, manifest, segments, writer)

        store(to, storing, write_parts, False)
        if last is not None and last.catalog is not None and last.repair_set.file.store.met_damage:
            last.repair_set.close()
            with RepairSet([to.path]) as repair_set:
                self._heal(snapshot, repair_set)
        return replace(result, repair_size=os.path.getsize(to.path))

    def _encode(
        self,
        snapshot: Snapshot,
        comparison: Comparison,
        manifest: Manifest,
        segments: Sequence[NewSegment],
        writer: PacketWriter,
    ) -> None:
        done = snapshot.bytes_read.total
        total = done + sum(new.segment.layout.blocks for new in segments) * manifest.block

        def advance(count: int) -> None:
            nonlocal done
            done += count
            self.context.progress(done, total)

        checks_of = partial(self._checks_of, comparison)
        encoded_files = [new.files for new in segments]
        if segments:
            self.journal.open()
        try:
            for new in segments:
                encoder = SegmentEncoder(snapshot, manifest, new.segment, checks_of, self.journal)
                encoder.write(writer, new.repair, new.checks, advance, self.context)
        except FilesFailed as failure:
            # Finding the other busy files now spares an attempt for each of them.
            others = (
                snapshot.changed_since(chain(*encoded_files)) if self.options.keep_going else {}
            )
            raise FilesFailed(failure.causes | others) from failure
        except FilesDiffer as differing:
            known = comparison.origins
            causes = {e: BUSY if known[e] == ABSENT else DIFFERS for e in sorted(differing.entries)}
            raise FilesFailed(causes | snapshot.changed_since(causes)) from None
        snapshot.require_unchanged(chain(*encoded_files))

    def _report(self, action: str, manifest: Manifest, repair_size: int, states: int) -> Protected:
        summary = manifest.summary
        block, stripes, _, code = summary.layout
        return Protected(
            path=self.path,
            output=self.destination.path,
            action=action,
            id=f"{self.destination.set_id:016x}",
            name=os.fsdecode(summary.name),
            size=summary.size,
            files=summary.files,
            repair_size=repair_size,
            redundancy=summary.redundancy / PERCENT,
            code=code.name,
            k=code.k,
            m=code.m,
            stripes=stripes,
            block_size=block,
            states=states,
            dry_run=self.options.dry_run,
        )


def is_same_state(old: Manifest, new: Manifest) -> bool:
    """Return True if nothing differs but stamps, the times of folders and links, or a precision."""
    columns = ("names", "parents", "modes", "targets", "hard_links", "owners", "groups", "mounts")
    before, now = old.tree, new.tree
    return (
        (old.digests, old.rules, old.summary.flags) == (new.digests, new.rules, new.summary.flags)
        and (old.max_change, old.home, before.held) == (new.max_change, new.home, now.held)
        and all(getattr(before, name) == getattr(now, name) for name in columns)
        and all(same_time(before.times[entry], now.times[entry]) for entry in before.of_kind(FILE))
    )
