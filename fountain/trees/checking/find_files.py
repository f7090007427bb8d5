"""Finds whole copies of protected files by their digests."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import closing

import xxhash

from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import FILE
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.search_paths import SearchFile
from fountain.trees.disk.file_reader import FileReader, Location, is_zeros

_SECTOR = 512
_TRAILING_ZEROS = 4
"""How many zero bytes a small file may end in and still be told from the padding after it."""


def find_twins(
    manifest: Manifest, homes: Homes, entries: Collection[int], wrong: Collection[int]
) -> dict[int, Location]:
    """Return, for each of `entries`, another protected file that equals it and is not `wrong`."""
    wanted = {manifest.digest(entry) for entry in entries}
    twins = {}
    for entry in manifest.tree.of_kind(FILE) if wanted else ():
        if manifest.digest(entry) in wanted and entry not in wrong:
            path = homes.path(entry)
            if path is not None:
                twins[manifest.digest(entry)] = Location(path)
    return {e: twins[manifest.digest(e)] for e in entries if manifest.digest(e) in twins}


class FileFinder:
    """Looks for some protected files among others. `found` has those that turned up."""

    def __init__(self, manifest: Manifest, entries: Iterable[int]) -> None:
        self.found: dict[int, Location] = {}
        self._wanted: dict[int, dict[bytes, list[int]]] = defaultdict(dict)
        for entry in entries:
            by_digest = self._wanted[manifest.tree.sizes[entry]]
            by_digest.setdefault(manifest.digest(entry), []).append(entry)
        self._sizes_by_remainder: dict[int, list[int]] = defaultdict(list)
        for size in self._wanted:
            self._sizes_by_remainder[size % _SECTOR].append(size)

    @property
    def is_done(self) -> bool:
        return not self._wanted

    def search_files(self, files: Iterable[SearchFile]) -> None:
        """Compare the files that have a wanted size."""
        with closing(FileReader()) as reader:
            for path, size in files:
                if self.is_done:
                    return
                if size in self._wanted:
                    self._offer(size, reader.digest(path, size), Location(path))

    def search_image(self, data: memoryview, where: Location) -> None:
        """Look for files as file systems and tar store them: from a sector's start, zero-padded."""
        first = -where.offset % _SECTOR
        last_bytes = bytes(data[first + _SECTOR - 1 :: _SECTOR])
        sector = last_bytes.find(0)
        while sector >= 0 and not self.is_done:
            start = first + sector * _SECTOR
            content = data[start : start + _SECTOR]
            if not is_zeros(content):
                self._try_ending_at(data, start + len(bytes(content).rstrip(b"\0")), where)
            elif start and data[start - 1]:
                self._try_ending_at(data, start, where)
            sector = last_bytes.find(0, sector + 1)

    def _try_ending_at(self, data: memoryview, padding: int, where: Location) -> None:
        for end in range(padding, min(padding + _TRAILING_ZEROS, len(data)) + 1):
            for size in self._sizes_by_remainder.get((where.offset + end) % _SECTOR, ()):
                if size <= end and size in self._wanted:
                    digest = xxhash.xxh3_128_digest(data[end - size : end])
                    self._offer(size, digest, Location(where.path, where.offset + end - size))

    def _offer(self, size: int, digest: bytes, location: Location) -> None:
        for entry in self._wanted[size].pop(digest, ()):
            self.found[entry] = location
        if not self._wanted[size]:
            del self._wanted[size]
