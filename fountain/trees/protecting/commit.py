"""Stores a new state: in the repair file's free space, or in a new file that takes its name.

Either way the earlier state stays whole until the new one is. Of the bytes that a committed state
needs, only the anchors are written over, so readers need no lock.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import NamedTuple

from fountain.errors import OutputExistsError, StorageError
from fountain.format.packet import Buffer
from fountain.format.repair_file.catalog import ANCHOR_SIZE, Catalog, Listed
from fountain.format.repair_file.packets import (
    CATALOG,
    MANIFEST,
    Arrangement,
    Part,
    Placed,
    paged_part,
    tag_of,
)
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.tree import Tree
from fountain.messages import Message, Option
from fountain.storage import system
from fountain.storage.drafts import FileDraft, writing
from fountain.text import amount, show
from fountain.trees.protecting.space import Space, first_size, is_outgrown, lay_out
from fountain.trees.protecting.work_files import (
    DRAFT,
    LEASE,
    Journal,
    Lease,
    WorkFile,
    leased,
    remove_work_files,
)
from fountain.trees.stored.opened_file import OpenedFile, inherit_access
from fountain.trees.stored.packet_writer import PacketWriter, changed_meanwhile

_LEAST_USED = 0.4
"""A file of which less than this share is needed is written anew, which copies only that share."""
_LEAST_HOLE = 1 << 20
_COPY_BYTES = 1 << 20


class Destination(NamedTuple):
    """Where a state is stored, and how."""

    path: str
    work_folder: str
    """Where drafts are made. It is the path's own folder, unless that cannot seek."""
    set_id: int
    last: OpenedFile | None
    """The repair file that is updated."""
    replaces: bool
    """True if a file has the path now."""
    readers: int
    """The bits of the mode that may let others read."""
    groups: frozenset[int]
    """The groups that own the protected files."""
    sync: bool

    @property
    def is_staged(self) -> bool:
        return self.work_folder != os.path.dirname(self.path)


class Storing(NamedTuple):
    """Where the parts of a new state will go."""

    is_in_place: bool
    kept: Sequence[Listed]
    """The parts of the last file that may be needed, where they will lie."""
    new: Sequence[Placed]
    reserved: Sequence[Placed]
    """Room for the manifest and the catalog in a new file."""
    anchors: Sequence[int]
    size: int
    """About the size of the repair file afterwards."""
    space: int
    """About the most free space that is taken."""


def plan_storing(
    to: Destination,
    kept: Sequence[Listed],
    new: Sequence[Part],
    lists: Sequence[Part],
    changes: Sequence[Part],
) -> Storing:
    """Choose between the last file and a new one, and find room for the `new` parts.

    `lists` are parts large enough for a whole manifest and the catalog. In the last file, the two
    would be about the parts `changes`.
    """
    parts = [*lists, *(item.placed.part for item in kept), *new]
    size = first_size(sum(part.stored_size for part in parts))
    if to.last is not None and (catalog := to.last.contents.catalog) and _can_write_in_place(to):
        space = Space(_in_use(to.last))
        placed = space.take(new)
        space.take(changes)
        end = max(space.end, catalog.size)
        free = free_space(os.path.dirname(to.path))
        is_fit = size >= _LEAST_USED * end and not is_outgrown(catalog.anchors, size)
        if is_fit or (free is not None and free < size):
            taken = max(end - catalog.size, sum(part.stored_size for part in (*new, *changes)))
            return Storing(True, kept, placed, (), catalog.anchors, end, taken)
    anchors, placed = lay_out(parts)
    first_new = len(lists) + len(kept)
    moved = zip(kept, placed[len(lists) : first_new], strict=True)
    kept = [item._replace(placed=there) for item, there in moved]
    return Storing(False, kept, placed[first_new:], placed[: len(lists)], anchors, size, size)


def _in_use(last: OpenedFile) -> list[range]:
    """Return the bytes that the last commit needs. An anchor of version 2 is about to grow."""
    assert last.contents.catalog is not None
    anchors = [range(at, at + ANCHOR_SIZE) for at in last.contents.catalog.anchors]
    return [*last.contents.arrangement.used(), *anchors]


def _can_write_in_place(to: Destination) -> bool:
    assert to.last is not None
    if to.is_staged or to.set_id != to.last.store.set_id or not to.last.can_be_written_in_place():
        return False
    with writing(to.path):
        status = os.lstat(to.path)
    may_change_mode = system.is_root() or system.user() == status.st_uid
    return may_change_mode or _allowed_mode(to, status) == stat.S_IMODE(status.st_mode)


class Transaction:
    """A repair file that is being given a new state. Nothing counts until `commit` returns."""

    def __init__(self, to: Destination, storing: Storing, fd: int, path: str) -> None:
        remove_work_files(to.work_folder, to.path, [LEASE])  # a killed run's workers may go on
        self.writer = PacketWriter(to.set_id, fd, to.path)
        self.path = path
        """The file that is written, which may be a draft."""
        self.is_committing = False
        self._to, self._storing, self._fd = to, storing, fd
        used = [piece for placed in self._planned() for piece in placed.pieces()]
        used += [range(at, at + ANCHOR_SIZE) for at in storing.anchors]
        self._earlier = _in_use(to.last) if to.last and storing.is_in_place else []
        self._space = Space([*used, *self._earlier])

    def _planned(self) -> list[Placed]:
        storing = self._storing
        return [*(item.placed for item in storing.kept), *storing.new, *storing.reserved]

    def lease(self) -> AbstractContextManager[Lease]:
        """Let workers write into the file."""
        return leased(self._to.work_folder, self._to.path)

    def write_manifest(self, tag: int, stored: Buffer, redundancy: int) -> Placed:
        placed = self._room_for(MANIFEST, len(stored), redundancy).tagged(tag)
        self.writer.write_pages(placed, stored)
        return placed

    def commit(self, catalog: Catalog, redundancy: int) -> None:
        """Make this the file's catalog, once it is told where it and the anchors lie."""
        to, storing, writer = self._to, self._storing, self.writer
        pieces = [piece for item in catalog.parts.values() for piece in item.placed.pieces()]
        end = max(piece.stop for piece in pieces)
        anchors = [at for at in storing.anchors if at < end or not storing.is_in_place]
        catalog = catalog._replace(anchors=anchors, offsets=(0, 0, 0, 0))
        own = self._room_for(CATALOG, len(catalog.pack()), redundancy)
        # What the last state needs is cut off only by the next update, as it counts until then.
        ends = (piece.stop for piece in [*own.pieces(), *self._earlier])
        size = max(end, anchors[-1] + ANCHOR_SIZE, *ends)
        catalog = catalog._replace(offsets=own.offsets, size=size)
        data = catalog.pack()
        own = own.tagged(tag_of(data))
        arrangement = catalog.arrange(to.set_id, own.part)
        writer.write_pages(own, data)
        if not storing.is_in_place:
            self._copy_kept(catalog.parts)
        with writing(to.path):
            os.ftruncate(self._fd, size)
            if storing.is_in_place:
                _flush(to, self._fd)
            elif to.last and (to.last.store.is_scanned or not to.last.has_its_size()):
                to.last.copy_optional_packets(writer, size)
            self.is_committing = True
            writer.write_bytes(arrangement.uncoded)
            _flush(to, self._fd)
        self._give_back(arrangement)

    def _room_for(self, kind: int, length: int, redundancy: int) -> Placed:
        for placed in self._storing.reserved:
            part = placed.part
            if part.kind == kind and -(-length // part.page_room) == part.stripes:
                return placed
        return self._space.take([paged_part(kind, 0, length, redundancy)])[0]

    def _copy_kept(self, needed: Collection[tuple[int, int]]) -> None:
        for placed, _, _ in self._storing.kept:
            assert self._to.last is not None
            for stripe in range(placed.part.stripes if placed.part.key in needed else 0):
                self.writer.copy_stripe(self._to.last.store, placed, stripe)

    def _give_back(self, arrangement: Arrangement) -> None:
        """Return to the file system the long stretches that this commit has freed."""
        for freed in BlockRuns(self._earlier) - BlockRuns(arrangement.used()):
            if len(freed) >= _LEAST_HOLE:
                system.punch_hole(self._fd, freed.start, len(freed))


@contextmanager
def transaction(to: Destination, storing: Storing, journal: Journal) -> Iterator[Transaction]:
    """Open the file to write. After an error it is as before, but for work that can be resumed."""
    if storing.is_in_place:
        with _in_place(to, storing, journal) as opened:
            yield opened
        return
    draft = WorkFile(to.work_folder, to.path, DRAFT, 0o600 | to.readers)
    try:
        with writing(to.path):
            _require_space(to, draft.path, storing.size - system.allocated(draft.fd))
            _restrict_mode(to, draft.fd)
            if storing.kept:  # the history may hold files that were more private
                with suppress(OSError):
                    system.set_mode(draft.fd, inherit_access(draft.fd, to.path) | 0o600)
                _restrict_mode(to, draft.fd)
        yield Transaction(to, storing, draft.fd, draft.path)
        _require_last_unchanged(to)
        with writing(to.path):
            _publish(to, draft)
    except Exception:
        if not journal.is_worth_keeping:
            draft.remove()
        raise
    finally:
        draft.close()
    if to.sync:
        with writing(to.path):
            system.sync_folder(os.path.dirname(to.path))


@contextmanager
def _in_place(to: Destination, storing: Storing, journal: Journal) -> Iterator[Transaction]:
    assert to.last is not None
    _require_last_unchanged(to)
    with writing(to.path), open(to.path, "r+b", buffering=0) as file:
        fd = file.fileno()
        _require_space(to, to.path, min(storing.space, storing.size - system.allocated(fd)))
        _restrict_mode(to, fd)
        # Until every anchor of the last commit is on the medium, what it freed still counts.
        _complete_anchors(to, fd)
        _flush(to, fd)
        opened = Transaction(to, storing, fd, to.path)
        opened.writer.watch_anchor(ANCHOR_SIZE)
        try:
            yield opened
        except Exception:
            if not (
                opened.is_committing or journal.is_worth_keeping or opened.writer.is_overtaken()
            ):
                with suppress(OSError):
                    os.ftruncate(fd, min(to.last.source.size, to.last.contents.arrangement.size))
            to.last.note_own_write()
            raise


def complete_commit(to: Destination) -> None:
    """Rewrite the anchors that a run did not get to, because it was killed while it committed."""
    assert to.last is not None
    if _stale_anchors(to.last) and not to.is_staged and to.last.can_be_written_in_place():
        with writing(to.path), open(to.path, "r+b", buffering=0) as file:
            _complete_anchors(to, file.fileno())
            _flush(to, file.fileno())


def _complete_anchors(to: Destination, fd: int) -> None:
    assert to.last is not None
    PacketWriter(to.set_id, fd, to.path).write_bytes(_stale_anchors(to.last))


def _stale_anchors(last: OpenedFile) -> dict[int, bytes]:
    contents = last.contents
    offsets = () if contents.catalog is None or contents.lost_states else contents.catalog.anchors
    anchors = ((at, contents.arrangement.uncoded[at]) for at in offsets)
    return {at: packet for at, packet in anchors if last.store.read(at, len(packet)) != packet}


def _flush(to: Destination, fd: int) -> None:
    """Make every error of the writes so far known: a network file system reports them at close."""
    if to.sync:
        system.full_sync(fd)
    os.close(os.dup(fd))


def _publish(to: Destination, draft: WorkFile) -> None:
    """Give the draft the repair file's name."""
    if to.is_staged:
        with FileDraft(to.path, to.readers, sync=to.sync) as copy:
            for offset in range(0, os.fstat(draft.fd).st_size, _COPY_BYTES):
                copy.write([system.read_at(draft.fd, _COPY_BYTES, offset)])
            copy.finish()
            copy.commit(replace=to.last.make_way() if to.last else to.replaces)
        draft.remove()
        return
    is_taken = to.last.make_way() if to.last else to.replaces
    try:
        (system.replace if is_taken else system.rename_new)(draft.path, to.path)
    except FileExistsError:
        raise OutputExistsError(f"{show(to.path)} was made by another command meanwhile") from None


def _require_last_unchanged(to: Destination) -> None:
    """Raise if another command has written the file, which can happen where there are no locks."""
    if to.last is not None and to.last.changed():
        raise changed_meanwhile(to.path)


def free_space(folder: str) -> int | None:
    """Return the bytes that can be written in a folder, or None if its file system does not say."""
    with writing(folder or "."):
        return system.free_space(folder or ".")


def _require_space(to: Destination, path: str, size: int) -> None:
    free = free_space(os.path.dirname(path))
    if free is not None and free < size:
        # For an update, either would encode everything again, and the second would adopt any rot.
        others = Message(
            ", lower {redundancy}, or put it elsewhere with {output}",
            redundancy=Option("redundancy"),
            output=Option("output"),
        )
        raise StorageError(
            "{path} needs {size} and only {free} is free; make room{others}",
            path=show(to.path),
            size=amount(size),
            free=amount(free),
            others=others if to.last is None else "",
        )


def readers_of(tree: Tree) -> int:
    """Return the read bits of the group and the others that hold for everything in a tree."""
    readers = 0o044
    for mode in set(tree.modes):
        readers &= mode
        if stat.S_ISDIR(mode):
            readers &= mode << 2  # a folder must be searchable too
    return readers


def _allowed_mode(to: Destination, status: os.stat_result) -> int:
    """Return a file's mode without access for anyone who could not read all that it protects."""
    readers = to.readers & status.st_mode
    # A bit for only the group, or only the others, admits other people under another group.
    if readers != 0o044 and to.groups != {status.st_gid}:
        readers = 0
    allowed = 0o700 | (0o070 if readers & 0o040 else 0) | (0o007 if readers & 0o004 else 0)
    return stat.S_IMODE(status.st_mode) & allowed


def _restrict_mode(to: Destination, fd: int) -> None:
    status = os.fstat(fd)
    mode = _allowed_mode(to, status)
    if mode != stat.S_IMODE(status.st_mode):
        with suppress(OSError):  # a file system without modes
            system.set_mode(fd, mode)
