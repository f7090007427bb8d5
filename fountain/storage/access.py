"""Owners, modes and times of restored files. A copy is never more open than its original."""

import errno
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from fountain.storage import system

Owner = tuple[int, int]
"""A user and a group, as numbers."""
UNCHANGED = -1
"""In place of a user or a group that is not to be set."""

_NOT_KEPT = {errno.EPERM, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}
"""What a file system says that has no owners, modes or times, or none of this value."""


class Metadata(NamedTuple):
    """What a file, folder or link is given besides its content. None leaves a value as it is."""

    mode: int | None
    mtime_ns: int | None
    owner: Owner | None = None


def plain_mode(file: int | str | bytes, mode: int) -> int:
    """Return the mode that grants no more than a file of this mode does, once its ACL is gone.

    Where there is an ACL, the group's bits are only its mask.
    """
    rights = None if without_group_rights(mode) == mode else system.group_rights(file)
    return mode if rights is None else mode & (~0o070 | rights << 3)


def without_group_rights(mode: int) -> int:
    """Return the mode in which the group may do only what everybody may."""
    return mode & (~0o070 | (mode & 0o007) << 3)


def grantable(mode: int, owner: Owner) -> tuple[int, Owner | None]:
    """Return as much of a mode and an owner as this process may give to its own file.

    The rights of a group that it cannot set do not pass to another group.
    """
    if system.is_root():
        return mode, owner
    if owner[1] in system.groups():
        return mode, (UNCHANGED, owner[1])
    return without_group_rights(mode), None


def set_metadata(file: int | str | bytes, metadata: Metadata) -> set[str]:
    """Give a file or a folder its owner, mode and time. Raises OSError if the medium fails.

    Returns those of "owners", "modes" and "times" that the file system would not take.
    """
    mode, mtime_ns, owner = metadata
    not_kept = set()
    if owner is not None and not _is_kept(system.set_owner, file, *owner):
        not_kept.add("owners")
        mode = None if mode is None else without_group_rights(mode)
    if mtime_ns is not None and not _is_kept(system.set_time, file, mtime_ns):
        not_kept.add("times")
    if mode is not None and not _is_kept(system.set_mode, file, mode):
        not_kept.add("modes")
    return not_kept


def set_link_metadata(name: bytes, folder: int | None, metadata: Metadata) -> None:
    """Give a symbolic link its owner and time, where it can have its own."""
    _, mtime_ns, owner = metadata
    with suppress(OSError, OverflowError):
        if owner is not None:
            system.set_owner(name, *owner, follow=False, dir_fd=folder)
    with suppress(OSError, OverflowError):
        if mtime_ns is not None:
            system.set_time(name, mtime_ns, follow=False, dir_fd=folder)


def _is_kept(call: Callable[..., None], *arguments: object) -> bool:
    try:
        call(*arguments)
    except OverflowError:
        return False
    except OSError as error:
        if error.errno not in _NOT_KEPT:
            raise
        return False
    return True
