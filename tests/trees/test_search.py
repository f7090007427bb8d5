"""Data is found wherever it lies: in other folders, under other names, and in raw images."""

import os
import random
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

import fountain as library
from fountain.trees.checking import find_blocks
from support.archives import (
    BLOCK,
    bytes_read,
    fountain,
    noise,
    report,
    rot,
    rotting,
    snapshot,
)
from support.systems import remove_tree

MKFS = shutil.which("mkfs.ext4", path=f"{os.environ['PATH']}:/sbin:/usr/sbin")


def files_of(top):
    return sorted(p for p in Path(top).rglob("*") if p.is_file() and not p.is_symlink())


def test_a_folder_of_files_under_random_names_gives_the_tree(photos):
    os.makedirs("lost+found/deep")
    for number, path in enumerate(files_of("photos")):
        if path.stat().st_size > BLOCK:
            rot(path, 3)
        path.rename(f"lost+found/{'deep/' * (number % 2)}#{random.Random(number).getrandbits(30)}")
    remove_tree("photos")
    before = snapshot("lost+found")
    fountain("verify", "photos.repair", code=3)
    found = report("verify", "photos.repair", "--search", "lost+found", code=1)
    assert found["findings"]["big.bin"]["found_at"].startswith("lost+found/")
    fountain("decode", "photos.repair", "--search", "lost+found", "-o", "out/")
    fountain("repair", "photos.repair", "lost+found")
    assert snapshot("out/photos") == snapshot("photos") == photos
    assert snapshot("lost+found") == before


@pytest.mark.skipif(not MKFS, reason="mkfs.ext4 is not installed")
@pytest.mark.parametrize("repair_file", ["at hand", "only in the image", "emptied"])
def test_an_ext4_image_without_metadata_and_with_lost_sectors_gives_the_tree(repair_file):
    os.makedirs("disk/photos/notes")
    for number in range(30):
        Path(f"disk/photos/{number}.jpg").write_bytes(noise(150_000 + 777 * number, number))
    for number in range(400):  # together more than the repair data could replace
        Path(f"disk/photos/notes/{number}").write_bytes(noise(2100 + number, number) + b"\n")
    library.protect("disk/photos", redundancy=10, sync=False)
    photos = snapshot("disk/photos")
    subprocess.run([MKFS, "-q", "-b", "4096", "-d", "disk", "disk.img", "16M"], check=True)
    listing = subprocess.run(
        [Path(MKFS).with_name("dumpe2fs"), "disk.img"], capture_output=True, text=True, check=True
    ).stdout
    last_of_inode_table = int(listing.split("Inode table at ")[1].split()[0].split("-")[1])
    first_of_inode_table = int(listing.split("Inode table at ")[1].split("-")[0])
    with rotting("disk.img") as data:
        sectors = random.Random(1).sample(range(len(data) // BLOCK), len(data) // BLOCK * 3 // 100)
        for sector in [0, 1, *range(first_of_inode_table, last_of_inode_table + 1), *sectors]:
            data[sector * BLOCK : (sector + 1) * BLOCK] = bytes(BLOCK)
    if repair_file == "at hand":
        shutil.move("disk/photos.repair", ".")
    elif repair_file == "emptied":
        Path("photos.repair").write_bytes(bytes(100))
    shutil.rmtree("disk")
    fountain("decode", "photos.repair", "--search", "disk.img", "-o", "out/", "--no-sync")
    assert snapshot("out/photos") == photos


def test_a_tar_at_an_odd_offset_is_read_once_and_costs_no_repair_data(photos):
    with tarfile.open("all.tar", "w") as tar:
        tar.add("photos")
    Path("image").write_bytes(noise(63 * 512) + Path("all.tar").read_bytes() + bytes(3 << 20))
    whole = report("verify", "photos.repair", code=0)["margin"]
    remove_tree("photos")
    assert report("verify", "photos.repair", "--search", "image", code=1)["margin"] == whole
    with bytes_read() as counter:
        library.verify("photos.repair", search="image")
    assert counter.total < 1.3 * os.path.getsize("image")


def test_more_blocks_than_fit_in_memory_are_found_in_several_passes(photos, monkeypatch):
    monkeypatch.setattr(find_blocks, "_BLOCKS_A_PASS", 100)
    Path("image").write_bytes(b"odd" + Path("photos/big.bin").read_bytes() + b"junk")
    os.unlink("photos/big.bin")
    fountain("repair", "photos.repair", "--search", "image")
    assert snapshot("photos") == photos


def test_repair_packets_are_taken_from_a_searched_folder(photos):
    os.mkdir("mirror")
    shutil.copy("photos.repair", "mirror/#1234")
    rot("photos.repair", 0, length=os.path.getsize("photos.repair") * 4 // 10)
    rot("photos/big.bin", 0, length=50 * BLOCK)
    fountain("verify", "photos.repair", code=3)
    fountain("repair", "photos.repair", "--search", "mirror")
    assert snapshot("photos") == photos
    fountain("verify", "photos.repair")


def test_another_trees_repair_file_does_not_stand_in_for_a_lost_one(photos):
    Path("music.repair").write_bytes(b"")
    said = fountain("repair", "music.repair", "--search", "photos.repair", code=3).err
    assert "that of photos" in said and Path("music.repair").read_bytes() == b""


@pytest.mark.needs("special files")
def test_what_cannot_be_searched_is_named(photos, monkeypatch):
    os.mkfifo("pipe")
    assert "--search" in fountain("verify", "photos.repair", "--search", "pipe", code=2).err
    assert "absent" in fountain("verify", "photos.repair", "--search", "absent", code=4).err
    os.mkdir("closed")
    os.rename("photos/big.bin", "closed/big.bin")
    os.mkfifo("closed/pipe")
    fountain("verify", "photos.repair", "--search", "closed", code=1)

    def refuse(path):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "scandir", refuse)
    said = fountain("verify", "photos.repair", "--search", "closed", code=4).err
    assert "may have what is missing" in said


def test_a_searched_file_is_not_the_output():
    Path("data").write_bytes(noise(100_000))
    fountain("protect", "data")
    os.rename("data", "image")
    rot("image", 0)
    before = snapshot("image")
    fountain("decode", "data.repair", "--search", "image", "-o", "image", "--force", code=4)
    assert snapshot("image") == before


def test_one_inserted_byte_costs_a_repetitive_file_one_block():
    chance = random.Random(1)
    lines = (b"FAIL\n" if chance.random() < 0.001 else b"OK\n" for _ in range(300_000))
    Path("log").write_bytes(good := b"".join(lines))
    fountain("protect", "log", "-r", "2")
    with rotting("log") as data:
        data.insert(10, ord("x"))
    assert report("verify", "log.repair", code=1)["findings"]["log"]["bad_blocks"] <= 1
    fountain("repair", "log.repair", "--revert")
    assert Path("log").read_bytes() == good
