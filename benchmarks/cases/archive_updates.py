"""What small updates write and read, and whether any 64 KiB of the repair file may then be lost.

The large tree has 300,000 files at the default --size.
"""

import itertools
import mmap
import os
import random
import shutil
from collections.abc import Iterator
from pathlib import Path

import fountain

from ..damage import files_in, write_noise
from ..harness import GIB, Bench, Unavailable
from ..rows import Row, figure, ratio
from .protect_updates import Traffic, traffic_of

MB = 10**6
FOLDER_FILES = 1000
WINDOW = 64 << 10
CHECKED_UPDATES = (0, 1, 2, 3, 10, 40)
"""After so many updates, every stretch of the repair file is zeroed in turn."""


def run(bench: Bench) -> Iterator[Row]:
    if bench.file_system != "tmpfs" or not os.path.exists("/proc/self/io"):
        raise Unavailable("it needs Linux, and tmpfs for rot that leaves a file's times alone")
    for rows in (_edits, _one_among_many, _zeroed):
        top = bench.folder / rows.__name__.strip("_")
        top.mkdir()
        yield from rows(bench, top)
        bench.clear(top, top.with_suffix(".repair"))


def _update(bench: Bench, top: Path) -> Traffic:
    return traffic_of(lambda: bench.fountain("protect", top, "--update"))


def _edits(bench: Bench, top: Path) -> Iterator[Row]:
    path = write_noise(top / "inbox.mbox", 100 * MB)
    bench.fountain("protect", top)
    for what, offset in (("appended to", 100 * MB), ("written inside", 37 * MB)):
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(random.Random(offset).randbytes(1000))
        written = _update(bench, top).written / MB
        yield figure(f"update, 1 KB {what} a file of 100 MB: written", written, "MB", at_most=1)


def _one_among_many(bench: Bench, top: Path) -> Iterator[Row]:
    """A repair file keeps the states of 100 updates, and then a fresh one those of 3."""
    count, generator = 300_000 * bench.size // GIB, random.Random(1)

    def add(number: int) -> None:
        path = top / f"{number // FOLDER_FILES:04}" / f"IMG_{number:07}.xmp"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(generator.randbytes(generator.randint(100, 1500)))

    for number in range(count):
        add(number)
    traffic: dict[int, list[Traffic]] = {100: [], 3: []}
    numbers = itertools.count(count)
    for keep, updates in traffic.items():
        bench.fountain("protect", top, "--force", "--keep", keep)
        for _ in range(keep):
            add(next(numbers))
            updates.append(_update(bench, top))
    what = f"update, one new file among {count:,}"
    written = sorted(one.written / MB for one in traffic[100])
    yield figure(f"{what}: written, the median", written[len(written) // 2], "MB", at_most=1)
    yield figure(f"{what}: written, the most of 100 updates", written[-1], "MB", at_most=1)
    many, few = (updates[-1].read / MB for updates in traffic.values())
    yield ratio(f"{what}: read with 100 states", many, "with 3", few, unit="MB", at_most=1.05)


def _zeroed(bench: Bench, top: Path) -> Iterator[Row]:
    generator = random.Random(2)
    for number in range(50):
        (top / f"{number}.jpg").write_bytes(generator.randbytes(MB))
    fountain.protect(top, sync=False)
    latest, tried, failed = top / "0.jpg", 0, 0
    for update in range(max(CHECKED_UPDATES) + 1):
        if update:
            latest = _change(top, update, generator)
            fountain.protect(top, update=True, sync=False, warn=_quiet)
        if update in CHECKED_UPDATES:
            outcomes = list(_nights(bench, top, latest))
            tried, failed = tried + len(outcomes), failed + outcomes.count(False)
    what = f"64 KiB of a repair file zeroed, and a file rotten, {tried:,} times: not healed"
    yield figure(what, failed, "times", at_most=0)


def _change(top: Path, number: int, generator: random.Random) -> Path:
    """Rename, add to, create or replace a file, in turn. Return the file."""
    path = generator.choice(files_in(top))
    if number % 4 == 1:
        return path.rename(top / f"renamed-{number}.jpg")
    if number % 4 == 0:
        path.unlink()
    if number % 4 != 2:
        path = top / f"new-{number}.jpg"
    with path.open("ab") as file:
        file.write(generator.randbytes(MB if number % 4 == 0 else 1000))
    return path


def _nights(bench: Bench, top: Path, victim: Path) -> Iterator[bool]:
    """Yield for each stretch whether the nightly job heals it, and mends rot in the victim."""
    repair_file, good = top.with_suffix(".repair"), victim.read_bytes()
    saved = shutil.copyfile(repair_file, bench.folder / "saved")
    last = saved.stat().st_size - WINDOW
    for start in (*range(0, last, WINDOW // 2), last):
        # A rename or a mending gives a new ctime. Rot is provable once a scrub has passed that.
        fountain.scrub(repair_file, warn=_quiet)
        with repair_file.open("r+b") as file:
            file.seek(start)
            file.write(bytes(WINDOW))
        with victim.open("r+b") as file, mmap.mmap(file.fileno(), 0) as view:
            view[-1] ^= 0xFF  # tmpfs sets no time for a mapped page that was read first
        yield _is_healed(repair_file) and victim.read_bytes() == good
        bench.clear(*top.glob("*.damaged*"))
        if victim.read_bytes() != good:
            victim.write_bytes(good)
        shutil.copyfile(saved, repair_file)


def _is_healed(repair_file: Path) -> bool:
    try:
        reports = fountain.scrub(repair_file, repair=True, update=True, sync=False, warn=_quiet)
        after = fountain.verify(repair_file)
    except fountain.FountainError:
        return False
    return not any(report.exit_code for report in [*reports, *after])


def _quiet(message: str) -> None:
    pass
