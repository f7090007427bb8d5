"""Reads a file from front to back, for its digest and to learn which of its blocks need encoding.

Most files need no such reading, as they get their digests while they are encoded. It is for files
that are edited, that are sparse, or that the groups do not read in order.
"""

from __future__ import annotations

import os
import struct
from array import array
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import chain
from typing import NamedTuple

import xxhash

from fountain.context import Context
from fountain.format.repair_file.manifest import CHECK, DIGEST
from fountain.format.repair_file.runs import BlockRuns
from fountain.kernels.checksums.rolling_checksum import block_checks, differing
from fountain.kernels.memory import allocate
from fountain.pipeline import run_ordered
from fountain.storage import system
from fountain.trees.disk.input_files import FilesFailed, cause_of
from fountain.trees.protecting.snapshot import Snapshot
from fountain.trees.stored.stripe_passes import BATCH, fill_with_zeros

_MOST_HOLES = 1 << 14
"""Beyond so many holes in a file, only long ones are recorded, which bounds its extents."""
_HEAD = struct.Struct(f"<{DIGEST}sQQ")


class Survey(NamedTuple):
    """What a reading of a file showed. Blocks are numbered within the file."""

    digest: bytes
    changed: BlockRuns
    """The blocks to encode. Those that are not holes either are as the file's base has them."""
    holes: BlockRuns
    total: int
    """What `sum_of` gives for the checks of the changed blocks."""

    def pack(self) -> bytes:
        bounds = chain.from_iterable(
            (run.start, run.stop) for run in chain(self.changed, self.holes)
        )
        return _HEAD.pack(self.digest, self.total, len(self.changed)) + array("Q", bounds).tobytes()

    @classmethod
    def read(cls, data: bytes) -> Survey:
        digest, total, changed = _HEAD.unpack_from(data)
        bounds = array("Q", data[_HEAD.size :])
        runs = list(map(range, bounds[0::2], bounds[1::2]))
        return cls(digest, BlockRuns(runs[:changed]), BlockRuns(runs[changed:]), total)


def sum_of(checks: bytes | memoryview) -> int:
    """Return a number that shows whether two readings, in any order, gave the same blocks."""
    return sum(memoryview(checks).cast("Q")) % (1 << 64)


class _Batch(NamedTuple):
    first: int
    data: memoryview
    """Whole blocks."""
    is_hole: bool


def survey_file(
    snapshot: Snapshot,
    entry: int,
    block: int,
    base_checks: Callable[[int, int], bytes] | None,
    advance: Callable[[int], object],
    context: Context,
    find_holes: bool = True,
) -> Survey:
    """Read a large file, or raise FilesFailed.

    `base_checks(first, count)` gives the checks of the file that it is an edit of, up to its end.
    """
    size = snapshot.tree.sizes[entry]
    step = BATCH // block * block
    zero_check = block_checks(bytes(block), block)
    digest = xxhash.xxh3_128()
    changed, holes, total = BlockRuns(), BlockRuns(), 0
    offsets = iter(range(0, size, step))
    data_ranges = BlockRuns(data_extents(snapshot, entry))
    buffers: dict[int, memoryview] = {}
    reader = snapshot.reader()

    def read(worker: int) -> _Batch | None:
        if (offset := next(offsets, None)) is None:
            return None
        if worker not in buffers:
            buffers[worker] = allocate(min(step, size + -size % block))
        length = min(step, size - offset)
        data = buffers[worker][: length + -length % block]
        is_hole = not data_ranges.count(range(offset, offset + length))
        if not is_hole:
            reader.read_into(entry, offset, data[:length])
        fill_with_zeros(data[0 if is_hole else length :])
        return _Batch(offset // block, data, is_hole)

    def check(batch: _Batch) -> tuple[_Batch, bytes]:
        count = len(batch.data) // block
        return batch, zero_check * count if batch.is_hole else block_checks(batch.data, block)

    def record(checked: tuple[_Batch, bytes]) -> None:
        nonlocal total
        (first, data, _), checks = checked
        content = data[: size - first * block]
        digest.update(content)
        count = len(checks) // CHECK
        known = base_checks(first, count) if base_checks else b""
        flags = differing(checks[: len(known)], known).ljust(count, b"\1")
        has_data = BlockRuns.from_flags(differing(checks, zero_check * count), first)
        for run in BlockRuns.from_flags(flags, first):
            for hole in has_data.outside(run) if find_holes else ():
                if len(holes) < _MOST_HOLES or len(hole) == count:
                    holes.add(hole)
            for part in holes.outside(run):
                changed.add(part)
                total += sum_of(checks[CHECK * (part.start - first) : CHECK * (part.stop - first)])
        advance(len(content))

    with closing(reader):
        run_ordered(read, check, [record], min(context.threads, 3) if size > 4 * BATCH else 1)
    snapshot.require_unchanged([entry])
    return Survey(digest.digest(), changed, holes, total % (1 << 64))


def data_extents(snapshot: Snapshot, entry: int) -> Iterator[range]:
    """Yield the bytes of a file that are not holes. Raises FilesFailed if it cannot be opened."""
    size, end = snapshot.tree.sizes[entry], 0
    try:
        fd = system.open(snapshot.path(entry), os.O_RDONLY, follow=False)
    except OSError as error:
        raise FilesFailed({entry: cause_of(error)}) from error
    try:
        with suppress(OSError):
            for start, end in system.data_extents(fd, size):
                yield range(start, end)
            return
        yield range(end, size)
    finally:
        os.close(fd)
