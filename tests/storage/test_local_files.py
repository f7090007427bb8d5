"""Sources, drafts, targets and the scanner's window, on local files."""

import errno
import io
import os
import pickle
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fountain import OutputExistsError, StorageError
from fountain.format.packet import Header
from fountain.format.record import Label
from fountain.storage import descriptors, system
from fountain.storage.drafts import FileDraft
from fountain.storage.places import Folder
from fountain.storage.scanner import scan
from fountain.storage.sources import FileSource
from fountain.storage.targets import FileTarget
from support.command import make_file, sample, snapshot
from support.faults import bad_sectors, failing_close, run, without_nameless_files

pytestmark = pytest.mark.usefixtures("here")


def test_only_the_sectors_that_fail_read_as_zeros(monkeypatch):
    data = make_file("f", 20_000)
    monkeypatch.setattr(system, "read_into", system.read_into)  # so that it is put back
    bad_sectors("f", 8192, 12288)()
    source, parts = FileSource("f"), [memoryview(bytearray(b"?" * n)) for n in (9000, 20_000)]
    assert source.read_into(parts, 100) == 19_900
    assert b"".join(parts)[:19_900] == data[100:8192] + bytes(4096) + data[12288:]
    assert source.unreadable == 4096
    source.close()


def test_sectors_are_salvaged_past_a_cache_that_fails_many_together(monkeypatch):
    data = make_file("f", 1 << 16)
    direct, read_into = set(), system.read_into

    def reopen(fd):
        direct.add(new := os.dup(fd))
        return new

    def read(fd, buffers, offset):
        if fd not in direct or offset <= 8192 < offset + sum(map(len, buffers)):
            raise OSError(errno.EIO, "bad sector")
        return read_into(fd, buffers, offset)

    monkeypatch.setattr(system, "reopen_direct", reopen)
    monkeypatch.setattr(system, "read_into", read)
    source = FileSource("f")
    assert source.read(5, 1 << 16) == data[5:8192] + bytes(4096) + data[12288:]
    source.close()


@pytest.mark.needs("holes")
def test_offsets_past_four_gibibytes_are_written_and_read():
    target = FileTarget("sparse", replace=False, sync=False)
    target.write(5 << 30, memoryview(b"end"))
    target.commit(Label())
    source = FileSource("sparse")
    assert source.read((5 << 30) - 1, 100) == b"\0end"
    source.close()
    os.unlink("sparse")


@pytest.fixture(params=["nameless", "named", "no links", "no descriptors"])
def any_file_system(request, monkeypatch):
    def refuse(*args, **keywords):
        raise OSError(errno.EPERM, "no links here")

    if request.param != "nameless":
        monkeypatch.setattr(system, "open_nameless", lambda folder, mode: None)
    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)
    if request.param == "no descriptors":
        monkeypatch.setattr(descriptors, "reserve", lambda: False)


@pytest.mark.usefixtures("any_file_system")
def test_a_draft_is_out_of_sight_until_it_is_committed():
    with FileDraft("f") as draft:
        draft.write([b"a", b"b"])
        draft.skip(2)
        draft.write([b"c"])
        assert not list(Folder(".").walk(print))
        draft.commit()
    with FileDraft("abandoned") as draft:
        draft.write([b"x"])
    assert os.listdir() == ["f"] and Path("f").read_bytes() == b"ab\0\0c"


@pytest.mark.usefixtures("any_file_system")
def test_a_name_that_was_taken_meanwhile_is_replaced_only_on_request():
    with FileDraft("f") as draft:
        draft.write([b"new"])
        Path("f").write_text("old")
        with pytest.raises(OutputExistsError):
            draft.commit()
        assert Path("f").read_text() == "old"
        draft.commit(replace=True)
    assert os.listdir() == ["f"] and Path("f").read_text() == "new"


def test_short_writes_lose_nothing(monkeypatch):
    monkeypatch.setattr(
        system, "write_some", lambda fd, buffers: os.write(fd, b"".join(buffers)[:7])
    )
    parts = [sample(size, size) for size in (0, 3, 4, 0, 30, 7, 0)]
    with FileDraft("f") as draft:
        draft.write(parts)
        draft.commit()
    assert Path("f").read_bytes() == b"".join(parts)


@pytest.mark.parametrize("step", [999, 65_536, 1 << 30])
def test_packets_of_any_length_are_found_through_reads_of_any_length(step):
    data, expected = b"", []
    for number, size in enumerate([10, 700_000, 0, 3 << 20, 500_000, 500_000, 5]):
        data += sample(3 * number) + Header(length=1 << 20).pack(bytes(1 << 20))[:56]
        expected.append((len(data), sample(size, number)))
        data += Header().pack(expected[-1][1])
    file = io.BytesIO(data)
    batches = scan(lambda buffer: file.readinto(buffer[:step]))
    assert [(r.offset, bytes(r.payload)) for runs in batches for r in runs if r.intact] == expected


def committed(path, data, replace=False):
    with FileDraft(path) as draft:
        draft.write([data])
        draft.commit(replace=replace)
    return draft


@pytest.mark.usefixtures("any_file_system")
def test_a_draft_takes_back_only_the_file_that_it_committed():
    assert committed("mine", b"x").retract()
    first = committed("shared", b"same")
    committed("shared", b"same", replace=True)
    replacing = committed("replaced", b"x", replace=True)
    with FileDraft("shared") as loser:
        loser.write([b"same"])
        with pytest.raises(OutputExistsError):
            loser.commit()
    assert not (first.retract() or replacing.retract() or loser.retract())
    assert sorted(os.listdir()) == ["replaced", "shared"]


@pytest.mark.parametrize("nameless", [True, False])
@pytest.mark.parametrize("after", [0, 2])
def test_a_failing_close_fails_the_command_and_keeps_what_was_there(nameless, after):
    faults = [failing_close(after)] if nameless else [without_nameless_files, failing_close(after)]
    make_file("f", 5000)
    run("encode", "f", "-k2", "-m1")
    make_file("f", 6000, seed=1)
    before = snapshot()
    done = run("encode", "f", "-k2", "-m1", "--force", faults=faults, code=4)
    assert "Input/output error" in done.err
    run("encode", "f", "-k2", "-m1", "-o", "chunks/new", faults=faults, code=4)
    faults[-1] = failing_close()
    run("decode", "chunks", "-o", "f", "--force", faults=faults, code=4)
    assert snapshot() == before


@pytest.mark.usefixtures("any_file_system")
def test_a_failing_close_shows_before_the_commit(monkeypatch):
    monkeypatch.setattr(os, "close", os.close)  # so that it is put back
    with FileDraft("f") as draft:
        draft.write([b"x"])
        failing_close()()
        with pytest.raises(StorageError, match="Input/output error"):
            draft.finish()
    assert os.listdir() == []


def test_a_source_goes_to_another_process_after_it_was_read():
    data = make_file("f", 10)
    source = FileSource("f")
    assert source.read(0, 10) == data
    copy = pickle.loads(pickle.dumps(source))
    source.close()
    assert copy.read(0, 10) == data
    copy.close()


def test_a_failed_sync_is_not_forgotten_by_a_second_try(monkeypatch):
    failures = [OSError(errno.EIO, "lost")]

    def fail_once(fd):
        if failures:
            raise failures.pop()

    monkeypatch.setattr(system, "full_sync", fail_once)
    with FileDraft("f") as draft:
        for step in (draft.finish, draft.commit):
            with pytest.raises(StorageError, match="lost"):
                step()
    assert os.listdir() == []


_PIECES = st.tuples(st.sampled_from([0, 1, 100, 32_767, 32_768, 70_000]), st.booleans())


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(_PIECES, max_size=5), max_size=3), st.booleans())
def test_holes_change_no_byte(writes, has_holes):
    def refuse(fd, size):
        raise OSError(errno.EPERM, "no holes here")

    expected = b""
    with pytest.MonkeyPatch.context() as patch:
        if not has_holes:
            patch.setattr(os, "ftruncate", refuse)
        target = FileTarget("f", replace=True, sync=False)
        for pieces in writes:
            data = b"".join((b"\1" if filled else b"\0") * size for size, filled in pieces)
            target.write(len(expected), memoryview(data))
            expected += data
        target.commit(Label())
    assert Path("f").read_bytes() == expected


@pytest.mark.needs("holes")
def test_a_sparse_file_comes_back_sparse():
    with open("f", "wb") as file:
        for offset in (12_345, 9_000_000):
            system.write_some_at(file.fileno(), b"data", offset)
        file.truncate(16 << 20)
    if os.stat("f").st_blocks > 2048:
        pytest.skip("this file system has no holes")
    run("encode", "f")
    run("decode", "chunks", "-o", "back")
    assert Path("back").read_bytes() == Path("f").read_bytes()
    assert os.stat("back").st_blocks * 512 < 1 << 20


@pytest.mark.needs("bash")
def test_a_deep_folder_is_made_and_walked():
    deep = Folder("d/" * 1100)
    deep.prepare(sync=False)
    try:
        committed(deep.join("f"), b"x")
        assert [source.path for source in Folder("d").walk(print)] == [deep.join("f")]
    finally:
        subprocess.run(["rm", "-r", "d"], check=True)


@pytest.mark.needs("links")
def test_two_names_of_a_folder_have_one_identity():
    os.mkdir("a")
    os.symlink("a", "link")
    assert Folder("a/new/").identity() == Folder("link/./new").identity()
    assert len({Folder(path).identity() for path in ("a", "a/new", "a/other", ".")}) == 4


@pytest.mark.needs("Linux")
def test_a_mount_point_without_its_disk_is_noticed(here, monkeypatch):
    for path in ("listed disk/photos", "used/photos", "empty"):
        os.makedirs(path)
    Path("used/photos/f").touch()
    Path("listed disk/photos/f").touch()
    Path("fstab").write_text(f"# a b c\nUUID=1 {here}/listed\\040disk ext4\n/dev/a / ext4\n")
    monkeypatch.setattr("fountain.storage.platforms.linux._FSTAB", "fstab")
    monkeypatch.setattr("fountain.storage.places._MOUNT_FOLDERS", [str(here)])
    for path in ("listed disk/photos", "empty", "empty/photos"):
        assert Folder(path).may_be_unmounted()
    for path in ("used/photos", "used/new"):
        assert not Folder(path).may_be_unmounted()


@pytest.mark.needs("Linux")
def test_subvolumes_and_datasets_of_one_pool_are_one_device(here, monkeypatch):
    mounts = {"a": "/dev/x btrfs", "b": "/dev/x btrfs", "c": "tank/1 zfs", "d": "tank/2 zfs"}
    lines = [entry.replace(" ", f" {here}/{name} ") for name, entry in mounts.items()]
    Path("mounts").write_text("\n".join(["/dev/root / ext4", *lines]))
    monkeypatch.setattr("fountain.storage.platforms.linux._MOUNTS", "mounts")
    monkeypatch.setattr(os, "major", lambda device: 0)
    for name in mounts:
        os.mkdir(name)
    a, b, c, d = (Folder(f"{name}/new").device() for name in mounts)
    assert a == b != c == d
