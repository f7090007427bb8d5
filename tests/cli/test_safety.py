"""Full disks, limits and signals at every moment: nothing is lost, and a second run works."""

import io
import itertools
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

import fountain as api
from fountain.storage import system
from support import faults
from support.command import FOUNTAIN, chunks, flip, fountain, make_file, sample, shell, snapshot
from support.damage import blocks, make_set
from support.faults import KILLED, around, at_moment, failing_call, kill, limit, run
from support.systems import need

pytestmark = pytest.mark.usefixtures("here")

SMALL = {"size": 300, "k": 1, "m": 1, "packet_size": 1024}
OLD, NEW = sample(300), sample(300, 1)


def contents():
    """What the sets in `chunks` decode to."""
    found = set()
    for report in api.verify("chunks") if chunks() else ():
        if report.status != "lost":
            api.decode("chunks", output := io.BytesIO(), set=report.id)
            found.add(output.getvalue())
    return found


def is_intact():
    return [report.status for report in api.verify("chunks")] == ["intact"]


class Encode:
    words = "encode f -k 2 -m 1"

    def prepare(self):
        Path("f").write_bytes(NEW)

    def check_safe(self):
        assert contents() <= {NEW}

    def is_done(self):
        return len(chunks()) == len(os.listdir("chunks")) == 3 and is_intact()

    def check_done(self):
        assert contents() == {NEW} and is_intact() and len(chunks()) == 3


class Replace(Encode):
    words = "encode f -k 2 -m 1 --force"

    def prepare(self):
        make_set(**SMALL | {"k": 2})
        super().prepare()

    def check_safe(self):
        assert contents() in ({OLD}, {NEW}, {OLD, NEW})


class Decode:
    words = "decode chunks --force"

    def prepare(self):
        make_set(**SMALL)
        Path("f").write_bytes(NEW)

    def check_safe(self):
        assert Path("f").read_bytes() in (OLD, NEW)

    def check_done(self):
        assert Path("f").read_bytes() == OLD


class Repair:
    words = "repair chunks"

    def prepare(self):
        _, paths = make_set(size=2000, k=1, m=2, packet_size=1024)
        self.whole = set(snapshot().values())
        paths[2].unlink()
        for number, path in enumerate(paths[:2]):
            flip(path, blocks(path)[number].offset + 70)
        self.known = self.whole | set(snapshot().values())

    def check_safe(self):
        assert api.verify("chunks")[0].margin >= 0
        assert {path.read_bytes() for path in chunks()} <= self.known

    def check_done(self):
        assert {path.read_bytes() for path in chunks()} == self.whole


class Extend:
    words = "extend chunks -m 2"

    def prepare(self):
        make_set(**SMALL)
        self.before = snapshot()

    def check_safe(self):
        assert self.before.items() <= snapshot().items()
        assert not api.verify("chunks")[0].damaged

    def check_done(self):
        assert api.verify("chunks")[0].margin >= 3


JOBS = [Encode, Replace, Decode, Repair, Extend]


def at_every_moment(job, fault, code, *system):
    """Run the job with the fault at each moment in turn. Yields the files that each run left."""
    os.mkdir("start")
    os.chdir("start")
    job.prepare()
    words = [*job.words.split(), "--threads", 1]
    for moment in itertools.count():
        os.chdir(shutil.copytree("../start", f"../{moment}"))
        done = run(*words, faults=[*system, fault(moment)], code=None)
        if "the moment came" not in done.err:
            assert done.code == 0 and moment > 2
            return
        assert done.code in code, done.err
        job.check_safe()
        yield done.code, snapshot()
        finished = done.code == 0 or (type(job) is Encode and chunks() and job.is_done())
        if not finished:
            run(*words, "--no-sync")
        job.check_done()


def signal_at(number):
    return lambda moment: at_moment(moment, lambda: signal.raise_signal(number))


@pytest.mark.parametrize("job", JOBS)
def test_a_kill_at_any_moment_loses_nothing_and_a_second_run_works(job):
    every_other = lambda moment: at_moment(2 * moment, kill)  # noqa: E731
    assert list(at_every_moment(job(), every_other, [KILLED]))


@pytest.mark.parametrize("job", [Encode, Replace])
def test_so_it_does_where_drafts_must_have_names(job):
    every_other = lambda moment: at_moment(2 * moment, kill)  # noqa: E731
    assert list(at_every_moment(job(), every_other, [KILLED], faults.without_links))


@pytest.mark.parametrize("job", JOBS)
def test_a_termination_at_any_moment_also_leaves_no_draft(job):
    just_after = lambda moment: signal_at(signal.SIGTERM)(2 * moment + 1)  # noqa: E731
    for _, files in at_every_moment(job(), just_after, [128 + signal.SIGTERM]):
        assert not [name for name, data in files.items() if name.endswith("-draft") and data]


@pytest.mark.parametrize("job", JOBS)
def test_a_disk_that_fills_at_any_moment_is_exit_4_and_leaves_no_draft(job):
    for _, files in at_every_moment(job(), failing_call, [4], faults.without_nameless_files):
        assert not [name for name in files if name.endswith("-draft")]


@pytest.mark.parametrize("job", JOBS)
def test_a_limit_on_file_size_changes_nothing(job):
    job().prepare()
    before = snapshot()
    done = run(*job.words.split(), faults=[limit("FSIZE", 250)], code=4)
    assert "too large" in done.err and snapshot() == before


@pytest.mark.parametrize("job", JOBS)
def test_outputs_are_synced_before_they_get_their_names_and_before_anything_goes(job, monkeypatch):
    def tell(name, call, *args):
        if name == "fsync":
            name = "folder" if os.path.isdir(args[0]) else "file"
        if not str(args[-1]).endswith("-draft"):
            os.write(2, f"{name} ".encode())
        return call()

    job().prepare()
    log = around(["writev", "fsync", "link", "replace", "unlink"], tell)
    calls = run(*job.words.split(), "--threads", 1, faults=[log]).err.split()
    written = True
    for call in calls:
        written = call == "file" or (written and call != "writev")
        assert written or call not in ("link", "replace")
    if "unlink" in calls:
        assert calls[calls.index("unlink") - 1] == "folder"
    assert calls[-1] == "folder"
    shutil.rmtree("chunks")
    job().prepare()
    monkeypatch.setattr(system, "write_out", lambda file: None)  # a check needs it, to see the disk
    calls = run(*job.words.split(), "--no-sync", faults=[log]).err.split()
    assert not {"file", "folder"} & set(calls)


@pytest.mark.needs("signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_from_outside_ends_a_command_that_waits_for_input(name):
    number = signal.Signals[name]
    make_set()
    before = snapshot()
    process = subprocess.Popen(
        [FOUNTAIN, "encode", "-", "--name", "f", "--force"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    with process:
        process.stdin.write(bytes(8 << 20))
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(30) == (-number if number == signal.SIGKILL else 128 + number)
        assert process.stderr.read() == b""
    if number == signal.SIGKILL and not hasattr(os, "O_TMPFILE"):  # the next writer clears up
        run("encode", "-", "--name", "next", input=b"x")
        run("rm", "chunks", "--set", "next")
    assert snapshot() == before


@pytest.mark.parametrize(
    "change",
    [lambda: flip("f", 0), lambda: os.truncate("f", 10), lambda: os.truncate("f", 30_000)],
    ids=["overwritten", "shrunk", "grown"],
)
def test_an_input_that_changes_while_it_is_read_is_reported(change):
    make_file("f", 20_000)
    os.utime("f", (1, 1))
    done = run("encode", "f", "--packet-size", 256, faults=[at_moment(20, change)], code=4)
    assert "changed while it was read" in done.err and not chunks()


@pytest.mark.parametrize("words", ["decode chunks -o -", "info chunks", "encode g -o -", "--help"])
def test_a_closed_pipe_ends_the_command_quietly(words):
    make_set()
    make_file("g", 100)
    read, write = os.pipe()
    os.close(read)
    with open(write, "wb") as closed:
        assert fountain(*words.split(), stdout=closed, code=141).err == ""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("words", ["decode chunks -o -", "verify chunks --json"])
def test_a_full_standard_output_is_exit_4(words):
    make_set()
    with open("/dev/full", "wb") as full:
        assert fountain(*words.split(), stdout=full, code=4).err.count("\n") == 1


def test_a_closed_standard_stream_is_named():
    make_set()
    assert "standard input" in shell("fountain encode - --name g <&-", code=4).err
    assert "standard output" in shell("fountain decode chunks -o - >&-", code=4).err


@pytest.fixture
def terminal():
    need("special files")
    ours, theirs = os.openpty()
    yield ours, theirs
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize(
    "words", ["", "encode", "decode", "encode - --name f", "decode -", "verify -", "encode f -o -"]
)
def test_on_a_terminal_a_command_gives_a_hint_and_does_not_wait(words, terminal):
    make_file("f", 100)
    attach = [lambda: os.dup2(terminal[1], 0), lambda: os.dup2(terminal[1], 1)]
    assert run(*words.split(), faults=attach, code=2).err


def test_progress_is_shown_on_a_terminal(terminal):
    make_file("f", 100_000)
    os.set_blocking(terminal[0], False)
    subprocess.run(["stty", "cols", "80", "rows", "24"], stdin=terminal[1], check=True)
    for words in ("encode f", "decode chunks"):
        run(*words.split(), faults=[lambda: os.dup2(terminal[1], 2)])
        assert b"%|" in os.read(terminal[0], 1 << 16)


def test_more_chunks_than_the_limit_on_open_files():
    few = [limit("NOFILE", 64), lambda: os.closerange(3, 64)]
    data = make_file("f", 60_000)
    run("encode", "f", "-k", 100, "-m", 100, "--packet-size", 256, "--no-sync", faults=few)
    before = snapshot("chunks")
    for path in chunks()[::2]:
        path.unlink()
    assert run("decode", "chunks", "-o", "-", faults=few).stdout == data
    run("repair", "chunks", "--no-sync", faults=few)
    assert snapshot("chunks") == before


@pytest.mark.parametrize("words", ["decode {}", "encode f -o {}"])
def test_a_terminal_is_refused_under_its_own_name_too(words, terminal):
    make_file("f", 100)
    assert "terminal" in run(*words.format(os.ttyname(terminal[1])).split(), code=2).err
