"""Peak memory of protect, --update, verify and repair: at 4 and 40 times --size, and on many files.

The sizes are one large file each, with a burst of 8%. There is a small file for each KiB of --size.
"""

import os
import random
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ..damage import silently, write_distinct
from ..harness import MIB, Bench, Unavailable, size_text
from ..rows import Row, figure, ratio

FOLDER_FILES = 1000


def run(bench: Bench) -> Iterator[Row]:
    bench = replace(bench, folder=bench.disk)
    small, large = 4 * bench.size, 40 * bench.size
    if shutil.disk_usage(bench.disk).free < 1.15 * large:
        raise Unavailable(f"it needs {size_text(int(1.15 * large))} free under --disk")
    peaks = {size: one_large_file(bench, size) for size in (small, large)}
    for job, peak in peaks[large].items():
        what = f"{job}: peak memory, {size_text(large)}"
        yield ratio(what, peak, size_text(small), peaks[small][job], unit="MiB", at_most=1.2)
    count = bench.size // 1024
    for job, peak in many_files(bench, count).items():
        yield figure(f"{job}: peak memory, {count:,} files", peak, "MiB", at_most=512)


def burst(path: Path, share: float) -> None:
    size = path.stat().st_size
    garbage = random.Random(2).randbytes(MIB)
    with silently(path) as file:
        file.seek(size // 3)
        for _ in range(round(share * size / MIB)):
            file.write(garbage)


def one_large_file(bench: Bench, size: int) -> dict[str, float]:
    top = bench.folder / "lib"
    top.mkdir()
    write_distinct(top / "large", size, 0)
    peaks = {"protect": peak_of(bench, "protect", "lib", "--no-sync")}
    write_distinct(top / "added", size // 100, 1)
    peaks["update"] = peak_of(bench, "protect", "lib", "--update", "--no-sync")
    peaks["verify"] = peak_of(bench, "verify", "lib.repair")
    burst(top / "large", 0.08)
    peaks["repair"] = peak_of(bench, "repair", "lib.repair", "--in-place", "--no-sync")
    bench.clear("lib", "lib.repair")
    return peaks


def many_files(bench: Bench, count: int) -> dict[str, float]:
    top = bench.folder / "lib"
    generator = random.Random(3)

    def add(numbers: range) -> None:
        for number in numbers:
            folder = f"{top}/{number // FOLDER_FILES:04}"
            if number % FOLDER_FILES == 0 or number == numbers.start:
                os.makedirs(folder, exist_ok=True)
            with open(f"{folder}/IMG_{number:07}.xmp", "wb") as file:
                file.write(generator.randbytes(generator.randint(100, 1500)))

    add(range(count))
    peaks = {"protect": peak_of(bench, "protect", "lib", "--keep", "5", "--no-sync")}
    for week in range(2):  # the second update has a history to look through
        add(range(count + week * count // 100, count + (week + 1) * count // 100))
        peaks["update"] = peak_of(bench, "protect", "lib", "--update", "--no-sync")
    peaks["verify"] = peak_of(bench, "verify", "lib.repair")
    shutil.rmtree(top / "0000")
    peaks["repair"] = peak_of(bench, "repair", "lib.repair", "--no-sync")
    bench.clear("lib", "lib.repair")
    return peaks


def peak_of(bench: Bench, *arguments: str) -> float:
    return bench.fountain(*arguments).peak_mib
