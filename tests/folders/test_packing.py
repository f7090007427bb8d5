"""A folder becomes a plain tar with an index."""

import errno
import io
import os
import re
import subprocess
import tarfile
from pathlib import Path
from types import SimpleNamespace

import pytest

import fountain
from fountain import InputChangedError, LimitError, StorageError, UsageError
from fountain.folders import packing, tar
from fountain.folders.index import Index
from fountain.format.repair_file.manifest import Rules
from fountain.kernels.files.batches import read_files
from fountain.standalone import read_fountain
from fountain.storage import system
from fountain.storage.cursor import Cursor
from fountain.storage.exclusions import Selection
from support.command import sample
from support.systems import native
from support.trees import SET_ID, describe, make_tree, open_folder, pack, read_all, restore


def index_of(data, reads=None):
    def read(offset, size):
        if reads is not None:
            reads.append(size)
        return data[offset : offset + size]

    return Index.find(read, SET_ID, len(data))


def paths(members):
    return [os.fsdecode(member.path) for member in members]


@pytest.mark.needs("bash")
def test_the_system_tar_restores_it():
    top = make_tree()
    os.mkdir("out")
    subprocess.run(["tar", "xpf", "-", "-C", "out"], input=pack(top), check=True)
    assert describe("out/photos") == describe(top)


def test_the_index_agrees_with_what_tarfile_finds():
    data = pack(make_tree())
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        *expected, last = archive.getmembers()
    members = list(index_of(data).members())
    assert last.name == ".fountain-index"
    assert paths(members) == [info.name for info in expected]
    for member, info in zip(members, expected, strict=True):
        assert (member.start, member.mode, member.kind) == (info.offset, info.mode, info.type)
        assert os.fsdecode(member.target) == info.linkname
        if info.isfile():
            assert (member.offset, member.size) == (info.offset_data, info.size)


def test_a_header_holds_numbers_that_are_too_large_for_ustar():
    member = tar.Member(b"top/big", tar.FILE, 0o644, 2**63 - 1, 2**40, owner=(2**31, 5))
    header = tar.pack_header(member, SET_ID, tar.MEMBER)
    assert tar.parse_header(header, 0) == member._replace(offset=len(header))
    info = tarfile.TarFile(fileobj=io.BytesIO(header)).firstmember
    assert (info.size, info.uid, info.gid) == (2**40, 2**31, 5)


@pytest.mark.parametrize("length", [*range(988, 996), *range(9987, 9994)])
def test_a_record_counts_its_own_length(length):
    member = tar.Member(b"p" * length, tar.FILE, 0o644, 0)
    header = tar.pack_header(member, SET_ID, tar.MEMBER)
    assert tarfile.TarFile(fileobj=io.BytesIO(header)).firstmember.name == "p" * length


def test_one_member_costs_one_page_of_a_long_index():
    os.mkdir("many")
    names = [f"{number:04}{'x' * 200}" for number in range(900)]
    for name in names:
        Path("many", name).touch()
    data, reads = pack("many"), []
    index = index_of(data, reads)
    assert paths(index.members()) == ["many", *(f"many/{name}" for name in names)]
    for name in names[::37]:
        reads.clear()
        assert paths(index.members(f"many/{name}".encode())) == [f"many/{name}"]
        assert sum(reads) < 70_000


def test_a_folder_selects_its_members_and_not_its_neighbours():
    index = index_of(pack(make_tree()))
    names = ["", "/cat.jpg", "/dog.jpg", "/empty"]
    assert paths(index.members(b"photos/2024")) == [f"photos/2024{name}" for name in names]
    assert not list(index.members(b"photos/202"))


def test_another_sets_tar_has_no_index():
    data = pack(make_tree())
    assert Index.find(lambda at, size: data[at : at + size], SET_ID + 1, len(data)) is None


def test_size_and_index_digest_are_known_without_reading_files():
    top = make_tree()
    with open_folder(top) as source:
        size, digest = source.measure(), source.index_digest()
        data = read_all(source)
        assert (size, digest) == (len(data), index_of(data).digest)
        os.utime(top / "2024/dog.jpg", (1, 1))
        assert source.index_digest() != digest


@pytest.mark.needs("special files")
def test_what_is_excluded_or_special_or_the_output_is_left_out():
    top, warnings = make_tree(), []
    os.mkfifo(top / "fifo")
    data = pack(
        top,
        warn=warnings.append,
        selection=Selection(Rules(("/2024/", "/nothing"))),
        outputs=["photos/locked"],
    )
    kept = {path.split("/")[1] for path in paths(index_of(data).members())[1:]}
    assert kept == set(os.listdir(top)) - {"2024", "nothing", "fifo", "locked"}
    assert [warning.split()[0] for warning in warnings] == ["photos/fifo", "photos/locked"]
    restore(data, "out")
    assert Path("out/same cat.jpg").read_bytes() == (top / "2024/cat.jpg").read_bytes()


def test_it_knows_beforehand_which_files_cannot_be_opened(monkeypatch):
    real_open = system.open

    def refusing(name, *arguments, **options):
        if os.path.basename(name) == b"secret":
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(name, *arguments, **options)

    with open_folder(make_tree(), keep_going=True) as source, monkeypatch.context() as patch:
        patch.setattr(system, "open", refusing)
        assert (source.would_skip(), source.skipped) == (
            [os.path.join("photos", "locked/secret")],
            [],
        )


def test_a_folder_is_not_stored_in_itself():
    with pytest.raises(UsageError, match="in itself"):
        pack(make_tree(), outputs=["photos/."])


def test_a_path_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(tar, "MAX_PATH", 300)
    with pytest.raises(LimitError, match="more than 300 bytes"):
        pack(make_tree())


@pytest.fixture(params=["small busy", "small unreadable", "large busy", "large unreadable"])
def error_of_bad_file(request, monkeypatch):
    """Make top/b a file that fails while it is read, and return the error that it should cause."""
    size, fault = request.param.split()
    os.mkdir("top")
    for name, length in ("a", 10), ("b", 99_000 if size == "small" else 2_500_000), ("c", 10):
        Path("top", name).write_bytes(sample(length))
    bad = os.stat("top/b").st_ino

    def failing(file, buffer):
        if os.fstat(file.fileno()).st_ino == bad and (size == "small" or file.tell()):
            if fault == "unreadable":
                raise OSError(errno.EIO, "Input/output error")
            with open("top/b", "ab") as other:
                other.write(b"more")
        return file.readinto(buffer)

    monkeypatch.setattr(packing, "_read_into", failing)
    return InputChangedError if fault == "busy" else StorageError


def test_a_bad_file_stops_the_job(error_of_bad_file):
    with open_folder("top") as source:
        with pytest.raises(error_of_bad_file, match=re.escape(native("top/b")) + ".*keep_going"):
            read_all(source)
        with pytest.raises(InputChangedError, match="not read to its end"):
            source.check()


def test_a_file_that_vanishes_while_it_is_read_is_left_out(monkeypatch):
    def vanished(*_):
        raise FileNotFoundError(errno.ENOENT, "No such file or directory")

    os.mkdir("top")
    Path("top/gone").write_bytes(bytes(tar.SMALL_FILE + 1))
    Path("top/kept").touch()
    with monkeypatch.context() as patch:
        patch.setattr(packing, "_read_into", vanished)
        data = pack("top")
    restore(data, "out")
    fountain.encode(io.BytesIO(data), name="top", set_id=SET_ID, sync=False)
    assert read_fountain.main(["chunks", "-o", "later"]) == 0
    assert os.listdir("out") == os.listdir("later/top") == ["kept"]


def test_keep_going_stores_the_rest_and_no_part_of_a_bad_file(error_of_bad_file):
    with open_folder("top", keep_going=True) as source:
        data = read_all(source)
    assert source.skipped == [native("top/b")]
    assert paths(index_of(data).members()) == ["top", "top/a", "top/c"]
    restore(data, "out")
    assert sorted(os.listdir("out")) == ["a", "c"]
    if (withdrawal := data.find(b" w\n", len(data) - 10_000)) > 10_000:
        start = withdrawal - withdrawal % 512 - 512
        restore(data, "holed", holes=[(start, start + 1024)])
        assert sorted(os.listdir("holed")) == ["a", "c"]


@pytest.mark.parametrize("keep_going", [False, True])
@pytest.mark.needs("links")
def test_what_is_renamed_after_the_listing_is_named(keep_going):
    os.makedirs("top/inbox")
    for name, size in ("big", 2_000_000), ("file", 1), ("inbox/letter", 1):
        Path("top", name).write_bytes(bytes(size))
    os.symlink("big", "top/divider")  # so that `file` is in a later batch
    warnings = []
    with open_folder("top", warnings.append, keep_going=keep_going) as source:
        source.pipe.read(memoryview(bytearray(100_000)))
        os.rename("top/inbox", "top/a-inbox")
        os.rename("top/file", "top/a-file")
        if keep_going:
            read_all(source)
            source.check()
            assert (source.skipped, source.unread) == (["top/inbox"], [b"top/inbox"])
        else:
            with pytest.raises(InputChangedError, match="top/inbox: it was renamed or deleted"):
                read_all(source)
    assert warnings[0].startswith("top/file: it was renamed or deleted")


def test_an_equal_inode_number_alone_makes_no_hard_link(monkeypatch):
    def one_inode(fd):
        found = real(fd)
        fields = {name: getattr(found, name) for name in dir(found) if name.startswith("st_")}
        return SimpleNamespace(**fields | {"st_ino": 7})

    os.mkdir("top")
    for time, name in enumerate("ab"):
        Path("top", name).write_text(name)
        os.utime(f"top/{name}", (time, time))
        os.link(f"top/{name}", f"top/{name}2")
    real = os.fstat
    with monkeypatch.context() as patch:
        patch.setattr(os, "fstat", one_inode)
        data = pack("top")
    restore(data, "out")
    assert describe("out") == describe("top")


def test_batches_pack_and_unpack_as_single_files_do(monkeypatch):
    top = make_tree()
    for number in range(600):  # more than a batch takes, in number and in bytes
        path = top / "2024" / f"{number}{'x' * (number % 130)}"
        path.write_bytes(sample(number * 7 if number % 9 else tar.BATCHED_FILE - 1 + number % 4))
    batched = pack(top)
    restore(batched, "batched", piece=300_001)
    monkeypatch.setattr(tar, "BATCHED_FILE", -1)
    assert pack(top) == batched
    restore(batched, "single")
    assert describe("batched") == describe("single") == describe(top)


def test_a_batch_takes_no_file_that_is_not_as_long_as_it_says():
    if not os.path.exists("/proc/version"):
        pytest.skip("there is no /proc")
    assert read_files(-1, b"/proc/", [b"version"], memoryview(bytearray(9999)), 999, True) == [None]


@pytest.mark.parametrize("step", ["enter", "names"])
def test_keep_going_passes_over_a_folder_that_cannot_be_read(step, monkeypatch):
    def refusing(cursor, *name):
        result = None if name == (b"2024",) else real(cursor, *name)
        if name == (b"2024",) or (result and b"dog.jpg" in result[0]):
            raise PermissionError(errno.EACCES, "Permission denied")
        return result

    top, real = make_tree(), getattr(Cursor, step)
    with (
        open_folder(top, lambda _: None, keep_going=True) as source,
        monkeypatch.context() as patch,
    ):
        patch.setattr(Cursor, step, refusing)
        data = read_all(source)
    assert source.skipped == [native("photos/2024")]
    restore(data, "out")
    assert set(describe("out")) == {path for path in describe(top) if "2024/" not in path}
