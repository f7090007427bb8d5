"""An archive of photos at -r 10 on the model of a hard disk: reading, losses, deletions and memory.

It has 20 times --size, in files of 4 to 12 MiB, and then in one file. The page cache has --size.
The targets are for the default size. archive_layout has the same figures for larger archives.
"""

import random
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import xxhash

from ..damage import Sectors, delete_files, files_in, write_distinct
from ..disk_model import Reading, on_the_disk, traced
from ..harness import MIB, Argument, Bench, Failed, Unavailable, size_text
from ..rows import Row, figure
from .protect import PEER, PEER_BLOCKS, turbo

FOLDER_FILES = 100
MOST_MIB = 640
HARMS: dict[str, Callable[[Path], None]] = {
    "7% of the files": lambda top: delete_files(top, 0.07),
    "a burst of 8%": lambda top: Sectors(top).burst(0.08),
    "8% of the sectors": lambda top: Sectors(top).scatter(0.08),
}


def photo_sizes(total: int) -> list[int]:
    generator, sizes = random.Random(0), []
    while total > 0:
        sizes.append(generator.randint(4 * MIB, 12 * MIB))
        total -= sizes[-1]
    return sizes


class Archive:
    """A tree and its repair file, and the most memory that a command has taken on them."""

    def __init__(self, bench: Bench, sizes: list[int], name: str) -> None:
        self.bench, self.name, self.peak = bench, name, 0.0
        self.top, self.repair_file = bench.folder / "photos", bench.folder / "photos.repair"
        bench.clear(self.top, self.repair_file)
        for number, size in enumerate(sizes):
            path = self.top / f"{number // FOLDER_FILES:04}" / f"{number:06}.jpg"
            path.parent.mkdir(parents=True, exist_ok=True)
            write_distinct(path, size, number)

    def reading(self, *arguments: Argument, least_share: float) -> Reading:
        """Run fountain on the model. Reads that the trace missed would flatter it."""
        reading = on_the_disk(self.bench, self.top, self.bench.size, "fountain", *arguments)
        if reading.share < least_share:
            raise Failed(f"{arguments[0]} was seen to read only {reading.share:.1%} of the tree")
        self.peak = max(self.peak, reading.usage.peak_mib)
        return reading

    def digests(self) -> dict[Path, bytes]:
        photos = (path for path in files_in(self.top) if path.suffix == ".jpg")
        return {path: xxhash.xxh3_128_digest(path.read_bytes()) for path in photos}


def run(bench: Bench) -> Iterator[Row]:
    bench, size = replace(bench, folder=bench.disk), 20 * bench.size
    if shutil.disk_usage(bench.disk).free < 1.4 * size:
        raise Unavailable(f"it needs {size_text(int(1.4 * size))} free under --disk")
    photos = Archive(bench, photo_sizes(size), f"{size_text(size)} of photos")
    yield from _passes(photos)
    yield from _losses(photos)
    yield from _deletions(photos)
    yield figure(f"{photos.name}: peak memory", photos.peak, "MiB", at_most=MOST_MIB)
    huge = Archive(bench, [size], f"one file of {size_text(size)}")
    passes = huge.reading("protect", huge.top, "--no-sync", least_share=1).passes
    yield figure(f"{huge.name}: protect, on a hard disk", passes, "passes", at_most=2.6)
    yield figure(f"{huge.name}: peak memory", huge.peak, "MiB", at_most=MOST_MIB)
    yield _par2(Archive(bench, photo_sizes(size), photos.name))


def _passes(archive: Archive) -> Iterator[Row]:
    top, name = archive.top, archive.name
    first = archive.reading("protect", top, "--no-sync", least_share=1).passes
    yield figure(f"{name}: protect, on a hard disk", first, "passes", at_most=1.6)
    passes = archive.reading("verify", archive.repair_file, least_share=1).passes
    yield figure(f"{name}: verify, on a hard disk", passes, "passes", at_most=1.15)
    passes = archive.reading("scrub", archive.repair_file, "--share", 10, least_share=0.08).passes
    yield figure(f"{name}: scrub of a tenth, on a hard disk", passes, "passes", at_most=0.12)


def _par2(archive: Archive) -> Row:
    bench, top = archive.bench, archive.top
    # par2 needs a block for each file at least.
    blocks = min(32_768, max(PEER_BLOCKS, 3 * len(files_in(top))))
    # It gets the memory for all its repair data, without which it reads the tree several times.
    memory = f"-m{3 * bench.size // MIB}"
    create = ("create", "-qq", "-r10", f"-b{blocks}", memory, "-R", "photos.par2", top.name)
    passes = on_the_disk(bench, top, bench.size, turbo(), *create).passes
    return figure(f"{archive.name}: {PEER}, on a hard disk", passes, "passes")


def _losses(archive: Archive) -> Iterator[Row]:
    """Each harm is done to the sound tree, and repaired in a run of its own."""
    sound = archive.digests()
    for what, harm in HARMS.items():
        harm(archive.top)
        repair = ("repair", archive.repair_file, "--in-place", "--no-sync")
        archive.peak = max(archive.peak, archive.bench.fountain(*repair, ok=(0, 3)).peak_mib)
        wrong = len(sound.items() - archive.digests().items())
        yield figure(f"{archive.name}, {what} lost: not repaired", wrong, "files", at_most=0)
        if wrong:
            raise Failed("the other rows need a sound tree")


def _deletions(archive: Archive) -> Iterator[Row]:
    """Delete 1% of the files before each update, until every group has been encoded again."""
    copied = 0.0
    for step in range(1, 6):
        delete_files(archive.top, 0.01)
        files, size = files_in(archive.top), archive.repair_file.stat().st_size
        update = ("fountain", "protect", archive.top, "--update", "--no-sync")
        reads, usage = traced(archive.bench, [*files, archive.repair_file], *update)
        archive.peak = max(archive.peak, usage.peak_mib)
        of_tree = sum(read.length for read in reads if read.file < len(files))
        copied = max(copied, (sum(read.length for read in reads) - of_tree) / size)
        read = 100 * of_tree / sum(path.stat().st_size for path in files)
        growth = 100 * (archive.repair_file.stat().st_size / size - 1)
        what, most = f"{archive.name}, update {step} after deleting 1%", 5 if step == 1 else None
        yield figure(f"{what}: read of the tree", read, "%", at_most=most)
        yield figure(f"{what}: growth of the repair file", growth, "%", at_most=most)
    what = f"{archive.name}: the most of the repair file that one of those updates read"
    yield figure(what, 100 * copied, "%", at_most=50)
