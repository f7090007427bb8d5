"""Owners, modes and times of restored files. A copy is never more open than its original."""

import errno
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

Owner = tuple[int, int]
"""A user and a group, as numbers."""
UNCHANGED = -1
"""In place of a user or a group that is not to be set."""

_NOT_KEPT = {errno.EPERM, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}
"""What a file system says that has no owners, modes or times, or none of this value."""
_ACL = "system.posix_acl_access"
_ACL_ROW = struct.Struct("<HHI")
_ACL_OWNING_GROUP = 4


class Metadata(NamedTuple):
    """What a file, folder or link is given besides its content. None leaves a value as it is."""

    mode: int | None
    mtime_ns: int | None
    owner: Owner | None = None


def plain_mode(file: int | str | bytes, mode: int) -> int:
    """Return the mode that grants no more than a file of this mode does, once its ACL is gone.

    Where there is an ACL, the group's bits are only its mask.
    """
    if without_group_rights(mode) == mode or not hasattr(os, "getxattr"):
        return mode
    try:
        acl = os.getxattr(file, _ACL)
    except OSError:
        return mode
    rows = _ACL_ROW.iter_unpack(acl[4:])
    rights = next((rights for tag, rights, _ in rows if tag == _ACL_OWNING_GROUP), 0)
    return mode & (~0o070 | rights << 3)


def without_group_rights(mode: int) -> int:
    """Return the mode in which the group may do only what everybody may."""
    return mode & (~0o070 | (mode & 0o007) << 3)


def is_root() -> bool:
    """Return True if this process may give files to other users."""
    return hasattr(os, "geteuid") and os.geteuid() == 0


def grantable(mode: int, owner: Owner) -> tuple[int, Owner | None]:
    """Return as much of a mode and an owner as this process may give to its own file.

    The rights of a group that it cannot set do not pass to another group.
    """
    if is_root():
        return mode, owner
    if not hasattr(os, "getgroups"):
        return mode, None
    if owner[1] == os.getegid() or owner[1] in os.getgroups():
        return mode, (UNCHANGED, owner[1])
    return without_group_rights(mode), None


def set_metadata(file: int | str | bytes, metadata: Metadata) -> set[str]:
    """Give a file or a folder its owner, mode and time. Raises OSError if the medium fails.

    Returns those of "owners", "modes" and "times" that the file system would not take.
    """
    mode, mtime_ns, owner = metadata
    not_kept = set()
    if owner is not None and not _is_kept(os.chown, file, *owner):
        not_kept.add("owners")
        mode = None if mode is None else without_group_rights(mode)
    if mtime_ns is not None and not _is_kept(os.utime, file, ns=(mtime_ns, mtime_ns)):
        not_kept.add("times")
    if mode is not None and not _is_kept(os.chmod, file, mode):
        not_kept.add("modes")
    return not_kept


def set_link_metadata(name: bytes, folder: int | None, metadata: Metadata) -> None:
    """Give a symbolic link its owner and time, where it can have its own."""
    _, mtime_ns, owner = metadata
    with suppress(OSError, OverflowError, NotImplementedError):
        if owner is not None:
            os.chown(name, *owner, dir_fd=folder, follow_symlinks=False)
    with suppress(OSError, OverflowError, NotImplementedError):
        if mtime_ns is not None:
            os.utime(name, ns=(mtime_ns, mtime_ns), dir_fd=folder, follow_symlinks=False)


def _is_kept(call: Callable[..., None], *arguments: object, **keywords: object) -> bool:
    try:
        call(*arguments, **keywords)
    except OverflowError:
        return False
    except OSError as error:
        if error.errno not in _NOT_KEPT:
            raise
        return False
    return True
