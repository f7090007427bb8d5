"""Inputs: the file, pipe or command whose bytes are to be encoded."""

import os
import stat
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, NamedTuple, cast

from fountain.errors import InputChangedError, StorageError, UsageError
from fountain.format.record import Label
from fountain.messages import Option
from fountain.storage import system
from fountain.storage.access import plain_mode, without_group_rights
from fountain.storage.pipes import Pipe, open_pipe
from fountain.storage.urls import Url, is_url, local_path
from fountain.text import reason, show

_NAMELESS = ("/dev/fd/", "/dev/stdin", "/proc/self/fd/")


class Command(NamedTuple):
    """A shell command whose standard output is the input."""

    line: str


Origin = str | Command | Pipe | IO[bytes]


class Input:
    """Bytes to read once, with what is known of them. A context manager."""

    size: int | None = None
    """Known only for an ordinary file."""
    files: int | None = None
    """For a folder that has been read, how many files and links it holds."""
    unread: Sequence[bytes] = ()
    """The paths of the members that are left out because they could not be read."""

    def __init__(self, pipe: Pipe, label: Label | None = None) -> None:
        self.pipe = pipe
        self.label = label or Label()
        self.piped = label is None
        """Whether it is not a file of its own, and so has no size and time to compare."""
        self.may_be_cut_short = self.piped
        """Whether a dead producer or an absent disk would look like its end."""
        self.chunk_mode = self.label.mode & 0o666
        """The widest permissions that its chunks may have."""

    def check(self) -> None:
        """Raise InputChangedError if the bytes, now all read, cannot be trusted."""

    def measure(self) -> int:
        """Return its length, even if that takes reading it to the end."""
        if self.size is not None:
            return self.size
        buffer = memoryview(bytearray(1 << 20))
        size = sum(iter(lambda: self.pipe.read(buffer), 0))
        self.check()
        return size

    def rewind(self) -> None:
        """Start reading from the beginning again. Raises UsageError if that is impossible."""
        raise UsageError(
            "{option} needs an ordinary file, which it reads again for each round",
            option=Option("endless", True),
        )

    def close(self) -> None:
        """Close what `open_input` opened. A file object of the caller stays open."""

    def __enter__(self) -> "Input":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def changed_while_read(path: str) -> InputChangedError:
    """Return the error for an input that did not stay as it was."""
    return InputChangedError(
        "{path} changed while it was read; try again when it is at rest", path=show(path)
    )


def _change_key(status: os.stat_result) -> tuple[int, ...]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


class _FileInput(Input):
    """Anything with a descriptor. An ordinary file is watched for changes."""

    def __init__(self, pipe: Pipe, fd: int, owned: bool, labelled: bool) -> None:
        self._fd, self._owned, self._before = fd, owned, system.status(fd)
        status = self._before
        mode = plain_mode(fd, status.st_mode & 0o777)
        self._regular = stat.S_ISREG(status.st_mode)
        known = self._regular and labelled
        super().__init__(pipe, Label(b"", mode, status.st_mtime_ns) if known else None)
        if self._regular:
            self._start = os.lseek(fd, 0, os.SEEK_CUR)
            self.size = max(0, status.st_size - self._start)
        if status.st_gid != system.groups()[0]:
            # The chunks' group will not be the file's, so it gets no more rights than others.
            self.chunk_mode = without_group_rights(self.chunk_mode)

    def check(self) -> None:
        if self._regular and _change_key(system.status(self._fd)) != _change_key(self._before):
            raise changed_while_read(self.pipe.path)

    def rewind(self) -> None:
        if not self._regular:
            super().rewind()
        os.lseek(self._fd, self._start, os.SEEK_SET)

    def close(self) -> None:
        if self._owned:
            self.pipe.close()


class _RemoteInput(Input):
    """An object at a URL. It is watched for changes, as a file is."""

    def __init__(self, url: str) -> None:
        from fountain.storage.remote.download import Download

        self._download = Download(url)
        pipe = Pipe(cast(IO[bytes], self._download), self._download.path)
        super().__init__(pipe, Label(mtime_ns=self._download.mtime_ns))
        self.size = self._download.size

    def check(self) -> None:
        if self._download.changed():
            raise changed_while_read(self.pipe.path)

    def rewind(self) -> None:
        self._download.rewind()

    def close(self) -> None:
        self._download.close()


class _CommandInput(Input):
    """A producer run by the system's shell, so that its death is not taken for the end."""

    def __init__(self, line: str) -> None:
        import subprocess

        try:
            self._process = subprocess.Popen(
                system.shell_command(line), stdout=subprocess.PIPE, bufsize=0
            )
        except OSError as error:
            raise StorageError(
                "cannot start the shell for the command: {cause}", cause=reason(error)
            ) from error
        assert self._process.stdout is not None
        super().__init__(Pipe(self._process.stdout, "the command's output"))

    def check(self) -> None:
        status = self._process.wait()
        if status != 0:
            end = f"exited with {status}" if status > 0 else f"was ended by signal {-status}"
            raise InputChangedError("the command {end}, so its output was not committed", end=end)

    def close(self) -> None:
        self.pipe.close()  # the rest of a pipeline ends on its closed output
        with suppress(OSError):
            self._process.kill()
        self._process.wait()


def own_name(origin: Origin) -> str | None:
    """Return the name that an input has without being given one, if any."""
    path = origin if isinstance(origin, str) else getattr(origin, "name", None)
    if not isinstance(path, str) or path.startswith(_NAMELESS) or path == "<stdin>":
        return None
    if is_url(path):
        return Url.split(path).file_name() or None
    return os.path.basename(path) or None


def open_input(origin: Origin, name: str | None) -> Input:
    """Open an input that will be stored under `name`, or under none."""
    opened = _open(origin)
    label = opened.label._replace(name=os.fsencode(name or ""))
    if name and label.mtime_ns is None:
        label = label._replace(mtime_ns=time.time_ns())
    opened.label = label
    return opened


def _open(origin: Origin) -> Input:
    if isinstance(origin, Command):
        return _CommandInput(origin.line)
    if isinstance(origin, str) and is_url(origin):
        if (path := local_path(origin)) is None:
            return _RemoteInput(origin)
        origin = path
    if isinstance(origin, str):
        pipe = open_pipe(origin, "rb")
    else:
        pipe = origin if isinstance(origin, Pipe) else Pipe(origin, argument="source")
    if pipe.fd is None:
        return Input(pipe)
    return _FileInput(pipe, pipe.fd, isinstance(origin, str), own_name(origin) is not None)
