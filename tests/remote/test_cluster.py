"""`--cluster`, on a real Dask scheduler with two worker processes."""

import io
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import fountain as api
from support.command import FOUNTAIN, chunks, flip, fountain, make_file, overwrite, snapshot
from support.servers import free_port


def losing_a_worker(cluster, *arguments):
    """Run a command, and kill a worker once it has reported on some sets."""
    command = [FOUNTAIN, *arguments, "--cluster", cluster.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        lines = [process.stdout.readline() for _ in range(10)]
        assert process.poll() is None
        cluster.kill_worker()
        cluster.start()
        lines += process.stdout
    return process.returncode, [line for line in lines if not line.startswith(" ")]


def test_two_hundred_files_survive_damage_and_killed_workers(bucket, cluster):
    Path("in").mkdir()
    names = [f"{number:03}.bin" for number in range(200)]
    for number, name in enumerate(names):
        make_file(f"in/{name}", 1000 + 337 * number, seed=number)

    inputs = [f"in/{name}" for name in names]
    code, lines = losing_a_worker(cluster, "encode", *inputs, "-k2", "-m1", "-o", bucket.url)
    assert (code, [line.split()[0] for line in lines]) == (0, names)
    keys = [f"{name}.{chunk:04}.chunk" for name in names for chunk in range(3)]
    assert bucket.listing() == keys

    lost, flipped = keys[::8], keys[4::8]  # never two of one set
    before = {key: bucket.get(key) for key in lost + flipped}
    bucket.delete(*lost)
    for key in flipped:
        bucket.flip(key, 300)
    reports = fountain("verify", bucket.url, "--json", "--cluster", cluster.address, code=1).sets
    assert [report["name"] for report in reports] == names
    assert [name for report in reports for name in report["missing"]] == lost
    assert [p for report in reports for p in report["damaged"]] == [bucket.url + k for k in flipped]

    code, lines = losing_a_worker(cluster, "repair", bucket.url)
    assert code == 0 and len(lines) == 200 and all(": intact" in line for line in lines)
    assert bucket.listing() == keys
    assert {key: bucket.get(key) for key in before} == before
    fountain("decode", bucket.url, "-o", "out/")
    assert snapshot("out") == snapshot("in")


def damaged_archive():
    """Sets that are intact, degraded, lost and nameless at both ends, and a file that is none."""
    for number, name in enumerate("pqrs"):
        make_file(name, 50_000, seed=number)
        fountain("encode", name, "-k2", "-o", "a", "-o", "b/", "--set-id", number + 1, "-q")
        os.remove(name)
    os.rename("a/p.0000.chunk", "a/renamed")
    os.remove("a/q.0000.chunk")
    flip("b/q.0001.chunk", 5000)
    for path in [*Path("a").glob("r.*"), *sorted(Path("b").glob("r.*"))[1:]]:
        path.unlink()
    for path in Path().glob("*/s.*"):
        overwrite(path, 0, b"x")
        overwrite(path, -1, b"\0\0")
    Path("a/notes.txt").write_text("no chunk")
    make_file("kept", 50_000)
    api.protect("kept")
    flip("kept", 100)


def test_reports_warnings_and_exit_codes_are_those_of_a_local_run(cluster, here):
    (here / "local").mkdir()
    os.chdir("local")
    damaged_archive()
    shutil.copytree(here / "local", here / "shared")
    for command in (
        "verify a b/ gone",
        "verify a b/ --json --set q",
        "verify a --set absent",
        "decode a b/",
        "decode a b/ -o one-file",
        "decode a/q.0002.chunk -o out/",
        "repair a b/ --dry-run",
        "repair a b/ -o new --json",
        "verify kept.repair",
        "encode p -o a -o b/",
        "encode p -o c --set-id 7 --json",
    ):
        local = fountain(*command.split(), code=None, cwd=here / "local")
        shared = fountain(
            *command.split(), "--cluster", cluster.address, code=None, cwd=here / "shared"
        )
        assert (shared.code, shared.out, shared.err) == (local.code, local.out, local.err), command
    assert snapshot(here / "shared") == snapshot(here / "local")


def test_one_input_that_fails_does_not_stop_the_others(cluster):
    make_file("first", 100)
    make_file("last", 100)
    done = fountain("encode", "first", "gone", "last", "--cluster", cluster.address, code=4)
    assert "cannot open gone" in done.err and len(chunks()) == 28


def test_storage_that_workers_cannot_read_is_an_error(cluster):
    api.encode(io.BytesIO(b"data"), "memory://only-here/", name="file")
    with pytest.raises(api.StorageError, match="workers need the same storage"):
        api.verify("memory://only-here/", cluster=cluster.address)


def test_workers_read_an_object_and_decode_from_a_bucket(bucket, cluster):
    bucket.put("in/file", b"data")
    on_cluster = ["--cluster", cluster.address]
    fountain("encode", bucket.url + "in/file", "-o", bucket.url + "out/", *on_cluster)
    fountain("decode", bucket.url + "out/", *on_cluster)
    assert Path("file").read_bytes() == b"data"


def test_progress_reaches_the_client(cluster):
    make_file("file", 3_000_000)
    steps = []
    api.encode("file", cluster=cluster.address, progress=lambda *step: steps.append(step))
    assert steps[-1] == (3_000_000, 3_000_000)


def test_the_client_reads_no_payload(cluster):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    make_file("file", 40 << 20)
    api.encode("file", cluster=cluster.address)
    os.truncate(chunks()[0], 4_000_000)  # so that it takes a scan
    before = bytes_read()
    api.repair("chunks", cluster=cluster.address)
    api.decode("chunks", "copy", cluster=cluster.address)
    assert bytes_read() - before < 2 << 20
    assert Path("copy").read_bytes() == Path("file").read_bytes()


@pytest.mark.parametrize(
    "command", ["encode - --name x", "encode file -o -", "verify -", "decode chunks -o -"]
)
def test_pipes_are_refused(cluster, command):
    make_file("file", 100)
    fountain("encode", "file")
    done = fountain(*command.split(), "--cluster", cluster.address, code=2)
    assert "drop --cluster" in done.err


def test_a_wrong_address_is_a_clear_error(cluster):
    assert "tcp://HOST:8786" in fountain("verify", ".", "--cluster", "nonsense", code=2).err
    done = fountain("verify", ".", "--cluster", f"tcp://127.0.0.1:{free_port()}", code=4)
    assert "no Dask scheduler answers" in done.err and done.err.count("\n") == 1
