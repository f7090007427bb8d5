"""A file over two folders and a bucket, of which any one may be lost at any moment."""

import shutil
import subprocess

import pytest

from support.command import FOUNTAIN, chunks, fountain, make_file, overwrite
from support.servers import Web

MIB = 1 << 20


@pytest.fixture
def data(bucket, monkeypatch):
    data = make_file("file", 24 * MIB)
    places = ["-o", "a", "-o", "b", "-o", bucket.url]
    done = fountain("encode", "file", *places, "--survive", "1", "--packet-size", "16K")
    assert "any 1 of the 3 places may be lost" in done.out
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "3")
    return data


def standing(*places, code):
    (report,) = fountain("verify", *places, "--json", code=code).sets
    return report["margin"], report["spare_places"], [p["chunks"] for p in report["places"]]


@pytest.mark.parametrize("lost", ["a", "b", "bucket"])
def test_any_place_may_be_lost_and_repair_restores_the_margin(bucket, data, lost):
    places = ["a", "b", bucket.url]
    bucket.server.kill() if lost == "bucket" else shutil.rmtree(lost)
    done = fountain("decode", *places, "-o", "-")
    assert done.stdout == data and done.err.count("warning") == 1
    assert standing(*places, code=1) == (0, 0, [5, 5, 0])
    fountain("repair", *places, "-o", "new", code=1)
    places.remove(bucket.url if lost == "bucket" else lost)
    assert standing(*places, "new", code=0) == (5, 1, [5, 5, 5])


def test_an_emptied_bucket_is_refilled(bucket, data):
    before = {key: bucket.get(key) for key in bucket.listing()}
    bucket.delete(*before)
    fountain("repair", "a", "b", bucket.url)
    assert {key: bucket.get(key) for key in bucket.listing()} == before


def decode_while_stopping(stop, *places):
    """The server stops once the first bytes are out, while a full pipe holds the rest back."""
    command = [FOUNTAIN, "decode", *places, "-o", "-", "--threads", "2"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, bufsize=0) as process:
        first = process.stdout.read(1)
        stop()
        rest, error = process.communicate(timeout=60)
    return process.returncode, first + rest, error.decode()


@pytest.mark.parametrize("fate", ["kill", "freeze"])
def test_the_server_may_stop_in_the_middle_of_a_download(bucket, data, fate, here):
    # Two local folders would suffice, and the bucket would not be read. So one is on the web.
    with Web(here / "b") as web:
        code, output, error = decode_while_stopping(
            getattr(bucket.server, fate), "a", web.url, bucket.url
        )
    assert (code, output == data) == (0, True)
    assert error.startswith(f"fountain: warning: cannot read {bucket.url}: ")
    assert error.count("\n") == 1
    assert fountain("repair", "a", "b", bucket.url, "-o", "new", code=1).err.count("warning") == 1
    assert standing("a", "b", "new", code=0) == (5, 1, [5, 5, 5])


def test_the_server_may_stop_once_it_has_made_up_for_local_damage(bucket, data):
    overwrite(chunks("a")[0], 1000, b"damage")
    code, output, _ = decode_while_stopping(bucket.server.kill, "a", "b", bucket.url)
    assert (code, output == data) == (0, True)


def test_too_little_without_the_server_is_an_error_and_not_a_hang(bucket, data):
    code, output, error = decode_while_stopping(bucket.server.freeze, "a", bucket.url)
    assert code == 4 and data.startswith(output) and "no answer for 3 s" in error


def test_a_stalled_server_is_waited_for_once_and_its_sets_are_not_called_lost(bucket, monkeypatch):
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "2")
    names = [str(number) for number in range(40)]
    for name in names:
        make_file(name, 1000)
    fountain("encode", *names, "-k1", "-m1", "-o", bucket.url)
    command, pipe = [FOUNTAIN, "verify", bucket.url], subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        process.stdout.readline()
        bucket.server.freeze()
        output, error = process.communicate(timeout=40)  # less than a wait for each set
    assert process.returncode == 4 and error.count("warning") == 1
    assert error.count("no answer for 2 s") > 20 and ": lost" not in output


def test_encode_finishes_without_a_server_that_stops(bucket, monkeypatch):
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "2")
    data = make_file("file", 2 * MIB) * 16
    places = ["-o", "a", "-o", "b", "-o", bucket.url]
    command = [FOUNTAIN, "encode", "-", "--name", "file", "-k2", "-m1", *places]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as process:
        process.stdin.write(data[: 12 * MIB])
        bucket.server.kill()
        error = process.communicate(data[12 * MIB :], timeout=60)[1].decode()
    assert process.returncode == 1 and f"finished without {bucket.url}" in error
    assert fountain("decode", "a", "b", "-o", "-").stdout == data
    bucket.server.start()
    assert bucket.listing() == []
