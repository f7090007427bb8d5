"""scrub on a library that changes, what a share reads, and rescue from an ext4 image.

The library is that of protect_updates: 1,000 files, of 1 to 3 MiB at a --size of 2048.
"""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xxhash

import fountain

from ..damage import SECTOR, Sectors, files_in, silently
from ..harness import MIB, Bench, Failed, Unavailable, size_text
from ..rows import Row, figure
from .protect_updates import FILES, UPDATES, Library, traffic_of

SHARES = 10


def run(bench: Bench) -> Iterator[Row]:
    if not os.path.exists("/proc/self/io") or not shutil.which("mkfs.ext4"):
        raise Unavailable("it needs Linux and e2fsprogs")
    library = Library(bench.with_room(5 * bench.size))
    library.protect()
    yield from rescue(library)
    yield from shares(library)
    yield from a_year(library)


def plant_rot(library: Library, path: Path) -> None:
    with silently(path) as file:
        file.seek(library.random.randrange(path.stat().st_size - 8))
        file.write(library.random.randbytes(8))


def digests(top: Path) -> dict[Path, bytes]:
    return {p.relative_to(top): xxhash.xxh3_128_digest(p.read_bytes()) for p in files_in(top)}


def scrub(library: Library, **options: Any) -> fountain.ArchiveReport:
    (report,) = fountain.scrub(library.repair_file, **options)
    assert isinstance(report, fountain.ArchiveReport)
    return report


def mend(library: Library) -> set[Path]:
    """Run scrub with repair, delete what it kept, and return the files that it mended."""
    report = scrub(library, repair=True, sync=False)
    if report.exit_code:
        raise Failed(f"scrub gave {report.exit_code}")
    for finding in report.findings:
        (library.top / str(finding.kept)).unlink()
    return {library.top / finding.present_path for finding in report.findings}


def shares(library: Library) -> Iterator[Row]:
    rotten = set(library.random.sample(files_in(library.top), 20))
    for path in rotten:
        plant_rot(library, path)
    found: set[Path] = set()

    def one_share() -> None:
        report = scrub(library, share=100 / SHARES)
        found.update(library.top / finding.path for finding in report.findings)

    most = max(traffic_of(one_share).read for _ in range(SHARES))
    size = library.size + library.repair_file.stat().st_size
    name = f"{SHARES} shares of {size_text(library.size)}"
    yield figure(f"{name}: rotten files missed", len(rotten - found), "files", at_most=0)
    yield figure(f"{name}: most read by one", 100 * most / size, "%", at_most=15)
    mend(library)


def a_year(library: Library) -> Iterator[Row]:
    alarms = missed = 0
    for week in range(UPDATES):
        if week % 2:
            library.delete()
        edits = {path: path.read_bytes() for path in library.edit()}
        added = library.add(FILES // 200)
        unchanged = [path for path in files_in(library.top) if path not in (*edits, *added)]
        rotten = {}
        if week % 5 == 4:
            path = library.random.choice(unchanged)
            rotten[path] = path.read_bytes()
            plant_rot(library, path)
        alarms += len(mend(library).difference(rotten))
        missed += sum(path.read_bytes() != good for path, good in (edits | rotten).items())
        library.protect("--update")
    name = f"{UPDATES} scrubs and updates"
    yield figure(f"{name}: false alarms", alarms, "files", at_most=0)
    yield figure(f"{name}: rot left, or edits undone", missed, "files", at_most=0)


def rescue(library: Library) -> Iterator[Row]:
    """Decode from an image without its superblocks, its inode tables and 3% of its sectors."""
    bench, image = library.bench, library.bench.folder / "image"
    blocks = library.size * 5 // 4 // SECTOR + 4096
    bench.run("mkfs.ext4", "-q", "-b", str(SECTOR), "-d", library.top, image, str(blocks))
    layout = subprocess.run(["dumpe2fs", image], capture_output=True, text=True, check=True).stdout
    with image.open("r+b") as file:
        for first, last in re.findall(r"(?:superblock|Inode table) at (\d+)(?:-(\d+))?", layout):
            file.seek(int(first) * SECTOR)
            file.write(bytes((int(last or first) - int(first) + 1) * SECTOR))
    Sectors(image).scatter(0.03)
    bench.clear("nowhere")
    (bench.folder / "nowhere").mkdir()
    usage = bench.fountain(
        "decode", "lib.repair", "--base", "nowhere", "--search", image, "-o", "out", "--no-sync"
    )
    if digests(bench.folder / "out") != digests(library.top):
        raise Failed("the rescued tree differs")
    size = image.stat().st_size
    bench.clear("image", "out")
    name = f"rescue from an ext4 image of {size_text(size)}"
    yield figure(f"{name}: speed", size / MIB / usage.seconds, "MiB/s")
    yield figure(f"{name}: peak memory", usage.peak_mib, "MiB", at_most=512)
