"""protect --update of 1,000 files beside snapraid: bytes read and written, space, and damage.

The files are of a half to one and a half thousandths of --size, so 1 to 3 MiB at 2048.
"""

import os
import random
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import fountain
from fountain.context import Context
from fountain.format.repair_file.runs import BlockRuns
from fountain.trees.stored.repair_set import RepairSet

from ..damage import Sectors, files_in
from ..harness import MIB, Argument, Bench, Failed, Unavailable, size_text
from ..rows import Row, figure, ratio

FILES = 1000
DISKS = 10
"""snapraid gets ten data folders and one parity file, which is 10% of repair data too."""
UPDATES = 52
SECTOR_LOSS = 0.06
OPTIONS = ("-r", "10", "--keep", "5", "--no-sync")


class Traffic(NamedTuple):
    read: int
    written: int


def traffic_of(job: Callable[[], object]) -> Traffic:
    """Return the bytes that a job's commands read and write, start-up included."""

    def counters() -> list[int]:
        return [int(line.split()[1]) for line in Path("/proc/self/io").read_text().splitlines()[:2]]

    before = counters()
    job()
    return Traffic(*(now - then for now, then in zip(counters(), before, strict=True)))


class Library:
    """A tree of random files that changes, and the two tools that protect it."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.top = bench.folder / "lib"
        self.repair_file = bench.folder / "lib.repair"
        self.random = random.Random(0)
        self._made = 0
        self.add(FILES)
        disks = (f"data d{disk} {self.top}/{disk}" for disk in range(DISKS))
        lines = [f"parity {bench.folder}/parity", f"content {bench.folder}/content", *disks]
        (bench.folder / "snapraid.conf").write_text("\n".join(lines) + "\n")

    @property
    def size(self) -> int:
        return sum(path.stat().st_size for path in files_in(self.top))

    def add(self, count: int) -> list[Path]:
        paths = [
            self.top / str(n % DISKS) / f"{n}.jpg" for n in range(self._made, self._made + count)
        ]
        self._made += count
        return [self.write(path) for path in paths]

    def write(self, path: Path) -> Path:
        mean = self.bench.size // 1024
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.random.randbytes(self.random.randint(mean // 2, 3 * mean // 2)))
        return path

    def any_file(self) -> Path:
        return self.random.choice(files_in(self.top))

    def edit(self) -> list[Path]:
        return [self.write(self.any_file())]

    def rename(self) -> list[Path]:
        path = self.any_file()
        return [path.rename(path.with_suffix(".jpeg"))]

    def delete(self) -> list[Path]:
        self.any_file().unlink()
        return []

    def protect(self, *options: Argument) -> Traffic:
        return traffic_of(lambda: self.bench.fountain("protect", "lib", *OPTIONS, *options))

    def snapraid(self) -> Traffic:
        options = ("-c", "snapraid.conf", "--test-skip-device", "--test-skip-self", "-q")
        return traffic_of(lambda: self.bench.run("snapraid", *options, "sync"))

    def fresh_size(self) -> int:
        """Return the size of a first repair file. For random files, a dry run gives it exactly."""
        return fountain.protect(self.top, self.bench.folder / "fresh", dry_run=True).repair_size

    def least_margin(self, latest: list[Path]) -> int:
        """Return the solver's worst margin over the three harms, without doing them."""
        with RepairSet([self.repair_file], scan=False) as repair_set:
            state = repair_set.state()
            tree, placement = state.manifest.tree, state.manifest.placement
            spans = {self.top / tree.relative(e): placement.span(e) for e in placement.order}
            blocks = [block for span in spans.values() for block in span]
            scattered = self.random.sample(blocks, round(SECTOR_LOSS * len(blocks)))
            harms = [
                BlockRuns(range(block, block + 1) for block in scattered),
                BlockRuns(spans[path] for path in latest),
            ]
            for tag, segment in state.manifest.segments.items():
                own = state.manifest.extents.blocks_of(tag, [range(segment.coded_count)])
                inside = (span for span in spans.values() if own.count(span))
                harms.append(BlockRuns([max(inside, key=len)]))
            return min(state.assess(lost, Context(), assume_intact=True).margin for lost in harms)

    def repair_each_harm(self, latest: list[Path]) -> None:
        """Do the three harms one after another, and repair each. Fails unless all is restored."""
        largest = max(files_in(self.top), key=lambda path: path.stat().st_size)
        Sectors(self.top).scatter(SECTOR_LOSS)
        self.bench.fountain("repair", "lib.repair", "--in-place", "--no-sync")
        for lost in ([largest], latest):
            contents = {path: path.read_bytes() for path in lost}
            for path in lost:
                path.unlink()
            self.bench.fountain("repair", "lib.repair", "--no-sync")
            if any(path.read_bytes() != content for path, content in contents.items()):
                raise Failed("a lost file came back wrong")
        self.bench.fountain("verify", "lib.repair", "--strict")


def run(bench: Bench) -> Iterator[Row]:
    if not os.path.exists("/proc/self/io") or not shutil.which("snapraid"):
        raise Unavailable("it needs Linux and snapraid")
    library = Library(bench.with_room(3 * bench.size))
    yield from single_updates(library)
    yield from a_year(library)


def single_updates(library: Library) -> Iterator[Row]:
    changes: dict[str, Callable[[], list[Path]]] = {
        "1% added": lambda: library.add(FILES // 100),
        "one file renamed": library.rename,
        "one file edited": library.edit,
        "one file deleted": library.delete,
    }
    margins = []
    for what, change in changes.items():
        library.protect("--force")
        library.snapraid()
        latest = change()
        ours, peer, size = library.protect("--update"), library.snapraid(), library.size
        name = f"update of {size_text(size)}, {what}"
        yield ratio(f"{name}: read", ours.read / MIB, "snapraid", peer.read / MIB, unit="MiB")
        yield ratio(
            f"{name}: written", ours.written / MIB, "snapraid", peer.written / MIB, unit="MiB"
        )
        yield figure(f"{name}: read, of the tree", 100 * ours.read / size, "%", at_most=5)
        yield figure(f"{name}: written, of the tree", 100 * ours.written / size, "%", at_most=3)
        margins.append(library.least_margin(latest))
        if what == "1% added":
            library.repair_each_harm(latest)
    yield figure(
        "single updates: least margin under the three harms", min(margins), "blocks", at_least=1
    )


def a_year(library: Library) -> Iterator[Row]:
    library.protect("--force")
    library.snapraid()
    size = library.size
    read = peer_read = 0
    space, margins = [], []
    for week in range(UPDATES):
        if week % 2:
            library.delete()
        latest = [*library.edit(), *library.add(FILES // 200)]
        read += library.protect("--update").read
        peer_read += library.snapraid().read
        space.append(library.repair_file.stat().st_size / library.fresh_size())
        margins.append(library.least_margin(latest))
    library.repair_each_harm(latest)
    name = f"{UPDATES} updates of {size_text(size)}"
    yield ratio(f"{name}: read", read / MIB, "snapraid", peer_read / MIB, unit="MiB")
    yield figure(f"{name}: read, over the first tree", read / size, "times", at_most=8)
    yield figure(f"{name}: largest repair file, over a fresh one", max(space), "times", at_most=3)
    yield figure(f"{name}: least margin under the three harms", min(margins), "blocks", at_least=1)
