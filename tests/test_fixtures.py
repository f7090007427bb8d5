"""What format version 1 stored opens in every release, and is still what gets written."""

import os
import runpy
import shutil
import sys
from pathlib import Path

import pytest

from fountain.kernels.xor import kernel_names
from support.command import ROOT, chunks, flip, fountain, shell, snapshot
from support.systems import HAS_LINKS, kept_mode, kept_time

FIXTURES = ROOT / "fixtures"
MAKE = runpy.run_path(str(FIXTURES / "make.py"))
SETS = [name for name in MAKE["RECIPES"] if name.startswith("good/") and "repair-file" not in name]
ONLY_READ = ["good/repair-file-2", "good/repair-file-2-updated"]
REPAIR_FILES = [*ONLY_READ, *(name for name in MAKE["RECIPES"] if "repair-file" in name)]
REFUSALS = {
    "newer-version": (4, "format version 2"),
    "unknown-kind": (4, "kind 9"),
    "unknown-flag": (4, "flag 0x80"),
    "unknown-code": (4, "code 99"),
    "k-past-limit": (4, "2147483647"),
    "length-past-limit": (4, "4,294,967,295 bytes"),
    "wrong-packet": (3, "wrong under valid CRCs"),
    "too-few": (3, "1 more chunk"),
    "cut-short": (3, "cut short"),
    "two-files-one-id": (3, "another file"),
}


def but_for_the_link(*arguments, code=4):
    """Run a command on `linked_tree`. Where no link can be made, it must say that, with `code`."""
    done = fountain(*arguments, code=0 if HAS_LINKS else code)
    assert HAS_LINKS or "link" in done.out


def test_every_fixture_has_a_recipe_and_an_expectation():
    present = {path.relative_to(FIXTURES).as_posix() for path in FIXTURES.glob("[gr]*/*")}
    assert present == {*MAKE["RECIPES"], *ONLY_READ}
    assert present == {*SETS, *REPAIR_FILES, *(f"refused/{name}" for name in REFUSALS)}


@pytest.mark.parametrize("name", SETS)
def test_a_good_set_decodes_without_its_first_packets(here, name):
    shutil.copytree(FIXTURES / name, "set")
    if chunks("set"):
        chunks("set")[0].unlink()
    else:
        flip("set/sample.bin.stream", 60)
    fountain("decode", "set")
    restored = Path("sample.bin")
    assert restored.read_bytes() == (b"" if name == "good/empty" else MAKE["CONTENT"])
    assert restored.stat().st_mtime_ns == kept_time(MAKE["MTIME_NS"])
    assert restored.stat().st_mode & 0o777 == kept_mode(0o644)


def test_the_repair_file_restores_its_tree(here):
    tree = MAKE["tree"](here)
    shutil.copy(FIXTURES / "good/repair-file/tree.repair", here)
    fountain("verify", "tree.repair")
    before = snapshot(tree)
    os.unlink(tree / "inner" / "small.txt")
    fountain("repair", "tree.repair")
    assert snapshot(tree) == before


@pytest.mark.parametrize("name", ["2", "2-updated", "3", "3-updated", "3-upgraded"])
def test_a_repair_file_restores_each_of_its_states(here, name):
    tree = MAKE["linked_tree"](here)
    os.unlink(tree / "scratch.tmp")
    states = [snapshot(tree)]
    if "-" in name:
        MAKE["change"](tree)
        states.insert(0, snapshot(tree))
    shutil.copy(FIXTURES / f"good/repair-file-{name}/tree.repair", here)
    but_for_the_link("verify", "tree.repair", "--strict", "--deep", code=1)
    os.unlink(tree / "inner" / "small.txt")
    os.truncate(tree / "sample.bin", 18_000)
    for ago, state in enumerate(states):
        but_for_the_link("decode", "tree.repair", "--ago", str(ago), "-o", f"state-{ago}")
        assert snapshot(f"state-{ago}") == state
        assert os.path.samefile(f"state-{ago}/sample.bin", f"state-{ago}/inner/same.bin")


def test_a_repair_file_of_several_groups_mends_a_burst(here):
    tree = MAKE["large_tree"](here)
    before = snapshot(tree)
    shutil.copy(FIXTURES / "good/repair-file-3-groups/tree.repair", here)
    os.truncate(tree / "3.bin", 80_000)
    fountain("decode", "tree.repair", "-o", "out")
    assert snapshot("out") == before


def test_version_2_is_healed_to_its_first_bytes(here):
    MAKE["change"](MAKE["linked_tree"](here))
    whole = (FIXTURES / "good/repair-file-2-updated/tree.repair").read_bytes()
    Path("tree.repair").write_bytes(bytes(3000) + whole[3000:-300])
    but_for_the_link("repair", "tree.repair")
    assert Path("tree.repair").read_bytes() == whole


def test_version_2_is_updated_in_place_with_its_history_and_without_reading_the_rest(here):
    tree = MAKE["linked_tree"](here)
    MAKE["change"](tree)
    shutil.copy(FIXTURES / "good/repair-file-2-updated/tree.repair", here)
    identity = os.stat("tree.repair")
    (tree / "new").write_text("more")
    times = os.stat(tree / "sample.bin")
    flip(tree / "sample.bin", 5000)
    os.utime(tree / "sample.bin", ns=(times.st_atime_ns, times.st_mtime_ns))
    fountain("protect", "tree", "--update")
    assert os.path.samestat(identity, os.stat("tree.repair"))
    assert Path("tree.repair").read_bytes()[5] == 24
    but_for_the_link("decode", "tree.repair", "--ago", "2", "-o", "first")
    assert Path("first/inner/note.txt").read_bytes() == b"a neighbour in the block\n"
    fountain("repair", "tree.repair")
    assert (tree / "sample.bin").read_bytes() == MAKE["CONTENT"] * 4


@pytest.mark.parametrize("name", REFUSALS)
def test_a_bad_set_is_refused_by_name(here, name):
    code, words = REFUSALS[name]
    assert words in fountain("decode", FIXTURES / "refused" / name, code=code).err
    assert not os.listdir()


@pytest.mark.parametrize("kernel", kernel_names())
def test_every_kernel_makes_the_same_bytes(here, kernel):
    shell(f"'{sys.executable}' '{FIXTURES}/make.py' .", env={"FOUNTAIN_KERNEL": kernel})
    for kind in ("good", "refused"):
        frozen = snapshot(FIXTURES / kind).items()
        assert snapshot(kind) == {p: data for p, data in frozen if "repair-file-2" not in p}
