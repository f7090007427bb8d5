"""What a command's reads of a tree would cost on one hard disk, worked out from a trace of them.

The files lie end to end in the order of their paths. The disk reads 200 MB a second, in pages of 64
KiB. It passes over a gap of up to 1 MiB, and takes 8 ms for any other jump. Pages that were read
lately cost nothing. The repair file lies on another disk, and so do the folders and inodes.
"""

import os
import re
import shutil
from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import accumulate, chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from .damage import SECTOR, files_in
from .harness import MIB, Argument, Bench, Unavailable, Usage, program

BYTES_A_SECOND = 200e6
SEEK_SECONDS = 0.008
LONGEST_GAP = MIB
PAGE = 64 << 10

_AT_OFFSET = {"pread64": -1, "preadv": -1, "preadv2": -2}
"""The calls that name their offset, and which of their arguments it is."""
_CALLS = ",".join([*_AT_OFFSET, "read", "readv", "lseek", "close"])
_LINE = re.compile(r"([\d.]+) (\w+)\((\d+)<([\\x\da-f]+)>(.*)\) += (\d+)")


class Read(NamedTuple):
    file: int
    """Its number among the files on the disk."""
    offset: int
    length: int


def in_passes(sizes: Sequence[int], reads: Iterable[Read], cache: int) -> float:
    """Return the time of the reads over that of one pass through files of these sizes."""
    starts = [0, *accumulate(size + -size % SECTOR for size in sizes)]
    spans = ((starts[file] + offset, length) for file, offset, length in reads)
    wanted = (range(at // PAGE, (at + length - 1) // PAGE + 1) for at, length in spans)
    head = passed = seeks = 0  # in pages
    for pages in _misses(wanted, cache // PAGE) if cache else wanted:
        is_ahead = head <= pages.start <= head + LONGEST_GAP // PAGE
        passed += pages.stop - head if is_ahead else len(pages)
        seeks += not is_ahead
        head = pages.stop
    return (passed * PAGE + seeks * SEEK_SECONDS * BYTES_A_SECOND) / starts[-1]


def _misses(wanted: Iterable[range], room: int) -> Iterator[range]:
    """Yield each page that is not among the last `room` to have been used."""
    cached: OrderedDict[int, None] = OrderedDict()
    for page in chain.from_iterable(wanted):
        if page not in cached:
            cached[page] = None
            yield range(page, page + 1)
        cached.move_to_end(page)
        if len(cached) > room:
            cached.popitem(last=False)


def traced(
    bench: Bench, files: Sequence[Path], *command: Argument, ok: Collection[int] = (0,)
) -> tuple[list[Read], Usage]:
    """Run a command, and return its reads of these files in the order in which they began."""
    if not shutil.which("strace"):
        raise Unavailable("it needs strace")
    numbers = {os.fsencode(path.resolve()): number for number, path in enumerate(files)}
    with TemporaryDirectory(dir=bench.disk) as folder:
        # A file for each thread, with times, paths in hexadecimal, and none of the data.
        options = ("-ff", "--seccomp-bpf", "-ttt", "-y", "-xx", "-s0", f"--trace={_CALLS}")
        name, *rest = command
        usage = bench.run("strace", *options, "-o", f"{folder}/t", program(str(name)), *rest, ok=ok)
        lines = [line for path in Path(folder).iterdir() for line in path.read_text().splitlines()]
    calls = sorted(filter(None, map(_LINE.match, lines)), key=lambda call: call[1])
    return list(_reads(calls, numbers)), usage


def _reads(calls: Iterable[re.Match[str]], numbers: dict[bytes, int]) -> Iterator[Read]:
    positions: dict[tuple[str, int], int] = {}
    for _, name, descriptor, path, arguments, result in (call.groups() for call in calls):
        file = numbers.get(bytes.fromhex(path.replace("\\x", "")))
        if file is None:
            continue
        if name in ("lseek", "close"):  # close returns 0, which is where the next file starts
            positions[descriptor, file] = int(result)
            continue
        if name in _AT_OFFSET:
            offset = int(arguments.split(",")[_AT_OFFSET[name]])
        else:
            offset = positions.get((descriptor, file), 0)
            positions[descriptor, file] = offset + int(result)
        if int(result):
            yield Read(file, offset, int(result))


class Reading(NamedTuple):
    passes: float
    """The time on the disk, over that of one pass."""
    share: float
    """The bytes that were read, over those of the tree."""
    usage: Usage


def on_the_disk(bench: Bench, top: Path, cache: int, *command: Argument) -> Reading:
    """Run a command, and return what its reading of the files under `top` would cost."""
    files = files_in(top)
    sizes = [path.stat().st_size for path in files]
    reads, usage = traced(bench, files, *command)
    share = sum(read.length for read in reads) / sum(sizes)
    return Reading(in_passes(sizes, reads, cache), share, usage)
