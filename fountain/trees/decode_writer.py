"""Gives the entries of a protected tree to the tree writer, as its members."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from xxhash import xxh3_128, xxh3_128_digest

from fountain.context import Context
from fountain.folders import tar
from fountain.folders.output import PARTIAL_SUFFIX, FolderOutput
from fountain.folders.tar import BatchedFile, Member
from fountain.folders.writer import FolderWriter
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER, LINK, NO_OWNER
from fountain.kernels.files.batches import read_files
from fountain.kernels.memory import allocate
from fountain.pipeline import run_ordered
from fountain.storage import system
from fountain.storage.access import Owner, plain_mode, without_group_rights
from fountain.storage.names import fit_name
from fountain.text import as_text
from fountain.trees.checking.homes import Homes
from fountain.trees.report import CREATED, LINKED, REBUILT
from fountain.trees.restoring.rebuild import FileContents

_KINDS = {FILE: tar.FILE, FOLDER: tar.FOLDER, LINK: tar.LINK}
_SMALL_FILE = 1 << 20
"""A file up to this size is copied in a batch, and a larger one in pieces of this size."""
_BATCH_BYTES = 2 << 20
_BATCH_FILES = 256


def member_path(manifest: Manifest, entry: int) -> bytes:
    """Return an entry's path as a member: the top's name comes first."""
    tree = manifest.tree
    return b"/".join(tree.names[step] for step in (*reversed(tree.ancestors(entry)), entry))


class EntryWriter:
    """Writes some of the `chosen` entries, each with the folders that lead to it."""

    def __init__(
        self,
        manifest: Manifest,
        homes: Homes,
        chosen: Sequence[int],
        writer: FolderWriter,
        output: FolderOutput,
    ) -> None:
        self._manifest, self._tree, self._homes = manifest, manifest.tree, homes
        self._chosen = chosen if isinstance(chosen, range) else set(chosen)
        self._writer, self._root = writer, output.root or manifest.tree.names[0]
        self._folders: dict[int, bytes] = {}
        """The paths of the folders that the writer was given."""
        self._linked = set(self._tree.hard_links.values())
        self._written_names: dict[int, bytes] = {}
        """For each hard-linked file, a name under which it was written."""
        self._partial_names: dict[bytes, int] = {}
        self._buffers: dict[int, memoryview] = {}

    def _folder(self, folder: int) -> bytes:
        """Return a folder's path, having added it and those above it."""
        if folder not in self._folders:
            missing = [folder]
            while missing[-1] and self._tree.parents[missing[-1]] not in self._folders:
                missing.append(self._tree.parents[missing[-1]])
            for entry in reversed(missing):
                self._folders[entry] = path = self._path(entry)
                if len(path) >= len(self._root):
                    self._writer.add(self._member(entry), on_the_way=entry not in self._chosen)
        return self._folders[folder]

    def _path(self, entry: int) -> bytes:
        name = self._tree.names[entry]
        return self._folder(self._tree.parents[entry]) + b"/" + name if entry else name

    def _member(self, entry: int) -> Member:
        """Return an entry as a member. What the manifest lacks is taken from the original."""
        tree, disk = self._tree, self._homes.disk
        kind, mode = tree.kind(entry), tree.modes[entry] & 0o7777
        node = self._homes.nodes[entry] if kind == FILE else disk.matches[entry]
        owner = None
        if node != ABSENT and disk.tree.kind(node) == kind:
            owner = disk.tree.owners[node], disk.tree.groups[node]
            if kind != LINK and without_group_rights(mode) != mode:
                mode = plain_mode(disk.path(node), mode)
        facts = mode, tree.times[entry], tree.sizes[entry], tree.targets.get(entry, b"")
        return Member(self._path(entry), _KINDS[kind], *facts, owner=self._owner(entry, owner))

    def _owner(self, entry: int, found: Owner | None) -> Owner | None:
        user = self._tree.owners[entry]
        return found if user == NO_OWNER else (user, self._tree.groups[entry])

    def find_present(self, files: Sequence[int]) -> set[int]:
        """Return the files that the output already has, and that so need no room for a copy."""
        if not self._writer.has_output:
            return set()
        return {
            entry
            for entry in files
            if entry not in self._linked and entry not in self._tree.hard_links
            if self._writer.finds_in_output(self._member(entry), self._manifest.digest(entry))
        }

    def copy_sound(self, files: Sequence[int], context: Context) -> set[int]:
        """Copy the files that are whole at their homes, in one reading, and return them."""
        copied: set[int] = set()
        tree, nodes, sizes, done = self._tree, self._homes.nodes, self._tree.sizes, 0
        files = [e for e in files if nodes[e] != ABSENT and e not in tree.hard_links]
        total = sum(map(sizes.__getitem__, files))
        small = [entry for entry in files if sizes[entry] <= _SMALL_FILE]
        batches = self._batches(small)

        def take(worker: int) -> tuple[list[int], memoryview] | None:
            entries = next(batches, None)
            for folder in dict.fromkeys(map(tree.parents.__getitem__, entries or ())):
                self._folder(folder)
            return None if entries is None else (entries, self._buffer(worker))

        def advance(size: int) -> None:
            nonlocal done
            done += size
            context.progress(done, total)

        def note(entries: list[int]) -> None:
            copied.update(entries)
            advance(sum(map(sizes.__getitem__, entries)))

        is_shared = self._writer.tells_case and len(small) > _BATCH_FILES
        threads = context.threads_for(2 * _BATCH_BYTES) if is_shared else 1
        run_ordered(take, lambda job: self._copy_batch(*job), [note], threads)
        for entry in files:
            if sizes[entry] > _SMALL_FILE and self._copy_large(entry, advance, context):
                copied.add(entry)
        self._written_names.update((first, self._path(first)) for first in self._linked & copied)
        return copied

    def _batches(self, files: Sequence[int]) -> Iterator[list[int]]:
        batch: list[int] = []
        size = 0
        for entry in files:
            batch.append(entry)
            size += self._tree.sizes[entry] + tar.BLOCK
            if size >= _BATCH_BYTES or len(batch) == _BATCH_FILES:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch

    def _copy_batch(self, entries: list[int], buffer: memoryview) -> list[int]:
        """Copy those of the files that have their digests, and return them."""
        tree, homes, digest = self._tree, self._homes, self._manifest.digest
        on_disk, sizes, times, modes = homes.disk.tree, tree.sizes, tree.times, tree.modes
        nodes = [homes.nodes[entry] for entry in entries]
        folders = {
            folder: os.fsencode(os.path.join(homes.disk.path(folder), ""))
            for folder in set(map(on_disk.parents.__getitem__, nodes))
        }
        paths = [folders[on_disk.parents[node]] + on_disk.names[node] for node in nodes]
        found = read_files(-1, b"", paths, buffer, _SMALL_FILE, True)
        sound: dict[int, dict[int, BatchedFile]] = defaultdict(dict)
        for entry, file in zip(entries, found, strict=False):
            if file is None or file[2] != sizes[entry]:
                continue
            _, at, size, _, _, owner = file
            if xxh3_128_digest(buffer[at : at + size]) == digest(entry):
                facts = times[entry], modes[entry] & 0o7777, self._owner(entry, owner)
                sound[tree.parents[entry]][entry] = tree.names[entry], at, size, *facts
        copied = []
        for folder, files in sound.items():
            done = self._writer.try_files(self._folders[folder], list(files.values()), buffer)
            copied += list(files)[:done]
        return copied

    def _copy_large(self, entry: int, advance: Callable[[int], None], context: Context) -> bool:
        """Copy a file if it has its digest. If not, leave no trace of it, and return False."""
        member, writer, hasher = self._member(entry), self._writer, xxh3_128()
        path = self._homes.disk.path(self._homes.nodes[entry])
        if self._homes.growth(entry):
            return False
        try:
            fd = system.open(path, os.O_RDONLY, follow=False)
        except OSError:
            return False
        offsets = iter(range(0, member.size, _SMALL_FILE))

        def read(worker: int) -> memoryview | None:
            buffer = self._buffer(worker)[:_SMALL_FILE]
            with suppress(OSError, StopIteration):
                return buffer[: system.read_into(fd, [buffer], next(offsets))]
            return None

        def write(data: memoryview) -> None:
            writer.write(data)
            advance(len(data))

        try:
            writer.add(member)
            threads = min(2, context.threads) if member.size > 2 * _BATCH_BYTES else 1
            run_ordered(read, lambda data: data, [hasher.update, write], threads)
        finally:
            os.close(fd)
        is_sound = hasher.digest() == self._manifest.digest(entry)
        (writer.end_file if is_sound else writer.drop_file)()
        return writer.refused.pop(member.path, None) is None and is_sound

    def _buffer(self, worker: int) -> memoryview:
        if worker not in self._buffers:
            self._buffers[worker] = allocate(_BATCH_BYTES + 2 * _SMALL_FILE + 2 * tar.BLOCK)
        return self._buffers[worker]

    def write(self, entry: int, contents: FileContents) -> str | None:
        """Write an entry, and return what was done; or None if its bytes could not be had."""
        writer, first = self._writer, self._tree.hard_links.get(entry, entry)
        if self._tree.kind(entry) == FOLDER:
            self._folder(entry)
            return CREATED
        member = self._member(entry)
        if member.kind == tar.LINK:
            writer.add(member)
            return CREATED
        if first in self._written_names:
            writer.add(member._replace(kind=tar.HARD_LINK, target=self._written_names[first]))
            return LINKED
        if not contents.is_available(entry):
            return None
        writer.add(member)
        if member.path not in writer.refused and not contents.write_checked(entry, writer.write):
            writer.drop_file()
            return None
        writer.end_file()
        if first in self._linked and member.path not in writer.refused:
            self._written_names[first] = member.path
        return REBUILT

    def write_partial(self, entry: int, contents: FileContents) -> None:
        """Write a file with zeros for its holes. Below the root it is named NAME.partial."""
        member = self._member(entry)._replace(mtime_ns=time.time_ns())
        if member.path != self._root:
            folder, _, name = member.path.rpartition(b"/")
            name = os.fsencode(fit_name(as_text(name), PARTIAL_SUFFIX))
            if self._tree.find(self._tree.children(self._tree.parents[entry]), name) != ABSENT:
                self._writer.refused[member.path] = f"{as_text(name)} is itself a protected file"
                return
            member = member._replace(path=folder + b"/" + name)
            self._partial_names[member.path] = entry
        self._writer.add(member)
        contents.write_to(entry, self._writer.write)
        self._writer.end_file()

    def refused(self) -> Iterator[tuple[int, str]]:
        """Yield the entries that the writer refused, each with the reason."""
        for path, why in self._writer.refused.items():
            entry = 0
            for name in path.split(b"/")[1:]:
                entry = self._tree.find(self._tree.children(entry), name)
            yield self._partial_names.get(path, entry), why
