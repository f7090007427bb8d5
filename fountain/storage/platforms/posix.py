"""What Linux, macOS and the BSDs share."""

import errno
import fcntl
import os
import select
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial

from fountain.format.packet import Buffer
from fountain.storage.platforms.interface import UNSUPPORTED, File, Path, System

_NO_HARD_LINKS = UNSUPPORTED | {errno.EPERM, errno.EMLINK}
_NO_LOCKS = UNSUPPORTED | {errno.ENOLCK, errno.EBADF}
_NOT_FOLLOWING = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_MOST_OPEN_FILES = 1 << 18
_WRITEBACK_SECONDS = 120
"""A file that last changed longer ago has no unwritten pages. They are written after 30 s."""


@cache
def libc_function(name: str) -> Callable[..., int]:
    """Return a function of the C library, wrapped to return 0 or an errno: ENOSYS if it lacks."""
    try:
        import ctypes

        function = getattr(ctypes.CDLL(None, use_errno=True), name)
    except (ImportError, OSError, AttributeError):
        return lambda *arguments: errno.ENOSYS
    return lambda *arguments: ctypes.get_errno() if function(*arguments) else 0


@contextmanager
def descriptor(file: File) -> Iterator[int]:
    """Yield a descriptor as it is, or one that reads a path."""
    if isinstance(file, int):
        yield file
        return
    fd = os.open(file, os.O_RDONLY | os.O_NONBLOCK)
    try:
        yield fd
    finally:
        os.close(fd)


class Posix(System):
    stopping_signals = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    opens_folders = True
    _renaming: tuple[str, int, int, int] | None = None
    """The C function that renames with a flag, AT_FDCWD, and the flags to refuse and to swap."""

    def open(
        self,
        path: Path,
        flags: int,
        mode: int = 0o666,
        *,
        follow: bool = True,
        dir_fd: int | None = None,
    ) -> int:
        return os.open(path, flags if follow else flags | _NOT_FOLLOWING, mode, dir_fd=dir_fd)

    def read_at(self, fd: int, size: int, offset: int) -> bytes:
        return os.pread(fd, size, offset)

    def read_into(self, fd: int, buffers: Sequence[memoryview], offset: int) -> int:
        return os.preadv(fd, buffers, offset)

    def write_some(self, fd: int, buffers: Sequence[Buffer]) -> int:
        return os.writev(fd, buffers)

    def write_some_at(self, fd: int, data: Buffer, offset: int) -> int:
        return os.pwrite(fd, data, offset)

    def wait_for(self, fd: int, seconds: float, writing: bool = False) -> bool:
        poller = select.poll()
        poller.register(fd, select.POLLOUT if writing else select.POLLIN)
        return bool(poller.poll(1000 * seconds))

    def is_raw_terminal(self, fd: int) -> bool:
        import termios

        _, output, _, local, *_ = termios.tcgetattr(fd)
        edits_input = local & (termios.ICANON | termios.ECHO | termios.ISIG)
        return not edits_input and not output & termios.OPOST

    def status(
        self, file: File, *, follow: bool = True, dir_fd: int | None = None
    ) -> os.stat_result:
        if isinstance(file, int):
            return os.fstat(file)
        return os.stat(file, dir_fd=dir_fd) if follow else os.lstat(file, dir_fd=dir_fd)

    def set_mode(self, file: File, mode: int) -> None:
        os.chmod(file, mode)

    def set_time(
        self, file: File, mtime_ns: int, *, follow: bool = True, dir_fd: int | None = None
    ) -> None:
        os.utime(file, ns=(mtime_ns, mtime_ns), follow_symlinks=follow, dir_fd=dir_fd)

    def set_owner(
        self, file: File, user: int, group: int, *, follow: bool = True, dir_fd: int | None = None
    ) -> None:
        os.chown(file, user, group, follow_symlinks=follow, dir_fd=dir_fd)

    def user(self) -> int:
        return os.geteuid()

    def groups(self) -> list[int]:
        return [os.getegid(), *os.getgroups()]

    def is_root(self) -> bool:
        return os.geteuid() == 0

    def drop_cache(
        self, fd: int, offset: int = 0, size: int = 0, *, changed_at: float | None = None
    ) -> None:
        with suppress(OSError):
            if changed_at is None:
                changed_at = os.fstat(fd).st_ctime
            if time.time() - changed_at < _WRITEBACK_SECONDS:
                self.write_out(fd)  # only pages that are written out can be dropped
            self._drop_pages(fd, offset, size)

    def _drop_pages(self, fd: int, offset: int, size: int) -> None:
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(fd, offset, size, os.POSIX_FADV_DONTNEED)

    def write_out(self, file: File) -> None:
        with suppress(OSError), descriptor(file) as fd:
            os.fsync(fd)

    def sync_folder(self, path: str) -> None:
        try:
            fd = os.open(path or ".", os.O_RDONLY)
        except PermissionError:
            return
        try:
            self.full_sync(fd)
        except OSError as error:
            if error.errno not in UNSUPPORTED and error.errno != errno.EBADF:
                raise
        finally:
            os.close(fd)

    def rename_new(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        """Without hard links or an exclusive rename, the name is only checked first."""
        try:
            self.link(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
        else:
            os.unlink(old, dir_fd=src_dir_fd)
            return
        if self._rename_specially(old, new, src_dir_fd, dst_dir_fd, swap=False):
            return
        try:
            os.lstat(new, dir_fd=dst_dir_fd)
        except FileNotFoundError:
            os.rename(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)
        else:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), new)

    def exchange(self, first: Path, second: Path) -> bool:
        return self._rename_specially(first, second, None, None, swap=True)

    def _rename_specially(
        self, old: Path, new: Path, src_dir_fd: int | None, dst_dir_fd: int | None, swap: bool
    ) -> bool:
        """Swap two names, or rename unless the new one is taken. Return False if it cannot."""
        if self._renaming is None:
            return False
        function, here, exclusive, swapping = self._renaming
        source, target = (here if fd is None else fd for fd in (src_dir_fd, dst_dir_fd))
        flag = swapping if swap else exclusive
        number = libc_function(function)(source, os.fsencode(old), target, os.fsencode(new), flag)
        if number and number not in UNSUPPORTED | {errno.EPERM}:  # a sandbox may forbid the call
            raise OSError(number, os.strerror(number), old, None, new)
        return number == 0

    def replace(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        os.replace(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)

    def remove(self, path: Path, *, dir_fd: int | None = None) -> None:
        os.unlink(path, dir_fd=dir_fd)

    def link(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        os.link(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd, follow_symlinks=False)

    def make_link(self, target: bytes, path: Path, *, dir_fd: int | None = None) -> None:
        os.symlink(target, path, dir_fd=dir_fd)

    def read_link(self, path: Path, *, dir_fd: int | None = None) -> bytes:
        return os.readlink(os.fsencode(path), dir_fd=dir_fd)

    def _try_lock(self, path: str) -> Callable[[], object] | None:
        access = os.O_RDONLY
        for _ in range(8):
            try:
                fd = os.open(path, access | os.O_NONBLOCK)
            except OSError as error:
                if access == os.O_RDWR or isinstance(error, PermissionError):
                    return None
                raise
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.path.samestat(os.fstat(fd), os.stat(path)):
                    return partial(os.close, fd)
            except OSError as error:
                os.close(fd)
                if error.errno == errno.EBADF and access == os.O_RDONLY:
                    access = os.O_RDWR  # NFS gives exclusive locks only to writers
                elif error.errno in _NO_LOCKS:
                    return None
                else:
                    raise
            else:
                os.close(fd)
        return None  # the file system numbers the file anew each time

    def data_extents(self, fd: int, size: int) -> Iterator[tuple[int, int]]:
        if not hasattr(os, "SEEK_DATA"):  # OpenBSD and NetBSD
            yield from [(0, size)] if size else []
            return
        position = 0
        while position < size:
            try:
                start = os.lseek(fd, position, os.SEEK_DATA)
                end = os.lseek(fd, start, os.SEEK_HOLE)
            except OSError as error:
                if error.errno == errno.ENXIO:  # only a hole is left
                    return
                if error.errno not in UNSUPPORTED:
                    raise
                start, end = position, size
            if not position <= start < end:  # the file system ignores the request
                start, end = position, size
            if start < size:
                yield start, min(end, size)
            position = end

    def append_hole(self, fd: int, size: int) -> bool:
        """Some FUSE drivers refuse, ignore the request, or fill it with whatever the disk held."""
        end = os.lseek(fd, 0, os.SEEK_CUR) + size
        before = self.allocated(fd)
        try:
            os.ftruncate(fd, end)
        except OSError as error:
            if error.errno not in UNSUPPORTED | {errno.EPERM, errno.ESPIPE}:
                raise
            return False
        status = os.fstat(fd)
        if status.st_size != end or 2 * (512 * status.st_blocks - before) >= size:
            return False
        os.lseek(fd, end, os.SEEK_SET)
        return True

    def allocated(self, fd: int) -> int:
        return 512 * os.fstat(fd).st_blocks

    def free_space(self, folder: str) -> int | None:
        disk = os.statvfs(folder or ".")
        blocks = disk.f_bfree if self.is_root() else disk.f_bavail
        return blocks * disk.f_frsize if disk.f_blocks else None

    def open_file_limit(self) -> int:
        limit = os.sysconf("SC_OPEN_MAX")
        return limit if limit > 0 else _MOST_OPEN_FILES

    def machine(self) -> str:
        return os.uname().nodename

    def is_running(self, process: int) -> bool:
        try:
            os.kill(process, 0)
        except (OSError, OverflowError) as error:
            return not isinstance(error, ProcessLookupError)
        return True

    def shell_command(self, line: str) -> list[str] | str:
        return ["bash", "-o", "pipefail", "-c", line]

    def shell_word(self, text: str) -> str:
        import shlex  # for start-up time

        if text.isprintable():
            return shlex.quote(text)
        plain = (
            chr(b) if 32 <= b < 127 and b not in b"'\\" else f"\\x{b:02x}"
            for b in os.fsencode(text)
        )
        return f"$'{''.join(plain)}'"

    def lift_limits(self) -> None:
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if soft == resource.RLIM_INFINITY:
            return
        wanted = _MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_OPEN_FILES)
        while wanted > soft:
            try:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return
            except (ValueError, OSError):  # macOS refuses much less than its hard limit
                wanted //= 2
