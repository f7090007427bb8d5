"""Linux."""

import errno
import fcntl
import os
import signal
import stat
import struct
import time
from contextlib import suppress
from functools import lru_cache

from fountain.storage.platforms.interface import UNSUPPORTED, File, Path
from fountain.storage.platforms.posix import Posix, descriptor, libc_function

_HAS_PROC = os.path.isdir("/proc/self/fd")
_FSTAB = "/etc/fstab"
_MOUNTS = "/proc/self/mounts"
_PIPE_SIZE = 1 << 20
_CACHED_BELOW = ("fuse", "virtiofs", "nfs", "cifs", "smb3", "zfs")
"""These have a second cache: of the disks under a pool, of a server, or ZFS's own."""
_WITH_CHANGE_TIMES = (
    *("ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "jfs"),
    *("tmpfs", "overlay", "nfs", "nfs4", "fuse.mergerfs"),
)
_ACCESS_ACL = "system.posix_acl_access"
_CONTENT_ATTRIBUTES = ("security.ima", "security.evm")
"""The kernel computes these from a file's contents and inode, so they are never copied."""
_ACL_OWNING_GROUP = 4
_WAIT_WRITE_WAIT = 7
_PUNCH_AND_KEEP_SIZE = 3


class Linux(Posix):
    _renaming = "renameat2", -100, 1, 2

    def keeps_change_times(self, path: Path) -> bool:
        return _file_system_type(path) in _WITH_CHANGE_TIMES

    def copy_attributes(self, source: str | int, target: str | int) -> list[str]:
        try:
            names = os.listxattr(source)
        except OSError as error:
            if error.errno in UNSUPPORTED:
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

    def group_rights(self, file: File) -> int | None:
        try:
            rows = struct.iter_unpack("<HHI", os.getxattr(file, _ACCESS_ACL)[4:])
        except OSError:
            return None
        return next((rights for tag, rights, _ in rows if tag == _ACL_OWNING_GROUP), 0)

    def is_open_for_writing(self, path: str) -> bool | None:
        """A read lease is granted only if there is no writer, and only to the owner or root.

        NFS and SMB may refuse it when there is no writer, which errs to safety.
        """
        try:
            with descriptor(path) as fd:
                # A writer that comes meanwhile is announced by a signal, and SIGIO would be fatal.
                fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
                fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return True if isinstance(error, BlockingIOError) else None
        return False

    def needs_direct_reads(self, path: Path, device: int) -> bool:
        return os.major(device) == 0 and _file_system_type(path, device).startswith(_CACHED_BELOW)

    def reopen_direct(self, fd: int) -> int | None:
        try:
            return os.open(f"/proc/self/fd/{fd}", os.O_RDONLY | os.O_DIRECT)
        except OSError:
            return None

    def write_out(self, file: File) -> None:
        from ctypes import c_int64

        with suppress(OSError), descriptor(file) as fd:
            # sync_file_range spares a flush of the drive, but finds the pages only of a file
            # system that lies directly on a device.
            sync_range, zero = libc_function("sync_file_range"), c_int64(0)
            if not os.major(os.fstat(fd).st_dev) or sync_range(fd, zero, zero, _WAIT_WRITE_WAIT):
                os.fsync(fd)

    def can_sync_file_system(self, path: Path) -> bool:
        """The kernel does not pass syncfs on to a FUSE driver, and reports success."""
        kind = _file_system_type(path)
        return bool(kind) and not kind.startswith("fuse")

    def sync_file_system(self, fd: int) -> None:
        number = libc_function("syncfs")(fd)
        if number == errno.ENOSYS:
            os.sync()
        elif number:
            raise OSError(number, os.strerror(number))

    def open_nameless(self, folder: str, mode: int) -> int | None:
        if _HAS_PROC:
            with suppress(OSError):
                return os.open(folder, os.O_TMPFILE | os.O_RDWR, mode)
        return None

    def link_nameless(self, fd: int, path: str) -> None:
        # Any descriptor argument makes Python call linkat, which can follow the /proc link.
        os.link(f"/proc/self/fd/{fd}", path, src_dir_fd=fd, follow_symlinks=True)

    def punch_hole(self, fd: int, offset: int, size: int) -> bool:
        from ctypes import c_int64

        punch = libc_function("fallocate")
        return punch(fd, _PUNCH_AND_KEEP_SIZE, c_int64(offset), c_int64(size)) == 0

    def storage_device(self, path: str) -> object:
        """Subvolumes of btrfs and datasets of ZFS have numbers of their own, but share disks."""
        device = os.stat(path).st_dev
        origin, kind = ("", "") if os.major(device) else _mount_of(path)
        if kind == "btrfs":
            return kind, origin
        if kind == "zfs":
            return kind, origin.partition("/")[0]
        return device

    def lies_in_unmounted_entry(self, path: str) -> bool:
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

    def widen_pipe(self, fd: int) -> None:
        if stat.S_ISFIFO(os.fstat(fd).st_mode):
            with suppress(OSError):
                fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)

    def machine(self) -> str:
        """Containers may share a name, but number their processes apart."""
        return super().machine() + os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]

    def usable_cores(self) -> int:
        return len(os.sched_getaffinity(0))


def _file_system_type(path: Path, device: int | None = None) -> str:
    """Return the type of the file system that holds a path with this `st_dev`, or ""."""
    try:
        device = os.stat(path).st_dev if device is None else device
    except OSError:
        return ""
    types = _types_by_device(int(time.monotonic()))
    if device not in types:
        types[device] = _mount_of(path)[1]
    return types[device]


@lru_cache(maxsize=1)
def _types_by_device(second: int) -> dict[int, str]:
    """Return a cache that lasts for one second, since a new mount may get an old number."""
    return {}


def _mount_of(path: Path) -> tuple[str, str]:
    """Return the origin and the type of the innermost mount that holds a path."""
    real = os.path.realpath(os.fsdecode(path))
    origin, innermost, kind = "", "", ""
    for fields in _read_mount_table(_MOUNTS):
        if _lies_in(real, fields[1]) and len(fields[1]) >= len(innermost):
            origin, innermost, kind = fields[:3]
    return origin, kind


def _lies_in(path: str, folder: str) -> bool:
    return f"{path}/".startswith(folder.rstrip("/") + "/")


def _read_mount_table(path: str) -> list[list[str]]:
    """Return the fields of each entry of a file in the format of fstab; none if it is absent."""
    try:
        with open(path, "rb") as file:
            entries = [line.split() for line in file if not line.lstrip().startswith(b"#")]
    except OSError:
        return []
    return [
        [os.fsdecode(field).replace("\\040", " ") for field in fields]
        for fields in entries
        if len(fields) >= 3
    ]
