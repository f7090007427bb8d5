"""Each copy of a repair file stands for its own tree, and damaged copies complete each other."""

import json
import os
import shutil
from pathlib import Path

from support.archives import BLOCK, fountain, noise, rot, rotting, snapshot
from support.systems import native, remove_tree


def reports(*arguments, code):
    return json.loads(fountain(*arguments, "--json", code=code).out)["sets"]


def make_mirror():
    shutil.copytree("photos", "mirror/photos", symlinks=True)
    shutil.copy("photos.repair", "mirror")


def test_each_copy_is_checked_against_its_own_tree(photos):
    make_mirror()
    both = ["photos.repair", "mirror/photos.repair"]
    rot("mirror/photos/big.bin", 0)
    found = {r["path"]: r["status"] for r in reports("verify", *both, code=1)}
    assert found == {"photos": "intact", native("mirror/photos"): "degraded"}
    fountain("repair", *both)
    assert snapshot("mirror/photos") == photos
    remove_tree("mirror/photos")
    assert native("mirror/photos (") in fountain("verify", *both, code=3).out


def test_two_halves_complete_each_other_and_both_are_mended(photos):
    whole = Path("photos.repair").read_bytes()
    Path("photos.repair").write_bytes(whole[: len(whole) * 6 // 10])
    Path("second.repair").write_bytes(whole[len(whole) * 4 // 10 :])
    rot("photos/big.bin", 0, length=50 * BLOCK)
    fountain("verify", "photos.repair", code=3)
    assert len(reports("verify", "photos.repair", "second.repair", code=1)) == 2
    fountain("repair", "photos.repair", "second.repair")
    assert snapshot("photos") == photos
    assert Path("photos.repair").read_bytes() == Path("second.repair").read_bytes() == whole


def test_volumes_that_each_lack_the_list_give_it_together(photos):
    whole = Path("photos.repair").read_bytes()
    os.unlink("photos.repair")
    volumes = [f"v{n}.repair" for n in range(5)]
    for n, name in enumerate(volumes):
        Path(name).write_bytes(whole[len(whole) * n // 5 : len(whole) * (n + 1) // 5])
    rot("photos/big.bin", 0, length=40 * BLOCK)
    fountain("verify", volumes[2], code=3)
    fountain("decode", *volumes, "-o", "out")
    assert snapshot("out") == photos


def test_decode_takes_blocks_from_the_trees_of_all_copies(photos):
    make_mirror()
    rot("photos/big.bin", 0, length=900_000)
    rot("mirror/photos/big.bin", 1_000_000, length=900_000)
    fountain("decode", "photos.repair", "mirror/photos.repair", "-o", "out")
    assert snapshot("out") == photos


def test_trees_that_share_only_an_id_stay_apart():
    for seed, name in enumerate("pq"):
        os.mkdir(name)
        Path(name, "x").write_bytes(noise(100_000, seed))
        fountain("protect", name, "--set-id", "77")
    os.unlink("q/x")
    assert [r["status"] for r in reports("verify", "p.repair", "q.repair", code=3)] == [
        "intact",
        "lost",
    ]
    fountain("decode", "p.repair", "q.repair", "-o", "out", code=2)
    with rotting("q.repair") as data:
        del data[200:]
    ruined = Path("q.repair").read_bytes()
    fountain("repair", "p.repair", "q.repair", code=3)
    assert Path("q.repair").read_bytes() == ruined and os.listdir("q") == []
