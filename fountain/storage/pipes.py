"""Pipes and file objects: bytes that are read or written once, in order."""

import errno
import io
import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from typing import IO

from fountain.arguments import check_binary_file, refuse_awaitable, wrong_type
from fountain.errors import StorageError
from fountain.format.packet import Buffer
from fountain.storage import system
from fountain.storage.drafts import cannot_write, writing
from fountain.storage.sources import cannot_read
from fountain.text import reason, show

_LONGEST_WAIT = 1e6


def is_pipe(path: str | int) -> bool:
    """Return True if a path names a FIFO or a character device, which cannot be read twice."""
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


class Pipe:
    """A binary file object, used only front to back.

    Errors of reading and writing name it as `path`. An object of the wrong type is a TypeError
    that names `argument`, the parameter through which the caller passed it.
    """

    def __init__(self, file: IO[bytes], path: str | None = None, *, argument: str = "file") -> None:
        check_binary_file(file, argument)
        name = getattr(file, "name", None)
        self.path = path or (name if isinstance(name, str) else "the stream")
        self._file = file
        self._argument = argument
        self.used = False
        """Whether anything has been written."""
        self.fd: int | None = None
        """The descriptor, only where the object's bytes are the descriptor's own."""
        if isinstance(getattr(file, "raw", file), io.FileIO):
            self.fd = file.fileno()
            system.widen_pipe(self.fd)

    def read(self, buffer: memoryview) -> int:
        """Fill some of `buffer` as soon as there are bytes. Return how many: 0 only at the end."""
        try:
            while (count := self._read_once(buffer)) is None:
                self._wait_for_non_blocking(writing=False)
        except OSError as error:
            raise cannot_read(self.path, error) from error
        return count

    def _read_once(self, buffer: memoryview) -> int | None:
        """Return how many bytes were read, or None if the file does not block and has none yet."""
        file = self._file
        if isinstance(file, io.FileIO | io.BytesIO) and type(file).__module__ == "_io":
            return file.readinto(buffer)
        if isinstance(file, io.RawIOBase) and type(file).read is io.RawIOBase.read:
            return file.readinto(buffer)  # that `read` would only copy its result
        if isinstance(file, io.BufferedReader | io.BufferedRWPair):
            return file.readinto1(buffer)
        if not hasattr(file, "read"):
            raise wrong_type(self._argument, "a file that can be read", type(file).__name__)
        data: object = getattr(file, _read_method(type(file)))(len(buffer))
        if data is None:
            return None
        refuse_awaitable(data, self._argument)
        if not isinstance(data, bytes | bytearray | memoryview):
            raise wrong_type(
                self._argument, "a binary file", f"one that gives {type(data).__name__}"
            )
        if len(data) > len(buffer):
            raise wrong_type(self._argument, "a binary file", "one that gives more than is asked")
        buffer[: len(data)] = data
        return len(data)

    def wait(self, seconds: float | None) -> bool:
        """Return True if it can be read in time. An object without a descriptor always can."""
        seconds = _LONGEST_WAIT if seconds is None else min(max(0, seconds), _LONGEST_WAIT)
        return self.fd is None or system.wait_for(self.fd, seconds)

    def _wait_for_non_blocking(self, writing: bool) -> None:
        try:
            fd = self._file.fileno()
        except (AttributeError, OSError):
            raise wrong_type(
                self._argument, "a blocking binary file", "a non-blocking one"
            ) from None
        if self.fd is not None:
            system.wait_for(fd, _LONGEST_WAIT, writing)
            return
        import selectors  # on Windows, the number of a socket is no descriptor

        with selectors.DefaultSelector() as selector:
            selector.register(fd, selectors.EVENT_WRITE if writing else selectors.EVENT_READ)
            selector.select()

    def write(self, buffers: Sequence[Buffer]) -> None:
        """Write all of the buffers, and flush. The caller may reuse them once this returns."""
        if not hasattr(self._file, "write"):
            found = type(self._file).__name__
            raise wrong_type(self._argument, "a file that can be written", found)
        self.used = True
        with writing(self.path):
            try:
                for buffer in buffers:
                    view = memoryview(buffer)
                    while view:
                        view = view[self._write_once(view) :]
                self._flush()
            except OSError as error:
                if self.fd is not None and system.is_broken_pipe(error, self.fd):
                    raise BrokenPipeError(errno.EPIPE, "Broken pipe") from None
                raise

    def write_whole(self, data: bytes) -> None:
        """Write as `write` does. If an unbuffered file takes only a part, cut that off again."""
        file = self._file
        if not isinstance(file, io.FileIO) or not file.seekable():
            self.write([data])
            return
        self.used, taken = True, 0
        try:
            with writing(self.path):
                while taken < len(data):
                    taken += self._write_once(memoryview(data)[taken:])
        except StorageError:
            with suppress(OSError):
                end = file.tell()
                if taken and end == os.fstat(file.fileno()).st_size:  # nobody else has added to it
                    file.truncate(file.seek(end - taken))
            raise

    def _write_once(self, view: memoryview) -> int:
        """Write some bytes, or wait until that is possible. Return how many were taken."""
        # An object of unknown kind might keep a view of a buffer that is used again.
        data = view if self.fd is not None else bytes(view)
        try:
            count: int | None = self._file.write(data)
        except BlockingIOError as error:
            self._wait_for_non_blocking(writing=True)
            return getattr(error, "characters_written", 0)
        except TypeError as error:
            raise wrong_type(self._argument, "a binary file", "one that refuses bytes") from error
        refuse_awaitable(count, self._argument)
        if count is not None:
            return count
        if not self._is_non_blocking():
            return len(view)  # a simple object takes everything and returns nothing
        self._wait_for_non_blocking(writing=True)
        return 0

    def _is_non_blocking(self) -> bool:
        """Return True if None from `write` means that nothing was written."""
        try:
            return isinstance(self._file, io.RawIOBase) and not os.get_blocking(self._file.fileno())
        except (AttributeError, OSError):
            return False

    def _flush(self) -> None:
        while hasattr(self._file, "flush"):
            try:
                self._file.flush()
                return
            except BlockingIOError:
                self._wait_for_non_blocking(writing=True)

    def close(self) -> None:
        """Close the file. After a write, a failure raises StorageError: data may be missing."""
        try:
            self._file.close()
        except OSError as error:
            if self.used and not isinstance(error, BrokenPipeError):
                raise cannot_write(self.path, error) from error


def _read_method(kind: type) -> str:
    """Return `read1`, which does not wait to fill a buffer, or else `read`.

    A wrapper or subclass that changes only `read` would be bypassed by an inherited `read1`.
    """
    for base in kind.__mro__:
        for name in ("read1", "read"):
            if name in vars(base):
                return name
    return "read"


def open_pipe(path: str, mode: str) -> Pipe:
    """Open a local path as a Pipe. Raises StorageError."""
    try:
        return Pipe(open(path, mode, buffering=0), path)
    except OSError as error:
        raise StorageError(
            "cannot open {path}: {cause}", path=show(path), cause=reason(error)
        ) from error
