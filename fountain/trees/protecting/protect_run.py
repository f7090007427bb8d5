"""One attempt to record a snapshot as the newest state of a repair file."""

from __future__ import annotations

import os
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from fountain.context import Context
from fountain.errors import StorageError
from fountain.format.repair_file.catalog import StateRecord
from fountain.format.repair_file.layout import PERCENT
from fountain.format.repair_file.manifest import CHECK, Manifest
from fountain.format.repair_file.tree import ABSENT
from fountain.format.repair_file.version2 import pack_manifest
from fountain.messages import Command
from fountain.text import show
from fountain.trees.disk.input_files import BUSY, FilesFailed, StateReader
from fountain.trees.protecting import update
from fountain.trees.protecting.changes import is_same_state
from fountain.trees.protecting.commit import Destination, complete_commit, plan_storing, store
from fountain.trees.protecting.first_pass import FileChecks, read_files
from fountain.trees.protecting.last_file import LastFile
from fountain.trees.protecting.new_state import NewSegment, Settings, StateBuilder
from fountain.trees.protecting.protect_options import ProtectOptions, paths_from_top
from fountain.trees.protecting.protect_report import Move, Protected, Skipped
from fountain.trees.protecting.second_pass import FilesDiffer, SegmentEncoder
from fountain.trees.protecting.segment_plan import split_files
from fountain.trees.protecting.snapshot import LeaveOut, Snapshot
from fountain.trees.protecting.update import Comparison, Loss
from fountain.trees.protecting.work_files import Journal
from fountain.trees.stored.packet_writer import PacketWriter
from fountain.trees.stored.repair_set import RepairSet

DEFAULT_KEEP = 3

_CHECKED_WHOLE = 1 << 20
"""An update that finds nothing to do reads a repair file of up to this size for damage."""
_JOURNAL_ENTRY_BYTES = 64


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

    def attempt(self, snapshot: Snapshot, skipped: Sequence[Skipped]) -> Protected:
        """Record the snapshot. Raises FilesFailed or LeaveOut if it must lose some files."""
        if self.options.set_id is not None:
            snapshot.tree.stamps = array("Q", [0]) * len(snapshot.tree)
        comparison = self._compare(snapshot)
        if self.last is not None and skipped:
            comparison = _without_skipped(comparison, self.last.manifest, skipped)
        loss = Loss(0.0, False)
        if self.last is not None:
            loss = update.assess_loss(self.last, comparison.changes, self.options.max_change)
        builder = self._plan(snapshot, comparison)
        manifest = builder.manifest()
        if self._is_current(manifest):
            result = self._leave_as_it_is(snapshot)
        else:
            result = self._store(snapshot, comparison, loss, builder, manifest)
        changes = comparison.changes
        old_label = manifest.label if self.last is None else self.last.manifest.label
        own_bytes = 0 if self.last is None else self.last.repair_set.bytes_read
        return replace(
            result,
            added=tuple(map(snapshot.label, changes.added)),
            changed=tuple(map(snapshot.label, changes.changed)),
            moved=tuple(Move(old_label(old), snapshot.label(new)) for old, new in changes.moved),
            dropped=tuple(map(old_label, changes.dropped)),
            skipped=tuple(skipped),
            bytes_read=result.bytes_read + snapshot.bytes_read.total + own_bytes,
        )

    def _compare(self, snapshot: Snapshot) -> Comparison:
        def read(entries: Sequence[int], digests: bytearray) -> FileChecks:
            if self._reads_nothing:
                snapshot.bytes_read.add(sum(snapshot.tree.sizes[entry] for entry in entries))
                entries = ()
            block, keep_going = self.settings.block, self.options.keep_going
            return read_files(
                snapshot, entries, block, digests, self.journal, self.context, keep_going
            )

        if self.last is None:
            return update.read_all(snapshot, read)
        accepted = paths_from_top(self.options.accept, snapshot.top, "accept")
        return update.compare(snapshot, self.last, accepted, self.reads_all, read, self.context)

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
        split = split_files(
            tree, comparison.origins, last.manifest, snapshot.held, snapshot.outdated
        )
        if outdated := [
            entry for entry in chain(split.merged, split.new) if entry in snapshot.held
        ]:
            raise LeaveOut(outdated)  # they have changed, so they cannot be encoded as they were
        builder.keep(split, comparison.origins, last.manifest)
        builder.encode(split.merged, split.new, checks_of)
        return builder

    def _is_current(self, manifest: Manifest) -> bool:
        last = self.last
        if last is None or last.catalog is None or self.starts_afresh:
            return False
        remembered = (last.repair_set.set_id, last.catalog.keep, last.catalog.repair_size)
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
        loss: Loss,
        builder: StateBuilder,
        manifest: Manifest,
    ) -> Protected:
        to, last, settings = self.destination, self.last, self.settings
        lost = comparison.changes.lost
        has_history = settings.keep and self.earlier_states
        keeps_old = loss.is_massive or (bool(lost) and not has_history)
        data = pack_manifest(manifest)
        manifest_part = builder.manifest_part(data)
        record = StateRecord(
            number=self.earlier_states[0].number + 1 if self.earlier_states else 1,
            time=self.started_ns,
            files=manifest.summary.files,
            size=manifest.summary.size,
            dropped=0 if keeps_old else len(lost),
            manifest=manifest_part.tag,
            segments=tuple(segment.tag for segment in manifest.segments),
        )
        keep = settings.keep or DEFAULT_KEEP
        states = [record, *self.earlier_states][:keep]
        segments = builder.new_segments
        parts = [manifest_part, *(part for new in segments for part in (new.checks, new.repair))]
        storing = plan_storing(to, states, parts, settings.keep, settings.repair_size, keeps_old)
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
            return replace(
                result, bytes_read=unread, old_file=f"{to.path}.old" if keeps_old else None
            )

        def write_parts(writer: PacketWriter) -> None:
            writer.write_pages(manifest_part, len(data), lambda at, size: data[at : at + size])
            self._encode(snapshot, comparison, manifest, segments, writer)

        old_file = store(to, storing, write_parts, keeps_old)
        if last is not None:
            self._finish_update(snapshot, comparison, loss, old_file if keeps_old else None)
        return replace(result, old_file=old_file, repair_size=os.path.getsize(to.path))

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
            self._explain(snapshot, comparison, differing.entries)
        snapshot.require_unchanged(chain(*encoded_files))

    def _explain(self, snapshot: Snapshot, comparison: Comparison, entries: set[int]) -> None:
        """Raise for files that failed their checks: for rot if they were known and are at rest."""
        edited = snapshot.changed_since(entries)
        rotten = [e for e in entries if e not in edited and comparison.origins[e] != ABSENT]
        if rotten:
            update.refuse_rot(
                snapshot, rotten, Command("scrub", self.destination.path, repair=True)
            )
        raise FilesFailed(dict.fromkeys(sorted(entries), BUSY) | edited)

    def _finish_update(
        self,
        snapshot: Snapshot,
        comparison: Comparison,
        loss: Loss,
        old_file: str | None,
    ) -> None:
        """Warn of what was dropped, and heal packets that were copied with damage."""
        assert self.last is not None
        keep = self.settings.keep or DEFAULT_KEEP
        update.warn_of_losses(self.last, comparison.changes, loss, old_file, keep, self.context)
        if self.last.catalog is not None and self.last.repair_set.file.store.met_damage:
            self.last.repair_set.close()
            with RepairSet([self.destination.path]) as repair_set:
                self._heal(snapshot, repair_set)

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


def _without_skipped(
    comparison: Comparison, last: Manifest, skipped: Sequence[Skipped]
) -> Comparison:
    """A skipped file that could not be held is still there, so it does not count as dropped."""
    paths = {item.path for item in skipped}
    changes = comparison.changes
    dropped = [entry for entry in changes.dropped if last.tree.relative(entry) not in paths]
    return comparison._replace(changes=changes._replace(dropped=dropped))
