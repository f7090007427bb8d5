"""System calls that differ between platforms, or that some file systems lack.

Each function does the best that the system allows. Real failures are raised as OSError.
"""

import errno
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY}
_NO_HARD_LINKS = _UNSUPPORTED | {errno.EPERM, errno.EMLINK}
_NO_LOCKS = _UNSUPPORTED | {errno.ENOLCK, errno.EBADF}
_HAS_NAMELESS_FILES = hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd")

_WRITEBACK_SECONDS = 120
"""A file that last changed longer ago has no unwritten pages. Linux writes them after 30 s."""
_LOCK_POLL_SECONDS = 0.05
_PIPE_SIZE = 1 << 20
_MOST_OPEN_FILES = 1 << 18
_FSTAB = "/etc/fstab"
_MOUNTS = "/proc/self/mounts"
_ACCESS_ACL = "system.posix_acl_access"
_CONTENT_ATTRIBUTES = ("security.ima", "security.evm")
"""The kernel computes these from a file's contents and inode, so they are never copied."""


@cache
def _libc_function(name: str) -> Callable[..., int] | None:
    """Return a function of the C library, wrapped to return 0 or an errno; None if it is absent."""
    try:
        import ctypes

        function = getattr(ctypes.CDLL(None, use_errno=True), name)
    except (ImportError, OSError, AttributeError):
        return None
    return lambda *arguments: ctypes.get_errno() if function(*arguments) else 0


def drop_cache(fd: int, offset: int = 0, size: int = 0, *, changed_at: float | None = None) -> None:
    """Make the next read of a byte range come from the medium. A size of 0 means to the end.

    Linux drops only pages that are written out, so a file that changed lately is synced first.
    `changed_at` is its ctime, if the caller knows that.
    macOS cannot drop pages: there, reads through `fd` only stay out of the cache.
    """
    with suppress(OSError):
        if sys.platform == "darwin":
            import fcntl

            fcntl.fcntl(fd, fcntl.F_NOCACHE, 1)
        elif hasattr(os, "posix_fadvise"):
            if changed_at is None:
                changed_at = os.fstat(fd).st_ctime
            if time.time() - changed_at < _WRITEBACK_SECONDS:
                _write_out_pages(fd)
            os.posix_fadvise(fd, offset, size, os.POSIX_FADV_DONTNEED)


def _write_out_pages(fd: int) -> None:
    """Write a file's changed pages to its device, if possible without flushing the drive."""
    # Only a file system directly on a device has its pages where sync_file_range looks for them.
    if os.major(os.fstat(fd).st_dev) and (sync_range := _libc_function("sync_file_range")):
        import ctypes

        write_and_wait = 7
        if sync_range(fd, ctypes.c_int64(0), ctypes.c_int64(0), write_and_wait) == 0:
            return
    with suppress(OSError):
        os.fsync(fd)


def full_sync(fd: int) -> None:
    """Write a file to the medium. On macOS, fsync alone leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.fsync(fd)


def sync_folder(path: str) -> None:
    """Make the names in a folder durable, where the file system can."""
    try:
        fd = os.open(path or ".", os.O_RDONLY)
    except PermissionError:
        return
    try:
        full_sync(fd)
    except OSError as error:
        if error.errno not in _UNSUPPORTED and error.errno != errno.EBADF:
            raise
    finally:
        os.close(fd)


def sync_file_system(fd: int) -> None:
    """Write out the whole file system that holds `fd`: cheaper than syncing many small files."""
    syncfs = _libc_function("syncfs")
    number = errno.ENOSYS if syncfs is None else syncfs(fd)
    if number == errno.ENOSYS:
        os.sync()
        with suppress(OSError):
            full_sync(fd)
    elif number:
        raise OSError(number, os.strerror(number))


def open_nameless(folder: str, mode: int) -> int | None:
    """Return a new file in `folder` that has no name, or None where there are no such files."""
    if sys.platform == "linux" and _HAS_NAMELESS_FILES:
        with suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, mode)
    return None


def link_nameless(fd: int, path: str) -> None:
    """Give a file from `open_nameless` a name. Raises FileExistsError if the name is taken."""
    # Any descriptor argument makes Python call linkat, which can follow the /proc link.
    os.link(f"/proc/self/fd/{fd}", path, src_dir_fd=fd, follow_symlinks=True)


def rename_new(
    old: str | bytes,
    new: str | bytes,
    *,
    src_dir_fd: int | None = None,
    dst_dir_fd: int | None = None,
) -> None:
    """Rename a file, link or folder. Raises FileExistsError instead of replacing anything.

    This is atomic where the file system has hard links or an exclusive rename. Elsewhere the name
    is checked first.
    """
    try:
        os.link(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd, follow_symlinks=False)
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS:
            raise
    else:
        os.unlink(old, dir_fd=src_dir_fd)
        return
    if _rename_exclusively(old, new, src_dir_fd, dst_dir_fd):
        return
    try:
        os.lstat(new, dir_fd=dst_dir_fd)
    except FileNotFoundError:
        os.rename(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)
    else:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), new)


def _rename_exclusively(
    old: str | bytes, new: str | bytes, src_dir_fd: int | None, dst_dir_fd: int | None
) -> bool:
    """Rename with RENAME_NOREPLACE or RENAME_EXCL. Return False where neither works."""
    if sys.platform == "darwin":
        rename, at_fdcwd, exclusive = _libc_function("renameatx_np"), -2, 4
    else:
        rename, at_fdcwd, exclusive = _libc_function("renameat2"), -100, 1
    if rename is None:
        return False
    number = rename(
        at_fdcwd if src_dir_fd is None else src_dir_fd,
        os.fsencode(old),
        at_fdcwd if dst_dir_fd is None else dst_dir_fd,
        os.fsencode(new),
        exclusive,
    )
    if number == 0:
        return True
    if number in _UNSUPPORTED or number == errno.EPERM:  # a sandbox may forbid the call
        return False
    raise OSError(number, os.strerror(number), old, None, new)


@contextmanager
def lock(
    path: str,
    *,
    shared: bool = False,
    timeout: float | None = 0,
    on_wait: Callable[[], object] | None = None,
) -> Iterator[bool]:
    """Hold an advisory lock on an existing file or folder. It ends with the process at the latest.

    Yields False, without a lock, where the file system has none or the path may not be opened.
    While another holder is in the way, it calls `on_wait` once and waits for `timeout` seconds,
    or for ever if that is None, and then raises BlockingIOError. Threads exclude each other too,
    so it is not reentrant. A file that was replaced meanwhile is locked anew under its name.

    Prefer to lock a folder: on SMB, a locked file cannot be read through another descriptor.
    """
    deadline = None if timeout is None else time.monotonic() + timeout
    while True:
        try:
            fd = _try_lock(path or ".", shared)
            break
        except BlockingIOError:
            if deadline is not None and time.monotonic() >= deadline:
                raise
        if on_wait is not None:
            on_wait()
            on_wait = None
        time.sleep(_LOCK_POLL_SECONDS)
    try:
        yield fd is not None
    finally:
        if fd is not None:
            os.close(fd)


def _try_lock(path: str, shared: bool) -> int | None:
    """Return a descriptor that holds the lock, or None if there can be no lock."""
    import fcntl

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


def copy_attributes(source: str | int, target: str | int) -> list[str]:
    """Copy a file's ACLs and extended attributes. Return the names that could not be copied.

    Each argument is a path or a descriptor. A POSIX ACL sets the mode's permission bits too, and a
    later chmod changes the ACL's mask. An ACL that `target` only inherited is removed.
    """
    if sys.platform == "darwin":
        return _copy_attributes_on_macos(source, target)
    if not hasattr(os, "listxattr"):
        return []
    try:
        names = os.listxattr(source)
    except OSError as error:
        if error.errno in _UNSUPPORTED:
            return []
        raise
    if _ACCESS_ACL not in names:
        with suppress(OSError):
            os.removexattr(target, _ACCESS_ACL)
    failed = []
    # The ACL goes last, as it may take away the permission to set the others.
    for name in sorted(names, key=lambda name: name == _ACCESS_ACL):
        if name not in _CONTENT_ATTRIBUTES:
            try:
                os.setxattr(target, name, os.getxattr(source, name))
            except OSError:
                failed.append(name)
    return failed


def _copy_attributes_on_macos(source: str | int, target: str | int) -> list[str]:
    fcopyfile = _libc_function("fcopyfile")
    copyfile_acl, copyfile_xattr = 1, 4
    with _descriptor(source) as source_fd, _descriptor(target) as target_fd:
        flags = copyfile_acl | copyfile_xattr
        failed = fcopyfile is None or fcopyfile(source_fd, target_fd, None, flags)
    return ["ACL and extended attributes"] if failed else []


@contextmanager
def _descriptor(file: str | int) -> Iterator[int]:
    if isinstance(file, int):
        yield file
        return
    fd = os.open(file, os.O_RDONLY)
    try:
        yield fd
    finally:
        os.close(fd)


def data_extents(fd: int, size: int) -> Iterator[tuple[int, int]]:
    """Yield the (start, end) ranges of the first `size` bytes that are not holes, in order.

    Where holes cannot be found, that is one range. It moves the descriptor's position.
    """
    position = 0
    while position < size:
        try:
            start = os.lseek(fd, position, os.SEEK_DATA)
            end = os.lseek(fd, start, os.SEEK_HOLE)
        except OSError as error:
            if error.errno == errno.ENXIO:  # only a hole is left
                return
            if error.errno not in _UNSUPPORTED:
                raise
            start, end = position, size
        if not position <= start < end:  # the file system ignores the request
            start, end = position, size
        if start < size:
            yield start, min(end, size)
        position = end


def append_hole(fd: int, size: int) -> bool:
    """Extend a file, whose position is its end, by a hole. Return False if that made no hole.

    Then the position stays, and the caller must write the zeros: some FUSE drivers refuse to
    extend a file, ignore the request, or fill the space with whatever the disk held.
    """
    end = os.lseek(fd, 0, os.SEEK_CUR) + size
    blocks_before = os.fstat(fd).st_blocks
    try:
        os.ftruncate(fd, end)
    except OSError as error:
        if error.errno not in _UNSUPPORTED | {errno.EPERM, errno.ESPIPE}:
            raise
        return False
    status = os.fstat(fd)
    allocated = 512 * (status.st_blocks - blocks_before)
    if status.st_size != end or 2 * allocated >= size:
        return False
    os.lseek(fd, end, os.SEEK_SET)
    return True


def storage_device(path: str) -> object:
    """Return a value that is equal for existing paths on one file system or storage pool.

    Subvolumes of btrfs and datasets of ZFS have device numbers of their own, but share disks.
    """
    device = os.stat(path).st_dev
    if os.major(device) != 0:
        return device
    real = os.path.realpath(path)
    innermost, kind, origin = "", "", ""
    for fields in _read_mount_table(_MOUNTS):
        if _lies_in(real, fields[1]) and len(fields[1]) >= len(innermost):
            origin, innermost, kind = fields[:3]
    if kind == "btrfs":
        return kind, origin
    if kind == "zfs":
        return kind, origin.partition("/")[0]
    return device


def lies_in_unmounted_entry(path: str) -> bool:
    """Return True if `path` is in or at a mount point of /etc/fstab where nothing is mounted."""
    real = os.path.realpath(path)
    expected = {
        os.path.realpath(fields[1])
        for fields in _read_mount_table(_FSTAB)
        if fields[1].startswith("/") and _lies_in(real, fields[1])
    }
    if not expected:
        return False
    mounted = {fields[1] for fields in _read_mount_table(_MOUNTS)}
    return any(point not in mounted and not os.path.ismount(point) for point in expected)


def _lies_in(path: str, folder: str) -> bool:
    return f"{path}/".startswith(folder.rstrip("/") + "/")


def _read_mount_table(path: str) -> list[list[str]]:
    """Return the fields of each entry of a file in the format of fstab; none if it is absent."""
    try:
        with open(path, "rb") as file:
            lines = os.fsdecode(file.read()).splitlines()
    except OSError:
        return []
    entries = [line.split() for line in lines if not line.lstrip().startswith("#")]
    return [
        [field.replace("\\040", " ") for field in fields] for fields in entries if len(fields) >= 3
    ]


def widen_pipe(fd: int) -> None:
    """Enlarge a pipe, where the system can, so that its two ends wait less for each other."""
    if sys.platform == "linux" and stat.S_ISFIFO(os.fstat(fd).st_mode):
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def open_file_limit() -> int:
    """Return the number of files that this process may have open at once."""
    limit = os.sysconf("SC_OPEN_MAX")
    return limit if limit > 0 else _MOST_OPEN_FILES


def raise_open_file_limit() -> None:
    """Raise the limit on open files as far as is allowed and useful. It affects the process."""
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


def temporary_folder() -> str:
    """Return the folder for temporary files."""
    import tempfile  # for start-up time

    return tempfile.gettempdir()
