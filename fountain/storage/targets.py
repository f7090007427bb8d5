"""Targets: where a restored file goes. Bytes come in order, by offset, and gaps are zeros."""

import os
import stat
from abc import ABC, abstractmethod

from fountain.errors import OutputExistsError, StorageError
from fountain.format.record import Label
from fountain.messages import Option
from fountain.storage import system
from fountain.storage.drafts import FileDraft, writing
from fountain.storage.pipes import Pipe
from fountain.storage.sources import FileSource
from fountain.text import reason, show

_ZEROS = 1 << 20


class Target(ABC):
    """Takes the bytes of one restored file. Its methods raise StorageError."""

    position = 0

    def write(self, offset: int, data: memoryview) -> None:
        """Append `data` at `offset`, after zeros for any gap."""
        if offset > self.position:
            self._skip(offset - self.position)
        self.position = offset
        if data:
            self._append(data)
        self.position += len(data)

    @abstractmethod
    def _append(self, data: memoryview) -> None: ...

    def _skip(self, size: int) -> None:
        zeros = memoryview(bytes(min(size, _ZEROS)))
        for done in range(0, size, _ZEROS):
            self._append(zeros[: size - done])

    def commit(self, label: Label) -> str | None:
        """Finish, and return the file's path if it has one."""
        return None

    def close(self) -> None:  # noqa: B027
        """Drop whatever was not committed."""


class PipeTarget(Target):
    """A pipe or a file object, which stays open."""

    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe

    def _append(self, data: memoryview) -> None:
        self._pipe.write([data])


class FileTarget(Target):
    """A new file, with holes for long runs of zeros. A link under its name is never followed."""

    def __init__(self, path: str, replace: bool, sync: bool) -> None:
        self.draft = FileDraft(path, sync=sync)
        self._replace, self._sync = replace, sync

    def _append(self, data: memoryview) -> None:
        self.draft.write_sparse(data)

    def _skip(self, size: int) -> None:
        self.draft.skip(size)

    def commit(self, label: Label) -> str:
        path = self.draft.path
        self.draft.finish(label.mode, label.mtime_ns)
        self.draft.commit(replace=self._replace)
        if self._sync:
            with writing(path):
                system.sync_folder(os.path.dirname(path))
        return path

    def close(self) -> None:
        self.draft.discard()


class ExistingTarget(Target):
    """A file that is already there. It is only compared, and the commit fails if it differs."""

    def __init__(self, path: str) -> None:
        if not stat.S_ISREG(os.lstat(path).st_mode):
            raise taken(path)
        self._source = FileSource(path)
        self._source.drop_cache()
        self._same = True

    def _append(self, data: memoryview) -> None:
        for start in range(0, len(data), _ZEROS):
            if self._same:
                part = data[start : start + _ZEROS]
                self._same = bytes(part) == self._read(self.position + start, len(part))

    def _read(self, offset: int, size: int) -> bytes:
        try:
            return bytes(self._source.read(offset, size))
        except OSError as error:
            raise StorageError(
                "{path} exists and cannot be read: {cause}",
                path=show(self._source.path),
                cause=reason(error),
            ) from error

    def commit(self, label: Label) -> str:
        source = self._source
        if not self._same or source.size != self.position or source.unreadable:
            raise taken(source.path, "exists and differs")
        return source.path

    def close(self) -> None:
        self._source.close()


def taken(path: str, state: str = "already exists") -> OutputExistsError:
    """Return the error for an output that is in the way, with advice."""
    return OutputExistsError(
        "{path} {state}; choose another place with {output}, or use {force}",
        path=show(path),
        state=state,
        output=Option("output"),
        force=Option("force", True),
    )
