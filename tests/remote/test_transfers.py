"""The sizes of parts, and what reading ahead asks for."""

import os
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

import fountain as api
from fountain.errors import LimitError
from support.command import make_file, sample

MIB, GIB = 1 << 20, 1 << 30
PACKET = 10_000


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("size", [6 * MIB, 49 * GIB, 1000 * GIB, 4900 * GIB])
def test_parts_stay_within_the_limits_of_s3(size, known):
    from fountain.storage.remote.parts import part_size

    parts, left = [], size
    while left > 0:
        parts.append(part_size(len(parts), size if known else None))
        left -= parts[-1]
    assert len(parts) <= 10_000 and 5 * MIB <= min(parts) <= max(parts) <= 5 * GIB
    assert not known or len(set(parts)) == 1


def test_a_pipe_gets_equal_parts_of_the_size_that_is_set(monkeypatch):
    from fountain.storage.remote.parts import part_size

    monkeypatch.setenv("FOUNTAIN_PART_SIZE", "64")
    assert {part_size(number, None) for number in range(10_000)} == {64 * MIB}
    monkeypatch.setenv("FOUNTAIN_PART_SIZE", "4")
    with pytest.raises(api.UsageError, match="from 5 to 5120"):
        part_size(0, None)


@pytest.mark.parametrize("single", [False, True])
def test_the_size_of_a_folder_is_known_before_its_upload(bucket, monkeypatch, single):
    """Without it the parts would grow, which R2 refuses."""
    totals = []
    monkeypatch.setattr(
        "fountain.storage.remote.s3_upload.part_size", lambda _, total: totals.append(total) or GIB
    )
    os.mkdir("folder")
    make_file("folder/f", MIB)
    api.encode("folder", bucket.url, k=1, m=1, single=single)
    assert None not in totals and max(totals) > MIB


def test_a_chunk_too_large_for_any_parts_is_refused_at_the_start():
    from fountain.storage.remote.parts import part_size

    with pytest.raises(LimitError, match="raise k"):
        part_size(0, 50_000 * GIB)


def test_parts_past_the_allowance_of_memory_go_to_disk_and_come_back():
    import tracemalloc

    from fountain.storage.remote.parts import Body, Part

    data, parts = sample(MIB), [Part() for _ in range(100)]
    tracemalloc.start()
    try:
        for number in range(200):
            parts[number % 100].append(memoryview(data)[number:])
        assert tracemalloc.get_traced_memory()[1] < 110 * MIB
        for number, part in enumerate(parts):
            assert Body(part, lambda: None).read() == data[number:] + data[number + 100 :]
    finally:
        tracemalloc.stop()
        for part in parts:
            part.release()


def requests_for(packets):
    """The sizes of the ranges that reading these packets of an object asks for."""
    from fountain.storage.remote.source import RemoteSource
    from fountain.storage.remote.store import Entry

    data, sizes = sample(400 * PACKET), []

    def fetch(entry, start, end):
        sizes.append(end - start)
        future = Future()
        future.set_result(data[start:end])
        return future

    place = SimpleNamespace(store=SimpleNamespace(address=None, stride=MIB // 2, fetch=fetch))
    source = RemoteSource(place, Entry("key", len(data)), "path")
    for offset in (number * PACKET for number in packets):
        header, block = bytearray(56), bytearray(PACKET - 56)
        assert source.read_into([memoryview(header), memoryview(block)], offset) == PACKET
        assert header + block == data[offset : offset + PACKET]
    source.close()
    return sizes


@pytest.mark.parametrize("disorder", [0, 1, 7])
def test_packets_read_nearly_in_order_are_fetched_once_and_in_few_requests(disorder):
    sizes = requests_for([number ^ disorder for number in range(400)])
    assert sum(sizes) == 400 * PACKET and len(sizes) < 40


def test_scattered_packets_cost_only_themselves():
    assert requests_for(range(1, 400, 3)) == [PACKET] * 133


@pytest.mark.parametrize("count", [1, 2, 3, 4, 10, 50])
def test_a_short_run_costs_little_more_than_itself(count):
    fetched = sum(requests_for(range(200, 200 + count)))
    assert fetched == count * PACKET if count <= 4 else fetched <= 2 * count * PACKET
