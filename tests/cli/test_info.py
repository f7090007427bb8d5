"""`fountain info`."""

import os
import time

import pytest
import xxhash

from support.command import fountain, make_file
from support.damage import make_set
from support.faults import around, run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")


def test_each_set_is_listed_with_its_time_and_its_chunks():
    data = make_file("a", 5000)
    os.utime("a", (0, time.mktime((2001, 2, 3, 4, 5, 6, 0, 0, -1))))
    run("encode", "a", "-k", 2, "-m", 1, "--set-id", "ff")
    make_set("b", code="lt")
    text = fountain("info", "chunks").out
    assert "2001-02-03 04:05:06" in text and text.count(".chunk") == 9
    first, second = run("info", "chunks", "--json").sets
    promised = {
        "id": "00000000000000ff",
        "name": "a",
        "size": 5000,
        "xxh128": xxhash.xxh3_128_hexdigest(data),
        "code": "derivative",
        "k": 2,
        "m": 1,
        "paths": [native(f"chunks/a.000{i}.chunk") for i in range(3)],
    }
    assert promised.items() <= first.items() and second["code"] == "lt"


def test_one_chunk_tells_all():
    data, paths = make_set()
    (report,) = run("info", paths[5], "--json").sets
    assert (report["name"], report["size"], report["rank"]) == ("f", len(data), 1)


def test_undisturbed_chunks_are_read_only_at_their_ends():
    make_set(size=2_000_000, packet_size=65536)

    def tell(name, call, *args):
        count = call()
        os.write(2, b"%d " % count)
        return count

    reads = run("info", "chunks", faults=[around(["preadv"], tell)]).err.split()
    assert 0 < sum(map(int, reads)) < 6 * 2048


def test_nothing_found_is_exit_3():
    run("info", ".", code=3)


def test_it_says_how_many_of_the_needed_chunks_are_there():
    _, paths = make_set()
    assert "has 1 of the 4 needed" in run("info", paths[0], "-v").out
