"""What fountain needs from an operating system, and what it does where the system lacks it."""

import errno
import os
import signal
import stat
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from fountain.format.packet import Buffer

Path = str | bytes
File = Path | int
"""A path or a descriptor."""

UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY}
_LOCK_POLL_SECONDS = 0.05


class System(ABC):
    """Each method does the best that the system allows. Real failures are raised as OSError.

    A `dir_fd` is the open folder from which a path starts. It is None unless `opens_folders`.
    """

    settings_folder = "/etc"
    """Where the settings for all users are."""
    stopping_signals: tuple[signal.Signals, ...]
    """The signals by which a person or a service manager asks a program to end."""
    output_encoding: str | None = None
    """The encoding for printed text, if it is not the locale's."""
    opens_folders = False
    has_modes = True
    """Whether files have owners by number, and more of a mode than the owner's right to write."""
    mounts_on_folders = True
    """Whether a disk that is not mounted leaves an empty folder in its place."""
    has_windows_names = False
    """Whether some characters and the names of devices cannot be in a file's name."""

    # Opening, reading and writing

    @abstractmethod
    def open(
        self,
        path: Path,
        flags: int,
        mode: int = 0o666,
        *,
        follow: bool = True,
        dir_fd: int | None = None,
    ) -> int:
        """Open a file as binary. It may be renamed, replaced or deleted while it is open.

        Without `follow`, a link fails with ELOOP, and a pipe or a terminal does not block.
        """

    @abstractmethod
    def read_at(self, fd: int, size: int, offset: int) -> bytes:
        """Return up to `size` bytes from `offset`. The position stays, and threads may share it."""

    @abstractmethod
    def read_into(self, fd: int, buffers: Sequence[memoryview], offset: int) -> int:
        """Fill the buffers in turn, as `read_at` reads. Return the count, which may be short."""

    @abstractmethod
    def write_some(self, fd: int, buffers: Sequence[Buffer]) -> int:
        """Write from the buffers at the position, and return the count, which may be short."""

    @abstractmethod
    def write_some_at(self, fd: int, data: Buffer, offset: int) -> int:
        """Write at `offset`, and return the count, which may be short. The position stays."""

    @abstractmethod
    def wait_for(self, fd: int, seconds: float, writing: bool = False) -> bool:
        """Return True if a pipe can be read, or written, within a time."""

    def is_broken_pipe(self, error: Exception, fd: int) -> bool:
        """Return True if an error, perhaps of a write to `fd`, means that its reader has gone."""
        return isinstance(error, BrokenPipeError)

    def is_terminal(self, fd: int) -> bool:
        """Return True for a terminal, and False for the null device."""
        return os.isatty(fd)

    def is_raw_terminal(self, fd: int) -> bool:
        """Return True if a terminal passes every byte unchanged."""
        return False

    # Metadata

    @abstractmethod
    def status(
        self, file: File, *, follow: bool = True, dir_fd: int | None = None
    ) -> os.stat_result:
        """Return what `os.stat` does, but with the same meaning on every system.

        The ctime is the time of the last change, and a junction is a symbolic link.
        """

    def is_link(self, path: Path) -> bool:
        """Return True if a path is a symbolic link or a junction."""
        try:
            return stat.S_ISLNK(self.status(path, follow=False).st_mode)
        except (OSError, ValueError):
            return False

    def keeps_change_times(self, path: Path) -> bool:
        """Return True if the file system of a path has a ctime that no program can set."""
        return False

    @abstractmethod
    def set_mode(self, file: File, mode: int) -> None:
        """Set the permissions. Windows keeps only whether the owner may write."""

    @abstractmethod
    def set_time(
        self, file: File, mtime_ns: int, *, follow: bool = True, dir_fd: int | None = None
    ) -> None:
        """Set the time of modification, and that of access."""

    def set_owner(
        self, file: File, user: int, group: int, *, follow: bool = True, dir_fd: int | None = None
    ) -> None:
        """Set the owner and the group. -1 leaves one as it is."""
        if user > 0 or group > 0:
            raise OSError(errno.ENOTSUP, "there are no numbers for owners here")

    def user(self) -> int:
        """Return the `st_uid` of the files that this process makes."""
        return 0

    def is_private(self, path: str, status: os.stat_result) -> bool:
        """Return True if a folder is this user's and, where there are modes, shuts out others."""
        return status.st_uid == self.user() and not status.st_mode & 0o077

    def groups(self) -> list[int]:
        """Return the groups that this process may give its files, beginning with the usual one."""
        return [0]

    def is_root(self) -> bool:
        """Return True if this process may change any file, and give it to another user."""
        return False

    def copy_attributes(self, source: str | int, target: str | int) -> list[str]:
        """Copy a file's ACLs and extended attributes. Return the names that could not be copied.

        A POSIX ACL sets the mode's permission bits too, and a later chmod changes the ACL's mask.
        An ACL that `target` only inherited is removed.
        """
        return []

    def group_rights(self, file: File) -> int | None:
        """Return the bits that a file's ACL grants its group, or None if it has no POSIX ACL."""
        return None

    def is_open_for_writing(self, path: str) -> bool | None:
        """Return whether some program has a file open for writing, or None if that is not known."""
        return None

    # Reaching the medium

    def drop_cache(  # noqa: B027
        self, fd: int, offset: int = 0, size: int = 0, *, changed_at: float | None = None
    ) -> None:
        """Make the next read of a byte range come from the medium. A size of 0 means to the end.

        `changed_at` is the file's ctime, if the caller knows that. It never raises.
        """

    def needs_direct_reads(self, path: Path, device: int) -> bool:
        """Return True if a file, with this `st_dev`, is in a cache that `drop_cache` misses."""
        return False

    def reopen_direct(self, fd: int) -> int | None:
        """Open a file again, for aligned reads that pass the caches. Return None where none can."""
        return None

    def write_out(self, file: File) -> None:  # noqa: B027
        """Write a file's changed pages, so that the next write through a mapping sets its times.

        It never raises.
        """

    def full_sync(self, fd: int) -> None:
        """Write a file to the medium, and not only to the drive's cache."""
        os.fsync(fd)

    def sync_folder(self, path: str) -> None:  # noqa: B027
        """Make the names in a folder durable, where the file system can."""

    def can_sync_file_system(self, path: Path) -> bool:
        """Return True if `sync_file_system` makes all files there durable."""
        return False

    def sync_file_system(self, fd: int) -> None:
        """Write out the whole file system that holds `fd`, to spare syncing many small files."""
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    # Names

    def open_nameless(self, folder: str, mode: int) -> int | None:
        """Return a new file in `folder` that has no name, or None where there are no such files."""
        return None

    def link_nameless(self, fd: int, path: str) -> None:
        """Give a file from `open_nameless` a name. Raises FileExistsError if the name is taken."""
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    @abstractmethod
    def rename_new(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        """Rename a file, link or folder. Raises FileExistsError instead of replacing anything."""

    @abstractmethod
    def replace(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        """Rename a file over another, even over one that is open or read-only."""

    def exchange(self, first: Path, second: Path) -> bool:
        """Swap two names in one step. Return False where that is not possible."""
        return False

    @abstractmethod
    def remove(self, path: Path, *, dir_fd: int | None = None) -> None:
        """Delete a file or a link, even a read-only one."""

    @abstractmethod
    def link(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        """Give a file or a symbolic link a second name."""

    @abstractmethod
    def make_link(self, target: bytes, path: Path, *, dir_fd: int | None = None) -> None:
        """Make a symbolic link. `target` has `/` between its names."""

    @abstractmethod
    def read_link(self, path: Path, *, dir_fd: int | None = None) -> bytes:
        """Return a link's target, with `/` between its names."""

    # Locks

    @contextmanager
    def lock(
        self,
        path: str,
        *,
        timeout: float | None = 0,
        on_wait: Callable[[], object] | None = None,
    ) -> Iterator[bool]:
        """Hold an advisory lock on an existing file or folder, until the process ends at most.

        Yields False, without a lock, where the file system has none or the path may not be opened.
        While another holder is in the way, it calls `on_wait` once and waits for `timeout` seconds,
        or for ever if that is None, and then raises BlockingIOError. Threads exclude each other
        too, so it is not reentrant. A file that was replaced meanwhile is locked anew.

        Prefer to lock a folder: on SMB, a locked file cannot be read through another descriptor.
        """
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            try:
                release = self._try_lock(path or ".")
                break
            except BlockingIOError:
                if deadline is not None and time.monotonic() >= deadline:
                    raise
            if on_wait is not None:
                on_wait()
                on_wait = None
            time.sleep(_LOCK_POLL_SECONDS)
        try:
            yield release is not None
        finally:
            if release is not None:
                release()

    @abstractmethod
    def _try_lock(self, path: str) -> Callable[[], object] | None:
        """Take the lock and return what releases it, or None if there can be no lock."""

    # Holes and space

    @abstractmethod
    def data_extents(self, fd: int, size: int) -> Iterator[tuple[int, int]]:
        """Yield the (start, end) ranges of the first `size` bytes that are not holes, in order.

        Where holes cannot be found, that is one range. It may move the descriptor's position.
        """

    @abstractmethod
    def append_hole(self, fd: int, size: int) -> bool:
        """Extend a file, whose position is its end, by a hole. Return False if that made no hole.

        Then the position stays, and the caller must write the zeros.
        """

    def punch_hole(self, fd: int, offset: int, size: int) -> bool:
        """Give back the space of a range, which then reads as zeros. Return False if it cannot."""
        return False

    @abstractmethod
    def allocated(self, fd: int) -> int:
        """Return the bytes that a file takes on its medium."""

    @abstractmethod
    def free_space(self, folder: str) -> int | None:
        """Return the bytes that this user may still write there, or None if that is not known."""

    def storage_device(self, path: str) -> object:
        """Return a value that is equal for existing paths on one file system or storage pool."""
        return os.stat(path).st_dev

    def lies_in_unmounted_entry(self, path: str) -> bool:
        """Return True if `path` is at or in a mount point of /etc/fstab that is not mounted."""
        return False

    # The process

    def widen_pipe(self, fd: int) -> None:  # noqa: B027
        """Enlarge a pipe, where the system can, so that its two ends wait less for each other."""

    def usable_cores(self) -> int:
        """Return the number of cores that this process may run on."""
        return os.cpu_count() or 1

    @abstractmethod
    def open_file_limit(self) -> int:
        """Return the number of files that this process may have open at once."""

    @abstractmethod
    def lift_limits(self) -> None:
        """Raise this process's limits on open files and on paths, as far as is useful."""

    def let_signals_interrupt(self) -> None:  # noqa: B027
        """Make the `stopping_signals` reach their handlers even while a pipe is waited for."""

    def machine(self) -> str:
        """Return a text that is equal for processes that see each other's numbers."""
        return os.environ.get("COMPUTERNAME", "")

    @abstractmethod
    def is_running(self, process: int) -> bool:
        """Return False if it is certain that no process has this number."""

    @abstractmethod
    def shell_command(self, line: str) -> list[str] | str:
        """Return what `subprocess` takes to run a line, so that it fails if any part of it does."""

    @abstractmethod
    def shell_word(self, text: str) -> str:
        """Return printable text that the system's shells read as one word, and never execute."""

    def plain_path(self, text: str) -> str:
        """Return a typed path in the spelling to which names can be added with `/`."""
        return text

    def expand_pattern(self, text: str) -> list[str]:
        """Return the paths that an argument stands for, where shells leave `*` and `?` as typed."""
        return [text]

    def temporary_folder(self) -> str:
        """Return the folder for temporary files."""
        import tempfile  # for start-up time

        return tempfile.gettempdir()
