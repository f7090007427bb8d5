"""A name passes to another file, or between a file, a link and a folder."""

import os
from pathlib import Path

import pytest

import fountain
from fountain.trees.disk.markers import create_marker
from support.archives import noise, rot

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.needs("links")]


@pytest.fixture(autouse=True)
def _library(here):
    os.makedirs("lib/empty")
    os.makedirs("lib/album")
    for seed, name in enumerate(["one", "two", "album/three"]):
        Path("lib", name).write_bytes(noise(20_000, seed))
    os.symlink("two", "lib/link")
    fountain.protect("lib", redundancy=100, sync=False)


@pytest.mark.parametrize(("name", "remove"), [("link", os.unlink), ("empty", os.rmdir)])
def test_rot_is_held_under_the_name_of_a_link_or_a_folder(name, remove):
    rot("lib/one", 5)
    remove(f"lib/{name}")
    os.rename("lib/one", f"lib/{name}")
    assert dict(fountain.protect("lib", update=True, sync=False).held) == {name: "rot"}
    fountain.repair("lib", sync=False)
    assert Path("lib", name).read_bytes() == noise(20_000, 0)


def test_a_marker_behind_a_link_does_not_let_scrub_replace_the_link():
    create_marker("lib/album/three")
    os.rename("lib/album", "elsewhere")
    os.symlink("../elsewhere", "lib/album")
    fountain.scrub("lib", repair=True, sync=False)
    assert os.path.islink("lib/album")


@pytest.mark.parametrize("size", [20_000, 9000])
def test_rot_is_held_in_a_file_that_was_linked_over_another(size):
    Path("lib/two").write_bytes(noise(size, 7))
    os.utime("lib/two", (0, 1_500_000_000))
    fountain.protect("lib", update=True, sync=False)
    rot("lib/one", 5)
    os.unlink("lib/two")
    os.link("lib/one", "lib/two")
    assert dict(fountain.protect("lib", update=True, sync=False).held)["one"] == "rot"
    fountain.repair("lib", sync=False)
    assert Path("lib/one").read_bytes() == noise(20_000, 0)
