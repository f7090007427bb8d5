"""Makes Linux look like macOS to fountain, in every Python that has this folder on PYTHONPATH.

Linux's own calls are hidden, and the module for macOS runs over stand-ins for Apple's. That tests
how fountain does without the first, and not whether it calls the second correctly.
"""

import errno
import fcntl
import mmap
import os
import struct

from fountain import storage
from fountain.storage import platforms
from fountain.storage.platforms import macos, posix

linux, libc_function, control = storage.system, posix.libc_function, fcntl.fcntl
advise, forget = os.posix_fadvise, os.POSIX_FADV_DONTNEED

for module, names in {
    os: "O_DIRECT O_NOATIME O_PATH O_TMPFILE getxattr listxattr removexattr setxattr fdatasync"
    " posix_fadvise posix_fallocate sched_getaffinity sched_setaffinity copy_file_range splice",
    fcntl: "F_GETPIPE_SZ F_SETPIPE_SZ F_SETLEASE F_SETSIG",
    mmap: "MADV_HUGEPAGE",
}.items():
    for name in names.split():
        vars(module).pop(name, None)


def statfs(path, facts):
    facts[72:76] = b"apfs" if linux.keeps_change_times(path) else b"msdo"
    return 0


def renameatx_np(source, old, target, new, flag):
    source, target = (-100 if fd == -2 else fd for fd in (source, target))
    return libc_function("renameat2")(source, old, target, new, {4: 1, 2: 2}[flag])


STAND_INS = {
    "statfs": statfs,
    "statfs$INODE64": statfs,
    "renameatx_np": renameatx_np,
    "fsync_volume_np": lambda fd, flags: libc_function("syncfs")(fd),
    "fcopyfile": lambda *arguments: 0,
    "msync": libc_function("msync"),
    "munmap": libc_function("munmap"),
}


def apple_fcntl(fd, command, *argument):
    if command == macos._F_NOCACHE:
        return advise(fd, 0, 0, forget)
    if command == macos._F_FULLFSYNC:
        return os.fsync(fd)
    if command == macos._F_PUNCHHOLE:
        _, _, offset, size = struct.unpack("IIqq", *argument)
        if offset % 4096 or size % 4096 or not linux.punch_hole(fd, offset, size):
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        return 0
    return control(fd, command, *argument)


posix.libc_function = macos.libc_function = STAND_INS.__getitem__
fcntl.fcntl = apple_fcntl
storage.system = platforms.current("darwin")
