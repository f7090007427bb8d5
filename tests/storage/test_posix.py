"""What only Linux and macOS have, and how they do where a file system lacks it."""

import errno
import os
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from fountain.storage import platforms, system
from fountain.storage.sources import FileSource
from support.command import make_file
from support.servers import wait_until

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.usefixtures("here")


def refuse(number):
    def call(*arguments, **keywords):
        raise OSError(number, os.strerror(number))

    return call


def bytes_from_disk(process="self"):
    counts = dict(line.split(": ") for line in Path(f"/proc/{process}/io").read_text().splitlines())
    return int(counts["read_bytes"])


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="reads are not counted here")
def test_a_file_that_was_just_written_is_read_from_the_disk_again():
    if os.major(os.stat(".").st_dev) == 0:
        pytest.skip("this file system has no block device")
    data = make_file("f", 1 << 20)
    source = FileSource("f")
    before = bytes_from_disk()
    source.drop_cache()
    assert source.read(0, len(data)) == data
    assert bytes_from_disk() - before >= len(data)
    source.close()


@pytest.mark.skipif(not shutil.which("mergerfs"), reason="needs mergerfs")
@pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="Linux only")
def test_a_check_through_a_pool_reads_the_disk_below_it():
    if not os.path.exists("/proc/self/io") or os.major(os.stat(".").st_dev) == 0:
        pytest.skip("reads from a disk are not counted here")
    os.mkdir("disk")
    os.mkdir("pool")
    data = make_file("disk/f", (1 << 20) + 5)
    with subprocess.Popen(["mergerfs", "-f", os.path.abspath("disk"), "pool"]) as pool:
        try:
            wait_until(lambda: os.path.ismount("pool") or pool.poll() is not None)
            if pool.poll() is not None:
                pytest.skip("FUSE cannot be mounted here")
            assert not system.can_sync_file_system("pool")
            source, before = FileSource("pool/f"), bytes_from_disk(pool.pid)
            source.drop_cache()
            assert source.read(3, len(data)) == data[3:]
            source.close()
            assert bytes_from_disk(pool.pid) - before >= len(data)
        finally:
            pool.terminate()


@pytest.mark.parametrize("lacking", [(), ("links",), ("links", "exclusive rename")])
@pytest.mark.parametrize("make", [Path.touch, Path.mkdir])
def test_a_rename_replaces_nothing(monkeypatch, lacking, make):
    if "links" in lacking:
        monkeypatch.setattr(os, "link", refuse(errno.EPERM))
    if "exclusive rename" in lacking:
        monkeypatch.setattr(system, "_renaming", None)
    os.mkdir("in")
    make(Path("in/old"))
    make(Path("in/taken"))
    folder = os.open("in", os.O_RDONLY)
    with pytest.raises(FileExistsError):
        system.rename_new(b"old", b"taken", src_dir_fd=folder, dst_dir_fd=folder)
    system.rename_new("old", "in/new", src_dir_fd=folder)
    system.sync_folder("in")
    os.close(folder)
    assert sorted(os.listdir("in")) == ["new", "taken"]


def test_work_goes_on_where_there_are_no_locks(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refuse(errno.ENOLCK))
    with system.lock(".") as held:
        assert not held


@pytest.mark.skipif(not hasattr(os, "setxattr"), reason="Linux only")
def test_attributes_and_the_acl_are_copied():
    entries = [(1, 6, -1), (2, 6, 1234), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    for name in ("old", "new", "plain"):
        Path(name).touch()
    try:
        os.setxattr("old", "user.tag", b"red")
        os.setxattr("old", "system.posix_acl_access", acl)
    except OSError:
        pytest.skip("this file system has no extended attributes")
    assert system.copy_attributes("old", "new") == []
    assert os.getxattr("new", "user.tag") == b"red"
    assert os.getxattr("new", "system.posix_acl_access") == acl
    system.copy_attributes("plain", "new")
    assert "system.posix_acl_access" not in os.listxattr("new")


def test_macos_flushes_the_drive_and_falls_back_only_where_it_cannot(monkeypatch):
    calls = []
    system = platforms.current("darwin")
    monkeypatch.setattr(os, "fsync", lambda fd: calls.append((fd, "fsync")))
    monkeypatch.setattr(fcntl, "fcntl", lambda fd, command: calls.append((fd, command)))
    system.full_sync(7)
    monkeypatch.setattr(fcntl, "fcntl", refuse(errno.ENOTSUP))
    system.full_sync(8)
    monkeypatch.setattr(fcntl, "fcntl", refuse(errno.EIO))
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        system.full_sync(9)
    assert calls == [(7, 51), (8, "fsync")]


def test_a_file_is_all_data_where_holes_cannot_be_sought(monkeypatch):
    """As on OpenBSD and NetBSD."""
    monkeypatch.delattr(os, "SEEK_DATA")
    assert [list(system.data_extents(0, size)) for size in (0, 5)] == [[], [(0, 5)]]
