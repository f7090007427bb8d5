"""Sample archives, ways to harm them, and ways to compare them."""

import errno
import io
import json
import mmap
import os
import stat
import struct
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from itertools import compress
from pathlib import Path
from types import SimpleNamespace

import pytest

from fountain.cli import main
from fountain.format.packet import find_runs
from fountain.kernels.checksums.rolling_checksum import block_checks
from fountain.kernels.files import tree_files
from fountain.storage import system
from support.command import sample as noise
from support.systems import HAS_LINKS

BLOCK = 4096


def fountain(*arguments, code=0):
    """Run the command in this process, where a test can make system calls fail."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        returned = main._run(list(arguments))
    assert code in (None, returned), out.getvalue() + err.getvalue()
    return SimpleNamespace(code=returned, out=out.getvalue(), err=err.getvalue())


def make_tree(top):
    """Some 2.4 MB in large, small and empty files, with folders and links."""
    top = Path(top)
    sizes = {
        "big.bin": 2_000_001,
        "exact.bin": 4 * BLOCK,
        "empty": 0,
        "2023/a.jpg": 60_000,
        "2023/b.jpg": 50_000,
        "2023/deep/c.jpg": 5000,
        "2024/d.jpg": 250_000,
        **{f"notes/{n:02}.txt": 100 + 37 * n for n in range(20)},
    }
    for seed, (name, size) in enumerate(sizes.items()):
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(noise(size, seed + 1))
    (top / "hollow").mkdir(mode=0o750)
    if HAS_LINKS:
        (top / "latest").symlink_to("2024/d.jpg")
        (top / "dangling").symlink_to("/nowhere/at/all")
    (top / "2023/b.jpg").chmod(0o444)
    for number, path in enumerate(sorted(top.rglob("*"))):
        time = 1_600_000_000_123_456_789 + number * 10**10
        system.set_time(os.fspath(path), time, follow=False)
    os.utime(top, ns=(10**18, 10**18))
    return top


def snapshot(top, *, kept=False):
    """Everything that a repair restores, by path. `kept` includes the NAME.damaged files."""
    top, found = Path(top), {}
    if not os.path.lexists(top):
        return found
    for path in [top, *top.rglob("*")] if top.is_dir() else [top]:
        if kept or ".damaged" not in str(path.relative_to(top)):
            status = path.lstat()
            content = os.readlink(path) if path.is_symlink() else None
            if stat.S_ISREG(status.st_mode):
                content = path.read_bytes()
            time = None if stat.S_ISDIR(status.st_mode) else status.st_mtime_ns
            found[path.relative_to(top).as_posix()] = (status.st_mode, time, content)
    return found


@contextmanager
def rotting(path):
    """A file's bytes, to be changed as failing media would: without a new time."""
    path = Path(path)
    before, data = path.stat(), bytearray(path.read_bytes())
    yield data
    path.chmod(0o600)
    path.write_bytes(data)
    path.chmod(before.st_mode)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def rot(path, *offsets, length=1):
    with rotting(path) as data:
        for offset in offsets:
            data[offset : offset + length] = bytes(b ^ 0x55 for b in data[offset : offset + length])


def decay(path, *offsets, length=1):
    """Rot that leaves the ctime alone too, which needs the fixture `true_rot`.

    tmpfs sets no time for a write through a mapping whose page was read first.
    """
    before = os.stat(path)
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as view:
        for offset in offsets:
            view[offset : offset + length] = bytes(b ^ 0x55 for b in view[offset : offset + length])
    if os.stat(path).st_ctime_ns != before.st_ctime_ns:
        pytest.skip("this file system has no way to change a file and keep its ctime")


def collide(block):
    """Return other bytes with the same check as `block`.

    Adding (1, -2, 1) to three words in a row changes neither word sum. Each such change
    is a fixed XOR, so among 33 of them some subset leaves the CRC as it was too.
    """
    words = list(struct.unpack(f"<{len(block) // 8}Q", block))

    def changed(groups):
        result = words[:]
        for group in range(64):
            if groups >> group & 1:
                for at, step in enumerate((1, -2, 1), 3 * group):
                    result[at] = (result[at] + step) % 2**64
        return struct.pack(f"<{len(result)}Q", *result)

    def crc(data):
        return int.from_bytes(block_checks(data, len(data))[:4], "little")

    basis = {}
    for group in range(64):
        groups = 1 << group
        difference = crc(changed(groups)) ^ crc(block)
        while difference.bit_length() in basis:
            other_difference, other_groups = basis[difference.bit_length()]
            difference ^= other_difference
            groups ^= other_groups
        if not difference:
            return changed(groups)
        basis[difference.bit_length()] = difference, groups
    raise AssertionError("64 vectors of 32 bits are never independent")


@contextmanager
def bytes_read():
    """Count in `total` what is read by offset, which is how fountain reads all local data."""
    counter, read_into = SimpleNamespace(total=0), system.read_into

    def counting(*arguments):
        count = read_into(*arguments)
        counter.total += count
        return count

    def counting_pieces(pieces, *arguments):
        found = read_pieces(pieces, *arguments)
        counter.total += sum(piece[3] for piece in compress(pieces, found))
        return found

    read_pieces = tree_files.read_pieces
    system.read_into, tree_files.read_pieces = counting, counting_pieces
    try:
        yield counter
    finally:
        system.read_into, tree_files.read_pieces = read_into, read_pieces


def without_batches(monkeypatch):
    """Leave every entry to `system`, whose calls a test can replace."""
    monkeypatch.setattr(tree_files, "add_entries", lambda *arguments: arguments[4])
    monkeypatch.setattr(tree_files, "read_pieces", lambda pieces, *_: [None] * len(pieces))


def break_sector(path, offset, monkeypatch):
    """Make every read of one byte of a file fail, as on a bad sector."""
    read_into, inode = system.read_into, os.stat(path).st_ino

    def failing(fd, buffers, start):
        if os.fstat(fd).st_ino == inode and 0 <= offset - start < sum(map(len, buffers)):
            raise OSError(errno.EIO, "Input/output error")
        return read_into(fd, buffers, start)

    without_batches(monkeypatch)
    monkeypatch.setattr(system, "read_into", failing)


def packets(path):
    """A file's intact packets, one a run."""
    runs = find_runs(memoryview(Path(path).read_bytes()))[0]
    return [packet for run in runs if run.intact for packet in run.each()]


def report(*arguments, code):
    """The JSON report of a command on one repair file, with its findings by path."""
    (found,) = json.loads(fountain(*arguments, "--json", code=code).out)["sets"]
    found["findings"] = {finding["path"]: finding for finding in found["findings"]}
    return found


def statuses(found):
    return {path: finding["status"] for path, finding in found["findings"].items()}
