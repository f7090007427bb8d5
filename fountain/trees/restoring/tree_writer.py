"""Creates folders and links in a tree, sets modes and times, and keeps what is replaced."""

from __future__ import annotations

import os
import stat
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from fountain.errors import StorageError
from fountain.format.repair_file.tree import ABSENT, FOLDER, NO_OWNER, PERMISSIONS, Tree
from fountain.storage import system
from fountain.storage.access import Metadata, set_link_metadata
from fountain.storage.drafts import DRAFT_SUFFIX, writing
from fountain.storage.names import folded_key, refusal
from fountain.text import as_text, show
from fountain.trees.checking.find_top import kind_at
from fountain.trees.disk.markers import create_marker, remove_marker
from fountain.trees.set_aside import keep_aside


class WidenedMode(NamedTuple):
    entry: int
    before: int
    after: int


class TreeWriter:
    """Writes the entries of `tree` under `top`, and never through a symbolic link.

    `spellings` has the names that differ on disk. Closing gives each folder that was written into
    its mode and time back.
    """

    def __init__(
        self, tree: Tree, top: str, sync: bool, spellings: Mapping[int, bytes] | None = None
    ) -> None:
        self.tree = tree
        self.top = top
        self.kept: dict[int, str] = {}
        """The new name of whatever was set aside at an entry's path."""
        self.created: set[int] = set()
        """The folders that had to be made."""
        self.widened: list[WidenedMode] = []
        self.unowned: list[str] = []
        """The paths that could not be given their owners."""
        self._sync = sync
        self._spellings = spellings or {}
        self._final_modes: dict[int, int] = {}
        self._new_paths: dict[str, str] = {}
        self._ambiguous_names: dict[int, set[bytes]] = {}
        self._wrote_beside_top = False

    def path(self, entry: int) -> str:
        if not (self._spellings and entry):
            return self.tree.path(self.top, entry)
        steps = [entry, *self.tree.ancestors(entry)[:-1]]
        names = [self._spellings.get(step, self.tree.names[step]) for step in reversed(steps)]
        return "/".join([self.top.rstrip("/"), *map(as_text, names)])

    def current_path(self, path: str) -> str:
        """Return where a file is now that was at `path` before anything was set aside."""
        above = path
        while self._new_paths and above:
            if above in self._new_paths:
                return self._new_paths[above] + path[len(above) :]
            above = above.rpartition("/")[0]
        return path

    def prepare(self, entry: int) -> str:
        """Make the folders above an entry real and writable, and return the entry's path."""
        if entry == 0:
            self._wrote_beside_top |= self.tree.kind(0) != FOLDER
            return self.top
        if self.tree.parents[entry] not in self._final_modes:
            for folder in reversed(self.tree.ancestors(entry)):
                self._open_folder(folder)
        self._require_own_name(entry)
        return self.path(entry)

    def make_folder(self, folder: int) -> None:
        """Make a folder if it is not there, and give it its listed mode on closing."""
        self.prepare(folder)
        self._open_folder(folder)
        before = self._final_modes[folder]
        after = before & ~PERMISSIONS | self.tree.modes[folder] & PERMISSIONS
        self._final_modes[folder] = after
        self.note_mode(folder, before)

    def make_link(self, entry: int) -> None:
        """Make a symbolic link, keeping what was at its path."""
        path = self.prepare(entry)
        self.set_aside(entry)
        with writing(path):
            system.make_link(self.tree.targets[entry], os.fsencode(path))
        self.give_owner(entry, path)
        self.set_metadata(entry)

    def give_owner(self, entry: int, file: int | str) -> None:
        """Give what was made for an entry its listed owner, or else list it in `unowned`."""
        if self.tree.owners[entry] != NO_OWNER:
            self.set_owner(
                self.path(entry), file, (self.tree.owners[entry], self.tree.groups[entry])
            )
        elif system.is_root():
            self.unowned.append(self.path(entry))

    def set_owner(self, path: str, file: int | str, owner: tuple[int, int]) -> None:
        """Give an open file, or a folder or a link, an owner; or note that `path` lacks it."""
        with suppress(OSError):
            if isinstance(file, str) and system.is_link(file):
                set_link_metadata(os.fsencode(file), None, Metadata(None, None, owner))
            elif system.status(file)[stat.ST_UID : stat.ST_GID + 1] != owner:
                system.set_owner(file, *owner)
        if system.status(file, follow=isinstance(file, int)).st_uid != owner[0]:
            self.unowned.append(path)

    def set_metadata(self, entry: int) -> None:
        """Give a file its mode and time, or a link its time, where the file system keeps them."""
        path = self.prepare(entry)
        time = self.tree.times[entry]
        with suppress(OSError, NotImplementedError):
            system.set_time(path, time, follow=False)
        with suppress(OSError):
            before = system.status(path, follow=False).st_mode
            if stat.S_ISREG(before) and (before ^ self.tree.modes[entry]) & 0o777:
                system.set_mode(path, self.tree.modes[entry] & 0o777)
                self.note_mode(entry, before)

    def note_mode(self, entry: int, before: int) -> None:
        """Record in `widened` if an entry's listed mode grants more than the one it replaces."""
        after = self.tree.modes[entry] & 0o777
        if after & ~before:
            self.widened.append(WidenedMode(entry, before & 0o777, after))

    def set_aside(self, entry: int, *, stay: bool = False) -> bool:
        """Keep whatever is at an entry's path as NAME.damaged. Return True if it is still there."""
        path = self.path(entry)
        if kind_at(path) is None:
            return False
        if stay:
            create_marker(path)  # without hard links, the path is empty for a moment
        return self.keep_beside(entry, path, stay=stay)

    def keep_beside(self, entry: int, source: str, *, stay: bool = False) -> bool:
        """Keep the file at `source` as an entry's NAME.damaged. Return True if it also stays."""
        path = self.path(entry)
        siblings = self.tree.children(self.tree.parents[entry]) if entry else range(0)

        def is_listed(name: bytes) -> bool:
            return self.tree.find(siblings, name) != ABSENT

        name, stays = keep_aside(path, is_listed, stay=stay, source=source)
        if source == path or entry not in self.kept:
            self.kept[entry] = name
        self._new_paths.setdefault(source, os.path.join(os.path.dirname(path), name))
        return stays

    def move_here(self, entry: int, old_path: str) -> bool:
        """Rename a file to an entry's path, keeping what was there, or return False."""
        path = self.prepare(entry)
        self.set_aside(entry)
        try:
            system.rename_new(self.current_path(old_path), path)
        except OSError:  # another file system, or a folder that is not ours to change
            return False
        self._new_paths[old_path] = path
        return True

    def make_hard_link(self, entry: int, other: int) -> bool:
        """Make an entry a further name of `other`, keeping what was there, or return False."""
        path, other_path = self.prepare(entry), self.path(other)
        with suppress(OSError):
            if os.path.samestat(
                system.status(path, follow=False), system.status(other_path, follow=False)
            ):
                return True
        draft = os.path.join(os.path.dirname(path), f".{os.urandom(8).hex()}{DRAFT_SUFFIX}")
        try:
            system.link(other_path, draft)
        except OSError:
            return False
        try:
            with writing(path):
                is_there = self.set_aside(entry, stay=True)
                (system.replace if is_there else system.rename_new)(draft, path)
        finally:
            with suppress(OSError):
                system.remove(draft)
        remove_marker(path)
        return True

    def scratch_path(self) -> str:
        """Return a path on the tree's file system, beside which a nameless file can be made."""
        if self.tree.kind(0) != FOLDER:
            return self.top
        self._open_folder(0)
        return os.path.join(self.top, "")

    def close(self) -> None:
        for folder, mode in sorted(self._final_modes.items(), reverse=True):
            path = self.path(folder)
            time = self.tree.times[folder]
            with suppress(OSError):
                system.set_time(path, time)
            with suppress(OSError):
                if stat.S_IMODE(system.status(path, follow=False).st_mode) != mode:
                    system.set_mode(path, mode)
            if self._sync:
                with writing(path):
                    system.sync_folder(path)
        if self._sync and self._wrote_beside_top:
            with writing(self.top):
                system.sync_folder(os.path.dirname(self.top))

    def _open_folder(self, folder: int) -> None:
        if folder in self._final_modes:
            return
        if folder:
            self._require_own_name(folder)
        path = self.path(folder)
        with writing(path):
            if kind_at(path) == FOLDER:
                mode = stat.S_IMODE(system.status(path, follow=False).st_mode)
                if mode & 0o700 != 0o700:
                    with suppress(PermissionError):
                        system.set_mode(path, mode | 0o700)
            else:
                self.set_aside(folder)
                os.mkdir(path, 0o700)
                self.give_owner(folder, path)
                mode = self.tree.modes[folder] & PERMISSIONS
                self.created.add(folder)
                self._wrote_beside_top |= folder == 0
        self._final_modes[folder] = mode

    def _require_own_name(self, entry: int) -> None:
        """Raise if the system refuses an entry's name, or takes it for that of a sibling."""
        folder = self.tree.parents[entry]
        if why := refusal(self.tree.names[entry]):
            raise StorageError("cannot write {path}: {why}", path=show(self.path(entry)), why=why)
        if folder not in self._ambiguous_names:
            names = (self.tree.names[child] for child in self.tree.children(folder))
            counts = Counter(map(folded_key, names))
            self._ambiguous_names[folder] = {key for key, count in counts.items() if count > 1}
        ambiguous = self._ambiguous_names[folder]
        if not ambiguous or folded_key(self.tree.names[entry]) not in ambiguous:
            return
        path = self.path(entry)
        parent, name = os.path.split(path)
        with writing(path):
            if os.path.lexists(path) and name not in os.listdir(parent):
                raise StorageError(
                    "cannot write {path}: this file system takes its name for that of another"
                    " protected file",
                    path=show(path),
                )
