"""Stores that have folders and can rename. A draft is a hidden file that is moved into place."""

import errno
import posixpath
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from fountain.errors import StorageError
from fountain.format.packet import Buffer
from fountain.storage.drafts import Draft, draft_name
from fountain.storage.remote.failures import RemoteError, os_error
from fountain.storage.remote.parts import Part
from fountain.storage.remote.store import Entry, Store, changing


class FolderStore(Store):
    """Builds making folders and safe renaming on three simple operations."""

    @abstractmethod
    def make_folder(self, folder: str) -> None:
        """Make one folder, whose parent exists."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Delete an object."""

    @abstractmethod
    def move(self, old: str, new: str, replace: bool) -> None:
        """Rename an object. Without `replace`, the server is asked not to, if it can be."""

    def exists(self, key: str) -> bool:
        try:
            self.entry(key)
        except FileNotFoundError:
            return False
        return True

    def hidden_name(self) -> str:
        """Return a new name for a draft."""
        return draft_name()

    def names(self, folder: str) -> list[str]:
        try:
            if self.entry(folder) is not None:
                raise os_error(errno.ENOTDIR)
            return list(self.list_folder(folder))
        except FileNotFoundError:
            return []

    def has_parent(self, folder: str) -> bool:
        parent = posixpath.dirname(folder.rstrip("/")).rstrip("/")
        return not parent or self.exists(folder) or self.exists(f"{parent}/")

    def prepare(self, folder: str) -> None:
        missing = []
        path = folder.rstrip("/")
        while path.strip("/") and not self.exists(path):
            missing.append(f"{path}/")
            path = posixpath.dirname(path)
        for path in reversed(missing):
            try:
                self.make_folder(path)
            except OSError:
                if not self.exists(path):  # or another command has made it meanwhile
                    raise

    def remove(self, key: str) -> None:
        try:
            self.delete(key)
        except OSError:
            if self.exists(key):
                raise

    def rename(self, old: str, new: str) -> bool:
        try:
            self.move_new(old, new)
        except FileExistsError:
            return False
        return True

    def move_new(self, old: str, new: str) -> None:
        """Rename an object. Raises FileExistsError if `new` is taken."""
        if self.exists(new):
            raise os_error(errno.EEXIST)
        self.move(old, new, replace=False)


class HiddenDraft(Draft):
    """Subclasses write the hidden file. This checks its size on the server, and moves it."""

    def __init__(self, store: FolderStore, key: str, path: str) -> None:
        self.path = path
        self._store = store
        self._key = key
        self._hidden = posixpath.join(posixpath.dirname(key), store.hidden_name())
        self._size = 0
        self._finished = False
        self._ended = False
        self._failure: StorageError | None = None
        self._committed: Entry | None = None

    @abstractmethod
    def _append(self, buffers: Sequence[Buffer]) -> None:
        """Take bytes that follow the first `_size`."""

    @abstractmethod
    def _complete(self) -> None:
        """Leave all the bytes in the hidden file, closed."""

    @abstractmethod
    def _abandon(self) -> None:
        """Release what writing holds."""

    @contextmanager
    def _storing(self) -> Iterator[None]:
        """After one failure, fail for good: the hidden file may have a gap."""
        if self._failure is not None:
            raise self._failure
        try:
            with changing(self.path):
                yield
        except StorageError as error:
            self._failure = error
            raise

    def write(self, buffers: Sequence[Buffer]) -> None:
        with self._storing():
            self._append(buffers)
        self._size += sum(map(len, buffers))

    def finish(self) -> None:
        if self._finished:
            return
        with self._storing():
            self._complete()
            entry = self._store.entry(self._hidden)
            stored = 0 if entry is None else entry.size
            if stored not in (self._size, -1):
                raise RemoteError(f"the server kept {stored:,} of {self._size:,} bytes")
        self._finished = True

    def commit(self, *, replace: bool = False) -> None:
        self.finish()
        with changing(self.path):
            if replace:
                self._store.move(self._hidden, self._key, replace=True)
            else:
                self._store.move_new(self._hidden, self._key)
                self._committed = self._store.entry(self._key)
        self._ended = True

    def retract(self) -> bool:
        committed, self._committed = self._committed, None
        try:
            if committed is None or self._store.entry(self._key) != committed:
                return False
            self._store.remove(self._key)
        except OSError:
            return False
        return True

    def discard(self) -> None:
        if not self._ended:
            self._ended = True
            with suppress(OSError):
                self._abandon()
            with suppress(OSError):
                self._store.remove(self._hidden)


class StagedDraft(HiddenDraft):
    """For a protocol that takes a file in one piece. The bytes wait here until `finish`."""

    def __init__(
        self, store: FolderStore, key: str, path: str, upload: Callable[[str, Part], None]
    ) -> None:
        super().__init__(store, key, path)
        self._upload = upload
        self._part = Part()

    def _append(self, buffers: Sequence[Buffer]) -> None:
        for buffer in buffers:
            self._part.append(memoryview(buffer))

    def _complete(self) -> None:
        self._upload(self._hidden, self._part)
        self._part.release()

    def _abandon(self) -> None:
        self._part.release()
