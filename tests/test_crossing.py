"""What Linux wrote, Windows verifies and restores, and the other way round."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from support.command import ROOT, chunks, flip, fountain, make_file, run_program, sample, snapshot
from support.lossy_link import Listening
from support.servers import wait_until
from support.wine import PYTHON, needs_wine, windows

pytestmark = [needs_wine, pytest.mark.usefixtures("here")]
both_ways = pytest.mark.parametrize(
    ("first", "second"), [(fountain, windows), (windows, fountain)], ids=["to", "from"]
)

TIME = 1_600_000_000_123_456_700
TEXT_MODE_TRAPS = b"\n\r\n\x1a\xff\xfe"
NOT_FOR_WINDOWS = {
    r"..\..\escaped": r"..\..\escaped",
    "C:escaped": "C:escaped",
    "plain:stream": "plain:stream",
    "NUL": "NUL",
    "com1.txt": "com1.txt",
    "dot.": "dot.",
    "space ": "space ",
    "what?": "what?",
    "caf\udce9": r"caf\xe9",
}
"""Names that Linux allows, and how a message shows them."""


def make_tree():
    os.makedirs("tree/日本語/empty")
    for seed, name in enumerate(["large", "日本語/é 😀.txt", "日本語/other"]):
        path = Path("tree", name)
        path.write_bytes(TEXT_MODE_TRAPS + sample(3000 if seed else 300_000, seed))
        os.utime(path, ns=(TIME, TIME))
    return snapshot("tree")


def times(top):
    return {path.stat().st_mtime_ns for path in Path(top).rglob("*") if path.is_file()}


def test_windows_picks_the_same_kernel():
    assert windows("--version").out.split() == fountain("--version").out.split()


@both_ways
def test_a_set_is_verified_repaired_and_decoded(first, second):
    make_tree()
    first("encode", "tree/日本語/é 😀.txt", "-k", 4, "-m", 2)
    whole = snapshot("chunks")
    chunks()[0].unlink()
    flip(chunks()[0], 100)
    assert "é 😀.txt" in second("verify", "chunks", code=1).out
    second("repair", "chunks")
    assert snapshot("chunks") == whole
    second("decode", "chunks", "-o", "out/")
    assert snapshot("out") == {"é 😀.txt": Path("tree/日本語/é 😀.txt").read_bytes()}
    assert times("out") == {TIME}


@both_ways
def test_a_stream_crosses_through_pipes(first, second):
    data = TEXT_MODE_TRAPS + sample(300_000)
    stream = first("encode", "-", "-o", "-", input=data).stdout
    assert second("decode", "-", "-o", "-", input=stream).stdout == data


@both_ways
def test_a_folder_is_restored(first, second):
    before = make_tree()
    first("encode", "tree")
    chunks()[0].unlink()
    second("decode", "chunks", "-o", "out/")
    assert snapshot("out/tree") == before and times("out") == {TIME}
    assert os.path.isdir("out/tree/日本語/empty")


@both_ways
def test_a_repair_file_is_used_and_updated_on_either_side(first, second):
    before = make_tree()
    first("protect", "tree", "-r", 30)
    second("verify", "tree.repair", "--deep")
    os.unlink("tree/日本語/é 😀.txt")
    os.truncate("tree/large", 295_000)
    os.utime("tree/large", ns=(TIME, TIME))
    second("repair", "tree.repair")
    assert before.items() <= snapshot("tree").items()
    data = make_file("tree/new", 5000, seed=9)
    second("protect", "tree", "--update")
    os.unlink("tree/new")
    first("repair", "tree.repair")
    assert Path("tree/new").read_bytes() == data
    first("verify", "tree.repair", "--deep")


def make_tree_for_linux():
    """Write work/a/tree, and go to its folder. Returns its files."""
    os.makedirs("work/a/tree")
    os.chdir("work/a")
    make_file("tree/plain", 100_000)
    for seed, name in enumerate(["README", "Readme", *NOT_FOR_WINDOWS], 1):
        make_file(f"tree/{name}", 100, seed)
    return snapshot("tree")


def store(kind):
    """Store the tree, and leave of it and its chunks what a copy to Windows would."""
    if kind == "repair file":
        fountain("protect", "tree", "-r", 50)
    else:
        inputs = (
            ["tree"] if kind == "folder" else set(Path("tree").iterdir()) - {Path("tree/Readme")}
        )
        fountain("encode", *inputs, "-k", 1, "-m", 1)
        for number, path in enumerate(chunks()):
            path.rename(f"chunks/{number:02}.chunk")
    for name in ["Readme", *NOT_FOR_WINDOWS]:
        os.unlink(f"tree/{name}")
    return "tree.repair" if kind == "repair file" else "chunks"


def unnamed(done):
    return [shown for shown in NOT_FOR_WINDOWS.values() if shown not in done.out + done.err]


def test_modes_that_windows_cannot_show_are_no_change():
    make_tree()
    os.chmod("tree/large", 0o750)
    os.chmod("tree/日本語", 0o700)
    fountain("protect", "tree")
    assert windows("verify", "tree.repair", "--strict", "--json").sets[0]["findings"] == []
    make_file("tree/new", 10)
    windows("protect", "tree", "--update")
    fountain("decode", "tree.repair", "-o", "out")
    assert [os.stat(f"out/{name}").st_mode & 0o777 for name in ("large", "日本語")] == [
        0o750,
        0o700,
    ]


@pytest.mark.parametrize("kind", ["files", "folder", "repair file"])
def test_a_name_that_windows_cannot_have_is_refused_and_the_rest_is_restored(kind, here):
    before = make_tree_for_linux()
    source = store(kind)
    outside = snapshot(here)
    done = windows("decode", source, "-o", "out/", code=4)
    restored = {Path(path).name: data for path, data in snapshot("out").items()}
    assert restored.items() <= before.items() and "plain" in restored
    assert len(restored) == 2 and not unnamed(done)
    assert kind == "files" or "Readme" in done.out + done.err
    shutil.rmtree("out")
    assert snapshot(here) == outside


@pytest.mark.parametrize("kind", ["files", "folder", "repair file"])
def test_nor_does_the_standalone_reader_write_outside_its_output(kind, here):
    make_tree_for_linux()
    os.unlink("tree/README")  # it gives up a folder in which two names are taken for one
    before = snapshot("tree")
    source = store(kind)
    outside = snapshot(here)
    reader = ROOT / "fountain/standalone/read_fountain.py"
    run_program([*PYTHON, reader, source, "-o", "out"], 0, b"", None)
    left_out = {before["Readme"]} if kind == "files" else set()
    assert set(snapshot("out").values()) == set(before.values()) - left_out
    shutil.rmtree("out")
    assert snapshot(here) == outside


def test_a_repair_does_not_put_back_such_a_name_and_mends_the_rest(here):
    make_tree_for_linux()
    source = store("repair file")
    Path("../escaped").write_text("not in the tree")
    expected = snapshot(here)
    os.unlink("tree/README")
    assert not unnamed(windows("verify", source, code=1))
    assert not unnamed(windows("repair", source, code=4))
    assert snapshot(here) == expected


def test_the_name_of_a_tree_does_not_lead_a_repair_elsewhere(here):
    os.makedirs(top := r"work/..\elsewhere")
    os.mkdir("elsewhere")
    for folder in top, "elsewhere":
        make_file(f"{folder}/kept", 50_000)
    make_file(f"{top}/planted", 10)
    fountain("protect", top, "-r", 50)
    os.rename(f"{top}.repair", "work/tree.repair")
    shutil.rmtree(top)
    before = snapshot()
    windows("repair", "work/tree.repair", code=3)
    assert snapshot() == before


def test_a_file_is_not_read_in_place_of_one_whose_name_windows_takes_for_its_own():
    os.mkdir("tree")
    for seed, name in enumerate(["x", "x.", "x ", "NUL", "...", ".. "]):
        make_file(f"tree/{name}", 100, seed)
    before = snapshot("tree")
    windows("encode", "tree", code=4)
    windows("encode", "tree", "--keep-going", code=1)
    fountain("decode", "chunks", "-o", "out")
    assert snapshot("out") == {"x": before["x"]}
    fountain("protect", "tree", "-r", 400)
    windows("verify", "tree.repair", code=4)
    make_file("tree/new", 10)
    windows("protect", "tree", "--update", code=1)
    fountain("decode", "tree.repair", "-o", "again")
    assert before.items() <= snapshot("again").items()


def test_a_listed_name_is_not_followed_as_a_path():
    os.makedirs("tree/sub")
    names = ["sub/x", "sub/x.", r"sub\x", r"..\outside", r"no\where", "../outside"]
    for seed, name in enumerate(names):
        make_file(f"tree/{name}", 100, seed)
    expected = {"sub/x": Path("tree/sub/x").read_bytes()}
    for verb, source in ("encode", "chunks"), ("protect", "tree.repair"):
        windows(verb, "tree", code=4)
        assert r"no\where" in windows(verb, "tree", "--keep-going", code=1).err
        fountain("decode", source, "-o", f"{verb}/")
        assert snapshot(f"{verb}/tree") == expected
    script = (
        "from fountain.links.watcher import walk; unreadable = []; "
        "print(*dict(walk('tree', None, unreadable)), len(unreadable))"
    )
    assert run_program([*PYTHON, "-c", script], 0, b"", None).out.split() == ["sub", "sub/x", "4"]


def test_new_chunks_of_such_a_set_stay_in_their_folder(here):
    make_tree_for_linux()
    store("files")
    for path in chunks()[::2]:
        path.unlink()
    outside = {path for path in snapshot(here) if "/chunks/" not in path}
    windows("repair", "chunks")
    assert {path for path in snapshot(here) if "/chunks/" not in path} == outside
    fountain("verify", "chunks")


@pytest.fixture
def drives(here):
    """Makes the folder `x` Wine's drive X:, and `share` the share \\\\server\\share."""
    devices = Path(os.environ["WINEPREFIX"], "dosdevices")
    (devices / "unc/server").mkdir(parents=True, exist_ok=True)
    links = {devices / "x:": here / "x", devices / "unc/server/share": here / "share"}
    for link, folder in links.items():
        folder.mkdir()
        link.symlink_to(folder)
    yield
    for link in links:
        link.unlink()


def test_paths_may_be_on_other_drives_and_on_shares(drives):
    before = make_tree()
    shutil.move("tree", "x")
    share = r"\\server\share"
    windows("protect", "X:\\tree\\", "-o", f"{share}\\safe\\", "-r", 30)
    os.unlink("x/tree/日本語/other")
    windows("repair", rf"{share}\safe\tree.repair", "--only", r"x:\Tree\日本語")
    assert snapshot("x/tree") == before
    windows("protect", "X:\\", "-o", "X:\\whole.repair")
    windows("verify", r"\\?\X:\whole.repair")
    windows("encode", r"\\?\X:\tree", "-o", share, "-o", "file:///X:/chunks")
    windows("decode", rf"{share}\*.chunk", "X:chunks", "-o", r"\\?\UNC\server\share\out")
    assert snapshot("share/out") == before


def test_a_link_carries_a_folder_from_windows():
    before = make_tree()
    with Listening("-o", "out", "--count", 1, "--timeout", 60) as receiver:
        windows("send", receiver.address, "tree", "--rate", "20Mbit")
        receiver.finish()
    assert snapshot("out/tree") == before


def test_a_link_carries_a_folder_to_windows():
    before = make_tree()
    with Listening("-o", "out", "--count", 1, "--timeout", 60, program=COMMAND) as receiver:
        fountain("send", receiver.address, "tree", "--rate", "20Mbit")
        receiver.finish()
    assert snapshot("out/tree") == before


COMMAND = [*PYTHON, "-c", "from fountain.cli.launch import main; main()"]
"""Without fountain.exe between, so that it gets the signals. Wine makes Ctrl-C of SIGINT."""


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_ends_a_command_that_waits_for_input_and_leaves_no_draft(threads):
    script = "import sys; sys.stdout.buffer.write(bytes(8 << 20)); sys.stdin.read()"
    producer = f'Z:{PYTHON[1]} -c "{script}"'.replace("/", "\\")
    words = ["encode", "--exec", producer, "--name", "f", "--threads", str(threads)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, *words], **pipes) as process:
        wait_until(lambda: sum(map(os.path.getsize, Path("chunks").iterdir())) > 8 << 20)
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
    assert snapshot() == {}


def test_rot_is_no_edit_in_a_file_whose_time_windows_has_cut_short():
    before = make_tree()
    os.utime("tree/large", ns=(TIME, TIME + 89))
    windows("protect", "tree")
    flip("tree/large", 100)
    os.utime("tree/large", ns=(TIME, TIME + 89))
    fountain("protect", "tree", "--update", code=None)
    fountain("repair", "tree.repair")
    assert snapshot("tree")["large"] == before["large"]
