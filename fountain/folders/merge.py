"""Moves a staged tree to its final place, merging it with a folder that is already there."""

import errno
import os
import stat
from collections.abc import Collection, Mapping
from contextlib import suppress
from enum import Enum
from typing import NamedTuple

from fountain.errors import OutputExistsError
from fountain.folders.index import is_within
from fountain.messages import Option
from fountain.storage.access import Metadata
from fountain.storage.cursor import Cursor, Entry, identity, kind_of
from fountain.text import as_text, counted, reason, show

_COMPARED_AT_ONCE = 1 << 20


class Existing(Enum):
    """What is done if the output already exists. An identical file is never in the way."""

    COMPARE = "compare"
    """Nothing is changed. It is an error unless it has the same members, and no others."""
    MERGE = "merge"
    """Missing members are added. It is an error if one differs."""
    REPLACE = "replace"
    """Missing members are added, and files and links are replaced. No folder is deleted."""


class StagedTree(NamedTuple):
    """Members in a hidden folder. Paths are from that folder."""

    cursor: Cursor
    root: bytes
    """What is to get the output's name."""
    folders: Mapping[bytes, Metadata]
    """What each folder is still to be given."""
    on_the_way: Collection[bytes]
    """The folders that were not asked for, and only lead to members that were."""


class Merge:
    """Call `plan`, `finish_staged`, `move` and `finish`, in that order.

    `output` is at the folder that holds `path`. The files in `protected` are never replaced.
    Members go by their staged paths. One that fails stops no other.
    """

    def __init__(
        self,
        staged: StagedTree,
        output: Cursor,
        path: str,
        existing: Existing,
        protected: Collection[tuple[int, int]],
    ) -> None:
        self._staged, self._output, self._path = staged, output, path
        self._existing, self._protected = existing, protected
        self._name = os.fsencode(os.path.basename(path))
        self._moves: dict[bytes, bool] = {}
        """What is to be moved, and whether it replaces something."""
        self._shared: dict[bytes, int] = {}
        """The folders that are on both sides, with the modes that they have in the output."""
        self._changed: set[bytes] = set()
        """Those of them that get something new, at any depth."""
        self._kept_links: dict[tuple[int, int], bytes] = {}
        """For each staged file with several names, one of them that the output already has."""
        self.refused: dict[bytes, str] = {}
        """What could not be put in its place, with the reason."""
        self.not_kept: set[str] = set()

    def final_path(self, path: bytes) -> str:
        return self._path + as_text(path[len(self._staged.root) :])

    def _new(self, path: bytes) -> Entry:
        return self._staged.cursor.reach(path)

    def _old(self, path: bytes) -> Entry:
        return self._output.reach(self._name + path[len(self._staged.root) :])

    def plan(self, holds_staging: bool) -> bool:
        """Return True if anything is to be moved. Raises OutputExistsError for what differs.

        `holds_staging` says that the hidden folder is in the output, whose time it has changed.
        """
        conflicts, pending = [], [self._staged.root]
        while pending:
            path = pending.pop()
            try:
                if not self._plan_member(path, pending):
                    conflicts.append(path)
            except OSError as error:
                if self._existing is Existing.COMPARE:
                    conflicts.append(path)
                self.refused[path] = reason(error)
        if conflicts:
            others = len(conflicts) - 1
            raise OutputExistsError(
                "{path} exists and differs{others}; choose another place with {output}, "
                "or use {force}",
                path=show(self.final_path(conflicts[0])),
                others=f", as do {counted(others, 'other path')}" if others else "",
                output=Option("output"),
                force=Option("force", True),
            )
        for path in self._moves:
            while (path := _parent(path)) in self._shared and path not in self._changed:
                self._changed.add(path)
        if holds_staging:
            self._changed.add(self._staged.root)
        return bool(self._moves) or self._existing is Existing.REPLACE

    def _plan_member(self, path: bytes, pending: list[bytes]) -> bool:
        """Decide what becomes of one member. Return False if something is in its way."""
        old = self._old(path).find()
        if old is None:
            self._moves[path] = False
            return self._existing is not Existing.COMPARE or path == self._staged.root
        if path in self._staged.folders and kind_of(old) == stat.S_IFDIR:
            self._shared[path] = stat.S_IMODE(old.st_mode)
            names = self._staged.cursor.go(path).names()[0]
            pending += (path + b"/" + name for name in reversed(names))
            if self._existing is not Existing.COMPARE:
                return True
            with self._old(path).as_folder() as folder:
                return len(os.listdir(folder)) == len(names)
        if self._existing is Existing.REPLACE:
            if kind_of(old) not in (stat.S_IFREG, stat.S_IFLNK):
                self.refused[path] = "it is not an ordinary file, and is not replaced"
            elif identity(old) in self._protected:
                self.refused[path] = "it is one of the sources, and is not replaced"
            else:
                self._moves[path] = True
            return True
        new = self._new(path).status()
        if kind_of(new) == stat.S_IFREG and new.st_nlink > 1:
            self._kept_links[identity(new)] = path
        return _is_same(self._new(path), new, self._old(path), old)

    def finish_staged(self, sync: bool) -> None:
        """Give the new folders their metadata, so that none is ever seen without it."""
        if self._kept_links and self._moves:
            self._link_to_kept_files()
        for path, metadata in sorted(self._staged.folders.items(), reverse=True):
            if path not in self._shared and is_within(path, self._staged.root):
                if path in self._moves and metadata.mode is not None:
                    # Only a folder that its owner can write to can be moved.
                    metadata = metadata._replace(mode=metadata.mode | stat.S_IRWXU)
                self.not_kept |= self._new(path).finish_folder(metadata, sync)

    def _link_to_kept_files(self) -> None:
        """Make the staged names of a file that the output already has into links to that file."""
        cursor = self._staged.cursor
        for folder in self._staged.folders:
            for name in cursor.go(folder).names()[0]:
                new, spare = cursor.entry(name), cursor.entry(os.urandom(8).hex().encode())
                if kept := self._kept_links.get(identity(new.status())):
                    try:
                        self._old(kept).link_as(spare)
                    except OSError:
                        continue  # It is on another file system, or not ours. The copy will do.
                    spare.rename(new, replace=True)

    def move(self) -> list[bytes]:
        """Move the members. Return those that must be copied, as their place is another mount."""
        for folder in {_parent(path) for path in self._moves}.intersection(self._shared):
            if not self._shared[folder] & stat.S_IWUSR:
                with suppress(OSError):
                    self._old(folder).finish_folder(Metadata(self._shared[folder] | 0o200, None))
        to_copy = []
        for path, replaces in self._moves.items():
            try:
                self._move(path, replaces)
            except FileExistsError:
                if path == self._staged.root:
                    raise OutputExistsError(f"{show(self._path)} already exists") from None
                self.refused[path] = "another program has just taken its name"
            except OSError as error:
                if error.errno == errno.EXDEV:
                    to_copy.append(path)
                else:
                    self.refused[path] = reason(error)
        return to_copy

    def _move(self, path: bytes, replaces: bool) -> None:
        new, old = self._new(path), self._old(path)
        if path not in self._staged.folders:
            new.rename(old, replace=replaces)
            return
        if replaces:
            old.unlink()
        new.rename(old)
        mode = self._staged.folders[path].mode
        if mode is not None and ~mode & stat.S_IRWXU:
            self.not_kept |= old.finish_folder(Metadata(mode, None))

    def finish(self, sync: bool) -> None:
        """Give the folders that were there their stored metadata, as far as that was asked for."""
        for path, old_mode in sorted(self._shared.items(), reverse=True):
            metadata = self._staged.folders[path]
            if self._existing is not Existing.REPLACE or path in self._staged.on_the_way:
                if path not in self._changed:
                    continue
                # What was added is no more open than it was, and nor is what was there.
                allowed = 0o777 if metadata.mode is None else metadata.mode
                metadata = Metadata(old_mode & (allowed | 0o7000), metadata.mtime_ns)
            with suppress(PermissionError):  # It is closed to us, and its members are refused.
                self.not_kept |= self._old(path).finish_folder(metadata, sync)


def _parent(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def _is_same(
    new: Entry, new_status: os.stat_result, old: Entry, old_status: os.stat_result
) -> bool:
    """Return True if both are links with one target, or files with the same bytes."""
    if kind_of(new_status) != kind_of(old_status):
        return False
    if kind_of(new_status) == stat.S_IFLNK:
        return new.target() == old.target()
    if new_status.st_size != old_status.st_size:
        return False
    with open(new.open(), "rb") as new_file, open(old.open(), "rb") as old_file:
        while data := new_file.read(_COMPARED_AT_ONCE):
            if data != old_file.read(_COMPARED_AT_ONCE):
                return False
    return True
