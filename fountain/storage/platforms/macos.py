"""macOS. The numbers are those of sys/fcntl.h, sys/stdio.h, sys/mount.h and copyfile.h."""

import fcntl
import mmap
import os
import struct

from fountain.storage.platforms.interface import UNSUPPORTED, Path
from fountain.storage.platforms.posix import Posix, descriptor, libc_function

_F_NOCACHE = 48
_F_FULLFSYNC = 51
_F_PUNCHHOLE = 99
_MS_INVALIDATE = 2
_COPYFILE_ACL_AND_XATTR = 1 | 4
_STATFS_SIZE = 2168
_STATFS_TYPE_NAME = slice(72, 88)
_WITH_CHANGE_TIMES = (b"apfs", b"hfs", b"zfs", b"nfs")


class MacOs(Posix):
    _renaming = "renameatx_np", -2, 4, 2

    def keeps_change_times(self, path: Path) -> bool:
        import ctypes

        # On Intel, plain `statfs` fills the layout from before 64-bit inodes.
        statfs = libc_function("statfs$INODE64" if os.uname().machine == "x86_64" else "statfs")
        facts = ctypes.create_string_buffer(_STATFS_SIZE)
        failed = statfs(os.fsencode(path), facts)
        return not failed and facts.raw[_STATFS_TYPE_NAME].partition(b"\0")[0] in _WITH_CHANGE_TIMES

    def copy_attributes(self, source: str | int, target: str | int) -> list[str]:
        with descriptor(source) as old, descriptor(target) as new:
            failed = libc_function("fcopyfile")(old, new, None, _COPYFILE_ACL_AND_XATTR)
        return ["ACL and extended attributes"] if failed else []

    def _drop_pages(self, fd: int, offset: int, size: int) -> None:
        """F_NOCACHE only keeps new pages out. Cached ones go with `msync` of a mapping."""
        import ctypes

        fcntl.fcntl(fd, _F_NOCACHE, 1)
        start = offset - offset % mmap.PAGESIZE
        length = (offset + size if size else os.fstat(fd).st_size) - start
        if length <= 0:
            return
        # Python's own mmap neither tells a read-only mapping's address nor passes MS_INVALIDATE.
        map_file = ctypes.CDLL(None).mmap
        map_file.restype = ctypes.c_ssize_t
        extent = ctypes.c_size_t(length)
        address = map_file(None, extent, mmap.PROT_READ, mmap.MAP_SHARED, fd, ctypes.c_int64(start))
        if address != -1:
            libc_function("msync")(ctypes.c_void_p(address), extent, _MS_INVALIDATE)
            libc_function("munmap")(ctypes.c_void_p(address), extent)

    def full_sync(self, fd: int) -> None:
        try:
            fcntl.fcntl(fd, _F_FULLFSYNC)
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            os.fsync(fd)

    def can_sync_file_system(self, path: Path) -> bool:
        return self.keeps_change_times(path)

    def sync_file_system(self, fd: int) -> None:
        wait_and_flush_the_drive = 3
        if number := libc_function("fsync_volume_np")(fd, wait_and_flush_the_drive):
            raise OSError(number, os.strerror(number))

    def punch_hole(self, fd: int, offset: int, size: int) -> bool:
        """APFS takes only whole blocks, so the ends of the range are overwritten."""
        block = 4096
        start, end = offset + -offset % block, offset + size - (offset + size) % block
        if end <= start:
            return False
        try:
            fcntl.fcntl(fd, _F_PUNCHHOLE, struct.pack("IIqq", 0, 0, start, end - start))
            os.pwrite(fd, bytes(start - offset), offset)
            os.pwrite(fd, bytes(offset + size - end), end)
        except OSError:
            return False
        return True
