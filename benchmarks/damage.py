"""Archives for the protect cases, and the harm done to them. Harm leaves a file's time alone."""

import os
import random
import shutil
import sys
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

from .harness import MIB, Unavailable

SECTOR = 4096
_INVERSE = bytes(range(255, -1, -1))


def write_noise(path: Path, size: int) -> Path:
    """A file in which no stretch recurs, so that no lost block can be found elsewhere."""
    generator = random.Random(0)
    with path.open("wb") as file:
        for start in range(0, size, MIB):
            file.write(generator.randbytes(min(MIB, size - start)))
    return path


def write_distinct(path: Path, size: int, seed: int) -> None:
    """Write a file whose sectors all differ, faster than random bytes can be drawn."""
    data = bytearray(random.Random(seed).randbytes(MIB))
    stamps = memoryview(data).cast("Q")[:: SECTOR // 8]
    with path.open("wb") as file:
        for start in range(0, size, MIB):
            for sector in range(len(stamps)):
                stamps[sector] = start
            file.write(data[: size - start])


def copy_real_tree(top: Path, size: int) -> None:
    """Copies this machine's own programs, libraries and documents, up to `size` bytes."""
    sources = ("/usr/include", sys.base_prefix, "/usr/lib", "/usr/share", sys.prefix)
    left = size
    for number, source in enumerate(sources):
        for path in files_in(Path(source)):
            if (length := path.stat().st_size) <= min(left, size // 20) and os.access(
                path, os.R_OK
            ):
                copy = top / str(number) / path.relative_to(source)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, copy)
                left -= length
            if left < SECTOR:
                return
    raise Unavailable("this machine has too few files for a real tree of that size")


def files_in(top: Path) -> list[Path]:
    """The regular files at or under a path, sorted."""
    if top.is_file():
        return [top]
    paths = (Path(folder, name) for folder, _, names in os.walk(top) for name in names)
    return sorted(path for path in paths if path.is_file() and not path.is_symlink())


@contextmanager
def silently(path: Path) -> Iterator[BinaryIO]:
    before = path.stat()
    path.chmod(0o600)
    with path.open("r+b") as file:
        yield file
    path.chmod(before.st_mode)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


class Sectors:
    """The 4 KiB sectors of some files, numbered through."""

    def __init__(self, top: Path) -> None:
        self._files = files_in(top)
        counts = (-(-path.stat().st_size // SECTOR) for path in self._files)
        self._firsts = [0, *accumulate(counts)]
        self.count = self._firsts[-1]

    def invert(self, sectors: Iterable[int]) -> None:
        """Inverts every bit of these sectors. Doing so again undoes it."""
        by_file: dict[int, list[int]] = {}
        for sector in sectors:
            by_file.setdefault(bisect_right(self._firsts, sector) - 1, []).append(sector)
        for number, own in by_file.items():
            with silently(self._files[number]) as file:
                for sector in own:
                    offset = (sector - self._firsts[number]) * SECTOR
                    data = os.pread(file.fileno(), SECTOR, offset)
                    os.pwrite(file.fileno(), data.translate(_INVERSE), offset)

    def burst(self, share: float) -> None:
        first = self.count // 3
        self.invert(range(first, first + round(share * self.count)))

    def scatter(self, share: float) -> None:
        self.invert(random.Random(1).sample(range(self.count), round(share * self.count)))


def delete_files(top: Path, share: float) -> None:
    """Deletes files at random until that share of the bytes is gone."""
    files = files_in(top)
    left = share * sum(path.stat().st_size for path in files)
    random.Random(2).shuffle(files)
    for path in files:
        if (size := path.stat().st_size) <= left:
            path.unlink()
            left -= size
        if left < SECTOR:
            return


def insert_bytes(top: Path) -> None:
    """Inserts a few bytes near the start of each of the largest files: a fifth of the data."""
    files = sorted(files_in(top), key=lambda path: path.stat().st_size)
    left = sum(path.stat().st_size for path in files) // 5
    while left > 0:
        with silently(files.pop()) as file:
            file.seek(1000)
            rest = file.read()
            file.seek(1000)
            file.write(b"thirteen more")
            file.write(rest)
        left -= len(rest)
