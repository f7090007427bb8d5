"""The hidden folder in which a tree's members wait, on the same file system as their output."""

import os
import stat
from contextlib import ExitStack, suppress

from fountain.folders.output import FolderOutput
from fountain.storage import system
from fountain.storage.cursor import empty_folder, is_private_folder, kind_of
from fountain.storage.drafts import DRAFT_SUFFIX, draft_name
from fountain.storage.places import Folder


def host_of(output: FolderOutput, sync: bool) -> str:
    """Return a folder that can be written, and from which members can be moved to the output."""
    parent = os.path.dirname(output.path) or os.curdir
    Folder(parent).prepare(sync)
    is_writable = os.access(parent, os.W_OK)
    with suppress(OSError):
        status = os.lstat(output.path)
        is_mounted = status.st_dev != os.stat(parent).st_dev
        if kind_of(status) == stat.S_IFDIR and (is_mounted or not is_writable):
            return output.path
    above = os.path.dirname(parent) or os.curdir
    return above if output.earlier and not is_writable and os.access(above, os.W_OK) else parent


def open_hidden(host: str, set_id: int, stack: ExitStack) -> str:
    """Return the path of an empty private folder, which is deleted when the stack is closed.

    Its name follows from the set's id, so that what a killed run left is found and cleared.
    """
    path = _claim(host, set_id, stack)
    stack.callback(_remove, path)
    empty_folder(path)
    return path


def _claim(host: str, set_id: int, stack: ExitStack) -> str:
    """Return the path of a private folder that no other process uses until the stack is closed."""
    path = os.path.join(host, f".{set_id:016x}{DRAFT_SUFFIX}")
    created = False
    with suppress(FileExistsError):
        os.mkdir(path, 0o700)
        created = True
    with suppress(OSError):
        if created or is_private_folder(path):
            is_locked = stack.enter_context(system.lock(path))
            if is_locked or created:
                return path
    path = os.path.join(host, draft_name())
    os.mkdir(path, 0o700)
    return path


def _remove(hidden: str) -> None:
    with suppress(OSError):
        empty_folder(hidden)
        os.rmdir(hidden)
