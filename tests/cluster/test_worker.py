"""What a worker runs is safe to run again, from wherever its first try had got to."""

import os
import pickle
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

import fountain
from fountain.cluster import executor
from fountain.cluster.worker import RecordingContext, run_task
from fountain.context import Context
from fountain.sets import split_check
from fountain.sets.executor import Executor
from fountain.sets.selection import Selector, find_sets
from fountain.sets.verify import VerifyOptions, verify_sets
from support.command import chunks, flip, make_file
from support.damage import blocks, make_set, splice
from support.faults import around, at_moment, run

pytestmark = pytest.mark.usefixtures("here")


class Repeating:
    """In place of a scheduler: runs each task in a child that dies at some moment, then again."""

    def __init__(self, moment, context):
        self._moment, self._context = moment, context

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def worker_threads(self):
        return 1

    def map(self, tasks):
        for task in tasks:
            sent = pickle.dumps(task)
            if os.fork() == 0:
                try:
                    at_moment(self._moment, lambda: os._exit(0))()
                    self._run(sent)
                finally:
                    os._exit(0)
            os.wait()
            yield self._run(sent)

    def _run(self, sent):
        context = RecordingContext(1, self._context.sync, lambda progress: None)
        return pickle.loads(pickle.dumps(run_task(pickle.loads(sent), context).outcome))


def at_every_moment(prepare, *arguments):
    """Yields after each run of the command, until its first try is no longer cut short."""
    for moment in range(1000):
        Path(str(moment)).mkdir()
        os.chdir(str(moment))
        prepare()
        repeating = partial(setattr, executor, "Scheduler", partial(Repeating, moment))
        done = run(*arguments, "--no-sync", "--cluster", "nowhere", faults=[repeating])
        yield
        os.chdir("..")
        if "the moment came" not in done.err:
            assert moment > 3
            return


ENCODE = ["encode", "file", "-k2", "-m1", "-o", "a", "--no-sync"]


def encoded():
    make_file("file", 1000)
    os.utime("file", (0, 0))
    run(*ENCODE, "--set-id", 1)


def damaged():
    encoded()
    run("extend", "a", "-m1", "--no-sync")
    os.remove("a/file.0000.chunk")
    os.truncate("a/file.0001.chunk", 500)


@pytest.mark.slow
@pytest.mark.parametrize("force", [False, True])
@pytest.mark.needs("fork")
def test_encode(force):
    def prepare():
        if force:
            encoded()
        make_file("file", 2000)

    for _ in at_every_moment(prepare, *ENCODE, *["--force"] * force):
        (report,) = run("verify", "a", "--json").sets
        assert report["size"] == 2000
        # A death in the middle of a rename leaves one chunk with a second name.
        names = set(os.listdir("a")) - {f"file.0002.{report['id']}.chunk" if force else None}
        assert names == {f"file.000{i}.chunk" for i in range(3)}


@pytest.mark.slow
@pytest.mark.needs("fork")
def test_repair():
    for _ in at_every_moment(damaged, "repair", "a"):
        run("verify", "a")
        assert [path.name for path in chunks("a")] == [f"file.000{i}.chunk" for i in range(4)]


@pytest.mark.needs("fork")
def test_decode():
    for _ in at_every_moment(encoded, "decode", "a", "-o", "copy"):
        assert Path("copy").read_bytes() == Path("file").read_bytes()


@pytest.mark.needs("Linux")  # elsewhere, each new process looks once for abandoned drafts
def test_a_task_lists_no_folder():
    """Or the work would grow with the square of the number of sets."""

    def count(name, call, *arguments):
        os.write(2, b"listed\n")
        return call()

    def listings(sets):
        names = [f"{sets}-{number}" for number in range(sets)]
        for name in names:
            make_file(name, 10)
        faults = [
            around(["listdir", "scandir"], count),
            partial(setattr, executor, "Scheduler", partial(Repeating, 0)),
        ]
        done = run("encode", *names, "-o", sets, "--cluster", "nowhere", faults=faults)
        for name in names:
            os.remove(f"{sets}/{name}.0000.chunk")
        repaired = run("repair", f"{sets}/", "--cluster", "nowhere", faults=faults)
        return (done.err + repaired.err).count("listed")

    assert listings(1) == listings(5)


class Counting(Executor):
    """Runs tasks here, as if on three workers, and counts them."""

    tasks = 0

    def parallelism(self):
        return 3

    def map(self, tasks):
        tasks = list(tasks)
        self.tasks += len(tasks)
        return super().map(pickle.loads(pickle.dumps(tasks)))


@pytest.mark.parametrize("harm", ["none", "missing", "flipped", "other file"])
def test_a_set_that_is_checked_in_parts_gets_the_verdict_of_a_whole_pass(harm, monkeypatch):
    monkeypatch.setattr(split_check, "_SMALLEST_PART", 4000)
    _, paths = make_set(set_id=1)
    if harm == "missing":
        paths[0].unlink()
    elif harm == "flipped":
        flip(paths[5], blocks(paths[5])[3].offset + 99)
    elif harm == "other file":
        _, others = make_set("g", dest="other", seed=1, set_id=1)
        for path, other in zip(paths, others, strict=True):
            ours, theirs = blocks(path)[2], blocks(other)[2]
            splice(path, ours.offset, ours.end, theirs.forged())
    workers = Counting(Context(1))
    found = find_sets(["chunks"], Selector(), "verify", workers)
    (report,) = verify_sets(found.packet_sets, found.places, VerifyOptions(), workers)
    assert workers.tasks == 5
    assert [report] == fountain.verify("chunks")
    assert report.status == {"none": "intact", "other file": "lost"}.get(harm, "degraded")


def test_a_scheduler_of_another_version_is_named_as_the_cause(monkeypatch):
    def connect(*_, **__):
        raise TypeError("identity() got an unexpected keyword argument")

    dask = SimpleNamespace(Client=connect, __version__="2024.6.0")
    monkeypatch.setitem(sys.modules, "distributed", dask)
    make_set()
    error = run("verify", "chunks", "--cluster", "tcp://127.0.0.1:1", code=4).err
    assert "same version of Dask as this machine, 2024.6.0" in error


@pytest.mark.needs("Windows")  # elsewhere, tests/remote has a cluster of processes
def test_a_set_goes_through_a_real_cluster():
    distributed = pytest.importorskip("distributed")
    data = make_file("f", 100_000)
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, processes=False, **quiet) as cluster:
        on_it = "--cluster", cluster.scheduler_address
        run("encode", "f", "-o", "chunks", *on_it)
        next(Path("chunks").iterdir()).unlink()
        run("repair", "chunks", *on_it)
        run("decode", "chunks", "-o", "copy", *on_it)
    assert Path("copy").read_bytes() == data and len(os.listdir("chunks")) == 14
