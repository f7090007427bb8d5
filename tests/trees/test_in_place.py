import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest

from fountain.storage import system
from support.archives import BLOCK, fountain, rot, rotting, snapshot

KILLED_AFTER_A_WRITE = """
import os, signal, sys
from fountain.cli.main import main
from fountain.storage import system
pwrite, left = system.write_some_at, [int(sys.argv.pop(1))]
def dying(*arguments):
    count = pwrite(*arguments)
    left[0] -= 1
    if not left[0]:
        os._exit(9)
    return count
system.write_some_at = dying
main()
"""


def test_only_the_bad_blocks_are_written(photos, monkeypatch):
    rot("photos/big.bin", 1, 7 * BLOCK, 2_000_000)
    rot("photos/2023/b.jpg", 0)
    rot("photos/notes/04.txt", 0)
    inode, written, pwrite = os.stat("photos/big.bin").st_ino, [], system.write_some_at
    monkeypatch.setattr(
        system, "write_some_at", lambda *call: written.append(len(call[1])) or pwrite(*call)
    )
    fountain("repair", "photos.repair", "--in-place")
    assert sorted(written) == [BLOCK] * 5  # a short one would have to be read first
    assert snapshot("photos", kept=True) == photos
    assert os.stat("photos/big.bin").st_ino == inode


def test_lengths_zeros_and_missing_files_are_restored_too():
    os.mkdir("disk")
    for name in ("short", "long", "gone", "zeros"):
        Path("disk", name).write_bytes(os.urandom(30_000) + bytes(30_000))
    Path("disk/pattern").write_bytes(b"abc" * 100_000)
    before = snapshot("disk")
    fountain("protect", "disk", "-r", "30")
    with rotting("disk/short") as short, rotting("disk/long") as long:
        del short[25_000:]
        long.extend(b"tail")
    os.unlink("disk/gone")
    rot("disk/zeros", 50_000)
    rot("disk/pattern", 0, 2 * BLOCK - 1)
    assert (
        "long has grown" in fountain("repair", "disk.repair", "--revert", "--in-place", code=4).err
    )
    assert Path("disk/long").read_bytes().endswith(b"tail")
    fountain("repair", "disk.repair", "--revert", "--in-place", "--force")
    assert snapshot("disk", kept=True) == before


def shift():
    with rotting("photos/big.bin") as data:
        data.insert(100, 0)
        data.pop(100_000)


@pytest.mark.parametrize(
    ("harm", "reason"),
    [(shift, "shifted"), (lambda: os.link("photos/big.bin", "outside"), "several links")],
)
def test_what_would_be_harmed_is_refused_even_by_force(photos, harm, reason):
    harm()
    rot("photos/big.bin", 0)
    rot("photos/2023/a.jpg", 0)
    before = snapshot(".", kept=True)
    assert reason in fountain("repair", "photos.repair", "--in-place", "--force", code=4).err
    assert snapshot(".", kept=True) == before


def test_a_modified_file_needs_force(photos):
    Path("photos/notes/02.txt").write_text("an edit")
    assert "--force" in fountain("repair", "photos.repair", "--revert", "--in-place", code=4).err
    assert Path("photos/notes/02.txt").read_text() == "an edit"
    fountain("repair", "photos.repair", "--revert", "--in-place", "--force")
    assert snapshot("photos", kept=True) == photos


@pytest.mark.parametrize("writes", [1, 3, 4])
def test_it_can_be_killed_and_run_again(photos, writes):
    rot("photos/big.bin", 0, 2 * BLOCK, 9 * BLOCK)
    rot("photos/2023/b.jpg", 0)
    arguments = ["repair", "photos.repair", "--in-place"]
    killed = subprocess.run([sys.executable, "-c", KILLED_AFTER_A_WRITE, str(writes), *arguments])
    assert killed.returncode == 9
    fountain(*arguments)
    assert snapshot("photos", kept=True) == photos


def test_it_can_be_interrupted_and_run_again(photos, monkeypatch):
    rot("photos/big.bin", 0, BLOCK, 9 * BLOCK)
    calls, pwrite = itertools.count(), system.write_some_at

    def interrupted(*call):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return pwrite(*call)

    monkeypatch.setattr(system, "write_some_at", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fountain("repair", "photos.repair", "--in-place")
    fountain("repair", "photos.repair", "--in-place")
    assert snapshot("photos", kept=True) == photos
