"""Peak memory of protect, --update, verify and repair on a small file for each KiB of --size."""

import os
import random
import shutil
from collections.abc import Iterator
from dataclasses import replace

from ..harness import Bench
from ..rows import Row, figure
from .archive import MOST_MIB

FOLDER_FILES = 1000


def run(bench: Bench) -> Iterator[Row]:
    count = bench.size // 1024
    for job, peak in many_files(replace(bench, folder=bench.disk), count).items():
        yield figure(f"{job}: peak memory, {count:,} files", peak, "MiB", at_most=MOST_MIB)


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
