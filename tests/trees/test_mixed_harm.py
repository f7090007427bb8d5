"""Seeded mixtures of harm. Whatever happens, verify foretells repair, and nothing is destroyed."""

import os
import random
import shutil
from pathlib import Path

import pytest

from support.archives import fountain, report, rot, rotting, snapshot

SEEDS = range(int(os.environ.get("FOUNTAIN_TEST_SEEDS", 40)))


def grow_tree(chance):
    folders = ["t", "t/a", "t/a/b", "t/c"]
    for folder in folders:
        os.mkdir(folder)
    contents = [b"", bytes(3000), b"ab" * 2000]
    for number in range(chance.randrange(1, 40)):
        contents.append(chance.randbytes(chance.choice([1, 100, 511, 512, 513, 3000, 30_000])))
        content = contents[-1] if chance.random() < 0.8 else chance.choice(contents)
        Path(chance.choice(folders), f"{number}").write_bytes(content)


def harm(chance):
    files = sorted(path for path in Path("t").rglob("*") if path.is_file())
    if not files:
        return
    path, other = chance.choice(files), chance.choice(files)
    at, kind = chance.randint(0, path.stat().st_size), chance.randrange(9)
    if kind == 0:
        rot(path, at, length=chance.choice([1, 2000]))
    elif kind == 1:
        with rotting(path) as data:
            data[at : at + chance.choice([0, 9, 512, 10**6])] = bytes(chance.choice([0, 9, 512]))
    elif kind == 2:
        path.unlink()
    elif kind == 3:
        path.rename(other.with_name(f"stray{chance.random()}"))
    elif kind == 4:
        path.replace(other)
    elif kind == 5 and path != other:
        path.rename("aside")
        other.rename(path)
        os.rename("aside", other)
    elif kind == 6 and path.parent != Path("t"):
        shutil.move(path.parent, f"t/folder{chance.random()}")
    elif kind == 7:
        path.rename("aside")
        path.mkdir()
        os.rename("aside", path / "inner")
    elif kind == 8:
        rot("t.repair", chance.randrange(os.path.getsize("t.repair")), length=200)


def contents_of(state):
    return {content for _, _, content in state.values() if content}


@pytest.mark.parametrize("seed", SEEDS)
def test_repair_does_what_verify_foretold_and_keeps_every_old_content(seed):
    chance = random.Random(seed)
    grow_tree(chance)
    original = snapshot("t")
    redundancy = chance.choice(["5", "30", "120"])
    fountain("protect", "t", "--block-size", "512", "-r", redundancy, "--no-sync")
    for _ in range(chance.randrange(1, 7)):
        harm(chance)
    harmed = snapshot("t")

    foretold = report("verify", "t.repair", code=None)
    lost = {path for path, f in foretold["findings"].items() if f["repairable"] is False}
    assert (foretold["status"] == "lost") == bool(lost) <= (foretold["margin"] < 0)
    code = 3 if lost else 0
    fountain("decode", "t.repair", "-o", "copy", "--no-sync", code=code)
    fountain("repair", "t.repair", "--revert", "--no-sync", code=code)

    after, copy = snapshot("t", kept=True), snapshot("copy")
    assert contents_of(harmed) <= contents_of(after)
    for path, (_, _, content) in original.items():
        if path in lost:
            assert after.get(path) == harmed.get(path) and path not in copy
        elif content is not None or not lost:
            assert after[path] == copy[path] == original[path]
    fountain("verify", "t.repair", code=code)


@pytest.mark.parametrize("seed", SEEDS)
def test_in_place_restores_or_refuses_and_never_lowers_the_margin(seed):
    chance = random.Random(-seed)
    grow_tree(chance)
    original = snapshot("t")
    fountain("protect", "t", "--block-size", "512", "-r", "30", "--no-sync")
    for _ in range(chance.randrange(1, 5)):
        harm(chance)
    harmed, margin = snapshot("t"), report("verify", "t.repair", code=None)["margin"]
    code = fountain(
        "repair", "t.repair", "--revert", "--in-place", "--force", "--no-sync", code=None
    ).code
    if code == 0:
        assert original.items() <= snapshot("t").items()
    elif code == 4:
        assert snapshot("t") == harmed
    else:
        assert code == 3 and margin < 0
    assert report("verify", "t.repair", code=None)["margin"] >= margin
