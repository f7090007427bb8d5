"""A year in the life of a photo library that is left to `protect`, the nightly job and `status`.

A model holds what its owner last wrote to each file. Every night the tree and the newest state are
compared with it, and the night's exit code with whether a person is needed. The owner steps in only
after a night that failed: to accept the retagging, or the catalog as edited on the day of the move,
or to have rot mended.
"""

import json
import mmap
import os
import random
import shutil
import subprocess
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import xxhash

from ..harness import MIB, Bench, Failed, Unavailable, program
from ..rows import Row, figure

_DAY = 86_400
_FIRST_DAY = 1_700_000_000
_RETAGGING = 100
_MOVE = 200
_DISK_AWAY = range(280, 287)
_ROUND = 10
"""The nights in which the job reads everything once."""


class Library:
    """The tree, and the digest of what each of its files should hold."""

    def __init__(self, bench: Bench) -> None:
        self.folder = bench.folder
        self.top = bench.folder / "photos"
        self.random = random.Random(1)
        self.day = 0
        self.digests: dict[str, str | None] = {}
        self.rotten: set[str] = set()
        self.unclear: set[str] = set()
        """The files with edits that no program could tell from rot, until they are accepted."""
        for number in range(400):
            self.add_photo(f"{2015 + number // 50}/{number}.jpg")
        # Mounting takes privileges, so the disk is a folder, and large enough to be held as one.
        for number in range(40):
            self.add_photo(f"disk/{number}.jpg")
        self.write("catalog.db", 0, 4 * MIB)
        self.write("mail.mbox", 0, 8 * MIB)

    def fountain(self, *arguments: str, state: str = "state") -> subprocess.CompletedProcess[str]:
        environment = {**os.environ, "XDG_STATE_HOME": str(self.folder / state)}
        command = [program("fountain"), *arguments]
        return subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, text=True
        )

    def write(self, name: str, offset: int, size: int, keep_time: bool = False) -> None:
        path = self.top / name
        path.parent.mkdir(parents=True, exist_ok=True)
        now = (_FIRST_DAY + self.day * _DAY + self.random.randrange(_DAY // 2)) * 10**9
        time = path.stat().st_mtime_ns if keep_time else now
        with path.open("r+b" if path.exists() else "wb") as file:
            file.seek(offset)
            file.write(self.random.randbytes(size))
        os.utime(path, ns=(time, time))
        self.digests[name] = _digest(path)

    def add_photo(self, name: str) -> None:
        self.write(name, 0, self.random.randrange(200_000, 500_000))

    def old_photos(self, count: int) -> list[str]:
        sound = [name for name in self.digests if name[0] == "2" and name not in self.rotten]
        return self.random.sample(sound, count)

    def rot(self, name: str) -> None:
        """Change bytes as a disk would: tmpfs sets no time for a mapped page that was read."""
        with (self.top / name).open("r+b") as file, mmap.mmap(file.fileno(), 0) as view:
            at = self.random.randrange(len(view) - 16)
            view[at : at + 16] = bytes(byte ^ 0xFF for byte in view[at : at + 16])
        self.rotten.add(name)

    def live_a_day(self) -> None:
        self.day += 1
        week, weekday = divmod(self.day, 7)
        for _ in range(4):
            self.write("catalog.db", 4096 * self.random.randrange(1024), 4096)
        self.write("mail.mbox", (self.top / "mail.mbox").stat().st_size, 20_000)
        for number in range(8 if weekday == 1 else 0):
            self.add_photo(f"imports/week-{week}/{number}.jpg")
        for number in range(3 if weekday == 3 else 0):
            (self.top / (name := f"imports/week-{week}/{number}.jpg")).unlink()
            del self.digests[name]
        if self.day % 30 == 15:
            self.rot(*self.old_photos(1))
        if self.day == _RETAGGING:
            self.unclear = set(self.old_photos(40))
            for name in sorted(self.unclear):
                self.write(name, 100, 60, keep_time=True)
        if self.day == _MOVE:
            subprocess.run(["cp", "-r", self.top, self.folder / "copy"], check=True)
            shutil.rmtree(self.top)
            (self.folder / "copy").rename(self.top)
            self.unclear.add("catalog.db")
        if self.day == _DISK_AWAY.start:
            (self.top / "disk").rename(self.folder / "away")
            (self.top / "disk").mkdir()
        if self.day == _DISK_AWAY.stop:
            (self.folder / "away").replace(self.top / "disk")

    def wrong_on_disk(self) -> set[str]:
        away = "disk/" if self.day in _DISK_AWAY else "/"
        present = (name for name in self.digests if not name.startswith(away))
        return {name for name in present if _digest(self.top / name) != self.digests[name]}

    def wrongly_protected(self) -> set[str]:
        (report,) = json.loads(self.fountain("ls", "photos/", "--json").stdout)["sets"]
        stored = {entry["path"]: entry["xxh128"] for entry in report["entries"]}
        return {name for name, digest in self.digests.items() if stored.get(name) != digest}

    def size_over_fresh(self) -> float:
        self.fountain("protect", "photos/", "-o", "fresh.repair", "--force", state="other")
        sizes = [(self.folder / f"{name}.repair").stat().st_size for name in ("photos", "fresh")]
        return sizes[0] / sizes[1]

    def restores_the_disk(self) -> bool:
        self.fountain("decode", "photos/", "--only", "disk", "-o", "back/")
        back = {path.name: _digest(path) for path in (self.folder / "back").rglob("*.jpg")}
        return back == {path.name: _digest(path) for path in (self.folder / "away").iterdir()}


def _digest(path: Path) -> str | None:
    return xxhash.xxh3_128_hexdigest(path.read_bytes()) if path.exists() else None


def run(bench: Bench) -> Iterator[Row]:
    if bench.file_system != "tmpfs":
        raise Unavailable("rot that leaves no trace in a file's times can be made only on tmpfs")
    library = Library(bench)
    if library.fountain("protect", "photos/").returncode:
        raise Failed("the library could not be protected")
    counts: Counter[str] = Counter()
    largest = 0.0
    while library.day < 365:
        library.live_a_day()
        counts += _night(library)
        if library.day % 7 == 0 and library.day not in _DISK_AWAY:
            largest = max(largest, library.size_over_fresh())
        if library.day == _DISK_AWAY[-1]:
            counts["disk not restored"] += not library.restores_the_disk()
    for what in (
        "edits lost",
        "files wrongly protected",
        "needless alarms",
        "missed alarms",
        "disagreements of status",
        "disk not restored",
    ):
        yield figure(f"a year of nights: {what}", counts[what], "", at_most=0)
    yield figure("a year of nights: rot left at its end", len(library.rotten), "files", at_most=0)
    yield figure("a year of nights: nights that called a person", counts["alarms"], "nights")
    yield figure("a year of nights: largest repair file, in fresh ones", largest, "", at_most=2.5)


def _night(library: Library) -> Counter[str]:
    """Run the nightly job, let the owner answer it, and count what went wrong."""
    job = library.fountain("scrub", "-q", "photos/", "--share", "10", "--repair", "--update")
    failed = job.returncode != 0
    wrong = library.wrong_on_disk()
    library.rotten &= wrong
    # A copy leaves no proof that rot from before it was no program's work.
    lacks_proof = bool(library.rotten) and _MOVE <= library.day <= _MOVE + _ROUND
    is_away = library.day in _DISK_AWAY
    is_overdue = bool(library.unclear) and library.day > _RETAGGING + _ROUND
    counts = Counter(
        {
            "alarms": failed,
            "edits lost": len(wrong - library.rotten),
            "files wrongly protected": len(library.wrongly_protected() - library.unclear),
            "needless alarms": failed and not (is_away or library.unclear or lacks_proof),
            "missed alarms": not failed and (is_away or is_overdue),
            "disagreements of status": failed != (library.fountain("status").returncode != 0),
        }
    )
    if failed and library.unclear:
        accepted = [word for name in library.unclear for word in ("--accept", name)]
        library.fountain("protect", "photos/", "--update", *accepted)
        library.unclear.clear()
    if failed and lacks_proof:
        library.fountain("repair", "photos/", "--revert", "--only", *library.rotten)
    return counts
