"""The hybrid code through the packet API, one thread: against raptorq, and as k grows.

Encoding is from the bytes to a list of packets with 15% of repair. Decoding is from those packets,
a tenth dropped at random, to the bytes. Our times include each packet's CRC and the digests, which
raptorq does not have. "Cold" empties every cache first, as for the first stripe of a command.
"Warm" keeps what belongs to k, as for a later stripe; a decoder still solves its own losses.
"""

import random
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from itertools import islice

import fountain
from fountain.codes import hybrid, planner
from fountain.format.packet import HEADER_SIZE
from fountain.format.record import MIN_RECORD

from ..harness import Bench, Failed, Usage, timed
from ..rows import Row, faster, ratio

PACKET = 1280
REPAIR_PERCENT = 15
LOSS = 0.1
TARGETS = {1000: {"encode": 3, "decode": 2}, 10_000: {"encode": 4, "decode": 3}}
MEASURES = [(job, cache) for job in ("encode", "decode") for cache in ("cold", "warm")]


def run(bench: Bench) -> Iterator[Row]:
    for k in TARGETS:
        data = _sample(k)
        usage = bench.alternate(_ours(data, k) | _raptorq(data), repeat=15 if k == 1000 else 3)
        for job, cache in MEASURES:
            yield faster(
                f"hybrid {job}, k = {k:,}, {cache}",
                usage[f"{job} {cache} {k}"].seconds,
                "raptorq",
                usage[job].seconds,
                at_least=TARGETS[k][job],
            )
    small, large = _sample(5000), _sample(50_000)
    usage = bench.alternate(_ours(small, 5000) | _ours(large, 50_000), repeat=3)
    for job, cache in MEASURES:
        yield ratio(
            f"hybrid {job}, time per byte at k = 50,000, {cache}",
            usage[f"{job} {cache} 50000"].seconds / len(large) * 1e9,
            "k = 5,000",
            usage[f"{job} {cache} 5000"].seconds / len(small) * 1e9,
            unit="ns",
            at_most=2,
        )


def _sample(k: int) -> bytes:
    return random.Random(k).randbytes(k * (PACKET - HEADER_SIZE) - MIN_RECORD)


def _ours(data: bytes, k: int) -> dict[str, Callable[[], Usage]]:
    def encode() -> list[bytes]:
        encoder = fountain.Encoder(data, packet_size=PACKET, redundancy=REPAIR_PERCENT)
        if encoder.k != k:
            raise Failed(f"the sample for k = {k} has k = {encoder.k}")
        return list(islice(encoder.packets(), k + k * REPAIR_PERCENT // 100))

    def decode(packets: list[bytes]) -> bytes | None:
        decoder = fountain.Decoder()
        return decoder.result() if any(map(decoder.add, packets)) else None

    def cold(contender: Callable[[], Usage]) -> Usage:
        planner.forget()
        hybrid.forget()
        return contender()

    # In this order each warm turn follows the cold one that fills its caches.
    contenders: dict[str, Callable[[], Usage]] = {}
    for job, warm in ("encode", partial(timed, encode)), ("decode", _lossy(encode(), decode, data)):
        contenders[f"{job} cold {k}"] = partial(cold, warm)
        contenders[f"{job} warm {k}"] = warm
    return contenders


def _raptorq(data: bytes) -> dict[str, Callable[[], Usage]]:
    raptorq = import_module("raptorq")

    def encode() -> list[bytes]:
        repairs = len(data) // PACKET * REPAIR_PERCENT // 100
        return list(raptorq.Encoder.with_defaults(data, PACKET).get_encoded_packets(repairs))

    def decode(packets: list[bytes]) -> bytes | None:
        decoder = raptorq.Decoder.with_defaults(len(data), PACKET)
        return next(filter(None, map(decoder.decode, packets)), None)

    return {"encode": partial(timed, encode), "decode": _lossy(encode(), decode, data)}


def _lossy(
    packets: list[bytes], decode: Callable[[list[bytes]], bytes | None], data: bytes
) -> Callable[[], Usage]:
    """A contender that decodes after a new loss each time, and checks the result."""
    rng = random.Random(0)

    def contender() -> Usage:
        lost = set(rng.sample(range(len(packets)), round(LOSS * len(packets))))
        kept = [packet for i, packet in enumerate(packets) if i not in lost]
        results: list[bytes | None] = []
        usage = timed(lambda: results.append(decode(kept)))
        if results != [data]:
            raise Failed("a decoder did not return the data")
        return usage

    return contender
