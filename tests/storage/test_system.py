"""What every system's module must do alike, and derived names."""

import errno
import os
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fountain import StorageError, UsageError, decode, encode
from fountain.storage import descriptors, system
from fountain.storage.drafts import FileDraft
from fountain.storage.inputs import Command, open_input
from fountain.storage.names import NAME_MAX, fit_name
from fountain.storage.pipes import Pipe
from fountain.storage.sources import FileSource
from fountain.text import show
from support.command import flip, fountain, make_file, sample, snapshot

pytestmark = pytest.mark.usefixtures("here")
MIB = 1 << 20


@pytest.fixture
def fd():
    """The new file `f`, open for reading and writing."""
    opened = system.open("f", os.O_CREAT | os.O_EXCL | os.O_RDWR)
    yield opened
    os.close(opened)


def test_bytes_are_written_and_read_as_they_are_and_an_offset_moves_no_position(fd):
    descriptors.write_all(fd, [b"a\n", b"", memoryview(b"\r\n\x1a")])
    descriptors.write_at(fd, b"\n", 0)
    parts = [memoryview(bytearray(size)) for size in (1, 0, 9)]
    assert system.read_into(fd, parts, 1) == 4 and b"".join(parts)[:4] == b"\n\r\n\x1a"
    assert (system.read_at(fd, 2, 0), system.read_at(fd, 2, 99)) == (b"\n\n", b"")
    descriptors.write_all(fd, [b"z"])
    assert Path("f").read_bytes() == b"\n\n\r\n\x1az"


def test_threads_share_a_descriptor(fd):
    data, offsets = sample(MIB), range(0, MIB, 4096)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda at: descriptors.write_at(fd, data[at : at + 4096], at), offsets))
        assert b"".join(pool.map(lambda at: system.read_at(fd, 4096, at), offsets)) == data


def test_opening_fails_with_the_usual_errors(fd):
    with pytest.raises(FileExistsError):
        system.open("f", os.O_CREAT | os.O_EXCL | os.O_WRONLY)
    with pytest.raises(FileNotFoundError):
        system.open("absent", os.O_RDONLY, follow=False)


def test_a_file_that_is_open_and_read_only_is_replaced_and_removed(fd):
    descriptors.write_all(fd, [b"old"])
    system.set_mode(fd, 0o444)
    Path("new").write_bytes(b"new")
    system.set_mode("new", 0o444)
    with pytest.raises(FileExistsError):
        system.rename_new("new", "f")
    system.replace("new", "f")
    assert Path("f").read_bytes() == b"new" and system.read_at(fd, 9, 0) == b"old"
    assert stat.S_IMODE(system.status("f").st_mode) == 0o444
    system.remove("f")
    assert not os.path.exists("f")


def test_a_file_never_replaces_a_folder():
    os.mkdir("folder")
    Path("new").touch()
    with pytest.raises(IsADirectoryError):
        system.replace("new", "folder")
    assert os.path.isdir("folder")


@pytest.mark.needs("Windows")
def test_a_file_that_was_moved_aside_comes_back_if_the_new_one_cannot_move(fd, monkeypatch):
    def rename(old, new, real=os.rename):
        if old == "new":
            raise OSError(errno.EIO, "failed")
        real(old, new)

    def refuse(*arguments):
        raise OSError(errno.EINVAL, "as on FAT")

    monkeypatch.setattr(os, "rename", rename)
    monkeypatch.setattr("fountain.storage.platforms.windows._set", refuse)
    Path("new").touch()
    with pytest.raises(OSError, match="failed"):
        system.replace("new", "f")
    assert sorted(os.listdir()) == ["f", "new"]


def test_the_change_time_shows_a_write_under_the_old_time(fd):
    system.set_time(fd, 10**18 + 100)
    before = system.status("f")
    time.sleep(0.05)
    descriptors.write_all(fd, [b"x"])
    system.set_time("f", 10**18 + 100)
    after = system.status(fd)
    assert before.st_mtime_ns == after.st_mtime_ns == 10**18 + 100
    assert os.path.samestat(before, after) and after.st_size == 1
    if system.keeps_change_times("f"):
        assert time.time_ns() + 10**9 > after.st_ctime_ns > before.st_ctime_ns


def test_a_link_is_seen_read_and_not_followed(fd):
    try:
        system.make_link(b"./f", "link")
    except PermissionError:
        pytest.skip("links cannot be made here")
    assert system.is_link("link") and not system.is_link("f") and not system.is_link("absent")
    assert system.read_link("link") == b"./f"
    with pytest.raises(OSError) as caught:
        system.open("link", os.O_RDONLY, follow=False)
    assert caught.value.errno == errno.ELOOP


@pytest.mark.needs("Windows")
def test_a_junction_is_a_link():
    import _winapi

    os.mkdir("folder")
    try:
        _winapi.CreateJunction(os.path.abspath("folder"), "junction")
    except OSError:
        pytest.skip("junctions cannot be made here")
    assert system.is_link("junction") and system.read_link("junction").endswith(b"/folder")


def test_a_folder_that_was_made_private_is_known_for_it():
    os.mkdir("mine", 0o700)
    assert system.is_private("mine", system.status("mine"))


def test_two_names_are_exchanged_or_left():
    os.mkdir("a")
    Path("b").touch()
    assert system.exchange("a", "b") == os.path.isdir("b") == os.path.isfile("a")


def test_a_writer_is_noticed_where_that_is_possible():
    with open("f", "wb"):
        during = system.is_open_for_writing("f")
    assert (during, system.is_open_for_writing("f")) in [(True, False), (None, None)]


@pytest.mark.parametrize("make", [Path.touch, Path.mkdir])
def test_a_lock_has_one_holder(make):
    make(Path("x"))
    with system.lock("x") as held, pytest.raises(BlockingIOError), system.lock("x", timeout=0.06):
        pass
    with system.lock("x") as held_again:
        assert held and held_again


def test_a_waiter_locks_the_file_that_has_the_name_now():
    Path("x").touch()
    waiting, holding, done = threading.Event(), threading.Event(), threading.Event()

    def wait():
        with system.lock("x", timeout=None, on_wait=waiting.set):
            holding.set()
            done.wait(10)

    thread = threading.Thread(target=wait)
    with system.lock("x"):
        thread.start()
        assert waiting.wait(10) and not holding.is_set()
        Path("new").touch()
        system.replace("new", "x")
    assert holding.wait(10)
    with pytest.raises(BlockingIOError), system.lock("x"):
        pass
    done.set()
    thread.join()


def test_holes_read_as_zeros_and_the_extents_cover_the_data(fd):
    descriptors.append_zeros(fd, 16 * MIB)
    descriptors.write_all(fd, [b"data"])
    descriptors.append_zeros(fd, 16 * MIB)
    assert Path("f").read_bytes() == bytes(16 * MIB) + b"data" + bytes(16 * MIB)
    system.full_sync(fd)
    [(start, end)] = system.data_extents(fd, 32 * MIB + 4)
    assert start <= 16 * MIB < end
    if system.allocated(fd) < 2 * MIB and sys.platform != "win32":  # Wine does not tell them
        assert end - start <= 2 * MIB
    assert system.free_space(".") > 0


def test_a_punched_hole_takes_only_its_range(fd):
    descriptors.write_all(fd, [data := sample(MIB)])
    if system.punch_hole(fd, 1000, 500_000):
        data = data[:1000] + bytes(500_000) + data[501_000:]
    assert Path("f").read_bytes() == data


def test_a_check_reads_any_range(monkeypatch):
    monkeypatch.setattr(system, "needs_direct_reads", lambda path, device: True)
    data = make_file("f", 20_001)
    source = FileSource("f")
    source.drop_cache()
    for offset, size in [(0, 1), (4095, 2), (333, 9000), (16_384, 9000), (20_000, 1)]:
        assert source.read(offset, size) == data[offset : offset + size]
    source.close()


def test_a_pipe_is_waited_for_and_a_closed_one_is_named():
    ends = os.pipe()
    with open(ends[0], "rb", 0) as reader, open(ends[1], "wb", 0) as writer:
        assert not Pipe(reader).wait(0.02)
        Pipe(writer).write([b"x"])
        assert Pipe(reader).wait(5)
        reader.close()
        with pytest.raises(BrokenPipeError):
            Pipe(writer).write([b"x"])


def test_a_command_gives_its_bytes_and_its_failure():
    script = "import sys; sys.stdout.buffer.write(bytes([10, 26, 13])); sys.exit(3)"
    with open_input(Command(f'"{sys.executable}" -c "{script}"'), "f") as source:
        buffer = memoryview(bytearray(9))
        assert buffer[: source.pipe.read(buffer)] == b"\n\x1a\r"
        with pytest.raises(StorageError, match="exited with 3"):
            source.check()


@pytest.mark.needs("Windows")
def test_a_pipeline_is_refused_since_its_failure_would_not_show():
    assert system.shell_command('a "b | c" ^| d || e')
    with pytest.raises(UsageError, match="pipeline"):
        system.shell_command("a | b")


@pytest.mark.needs("Windows")
def test_patterns_are_expanded_in_paths_and_not_in_options():
    os.mkdir("in [1]")
    for name in ("a.txt", "b.tmp", "in [1]/c.txt", "in [1]/d.tmp"):
        make_file(name, 10)
    fountain("encode", "*.txt", "in [1]*", "--exclude", "*.tmp")
    fountain("decode", r"chunks\*.chunk", "-o", "out/")
    assert sorted(snapshot("out")) == ["a.txt", "in [1]/c.txt"]


@pytest.mark.needs("Windows")
def test_a_word_of_advice_is_inert_in_both_shells():
    words = [r"C:\a\b", "a & b", "$(calc)`", "a b\\", "\u201c"]
    quoted = [r"C:\a\b", '"a & b"', '"`$(calc)``"', '"a b/"', '"`\u201c"']
    assert list(map(system.shell_word, words)) == quoted


@pytest.mark.needs("Windows")
def test_a_last_dot_makes_no_second_place():
    make_file("f", 10)
    fountain("encode", "f", "-o", "r", "-o", "r.", "--survive", 1, code=2)


@pytest.mark.needs("Windows")
def test_a_drive_that_is_away_stops_no_other_place():
    away = next(f"{letter}:\\" for letter in "QRSTUV" if not os.path.exists(f"{letter}:\\"))
    data = make_file("f", 1000)
    assert away in fountain("encode", "f", "-oa", "-ob", "-o", away + r"store\c", code=1).err
    assert fountain("decode", "a", "b", "-o", "-").stdout == data


@pytest.mark.parametrize("place", ["chunks/", "./chunks", "chunks//"])
def test_a_chunk_is_rewritten_however_its_folder_is_spelled(place):
    make_file("f", 1000)
    fountain("encode", "f")
    flip("chunks/f.0001.chunk", 70)
    fountain("repair", place)


def test_the_null_device_is_no_terminal():
    make_file("f", 10)
    with open(os.devnull, "wb") as null:
        fountain("encode", "f", "-o", "-", stdout=null)


def test_a_path_of_over_260_characters_works():
    deep = os.path.join(*["x" * 100] * 3)
    data = make_file("f", 10)
    fountain("encode", "f", "-o", deep)
    assert fountain("decode", deep, "-o", "-").stdout == data


def test_a_name_that_is_not_utf_8_is_shown():
    assert show(b"caf\xe9") == r"caf\xe9"


def test_the_drafts_of_a_killed_process_go_and_those_of_a_living_one_stay(monkeypatch):
    monkeypatch.setattr(system, "open_nameless", lambda folder, mode: None)
    script = (
        "from fountain.storage import drafts, system; system.open_nameless = lambda *_: None;"
        "draft = drafts.FileDraft('chunks/x'); print(flush=True); input()"
    )
    os.mkdir("chunks")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen([sys.executable, "-c", script], **pipes) as living,
        subprocess.Popen([sys.executable, "-c", script], **pipes) as killed,
    ):
        assert living.stdout.readline() and killed.stdout.readline()
        killed.kill()
        killed.wait()
        (left,) = Path("chunks").glob(f"*-{killed.pid}-*")
        Path("chunks", ".0" + left.name[2:].replace("-", "0-", 1)).touch()  # another machine's
        before = set(os.listdir("chunks"))
        FileDraft("chunks/y").discard()
        assert len(before) == 3 and set(os.listdir("chunks")) == before - {left.name}
        living.kill()
    data = make_file("f", 10)
    encode("f")
    decode("chunks", "copy")
    assert Path("copy").read_bytes() == data


@pytest.mark.parametrize("letter", ["a", "é", "語", "😀"])
@pytest.mark.parametrize("suffix", ["", ".old", ".damaged.12"])
def test_a_derived_name_fits_and_keeps_whole_characters(letter, suffix):
    stem = letter * 300
    name = fit_name(stem, suffix)
    assert NAME_MAX - 4 < len(name.encode()) <= NAME_MAX
    assert name.startswith(letter * 50) and name.endswith(suffix)
    assert name != fit_name(stem + letter, suffix)
    assert fit_name(letter, suffix) == letter + suffix
