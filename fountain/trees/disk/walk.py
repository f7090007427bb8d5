"""Lists what is in a folder tree now, without following links."""

from __future__ import annotations

import errno
import os
import re
import stat
from array import array
from collections import deque
from collections.abc import Callable, Iterable

from fountain.errors import LimitError
from fountain.format.limits import MAX_NAME
from fountain.format.repair_file.manifest import Rules
from fountain.format.repair_file.packets import SUFFIX
from fountain.format.repair_file.tree import (
    ABSENT,
    FILE,
    FOLDER,
    KIND_NAMES,
    LINK,
    MAX_ENTRIES,
    MAX_PATH,
    Tree,
    change_time,
)
from fountain.kernels.files import tree_files
from fountain.storage import system
from fountain.storage.drafts import DRAFT_SUFFIX
from fountain.storage.exclusions import Selection
from fountain.storage.names import require_one_name
from fountain.text import as_text, show
from fountain.trees.disk.markers import PATCH_SUFFIX
from fountain.trees.set_aside import is_kept_name
from fountain.trees.stored.repair_set import is_repair_file

_WORK_FILES = (os.fsencode(DRAFT_SUFFIX), os.fsencode(PATCH_SUFFIX))
_REPAIR_FILE = re.compile(re.escape(SUFFIX).encode() + rb"(\.(old|damaged)(\.\d+)?)?\Z")
"""The end of a repair file's name, or of one that was kept aside."""
_SHORTENED = 250
"""From this length on, the name of a file that was kept aside may have been cut to fit."""
_NO_RULES = Rules()


class Walk:
    """The tree at `top`, without repair files and the work files of a job that was killed.

    `trouble` is told of each path that cannot be read, and may raise. What `listed` has is taken
    whatever the rules say.
    """

    def __init__(
        self,
        top: str,
        repair_file: str,
        trouble: Callable[[str, OSError], object],
        *,
        rules: Rules = _NO_RULES,
        listed: Tree | None = None,
    ) -> None:
        self.tree = Tree()
        self.special: list[str] = []
        """Devices, pipes and sockets, which hold no data and are left out."""
        self.change_times = array("d")
        """When each entry's inode last changed, in seconds. A rename changes it, too."""
        self.folders: deque[tuple[int, bytes, int]] = deque()
        """The entry, the path and the device of each folder that is still to be listed."""
        self._top = top
        self._trouble = trouble
        self.selection = Selection(rules)
        self._has_rules = bool(self.selection)
        self._listed = listed or Tree()
        self._listed_folders = {0: 0}
        """For each folder, the listed one at its path, or ABSENT."""
        self._own_folder, self._own_name = os.path.split(os.fsencode(os.path.realpath(repair_file)))
        self._first_names: dict[tuple[int, int], int] = {}
        self._marks = (self._own_name, SUFFIX.encode(), *_WORK_FILES)
        """A name that contains none of these is not one of fountain's."""
        top_path = os.fsencode(top).rstrip(b"/")
        self._top_length = len(top_path) + 1
        status = system.status(top)
        self._add(0, os.fsencode(os.path.basename(top) or "root"), status)
        if stat.S_ISDIR(status.st_mode):
            self.folders.append((0, top_path, status.st_dev))
        while self.folders:
            self._list(*self.folders.popleft())
        self._first_names.clear()

    def _list(self, folder: int, path: bytes, device: int) -> None:
        try:
            names = sorted(os.listdir(path if folder else os.fsencode(self._top)))
            if len(set(names)) < len(names):  # as on a share that cannot spell them apart
                raise OSError(errno.EINVAL, "two of its files are listed under one name")
        except OSError as error:
            self._trouble(self.tree.path(self._top, folder), error)
            return
        if len(self.tree) + len(names) > MAX_ENTRIES:
            raise LimitError(
                f"{show(self._top)} has more than {MAX_ENTRIES:,} files; take its folders singly"
            )
        for name in self._add_plain(folder, path, device, names):
            try:
                self._visit(folder, path, device, name)
            except FileNotFoundError:
                continue
            except OSError as error:
                if self._takes(folder, name, path + b"/" + name, is_folder=False):
                    self._trouble(as_text(path + b"/" + name), error)

    def _add_plain(
        self, folder: int, path: bytes, device: int, names: list[bytes]
    ) -> Iterable[bytes]:
        """Add the entries that need no further look, and yield the other names in their turn."""
        if len(path) + MAX_NAME >= MAX_PATH:
            return names
        if not self._has_rules:
            return tree_files.add_entries(self, folder, path, device, names, self._marks, set())
        # Other rules apply to folders, so all of those are left too.
        prefix, takes = (path + b"/")[self._top_length :], self.selection.takes
        others = {name for name in names if not takes(prefix + name, is_folder=False)}
        return tree_files.add_entries(self, folder, path, None, names, self._marks, others)

    def _visit(self, folder: int, folder_path: bytes, device: int, name: bytes) -> None:
        path = folder_path + b"/" + name
        if len(path) - self._top_length > MAX_PATH:
            raise LimitError(f"{show(self._top)} has a path of more than {MAX_PATH:,} bytes")
        require_one_name(name)
        status = system.status(path, follow=False)
        kind = stat.S_IFMT(status.st_mode)
        if not self._takes(folder, name, path, kind == FOLDER):
            return
        if kind not in KIND_NAMES:
            self.special.append(as_text(path))
        elif kind == LINK:
            self._add(folder, name, status, system.read_link(path))
        elif kind == FOLDER:
            entry = len(self.tree)
            self._add(folder, name, status)
            self.folders.append((entry, path, status.st_dev))
            if status.st_dev != device:
                self.tree.mounts.add(entry)
            if self._has_rules:
                self._listed_folders[entry] = self._find(folder, name)
        elif not self._is_ours(folder_path, name):
            self._add(folder, name, status)

    def _takes(self, folder: int, name: bytes, path: bytes, is_folder: bool) -> bool:
        if not self._has_rules or self.selection.takes(path[self._top_length :], is_folder):
            return True
        return self._find(folder, name) != ABSENT

    def _find(self, folder: int, name: bytes) -> int:
        """Return the listed entry at a name in one of the tree's folders, or ABSENT."""
        parent = self._listed_folders[folder]
        return (
            ABSENT if parent == ABSENT else self._listed.find(self._listed.children(parent), name)
        )

    def _add(self, folder: int, name: bytes, status: os.stat_result, target: bytes = b"") -> None:
        tree, entry = self.tree, len(self.tree)
        tree.add(folder, name, status, target)
        self.change_times.append(change_time(status))
        if status.st_nlink > 1 and tree.kind(entry) == FILE and status.st_size and status.st_ino:
            first = self._first_names.setdefault((status.st_dev, status.st_ino), entry)
            is_same = (tree.sizes[first], tree.times[first]) == (status.st_size, tree.times[entry])
            if first != entry and is_same:
                tree.hard_links[entry] = first

    def _is_ours(self, folder: bytes, name: bytes) -> bool:
        if name == self._own_name and os.path.realpath(folder) == self._own_folder:
            return True
        if _REPAIR_FILE.search(name):
            return is_repair_file(as_text(os.path.join(folder, name)))
        return name.startswith(b".") and name.endswith(_WORK_FILES)


def is_kept_aside(tree: Tree, entry: int) -> bool:
    """Return True for a file or link NAME.damaged that lies beside NAME, as a repair left it."""
    name = tree.names[entry]
    if not entry or not is_kept_name(name) or tree.kind(entry) == FOLDER:
        return False
    original = tree.find(tree.children(tree.parents[entry]), name.rpartition(b".damaged")[0])
    return original != ABSENT or len(name) >= _SHORTENED
