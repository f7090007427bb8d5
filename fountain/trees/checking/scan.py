"""Reads protected files, or slices of them, and compares them with their checks and digests."""

from __future__ import annotations

import errno
import os
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate, pairwise, repeat
from typing import NamedTuple

import xxhash

from fountain.context import Context
from fountain.format.repair_file.manifest import DIGEST
from fountain.format.repair_file.runs import BlockRuns
from fountain.kernels.checksums.rolling_checksum import block_checks, differing
from fountain.kernels.files import tree_files
from fountain.kernels.memory import allocate
from fountain.pipeline import run_ordered
from fountain.storage import system
from fountain.storage.sources import FileSource
from fountain.trees.checking.homes import Homes
from fountain.trees.disk.devices import by_disk, read_disks
from fountain.trees.disk.file_reader import BATCH, data_ranges, open_file
from fountain.trees.stored.state import State
from fountain.trees.stored.stripe_passes import fill_with_zeros

_FILES_A_BATCH = 512
_THREADS_FROM = 4 * BATCH
"""Less than this is read faster than threads start."""


class Slice(NamedTuple):
    """Bytes `start` to `stop` of a protected file. Each is a block boundary or the file's end."""

    entry: int
    path: str | None
    """Where the file is, or None if it is gone."""
    start: int
    stop: int

    def split(self, size: int, block: int) -> tuple[Slice, Slice]:
        """Return its first `size` bytes, rounded up to whole blocks, and the rest."""
        middle = min(self.stop, self.start + size + -size % block)
        return self._replace(stop=middle), self._replace(start=middle)


@dataclass(frozen=True)
class ScanResult:
    bad_files: frozenset[int] = frozenset()
    """The entries in which some of the bytes that were read are wrong."""
    bad_blocks: BlockRuns = field(default_factory=BlockRuns)
    """The wrong blocks of the files that have blocks to themselves."""
    errors: Mapping[int, OSError] = field(default_factory=dict)
    """Why some entries could not be read in full."""

    def __or__(self, other: ScanResult) -> ScanResult:
        return ScanResult(
            self.bad_files | other.bad_files,
            self.bad_blocks | other.bad_blocks,
            {**self.errors, **other.errors},
        )


def whole_files(state: State, homes: Homes, entries: Iterable[int]) -> Iterator[Slice]:
    """Yield a slice for all of each file among `entries` that has bytes to read."""
    sizes, aliases, path = state.manifest.tree.sizes, homes.aliases, homes.path
    return (Slice(e, path(e), 0, sizes[e]) for e in entries if sizes[e] and e not in aliases)


def scan_files(
    state: State,
    slices: Iterable[Slice],
    total: int,
    context: Context,
    *,
    from_medium: bool = True,
    is_timed: bool = False,
) -> ScanResult:
    """Read each disk's slices in order. `total` is their size, for the progress callback.

    All disks are read at once, unless `is_timed`: then no slice is taken before its turn.

    A slice that is a whole file is also compared with the file's digest. With `from_medium`, what
    the page cache has of each file is dropped first; `Homes.settle` must have written it out.
    """
    tree = state.manifest.tree
    disks: Sequence[Iterable[Slice]] = [slices]
    if tree.mounts and not is_timed:
        disks = by_disk(tree, ((one.entry, one.path, one) for one in slices))
    return _Scan(state, total, context, from_medium).run(disks)


class _OpenSlice:
    """A slice that is being read, in one part or in several."""

    def __init__(self, slice_: Slice) -> None:
        self.slice = slice_
        self.source: FileSource | None = None
        self.error: OSError | None = None
        self.digest: xxhash.xxh3_128 | None = None
        """Only for a whole file in several parts."""
        self.data: BlockRuns | None = None
        """The bytes that are not in holes, if the slice is long enough to ask."""


class _Part(NamedTuple):
    of: _OpenSlice
    start: int
    stop: int


_Job = _Part | list[Slice]


class _CheckedPart(NamedTuple):
    part: _Part
    data: memoryview
    is_wrong: bool
    wrong_blocks: bytes
    """A flag for each block; empty if they were not compared."""


class _Scan:
    def __init__(self, state: State, total: int, context: Context, from_medium: bool) -> None:
        self._state, self._manifest = state, state.manifest
        self._total, self._context, self._from_medium = total, context, from_medium
        self._block = state.manifest.block
        self._batch_size = BATCH // self._block * self._block
        self._open_sources: set[FileSource] = set()
        self._recording = threading.Lock()
        self._done = 0
        self._bad_files: set[int] = set()
        self._bad_blocks = [BlockRuns()]
        """Several sets, as one takes its runs only in rising order."""
        self._last_block = 0
        self._errors: dict[int, OSError] = {}

    def run(self, disks: Sequence[Iterable[Slice]]) -> ScanResult:
        threads = self._context.threads if self._total > _THREADS_FROM else 1
        try:
            read_disks([self._jobs(slices) for slices in disks], self._read_disk, threads)
        finally:
            for source in list(self._open_sources):
                source.close()
        bad_blocks = BlockRuns.merged(self._bad_blocks)
        return ScanResult(frozenset(self._bad_files), bad_blocks, self._errors)

    def _read_disk(self, jobs: Iterator[_Job], threads: int) -> None:
        buffers: dict[int, memoryview] = defaultdict(lambda: allocate(self._batch_size))

        def take(worker: int) -> tuple[_Job, memoryview, int] | None:
            """One thread at a time reads the parts of large files, or a hard disk would seek."""
            if (job := next(jobs, None)) is None:
                return None
            buffer = buffers[worker]
            return job, buffer, 0 if isinstance(job, list) else self._read(job, buffer)

        def check(taken: tuple[_Job, memoryview, int]) -> tuple[int, list[_CheckedPart]]:
            job, buffer, count = taken
            if isinstance(job, list):
                return self._check_files(job, buffer)
            return job.stop - job.start, [self._check_part(job, buffer, count)]

        def record(checked: tuple[int, list[_CheckedPart]]) -> None:
            with self._recording:
                self._record(*checked)

        run_ordered(take, check, [record], threads)

    def _jobs(self, slices: Iterable[Slice]) -> Iterator[_Job]:
        """Gather whole files and cut other slices, so that each job fits one buffer."""
        sizes, room = self._manifest.tree.sizes, self._batch_size
        files: list[Slice] = []
        used = 0
        for slice_ in slices:
            entry, path, start, stop = slice_
            is_small = path is not None and not start and stop == sizes[entry] <= room
            if files and (not is_small or used + stop > room or len(files) == _FILES_A_BATCH):
                yield files
                files, used = [], 0
            if is_small:
                files.append(slice_)
                used += stop
                continue
            opened = self._open(slice_)
            for at in range(start, stop, room):
                yield _Part(opened, at, min(at + room, stop))
        if files:
            yield files

    def _check_files(
        self, files: list[Slice], buffer: memoryview
    ) -> tuple[int, list[_CheckedPart]]:
        """Read whole files in one call. Any that is not plainly sound is read again by itself."""
        entries, paths, _, sizes = zip(*files, strict=True)
        starts = list(accumulate(sizes, initial=0))
        device = self._device_without_other_cache(paths[0])
        found: list[tuple[int, int, int, float] | None] = [None] * len(files)
        if device is not None:
            names = os.fsencode("\0".join(paths)).split(b"\0")
            pieces = list(zip(names, repeat(0), starts, sizes))
            found = tree_files.read_pieces(pieces, buffer, self._from_medium)
        digest_of, digests = xxhash.xxh3_128_digest, self._manifest.digests
        doubtful = [
            file
            for file, entry, (start, stop), facts in zip(
                files, entries, pairwise(starts), found, strict=True
            )
            if facts is None
            or facts[2] != device
            or digest_of(buffer[start:stop]) != digests[DIGEST * entry : DIGEST * (entry + 1)]
        ]
        checked = []
        for file in doubtful:
            opened = self._open(file)
            part = _Part(opened, 0, file.stop)
            checked.append(self._check_part(part, buffer, self._read(part, buffer)))
            if opened.source is not None:
                opened.source.close()
        return starts[-1], checked

    def _device_without_other_cache(self, path: str) -> int | None:
        """Return a file's device, unless only direct reads will do there."""
        with suppress(OSError):
            device = system.status(path).st_dev
            if not (self._from_medium and system.needs_direct_reads(path, device)):
                return device
        return None

    def _open(self, slice_: Slice) -> _OpenSlice:
        opened = _OpenSlice(slice_)
        size = self._manifest.tree.sizes[slice_.entry]
        if slice_.stop - slice_.start == size > self._batch_size:
            opened.digest = xxhash.xxh3_128()
        if slice_.path is not None:
            try:
                opened.source = open_file(slice_.path)
            except OSError as error:
                opened.error = error
            else:
                self._open_sources.add(opened.source)
                if slice_.stop - slice_.start > self._batch_size:
                    opened.data = data_ranges(slice_.path, size)
                if self._from_medium:
                    opened.source.drop_cache()
        return opened

    def _check_part(self, part: _Part, buffer: memoryview, count: int) -> _CheckedPart:
        """Compare a part, of which the buffer has the first `count` bytes."""
        manifest, entry = self._manifest, part.of.slice.entry
        size = manifest.tree.sizes[entry]
        data = buffer[: part.stop - part.start]
        blocks = buffer[: len(data) + -len(data) % self._block]
        fill_with_zeros(blocks[count:])
        is_whole_file = len(data) == size
        if is_whole_file and xxhash.xxh3_128_digest(data) == manifest.digest(entry):
            return _CheckedPart(part, data, False, b"")
        if size < self._block:
            return _CheckedPart(part, data, True, b"")
        number = len(blocks) // self._block
        found = block_checks(blocks, self._block) if count else manifest.zero_check * number
        first = self._first_block(part)
        if count == len(data) and not is_whole_file:  # where checks are lost, the digest decides
            flags = self._state.known_to_differ(first, found)
        else:
            flags = differing(found, self._state.checks_of(first, number))
        return _CheckedPart(part, data, is_whole_file or 1 in flags, flags)

    def _read(self, part: _Part, buffer: memoryview) -> int:
        opened = part.of
        if opened.source is None or opened.error is not None:
            return 0
        if opened.data is not None and not opened.data.count(range(part.start, part.stop)):
            return 0
        try:
            return opened.source.read_into([buffer[: part.stop - part.start]], part.start)
        except OSError as error:
            opened.error = error
            return 0

    def _first_block(self, part: _Part) -> int:
        return self._manifest.placement.span(part.of.slice.entry).start + part.start // self._block

    def _record(self, size: int, checked: list[_CheckedPart]) -> None:
        for part, data, is_wrong, wrong_blocks in checked:
            entry = part.of.slice.entry
            if is_wrong:
                self._bad_files.add(entry)
            if is_wrong and wrong_blocks and entry not in self._manifest.tree.hard_links:
                self._add_bad_blocks(self._first_block(part), wrong_blocks)
            if part.of.digest is not None and entry not in self._bad_files:
                part.of.digest.update(data)
            if part.stop == part.of.slice.stop:
                self._finish(part.of)
        self._done += size
        self._context.progress(min(self._done, self._total), self._total)

    def _add_bad_blocks(self, first: int, flags: bytes) -> None:
        if first < self._last_block:
            self._bad_blocks.append(BlockRuns())
        self._bad_blocks[-1].add_flags(flags, first)
        self._last_block = first + len(flags)

    def _finish(self, opened: _OpenSlice) -> None:
        entry = opened.slice.entry
        if opened.digest is not None and opened.digest.digest() != self._manifest.digest(entry):
            self._bad_files.add(entry)
        if opened.source is not None:
            if opened.source.unreadable:
                self._errors[entry] = OSError(errno.EIO, "some of its sectors are unreadable")
            opened.source.close()
            self._open_sources.discard(opened.source)
        if opened.error is not None:
            self._errors[entry] = opened.error
