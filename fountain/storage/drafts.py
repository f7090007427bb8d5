"""Drafts: outputs that nobody can see until they are complete."""

import errno
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache

import xxhash

from fountain.errors import OutputExistsError, StorageError
from fountain.format.packet import Buffer
from fountain.storage import descriptors, system
from fountain.storage.access import Metadata, set_metadata
from fountain.text import reason, show

DRAFT_SUFFIX = ".fountain-draft"


class Draft(ABC):
    """One output, written front to back. Its methods raise StorageError.

    As a context manager it is discarded on leaving, unless it was committed.
    """

    path: str

    @abstractmethod
    def write(self, buffers: Sequence[Buffer]) -> None:
        """Append the buffers. The caller may reuse them once this returns."""

    @abstractmethod
    def finish(self) -> None:
        """Store what was written, and raise any error that writing it has met.

        Finish all drafts of a set before committing one: a commit has little left that can fail.
        """

    @abstractmethod
    def commit(self, *, replace: bool = False) -> None:
        """Give it its name. Raises OutputExistsError if the name is taken, unless `replace`."""

    @abstractmethod
    def retract(self) -> bool:
        """Remove what this draft committed, and return True if it did. Never raises.

        It removes nothing if the name now holds another file, even one with equal contents, or if
        the commit was allowed to replace: what it replaced cannot be brought back. It may be
        called at any time, also after `discard` or after a commit that was interrupted.
        """

    @abstractmethod
    def discard(self) -> None:
        """Drop it, unless it was committed. Never raises."""

    def __enter__(self) -> "Draft":
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turn a failed system call into a StorageError that names `path`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise cannot_write(path, error) from error


def cannot_write(path: str, error: OSError) -> StorageError:
    """Return the error for a failure to write `path`."""
    cause = reason(error)
    if error.errno == errno.ESPIPE:
        cause += "; this file system writes only front to back, so write elsewhere and copy"
    return StorageError("cannot write {path}: {cause}", path=show(path), cause=cause)


def already_exists(path: str) -> OutputExistsError:
    """Return the error for a commit under a name that is taken."""
    return OutputExistsError("{path} already exists", path=show(path))


def draft_name() -> str:
    """Return a new hidden file name, of the kind that readers pass over."""
    return f".{os.urandom(8).hex()}{DRAFT_SUFFIX}"


@cache
def _machine_mark() -> str:
    """Return how the names of this machine's hidden drafts begin."""
    return f".{xxhash.xxh3_64_hexdigest(os.fsencode(system.machine()))}-"


@lru_cache(maxsize=1024)
def _remove_abandoned_drafts(folder: str, once_for_process: int) -> None:
    """Delete the hidden drafts of this machine's processes that have ended."""
    pattern = re.escape(_machine_mark()) + r"([0-9]{1,10})-[0-9a-f]{12}" + re.escape(DRAFT_SUFFIX)
    with suppress(OSError):
        for match in filter(None, map(re.compile(pattern).fullmatch, os.listdir(folder))):
            if not system.is_running(int(match[1])):
                with suppress(OSError):
                    system.remove(os.path.join(folder, match[0]))


def _file_key(status: os.stat_result) -> tuple[int, ...]:
    """Return what tells a file from others. An inode number alone is soon used again."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class FileDraft(Draft):
    """A local file. On Linux it has no name until it is committed, so a kill leaves nothing.

    Elsewhere, and past the budget of open files, it is a hidden file that readers pass over.
    Its name tells which process writes it, so that a later one can remove what a kill has left.
    `path` may change, within its folder, before the commit. The caller syncs the folder.
    """

    def __init__(self, path: str, mode: int = 0o600, *, sync: bool = True) -> None:
        self.path = path
        self._sync = sync
        self._folder = os.path.dirname(path) or "."
        self._hidden: str | None = None
        self._fd: int | None = None
        self._finished = False
        self._failure: StorageError | None = None
        self._committed: tuple[str, tuple[int, ...]] | None = None
        try:
            with writing(path):
                self._create(mode | 0o600)
        except BaseException:
            self.discard()
            raise

    def _create(self, mode: int) -> None:
        if not descriptors.reserve():
            os.close(self._open_hidden(mode))
            return
        try:
            self._fd = system.open_nameless(self._folder, mode)
            if self._fd is None:
                self._fd = self._open_hidden(mode)
        finally:
            if self._fd is None:
                descriptors.release()

    def _open_hidden(self, mode: int) -> int:
        _remove_abandoned_drafts(os.path.abspath(self._folder), os.getpid())
        return system.open(self._choose_hidden_path(), os.O_CREAT | os.O_EXCL | os.O_RDWR, mode)

    def _choose_hidden_path(self) -> str:
        name = f"{_machine_mark()}{os.getpid()}-{os.urandom(6).hex()}{DRAFT_SUFFIX}"
        self._hidden = os.path.join(self._folder, name)
        return self._hidden

    @contextmanager
    def descriptor(self) -> Iterator[int]:
        """Yield the open file, for reading back or writing by offset."""
        with writing(self.path):
            if self._fd is not None or self._hidden is None:
                yield self._open_descriptor()
                return
            fd = system.open(self._hidden, os.O_RDWR, follow=False)
            try:
                os.lseek(fd, 0, os.SEEK_END)
                yield fd
            finally:
                os.close(fd)

    def write(self, buffers: Sequence[Buffer]) -> None:
        with self.descriptor() as fd:
            descriptors.write_all(fd, buffers)

    def skip(self, size: int) -> None:
        """Append zeros, as a hole where the file system has them."""
        with self.descriptor() as fd:
            descriptors.append_zeros(fd, size)

    def write_sparse(self, data: Buffer) -> None:
        """Append `data`, leaving long runs of zeros as holes."""
        with self.descriptor() as fd:
            descriptors.append_sparse(fd, data)

    def finish(self, mode: int | None = None, mtime_ns: int | None = None) -> None:
        """Set the permissions and the time, where the file system keeps them, and store it."""
        if self._failure is not None:
            raise self._failure  # the system reports a failed sync or close only once
        try:
            with self.descriptor() as fd:
                with suppress(OSError):  # the content is worth more than these
                    set_metadata(fd, Metadata(mode and mode & 0o777, mtime_ns))
                if self._sync:
                    system.full_sync(fd)
                # NFS and FUSE send a file when any descriptor of it is closed, and fail there.
                os.close(os.dup(fd))
        except StorageError as error:
            self._failure = error
            raise
        self._finished = True

    def commit(self, *, replace: bool = False) -> None:
        if not self._finished or self._failure is not None:
            self.finish()
        try:
            self._publish(replace)
        except FileExistsError:
            raise already_exists(self.path) from None
        except OSError as error:
            self._failure = cannot_write(self.path, error)
            raise self._failure from error

    def _publish(self, replace: bool) -> None:
        if self._hidden is None and not replace:
            self._publish_nameless()
            return
        hidden = self._hidden
        if hidden is None:
            hidden = self._choose_hidden_path()
            system.link_nameless(self._open_descriptor(), hidden)
        self._close()
        if replace:
            system.replace(hidden, self.path)
        else:
            self._committed = self.path, _file_key(os.lstat(hidden))
            system.rename_new(hidden, self.path)
        self._hidden = None

    def _publish_nameless(self) -> None:
        fd = self._open_descriptor()
        self._committed = self.path, _file_key(os.fstat(fd))
        system.link_nameless(fd, self.path)
        try:
            self._close()
        except OSError:
            self.retract()
            raise

    def _open_descriptor(self) -> int:
        if self._fd is None:
            raise OSError(errno.EBADF, "the output was closed")
        return self._fd

    def _close(self) -> None:
        fd, self._fd = self._fd, None
        if fd is not None:
            descriptors.release()
            os.close(fd)

    def retract(self) -> bool:
        if self._committed is None:
            return False
        (path, key), self._committed = self._committed, None
        try:
            if _file_key(os.lstat(path)) != key:
                return False
            # Another command may replace the file at any moment. Under a private name, it cannot.
            aside = os.path.join(self._folder, draft_name())
            os.rename(path, aside)
            if _file_key(os.lstat(aside)) != key:
                system.rename_new(aside, path)
                return False
            system.remove(aside)
        except OSError:
            return False
        return True

    def discard(self) -> None:
        with suppress(OSError):
            self._close()
        hidden, self._hidden = self._hidden, None
        if hidden is not None:
            with suppress(OSError):
                system.remove(hidden)

    def __enter__(self) -> "FileDraft":
        return self
