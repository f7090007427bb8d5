"""The one writer of trees, for stored folders, received ones, and what a repair file protects.

Members wait in a hidden folder until their set has been checked, and are then moved into place.
Nothing is written through a link or outside the output: every name is checked, every entry is
created exclusively, and only in a folder that this writer has made.
"""

import errno
import os
import stat
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from operator import itemgetter
from typing import BinaryIO

import xxhash

from fountain.context import Context
from fountain.errors import FountainError, StorageError
from fountain.folders import tar
from fountain.folders.hidden import host_of, open_hidden
from fountain.folders.index import is_within
from fountain.folders.merge import Existing, Merge, StagedTree
from fountain.folders.output import PARTIAL_SUFFIX, FolderOutput, RestoredFolder
from fountain.folders.rights import Granted, leads_out
from fountain.folders.tar import BatchedFile, Member
from fountain.format.repair_file.tree import same_time
from fountain.kernels.files.batches import write_files
from fountain.storage import descriptors, names, system
from fountain.storage.access import Metadata
from fountain.storage.cursor import (
    Cursor,
    Entry,
    identities,
    kind_of,
)
from fountain.storage.drafts import DRAFT_SUFFIX, cannot_write, writing
from fountain.text import as_text, reason, show

_STAGED = b"new"
"""The name that the root has inside the hidden folder."""
_SYNCED_SINGLY = 32
"""After so many members, one sync of the whole file system is faster than one for each."""
_UNKNOWN = Metadata(None, None)
"""Of a folder whose header is lost. It stays private."""
_AT_ONCE = 1 << 20
_NO_FOLDER = "its folder could not be made"
_UNFIT = {
    errno.EINVAL: "the file system does not allow this name",
    errno.EILSEQ: "the file system does not allow this name",
    errno.ENOENT: "the file system does not allow this name",
    errno.EEXIST: "the file system takes its name for another member's",
    errno.ENAMETOOLONG: "its name or target is too long for the file system",
    errno.EFBIG: "it is too large for the file system",
    errno.EPERM: "the file system cannot hold it",
    errno.EOPNOTSUPP: "the file system cannot hold it",
    errno.ENOSYS: "the file system cannot hold it",
}
"""The errors that concern one member, after which the others can still be restored."""
_NO_HARD_LINKS = {errno.EPERM, errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK}


class _RefusedError(Exception):
    """A member is not written, for the reason given."""


class FolderWriter:
    """Takes members, each folder before what is in it. Nothing appears until `publish`.

    A member that the output cannot take is noted in `refused`. A failure of the whole output,
    such as a full disk, raises StorageError. `set_id` names the hidden folder, so that what a
    killed run left is found and cleared. Close it in any case.
    """

    def __init__(self, set_id: int, output: FolderOutput, context: Context) -> None:
        self._set_id, self._output, self._context = set_id, output, context
        self._root = output.root or b""
        self._top = b""
        self._file: tuple[Member, int] | None = None
        self._folders: dict[bytes, Metadata] = {}
        self._on_the_way: set[bytes] = set()
        self._not_kept: set[str] = set()
        self._count = self._batched = 0
        """The members that were written singly, and those in batches."""
        self._lock = threading.Lock()
        self._syncs_at_end = False
        self.refused: dict[bytes, str] = {}
        """For each member that is not written, the reason."""
        self.has_output = output.earlier is None and os.path.isdir(output.path)
        """Whether `finds_in_output` can find anything."""
        host = host_of(output, context.sync)
        with writing(output.path), ExitStack() as undo:
            self._host_status = os.stat(host)
            self.hidden = open_hidden(host, set_id, undo)
            """The hidden folder. The caller may keep nameless files of its own there."""
            self._cursor = undo.enter_context(Cursor(self.hidden))
            self._link_cursor = undo.enter_context(Cursor(self.hidden))
            self._cursor.entry(b"probe").make_folder(0o777)
            self._granted = Granted(self._cursor.entry(b"probe").status(), output.untrusted)
            self.tells_case = self._cursor.entry(b"PROBE").find() is None
            """If not, the order of writing decides which of two names is refused."""
            self._place = undo.enter_context(Cursor(self.hidden)).place()
            self._can_sync_all = system.can_sync_file_system(self.hidden)
            self._cleanup = undo.pop_all()

    def _syncs_singly(self, more: int = 0) -> bool:
        """Return True if each member is synced. Once it is False, all are synced at the end."""
        count = self._count + self._batched + len(self._on_the_way) + more
        if count > _SYNCED_SINGLY and self._can_sync_all:
            self._syncs_at_end = True
        return self._context.sync and not self._syncs_at_end

    def _staged(self, path: bytes) -> bytes:
        if not self._top:
            self._top = path.partition(b"/")[0]
            self._root = self._root or self._top
        if not is_within(path, self._root):
            raise tar.malformed(f"{show(path)} lies outside {show(self._root)}")
        return _STAGED + path[len(self._root) :]

    def _stored(self, staged: bytes) -> bytes:
        return self._root + staged[len(_STAGED) :]

    def _metadata(self, member: Member) -> Metadata:
        is_folder = stat.S_IFDIR if member.kind == tar.FOLDER else 0
        mode, owner = self._granted[member.mode | is_folder, member.owner]
        return Metadata(mode, member.mtime_ns, owner)

    def add(self, member: Member, *, on_the_way: bool = False) -> None:
        """Create a member. A file stays open for `write`, until `end_file` or `drop_file`.

        A hard link's file must be there: see `has_file`. A folder is `on_the_way` if only
        something in it was asked for. It is then not counted, and is not forced on the output.
        """
        staged = self._staged(member.path)
        try:
            self._create(member, staged)
        except (OSError, _RefusedError) as error:
            self._refuse(member, error)
            return
        if on_the_way:
            self._on_the_way.add(staged)
        elif member.kind in (tar.FOLDER, tar.LINK):
            self._count += 1

    def try_files(self, folder: bytes, files: list[BatchedFile], buffer: memoryview) -> int:
        """Write whole files into one folder until one is unusual. Return how many were written.

        If `tells_case`, any number of threads may do so, while one of them calls `add`.
        """
        staged = self._staged(folder)
        if staged not in self._folders or any(map(names.refusal, map(itemgetter(0), files))):
            return 0
        fd, prefix = self._place
        sync = self._syncs_singly(len(files))
        done = write_files(fd, prefix + staged + b"/", files, buffer, self._granted, sync)
        with self._lock:
            self._batched += done
        return done

    def add_files(self, folder: bytes, files: list[BatchedFile], buffer: memoryview) -> None:
        """Write whole files into one folder, as `add`, `write` and `end_file` would."""
        done = self.try_files(folder, files, buffer)
        for name, start, size, mtime_ns, mode, owner in files[done:]:
            self.add(Member(folder + b"/" + name, tar.FILE, mode, mtime_ns, size, owner=owner))
            self.write(buffer[start : start + size])
            self.end_file()

    def _create(self, member: Member, staged: bytes) -> None:
        if member.kind == tar.FOLDER and self._folders.get(staged) == _UNKNOWN:
            self._folders[staged] = self._metadata(member)
            return
        entry = self._new_entry(staged)
        if member.kind == tar.FILE:
            self._file = member, entry.create()
        elif member.kind == tar.FOLDER:
            entry.make_folder()
            self._folders[staged] = self._metadata(member)
        elif member.kind == tar.HARD_LINK:
            self._link(member, entry)
        elif self._output.untrusted and leads_out(member.target, staged.count(b"/") - 1):
            raise _RefusedError("it is a link that may lead out of the folder")
        else:
            entry.make_link(member.target, self._metadata(member))

    def _new_entry(self, staged: bytes) -> Entry:
        """Return where a member is created. Folders above it whose headers are lost are made."""
        folder, _, name = staged.rpartition(b"/")
        missing = []
        while folder and folder not in self._folders:
            missing.append(folder)
            folder = folder.rpartition(b"/")[0]
        for folder in reversed(missing):
            try:
                if names.refusal(folder.rpartition(b"/")[2]):
                    raise _RefusedError(_NO_FOLDER)
                self._cursor.reach(folder).make_folder()
            except OSError as error:
                if error.errno in _UNFIT:
                    raise _RefusedError(_NO_FOLDER) from error
                raise
            self._folders[folder] = _UNKNOWN
        if why := names.refusal(name):
            raise _RefusedError(why)
        return self._cursor.reach(staged)

    def _refuse(self, member: Member, error: Exception) -> None:
        """Note why a member is not written, or raise if the cause is not its own."""
        if not isinstance(error, OSError):
            self.refused[member.path] = str(error)
        elif error.errno in _UNFIT:
            self.refused[member.path] = _UNFIT[error.errno]
        else:
            path = self._output.path + show(member.path[len(self._root) :])
            raise cannot_write(path, error) from error

    def finds_in_output(self, member: Member, digest: bytes) -> bool:
        """Return True, and count it as restored, if the output already has a file as it should be.

        The folders above it must have been added, so that `publish` checks them.
        """
        staged = self._staged(member.path)
        folder, _, name = staged.rpartition(b"/")
        if not self.has_output or folder not in self._folders or names.refusal(name):
            return False
        entry = Entry(None, os.fsencode(self._output.path) + staged[len(_STAGED) :])
        hasher = xxhash.xxh3_128()
        try:
            found = entry.status()
            if kind_of(found) != stat.S_IFREG or found.st_size != member.size:
                return False
            mode, mtime_ns, owner = self._metadata(member)
            has_metadata = (stat.S_IMODE(found.st_mode), found.st_mtime_ns) == (mode, mtime_ns)
            has_metadata &= owner in (None, (found.st_uid, found.st_gid))
            if self._output.existing is Existing.REPLACE and not has_metadata:
                return False
            with open(entry.open(), "rb") as file:
                while data := file.read(_AT_ONCE):
                    hasher.update(data)
        except OSError:
            return False
        self._count += hasher.digest() == digest
        return hasher.digest() == digest

    def has_file(self, path: bytes) -> bool:
        """Return True if a file was written under this path."""
        if not self._root or not is_within(path, self._root) or path in self.refused:
            return False
        staged = self._staged(path)
        folder, _, name = staged.rpartition(b"/")
        if folder not in self._folders or names.refusal(name):
            return False
        try:
            return kind_of(self._link_cursor.reach(staged).status()) == stat.S_IFREG
        except OSError:
            return False

    def _link(self, member: Member, entry: Entry) -> None:
        """Give a staged file another name, or copy it where the file system has no hard links."""
        first = self._link_cursor.reach(self._staged(member.target))
        try:
            first.link_as(entry)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
            with open(first.open(), "rb") as source:
                self._file = member, entry.create()
                self._copy(source)
        else:
            self._count += 1

    def _copy(self, source: BinaryIO) -> None:
        while data := source.read(_AT_ONCE):
            self.write(memoryview(data))
        self.end_file()

    def write(self, data: memoryview) -> None:
        """Append to the open file, if there is one. Long runs of zeros become holes."""
        if self._file is not None:
            member, fd = self._file
            try:
                descriptors.append_sparse(fd, data)
            except OSError as error:
                self._refuse(member, error)
                self.drop_file()

    def end_file(self) -> None:
        """Give the open file, if there is one, its metadata, and close it."""
        if self._file is None:
            return
        (member, fd), self._file = self._file, None
        try:
            entry = self._cursor.reach(self._staged(member.path))
            self._not_kept |= entry.finish_file(fd, self._metadata(member), self._syncs_singly())
        except OSError as error:
            self._refuse(member, error)
            self._unlink(member)
        else:
            self._count += 1

    def drop_file(self) -> None:
        """Delete the open file, if there is one."""
        if self._file is not None:
            (member, fd), self._file = self._file, None
            with suppress(OSError):
                os.close(fd)
            self._unlink(member)

    def _unlink(self, member: Member) -> None:
        with writing(self._output.path):
            self._cursor.reach(self._staged(member.path)).unlink()

    def publish(
        self, *, path: str | None = None, sources: Sequence[str] = (), is_whole: bool = True
    ) -> RestoredFolder:
        """Move the members to the output, or to another `path` beside it.

        Every conflict is found before anything is moved, and after an OutputExistsError another
        path may be tried. The files in `sources` are never replaced. A tree that is not whole,
        and has nothing below its root, is not written.
        """
        self._count, self._batched = self._count + self._batched, 0
        is_bare = self._count <= (_STAGED in self._folders and _STAGED not in self._on_the_way)
        if not self._count or (is_bare and (self.refused or not is_whole)):
            return self._result(None)
        path, root = (path, _STAGED) if path else self._destination()
        staged = StagedTree(self._cursor, root, self._folders, self._on_the_way)
        with writing(path), Cursor(os.path.dirname(path) or os.curdir) as output:
            merge = Merge(staged, output, path, self._output.existing, identities(sources))
            is_new = merge.plan(holds_staging=os.path.dirname(self.hidden) == path)
            if root in merge.refused:
                raise StorageError(f"{show(path)}: {merge.refused[root]}")
            self._move(merge, output, path, is_new)
        if root in merge.refused:
            raise StorageError(f"cannot write {show(path)}: {merge.refused[root]}")
        if is_new:
            self._warn_of(self._not_kept | merge.not_kept, path)
        return self._result(path, already_there=not is_new)

    def _move(self, merge: Merge, output: Cursor, path: str, is_new: bool) -> None:
        singly = is_new and self._syncs_singly()
        at_once = is_new and self._context.sync and not singly
        merge.finish_staged(singly)
        if at_once:  # No member gets its name before its content is durable.
            self._cursor.sync_file_system()
        for staged in merge.move():
            self._copy_to_other_mount(staged, merge)
        for staged, why in merge.refused.items():
            self.refused[self._stored(staged)] = why
            self._count -= 1
        with Cursor(os.path.dirname(self.hidden)) as host:
            self.close()
            merge.finish(singly)
            if at_once:
                host.sync_file_system()
        if singly:
            system.sync_folder(os.path.dirname(path))

    def _copy_to_other_mount(self, root: bytes, merge: Merge) -> None:
        """Write a staged member, with all that is in it, anew beside its final place."""
        if root == _STAGED:
            merge.refused[root] = os.strerror(errno.EXDEV)
            return
        output = FolderOutput(merge.final_path(root), self._output.existing, self._stored(root))
        try:
            with closing(FolderWriter(self._set_id, output, self._context)) as writer:
                pending = [root]
                while pending:
                    self._pass_on(pending.pop(), writer, pending)
                writer.publish()
        except (OSError, FountainError) as error:
            merge.refused[root] = reason(error.__cause__ or error)
        else:
            self.refused.update(writer.refused)

    def _pass_on(self, staged: bytes, writer: "FolderWriter", pending: list[bytes]) -> None:
        """Give another writer a staged member, and add what is in it to `pending`."""
        entry = self._cursor.reach(staged)
        status = entry.status()
        member = tar.member_of(self._stored(staged), status)
        if member.kind == tar.LINK:
            writer.add(member._replace(target=entry.target()))
        elif member.kind == tar.FILE:
            with open(entry.open(), "rb") as source:
                writer.add(member)
                writer._copy(source)
        else:
            writer.add(member._replace(mode=self._folders[staged].mode or member.mode))
            pending += (staged + b"/" + name for name in self._cursor.go(staged).names()[0])

    def _destination(self) -> tuple[str, bytes]:
        """Return the output's path, and the staged member that gets it."""
        if self._output.earlier is not None:
            folder, root = self._output.earlier
            staged = self._staged(root or self._root)
            with suppress(OSError):
                if staged in self._folders and self._was_written_to(folder, staged):
                    return folder, staged
        return self._output.path, _STAGED

    def _was_written_to(self, folder: str, root: bytes) -> bool:
        """Return True if the names and times in a folder show that it is a copy of `root`."""
        is_host = os.path.dirname(self.hidden) == folder
        time = (self._host_status if is_host else os.stat(folder)).st_mtime_ns
        stored_time = self._folders[root].mtime_ns
        has_own_time = stored_time is not None and same_time(stored_time, time)
        found = [name for name in os.listdir(folder) if not name.endswith(DRAFT_SUFFIX)]
        staged = set(self._cursor.go(root).names()[0])
        if not found:
            return has_own_time and not staged
        known = alike = 0
        for name in found:
            path = root + b"/" + os.fsencode(name)
            known += os.fsencode(name) in staged or name.endswith(PARTIAL_SUFFIX)
            if os.fsencode(name) in staged:
                new = self._folders.get(path, _UNKNOWN).mtime_ns
                new = self._cursor.reach(path).status().st_mtime_ns if new is None else new
                alike += same_time(new, os.lstat(os.path.join(folder, name)).st_mtime_ns)
        if has_own_time and known:
            return True
        return 2 * alike > len(found) and not os.path.lexists(self._output.path)

    def _warn_of(self, not_kept: set[str], path: str) -> None:
        if self._granted.drops_set_id:
            self._context.warn(f"{show(path)}: set-user-ID and set-group-ID bits were left off")
        if not_kept:
            self._context.warn(
                f"{show(path)}: some {' and '.join(sorted(not_kept))} could not be set"
            )

    def _result(self, path: str | None, already_there: bool = False) -> RestoredFolder:
        refused = {as_text(path): why for path, why in self.refused.items()}
        return RestoredFolder(path, self._count if path else 0, already_there, refused=refused)

    def close(self) -> None:
        """Delete the hidden folder, and all that was not moved out of it. Never raises."""
        if self._file is not None:
            (_, fd), self._file = self._file, None
            with suppress(OSError):
                os.close(fd)
        self._cleanup.close()
