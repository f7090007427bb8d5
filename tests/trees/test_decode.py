import os
import random
from pathlib import Path

import pytest

import fountain as library
from fountain.storage import system
from support.archives import fountain, make_tree, noise, rot, snapshot
from support.systems import remove_tree


def test_it_rebuilds_elsewhere_and_leaves_the_original_alone(photos):
    rot("photos/big.bin", 0, length=50_000)
    rot("photos.repair", 0, length=10_000)
    os.unlink("photos/notes/09.txt")
    os.rename("photos/2024/d.jpg", "photos/d.jpg")
    before = snapshot("photos", kept=True), snapshot("photos.repair")
    fountain("decode", "photos.repair", "-o", "out/")
    fountain("decode", "photos.repair", "-o", "copy")
    assert snapshot("out/photos", kept=True) == snapshot("copy", kept=True) == photos
    assert (snapshot("photos", kept=True), snapshot("photos.repair")) == before


def test_a_single_file_goes_to_a_name_or_into_a_folder():
    Path("data").write_bytes(noise(200_000))
    before = snapshot("data")
    fountain("protect", "data")
    rot("data", 5)
    fountain("decode", "data.repair", "-o", "out/")
    fountain("decode", "data.repair", "-o", "other")
    assert snapshot("out/data") == snapshot("other") == before


def test_what_is_there_is_kept_if_equal_and_replaced_only_by_force(photos):
    fountain("decode", "photos.repair", "-o", "out/")
    os.unlink("out/photos/big.bin")
    fountain("decode", "photos.repair", "-o", "out/")
    Path("out/photos/2023/a.jpg").write_text("mine")
    os.unlink("out/photos/big.bin")
    assert "2023/a.jpg" in fountain("decode", "photos.repair", "-o", "out/", code=4).err
    assert not os.path.exists("out/photos/big.bin")
    fountain("decode", "photos.repair", "-o", "out/", "--force")
    assert snapshot("out/photos", kept=True) == photos


@pytest.mark.needs("links")
def test_it_does_not_write_through_a_link_or_over_the_archive(photos):
    os.makedirs("out/photos"), os.mkdir("outside")
    os.symlink("../../outside", "out/photos/2023")
    fountain("decode", "photos.repair", "-o", "out/", code=4)
    fountain("decode", "photos.repair", "-o", "out/", "--force")
    assert os.listdir("outside") == []
    fountain("decode", "photos.repair", "-o", ".")
    rot("photos/big.bin", 0)
    assert (
        "fountain repair" in fountain("decode", "photos.repair", "-o", ".", "--force", code=2).err
    )
    fountain("decode", "photos.repair", "-o", "photos/inner/", code=2)


def test_lost_files_are_listed_and_the_rest_written(photos):
    os.unlink("photos/big.bin")
    assert "big.bin" in fountain("decode", "photos.repair", "-o", "out", code=3).out
    del photos["big.bin"]
    assert snapshot("out") == photos


def test_enough_redundancy_needs_no_data_at_all():
    before = snapshot(make_tree("photos"))
    fountain("protect", "photos", "-r", "105")
    remove_tree("photos")
    fountain("decode", "photos.repair", "-o", "out")
    fountain("repair", "photos.repair")
    assert snapshot("out") == snapshot("photos") == before


def test_no_archive_ends_up_inside_another_or_inside_its_own_copy(photos):
    Path("single").write_text("data")
    fountain("protect", "single")
    fountain("decode", "photos.repair", "single.repair", "-o", "out", code=2)
    fountain("decode", "photos.repair", "-o", "out")
    os.unlink("out/big.bin")
    fountain("decode", "photos.repair", "-o", "out")
    assert snapshot("out") == photos


def test_the_repair_file_is_not_its_own_output():
    Path("single").write_text("data")
    fountain("protect", "single")
    fountain("decode", "single.repair", "-o", "single.repair", "--force", code=4)
    fountain("verify", "single.repair")


def test_a_small_file_that_has_rotted_is_not_copied_as_it_is(photos):
    rot("photos/notes/09.txt", 0, length=1)
    fountain("decode", "photos.repair", "-o", "out", "--no-sync")
    assert snapshot("out") == photos


def test_a_large_file_is_read_once_and_copied_only_if_it_is_sound(monkeypatch):
    Path("films").mkdir()
    for name in "rotten", "sound":
        Path("films", name).write_bytes(random.Random(name).randbytes(5_000_000))
    before = snapshot("films")
    library.protect("films", sync=False)
    rot("films/rotten", 4_500_000, length=1)
    opened, real = [], system.open
    monkeypatch.setattr(system, "open", lambda *a, **k: opened.append(a[0]) or real(*a, **k))
    library.decode("films.repair", "out", sync=False)
    assert snapshot("out") == before
    Path("films/rotten").write_bytes(Path("out/rotten").read_bytes())
    opened.clear()
    library.decode("films.repair", "again", sync=False)
    assert sum(os.fsdecode(path).endswith("films/sound") for path in opened) == 1
