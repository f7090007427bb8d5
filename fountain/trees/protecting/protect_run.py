"""One attempt to record a snapshot as the newest state of a repair file."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from fountain.context import Context
from fountain.errors import StorageError
from fountain.format.packet import Buffer
from fountain.format.repair_file.catalog import Catalog, Listed, StateRecord, catalog_length
from fountain.format.repair_file.layout import PERCENT, Layout
from fountain.format.repair_file.manifest import overall_layout
from fountain.format.repair_file.packets import (
    CATALOG,
    CHECKS,
    MANIFEST,
    SEGMENT_REPAIR,
    paged_part,
    tag_of,
)
from fountain.format.repair_file.tree import FILE, Tree
from fountain.format.repair_file.version3 import pack_manifest, read_manifest
from fountain.text import as_text, show
from fountain.trees.disk.input_files import FilesFailed, StateReader
from fountain.trees.protecting.commit import (
    Destination,
    Storing,
    Transaction,
    complete_commit,
    plan_storing,
    transaction,
)
from fountain.trees.protecting.encoding import PlanEncoder, Workers, Written
from fountain.trees.protecting.group_encoder import unused_tag
from fountain.trees.protecting.last_file import LastFile
from fountain.trees.protecting.new_state import (
    Contents,
    Settings,
    is_same_state,
    longest_manifest,
    segment_parts,
    stored_manifest,
)
from fountain.trees.protecting.protect_options import ProtectOptions
from fountain.trees.protecting.protect_report import Protected, Skipped
from fountain.trees.protecting.segment_plan import is_worn
from fountain.trees.protecting.snapshot import Snapshot
from fountain.trees.protecting.space import STRETCHES, piece_count
from fountain.trees.protecting.state_plan import StatePlan
from fountain.trees.protecting.work_files import Journal
from fountain.trees.stored.pages import PagedContent
from fountain.trees.stored.repair_set import RepairSet
from fountain.trees.stored.versions import Version3

_CHECKED_WHOLE = 1 << 20
"""An update that finds nothing to do reads a repair file of up to this size for damage."""
_RECORD_BYTES = 128
"""About what a changed entry adds to a manifest."""
_SET_ID_KEY = b"the id of a set."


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
    workers: Workers | None = None

    @property
    def starts_afresh(self) -> bool:
        """True if no segment of the last state can be used."""
        if self.last is None or self.last.catalog is None:
            return True
        manifest, settings = self.last.manifest, self.settings
        return (manifest.block, manifest.summary.redundancy) != (
            settings.block,
            settings.redundancy,
        )

    @property
    def earlier_states(self) -> Sequence[StateRecord]:
        """The last file's states, from the newest that can be read."""
        if self.last is None or self.last.catalog is None:
            return ()
        newest = self.last.repair_set.history[self.last.ago].number
        return [state for state in self.last.catalog.states if state.number <= newest]

    def attempt(self, snapshot: Snapshot, dropped: int) -> Protected:
        """Record the snapshot, which drops so many files. Raises FilesFailed if some fail."""
        self.journal.is_worth_keeping = False
        if self._is_current(snapshot):
            result = self._leave_as_it_is(snapshot)
        else:
            result = self._plan_and_store(snapshot, dropped)
        own_bytes = 0 if self.last is None else self.last.repair_set.bytes_read
        return replace(result, bytes_read=result.bytes_read + snapshot.bytes_read.total + own_bytes)

    def _is_current(self, snapshot: Snapshot) -> bool:
        """Return True if the last state has every file already, in segments that are fit."""
        if self.last is None or snapshot.origins != range(len(snapshot.tree)):
            return False
        manifest = self.last.manifest
        margins = manifest.margins(manifest.dead)
        return (
            self._is_same(snapshot.tree, manifest.digests)
            and not any(is_worn(s.layout, margins[s.tag].spare) for s in manifest.segments.values())
            and not self.last.state.blocks_past_healing()
        )

    def _plan_and_store(self, snapshot: Snapshot, dropped: int) -> Protected:
        last, dry_run = self.last, self.options.dry_run
        state = None if last is None else last.state
        plan = StatePlan(
            snapshot, state, not self.starts_afresh, self.settings, self.journal, self.context
        )
        with closing(plan):
            if last is not None or not dry_run:
                plan.survey_files()
            is_same = last is not None and self._is_same(plan.tree, plan.complete_digests())
            scratch = os.path.join(self.destination.work_folder, "held")
            plan.plan_encodings(not is_same, None if dry_run else scratch)
            if is_same and not plan.encodings:
                return self._leave_as_it_is(snapshot)
            return self._resumed(plan)._store(plan, dropped)

    def _resumed(self, plan: StatePlan) -> Run:
        """Return the run with the id that a killed one drew, whose groups are then of use."""
        is_drawn = self.options.set_id is None and (self.last is None or self.last.catalog is None)
        if not is_drawn or all(encoding.groups.count == 1 for encoding in plan.encodings):
            return self
        if (known := self.journal.get(_SET_ID_KEY)) is None:
            self.journal.put(_SET_ID_KEY, b"%d" % self.destination.set_id)
            return self
        return replace(self, destination=self.destination._replace(set_id=int(known)))

    def _is_same(self, tree: Tree, digests: Buffer) -> bool:
        last, settings = self.last, self.settings
        if last is None or last.catalog is None or last.ago or self.starts_afresh:
            return False
        remembered = (
            last.repair_set.set_id,
            last.catalog.keep or settings.keep,
            last.catalog.repair_size,
        )
        if remembered != (self.destination.set_id, settings.keep, settings.repair_size):
            return False
        return is_same_state(last.manifest, tree, digests, settings)

    def _leave_as_it_is(self, snapshot: Snapshot) -> Protected:
        """Add no state, but heal the file if it is known to be damaged."""
        assert self.last is not None
        file = self.last.repair_set.file
        is_suspect = (
            file.store.is_scanned or file.extra_bytes() or file.source.size <= _CHECKED_WHOLE
        )
        is_damaged = is_suspect and bool(self.last.state.damage())
        if is_damaged and not self.options.dry_run:
            self._heal(snapshot, self.last.repair_set)
        elif not self.options.dry_run:
            complete_commit(self.destination)
        layouts = [segment.layout for segment in self.last.manifest.segments.values()]
        result = self._report(snapshot.tree, layouts, self.settings, len(self.earlier_states))
        return replace(
            result,
            action="updated" if is_damaged else "current",
            repair_size=file.source.size,
            space_needed=file.source.size if is_damaged else 0,
        )

    def _heal(self, snapshot: Snapshot, repair_set: RepairSet) -> None:
        """Heal a repair file whose newest state has entries of the snapshot."""
        state = repair_set.state()
        sources = state.manifest.tree.match(snapshot.tree)
        try:
            is_whole = not state.damage() or state.heal(
                lambda: StateReader(state.manifest, sources, snapshot.reader()), self.context
            )
        except StorageError as error:
            self.context.alert(f"{show(repair_set.path)} is damaged, and was not healed: {error}")
            return
        if not is_whole:
            self.context.alert(f"{show(repair_set.path)} is damaged, and could not be healed whole")

    def _store(self, plan: StatePlan, dropped: int) -> Protected:
        to, last = self.destination, self.last
        earlier = self.earlier_states[: plan.settings.keep - 1]
        layouts = [e.groups.layout(n) for e in plan.encodings for n in range(e.groups.count)]
        layouts += [last.manifest.segments[tag].layout for tag in plan.kept] if last else []
        storing = self._plan_storing(plan, earlier)
        result = self._report(plan.tree, layouts, plan.settings, 1 + len(earlier))
        result = replace(result, repair_size=storing.size, space_needed=storing.space)
        if self.options.dry_run:
            unread = sum(sum(encoding.queue.lengths) for encoding in plan.encodings)
            copied = () if storing.is_in_place else storing.kept
            return replace(
                result, bytes_read=unread + sum(item.placed.part.stored_size for item in copied)
            )

        used = {tag for _, tag in last.catalog.parts} if last and last.catalog else set()
        with transaction(to, storing, self.journal) as opened:
            encoder = PlanEncoder(plan, opened, used, self.journal, self.workers, self.context)
            try:
                written = encoder.write(storing.new, self.options.keep_going)
                tree = self._commit(plan, opened, storing, written, earlier, dropped, used)
            except StorageError:
                self.journal.is_worth_keeping = encoder.has_progress
                raise
            except FilesFailed:
                self.journal.is_worth_keeping = encoder.has_progress and storing.is_in_place
                raise
        if (
            last
            and last.catalog
            and (
                last.repair_set.file.store.met_damage
                or last.repair_set.file.source.size < last.catalog.size
            )
        ):
            last.repair_set.close()
            with RepairSet([to.path]) as repair_set:
                self._heal(plan.snapshot, repair_set)
        skipped = [Skipped(plan.snapshot.label(e), why) for e, why in written.failures.items()]
        result = self._report(tree, layouts, plan.settings, 1 + len(earlier))
        return replace(
            result,
            repair_size=os.path.getsize(to.path),
            space_needed=storing.space,
            skipped=skipped,
        )

    def _plan_storing(self, plan: StatePlan, earlier: Sequence[StateRecord]) -> Storing:
        tree, settings, redundancy = plan.tree, plan.settings, plan.settings.redundancy
        listed = self.last.catalog.parts if self.last and self.last.catalog else {}
        staying = {(kind, tag) for tag in plan.kept for kind in (CHECKS, SEGMENT_REPAIR)}
        kept = [item for key, item in listed.items() if key in staying or item.serves(earlier)]
        new, extents = [], sum(len(survey.holes) for survey in plan.surveys.values())
        for queue, groups, _ in plan.encodings:
            extents += len(queue.entries) + (
                len(groups.lanes) * groups.count if groups.count > 1 else 0
            )
            for group in range(groups.count):
                new += segment_parts(groups.layout(group), groups.size(group), redundancy)
        changes = paged_part(MANIFEST, 0, _RECORD_BYTES * (extents + 4), redundancy)
        if plan.inheritance is not None:
            extents += len(plan.inheritance.heirs) + len(plan.inheritance.last.extents)
        manifest = longest_manifest(tree, len(plan.kept) + len(new) // 2, extents, settings)
        pieces = map(piece_count, [manifest, *new, *(item.placed.part for item in kept)])
        length = catalog_length(1 + len(earlier), STRETCHES, list(pieces))
        catalog = paged_part(CATALOG, 0, length, redundancy)
        changes = min(changes, manifest, key=lambda part: part.stored_size)
        return plan_storing(self.destination, kept, new, [manifest, catalog], [changes, catalog])

    def _commit(
        self,
        plan: StatePlan,
        opened: Transaction,
        storing: Storing,
        written: Written,
        earlier: Sequence[StateRecord],
        dropped: int,
        used: Collection[int],
    ) -> Tree:
        """Write the manifest and the catalog, and return the tree that they record.

        New files that have failed are left out, which spares encoding all the others again, unless
        their blocks wear a segment: then it raises FilesFailed.
        """
        last, settings, failures = self.last, plan.settings, written.failures
        tree, entries = (
            plan.tree.without(failures) if failures else (plan.tree, range(len(plan.tree)))
        )
        contents = Contents(
            plan.tree,
            plan.complete_digests(),
            settings.block,
            written.done,
            plan.surveys,
            plan.inheritance,
            failures,
        )
        segments = [last.manifest.segments[tag] for tag in plan.kept] if last else []
        segments += written.segments
        content = pack_manifest(tree, map(contents.of, entries), segments, settings)

        number = last.repair_set.history[0].number + 1 if last and last.catalog else 1
        stored, parents = stored_manifest(content, self._chain() if storing.is_in_place else {})
        tag = unused_tag(tag_of(stored), range(1 << 32), used)
        manifest = opened.write_manifest(tag, stored, settings.redundancy)
        parts = {item.placed.part.key: item for item in storing.kept}
        if storing.is_in_place and last and last.catalog:
            parts |= {(MANIFEST, tag): last.catalog.parts[MANIFEST, tag] for tag in parents}
        needed = [(kind, tag) for tag in plan.kept for kind in (CHECKS, SEGMENT_REPAIR)]
        for key in [*needed, *((MANIFEST, tag) for tag in parents)]:
            parts[key] = parts[key]._replace(last=number)
        parts |= {new.part.key: Listed(new, number, number) for new in [manifest, *written.parts]}
        files = tree.count(FILE)
        record = StateRecord(
            number, self.started_ns, files, sum(tree.sizes), dropped, MANIFEST, tag
        )
        catalog = Catalog([record, *earlier], parts, settings.keep, settings.repair_size, (), (), 0)

        if failures:
            recorded = read_manifest(content, catalog)
            margins = recorded.margins(recorded.dead)
            if any(is_worn(new.layout, margins[new.tag].spare) for new in written.segments):
                raise FilesFailed(failures)
        opened.commit(catalog, settings.redundancy)
        return tree

    def _chain(self) -> dict[int, PagedContent]:
        """Return the stored manifests of the last state, if a new one can be their difference."""
        contents = self.last.repair_set.file.contents if self.last else None
        if not isinstance(contents, Version3) or self.earlier_states[0].manifest_kind != MANIFEST:
            return {}
        return contents.chain(self.earlier_states[0].manifest_tag)

    def _report(
        self, tree: Tree, layouts: Sequence[Layout], settings: Settings, states: int
    ) -> Protected:
        block, stripes, _, code = overall_layout(layouts, settings.block, settings.redundancy)
        return Protected(
            path=self.path,
            output=self.destination.path,
            action="updated" if self.destination.replaces else "created",
            id=f"{self.destination.set_id:016x}",
            name=as_text(tree.names[0]),
            size=sum(tree.sizes),
            files=tree.count(FILE),
            repair_size=0,
            redundancy=settings.redundancy / PERCENT,
            code=code.name,
            k=code.k,
            m=code.m,
            stripes=stripes,
            block_size=block,
            states=states,
            dry_run=self.options.dry_run,
        )
