"""A power cut keeps any of the sectors that were written since the last sync."""

import os
import random
import runpy
import shutil
from itertools import pairwise
from pathlib import Path

import pytest

import fountain as library
from fountain.storage import system
from support.archives import noise

FIXTURES = Path(__file__).parents[2] / "fixtures"
SECTOR = 512


def version_2():
    make = runpy.run_path(str(FIXTURES / "make.py"))
    make["change"](make["linked_tree"](Path.cwd()))
    shutil.copyfile(FIXTURES / "good/repair-file-2-updated/tree.repair", "tree.repair")


def with_space_to_use_again():
    os.mkdir("tree")
    for number in range(20):
        Path(f"tree/{number}").write_bytes(noise(9000, number))
    for number in range(3):
        Path("tree/0").write_bytes(noise(20_000 + number, 50 + number))
        library.protect("tree", update=True, keep=1, sync=False)


def images_at_syncs(monkeypatch):
    """Update, and return the repair file as it is before, at each sync, and afterwards."""
    images = []

    def note(*_):
        images.append(Path("tree.repair").read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr("fountain.trees.protecting.commit._LEAST_HOLE", 1)
        patch.setattr(
            system, "punch_hole", lambda fd, at, size: system.write_some_at(fd, bytes(size), at)
        )
        patch.setattr(system, "full_sync", note)
        note()
        library.protect("tree", update=True)
        note()
    return images


def mixture(before, after, share, generator):
    size = len(generator.choice([before, after]))
    old, new = before.ljust(size, b"\0"), after + before[len(after) :]
    sectors = range(0, size, SECTOR)
    kept = [(new if generator.random() < share else old)[at : at + SECTOR] for at in sectors]
    return b"".join(kept)[:size]


@pytest.mark.parametrize("prepare", [version_2, with_space_to_use_again])
def test_either_state_is_whole_and_the_same_command_completes(monkeypatch, prepare):
    prepare()
    Path("tree/new").write_bytes(noise(6000, 99))
    Path("tree/0").write_bytes(noise(30_000, 98))
    (earlier,) = library.verify("tree.repair", deep=True)
    images, generator, seen = images_at_syncs(monkeypatch), random.Random(0), set()
    for before, after in pairwise(images):
        for share in (0.2, 0.5, 0.9) if before != after else ():
            Path("tree.repair").write_bytes(mixture(before, after, share, generator))
            (found,) = library.verify("tree.repair", deep=True)
            assert list(found.findings) in ([], list(earlier.findings))
            assert found.margin >= min(earlier.margin, 1)
            seen.add(bool(found.findings))
            assert library.protect("tree", update=True, sync=False).exit_code == 0
            assert library.verify("tree.repair", deep=True, strict=True)[0].exit_code == 0
    assert seen == {False, True}
