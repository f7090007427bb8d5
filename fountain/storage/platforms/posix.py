"""What Linux, macOS and the BSDs share."""

import errno
import fcntl
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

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
    def open(self, path: Path, flags: int, mode: int = 0o666, *, follow: bool = True) -> int:
        return os.open(path, flags if follow else flags | _NOT_FOLLOWING, mode)

    def read_at(self, fd: int, size: int, offset: int) -> bytes:
        return os.pread(fd, size, offset)

    def read_into(self, fd: int, buffers: Sequence[memoryview], offset: int) -> int:
        return os.preadv(fd, buffers, offset)

    def write_some(self, fd: int, buffers: Sequence[Buffer]) -> int:
        return os.writev(fd, buffers)

    def write_some_at(self, fd: int, data: Buffer, offset: int) -> int:
        return os.pwrite(fd, data, offset)

    def set_mode(self, file: File, mode: int) -> None:
        os.chmod(file, mode)

    def set_time(self, file: File, mtime_ns: int, *, follow: bool = True) -> None:
        os.utime(file, ns=(mtime_ns, mtime_ns), follow_symlinks=follow)

    def set_owner(self, file: File, user: int, group: int) -> None:
        os.chown(file, user, group)

    def user(self) -> int:
        return os.geteuid()

    def group(self) -> int:
        return os.getegid()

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
            os.link(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd, follow_symlinks=False)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
        else:
            os.unlink(old, dir_fd=src_dir_fd)
            return
        number = self._rename_exclusively(
            src_dir_fd, os.fsencode(old), dst_dir_fd, os.fsencode(new)
        )
        if number == 0:
            return
        if number not in UNSUPPORTED and number != errno.EPERM:  # a sandbox may forbid the call
            raise OSError(number, os.strerror(number), old, None, new)
        try:
            os.lstat(new, dir_fd=dst_dir_fd)
        except FileNotFoundError:
            os.rename(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)
        else:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), new)

    def _rename_exclusively(
        self, old_folder: int | None, old: bytes, new_folder: int | None, new: bytes
    ) -> int:
        """Rename unless the new name is taken. Return 0 or an errno."""
        return errno.ENOSYS

    def _try_lock(self, path: str, shared: bool) -> int | None:
        operation = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB
        access = os.O_RDONLY
        for _ in range(8):
            try:
                fd = os.open(path, access | os.O_NONBLOCK)
            except OSError as error:
                if access == os.O_RDWR or isinstance(error, PermissionError):
                    return None
                raise
            try:
                fcntl.flock(fd, operation)
                if os.path.samestat(os.fstat(fd), os.stat(path)):
                    return fd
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
            yield from super().data_extents(fd, size)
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

    def raise_open_file_limit(self) -> None:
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
