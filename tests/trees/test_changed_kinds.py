"""A name passes from a link or a folder to a file, or from a folder to a link."""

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
