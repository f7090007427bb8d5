"""Stores a new state: by appending a region to the repair file, or by writing the file anew.

Either way the earlier state stays whole until the new one is. Bytes that a reader may be using are
never written over, except the anchors, so readers need no lock.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from fountain.errors import OutputExistsError, StorageError
from fountain.format.repair_file.catalog import Catalog, StateRecord
from fountain.format.repair_file.packets import Part
from fountain.format.repair_file.tree import Tree
from fountain.messages import Option
from fountain.storage import system
from fountain.storage.drafts import FileDraft, writing
from fountain.text import amount, show
from fountain.trees.protecting.work_files import DRAFT, WorkFile
from fountain.trees.set_aside import keep_aside
from fountain.trees.stored.opened_file import OpenedFile, inherit_access
from fountain.trees.stored.packet_writer import PacketWriter
from fountain.trees.stored.versions import Version2

WriteParts = Callable[[PacketWriter], object]
"""Writes the new parts, and raises if they must not be committed."""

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
    """How a state will be stored."""

    catalog: Catalog
    copied: Sequence[Part]
    """The parts that are taken over from the last file."""
    appends: bool
    size: int
    """The size of the repair file afterwards."""
    space: int
    """The bytes that are written."""


def plan_storing(
    to: Destination,
    states: Sequence[StateRecord],
    new_parts: Sequence[Part],
    keep: int,
    repair_size: int,
    keeps_old: bool,
) -> Storing:
    """Choose between appending and rewriting. With `keeps_old`, the last file must not change."""
    last = to.last.contents if to.last is not None else None
    copied: list[Part] = []
    if isinstance(last, Version2):
        needed = {key for state in states for key in state.part_keys()}
        copied = [part for key, part in last.catalog.parts.items() if key in needed]
    catalog = Catalog.with_new_region(states, [], 0, [*copied, *new_parts], keep, repair_size)
    size = catalog.regions[-1].rounds().end
    rewriting = Storing(catalog, copied, False, size, size)
    if not isinstance(last, Version2) or keeps_old or not _can_append(to):
        return rewriting
    start = last.arrangement.size
    catalog = Catalog.with_new_region(
        states, last.catalog.regions, start, new_parts, keep, repair_size
    )
    end = catalog.regions[-1].rounds().end
    appending = Storing(catalog, [], True, end, end - start)
    return rewriting if _is_worth_rewriting(to, rewriting, appending) else appending


def _is_worth_rewriting(to: Destination, rewriting: Storing, appending: Storing) -> bool:
    """Space that no state needs is given back once it is large, or when much is written anyway."""
    unused = appending.size - rewriting.size
    writes_much = 4 * appending.space > rewriting.size
    is_large = 2 * unused > rewriting.size or (writes_much and 16 * unused > rewriting.size)
    free = free_space(os.path.dirname(to.path))
    return is_large and (free is None or free >= rewriting.space)


def _can_append(to: Destination) -> bool:
    last = to.last
    assert last is not None
    if to.is_staged or last.store.met_damage or to.set_id != last.store.set_id:
        return False
    if not last.has_its_size():
        return False
    with writing(to.path):
        status = os.lstat(to.path)
    may_change_mode = os.geteuid() in (0, status.st_uid)
    is_private_enough = _allowed_mode(to, status) == stat.S_IMODE(status.st_mode)
    is_writable = os.access(to.path, os.W_OK)
    return status.st_nlink == 1 and is_writable and (is_private_enough or may_change_mode)


def store(
    to: Destination, storing: Storing, write_parts: WriteParts, keeps_old: bool
) -> str | None:
    """Write and commit the state. Returns the path of the last file, if that was to be kept."""
    if storing.appends:
        _append(to, storing, write_parts)
        return None
    return _rewrite(to, storing, write_parts, keeps_old)


def _append(to: Destination, storing: Storing, write_parts: WriteParts) -> None:
    catalog = storing.catalog
    start = catalog.regions[-1].offset
    _require_last_unchanged(to)
    with writing(to.path), open(to.path, "r+b", buffering=0) as file:
        fd = file.fileno()
        status = os.fstat(fd)
        _require_space(to.path, storing.size - status.st_size)
        _restrict_mode(to, fd)
        writer = PacketWriter(catalog.arrange(to.set_id), to.set_id, fd, to.path, status.st_size)
        try:
            # The catalog goes first, so that whatever a kill leaves starts as a region does.
            writer.write_bytes(catalog.catalog_packets(to.set_id))
            write_parts(writer)
            if status.st_size > storing.size:
                os.ftruncate(fd, storing.size)
            _flush(to, fd)
        except Exception:
            with suppress(OSError):
                os.ftruncate(fd, start)
                os.utime(fd, ns=(status.st_atime_ns, status.st_mtime_ns))  # for the next attempt
            raise
        writer.write_bytes(catalog.anchor_packets(to.set_id))
        _flush(to, fd)


def complete_commit(to: Destination) -> None:
    """Rewrite the anchors that a run did not get to, because it was killed while it committed."""
    assert to.last is not None and isinstance(to.last.contents, Version2)
    contents, store = to.last.contents, to.last.store
    anchors = contents.catalog.anchor_packets(to.set_id)
    if all(store.read(offset, len(packet)) == packet for offset, packet in anchors.items()):
        return
    if to.last.has_its_size() and not to.is_staged:
        with writing(to.path), open(to.path, "r+b", buffering=0) as file:
            PacketWriter(contents.arrangement, to.set_id, file.fileno(), to.path).write_bytes(
                anchors
            )
            _flush(to, file.fileno())


def _flush(to: Destination, fd: int) -> None:
    """Make every error of the writes so far known: a network file system reports them at close."""
    if to.sync:
        system.full_sync(fd)
    os.close(os.dup(fd))


def _rewrite(
    to: Destination, storing: Storing, write_parts: WriteParts, keeps_old: bool
) -> str | None:
    draft = WorkFile(to.work_folder, to.path, DRAFT, 0o600 | to.readers)
    try:
        with writing(to.path):
            _fill_draft(to, storing, draft, write_parts)
            _require_last_unchanged(to)
            kept = _publish(to, draft, keeps_old)
    except Exception:
        draft.remove()
        raise
    finally:
        draft.close()
    if to.sync:
        with writing(to.path):
            system.sync_folder(os.path.dirname(to.path))
    return kept


def _fill_draft(
    to: Destination, storing: Storing, draft: WorkFile, write_parts: WriteParts
) -> None:
    last, fd = to.last, draft.fd
    earlier_size = os.fstat(fd).st_size
    _require_space(draft.path, storing.size - os.fstat(fd).st_blocks * 512, to.path)
    _restrict_mode(to, fd)
    if last is not None and storing.copied:  # the history may hold files that were more private
        with suppress(OSError):
            os.fchmod(fd, inherit_access(fd, to.path) | 0o600)
        _restrict_mode(to, fd)
    arrangement = storing.catalog.arrange(to.set_id)
    writer = PacketWriter(arrangement, to.set_id, fd, to.path, earlier_size)
    write_parts(writer)
    if earlier_size > storing.size:
        os.ftruncate(fd, storing.size)
    if last is not None:
        for part in storing.copied:
            writer.copy_part(last.store, part)
        if last.store.is_scanned or not last.has_its_size():
            last.copy_optional_packets(writer, storing.size)
    writer.write_bytes(arrangement.uncoded)
    _flush(to, fd)


def _publish(to: Destination, draft: WorkFile, keeps_old: bool) -> str | None:
    """Give the draft the repair file's name, after keeping aside a last file that must not go."""
    if to.is_staged:
        with FileDraft(to.path, to.readers, sync=to.sync) as copy:
            for offset in range(0, os.fstat(draft.fd).st_size, _COPY_BYTES):
                copy.write([os.pread(draft.fd, _COPY_BYTES, offset)])
            copy.finish()
            kept, is_taken = _set_last_aside(to, keeps_old)
            copy.commit(replace=is_taken)
        draft.remove()
        return kept
    kept, is_taken = _set_last_aside(to, keeps_old)
    try:
        (os.replace if is_taken else system.rename_new)(draft.path, to.path)
    except FileExistsError:
        raise OutputExistsError(f"{show(to.path)} was made by another command meanwhile") from None
    return kept


def _set_last_aside(to: Destination, keeps_old: bool) -> tuple[str | None, bool]:
    """Return where the last file is kept, if it must be, and whether its name is still taken."""
    has_other_bytes = to.last is not None and to.last.extra_bytes() > 0
    if not (keeps_old or has_other_bytes):
        return None, to.replaces
    name, is_taken = keep_aside(to.path, stay=True, word="old" if keeps_old else "damaged")
    return os.path.join(os.path.dirname(to.path), name), is_taken


def _require_last_unchanged(to: Destination) -> None:
    """Raise if another command has written the file, which can happen where there are no locks."""
    if to.last is not None and to.last.source.changed():
        raise StorageError(f"{show(to.path)} was changed by another command; run this one again")


def free_space(folder: str) -> int | None:
    """Return the bytes that can be written in a folder, or None if its file system does not say."""
    with writing(folder or "."):
        disk = os.statvfs(folder or ".")
    blocks = disk.f_bfree if os.geteuid() == 0 else disk.f_bavail
    return blocks * disk.f_frsize if disk.f_blocks else None


def _require_space(path: str, size: int, name: str | None = None) -> None:
    free = free_space(os.path.dirname(path))
    if free is not None and free < size:
        raise StorageError(
            "{path} needs {size} and only {free} is free; lower {redundancy}, or put it elsewhere"
            " with {output}",
            path=show(name or path),
            size=amount(size),
            free=amount(free),
            redundancy=Option("redundancy"),
            output=Option("output"),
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
            os.fchmod(fd, mode)
