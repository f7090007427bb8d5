"""`fountain.Codec` against zfec's `Encoder` and `Decoder`, at 10+4 with four data blocks lost.

Each side makes the four repair blocks, or the ten data blocks from the last ten, and allocates its
results. zfec solves for the loss in every call. Codec keeps its plan, so the last row times a loss
that it has not met before.
"""

import random
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from itertools import combinations
from typing import Any

import fountain
from fountain.codes import planner

from ..commands import calls
from ..harness import Bench, Usage, timed
from ..rows import Row, faster

K, M = 10, 4
SIZES = {"64 bytes": (64, 1), "1 KiB": (1 << 10, 2), "64 KiB": (1 << 16, 8)}
"""Each block size, and how many times as fast we must be."""


def run(bench: Bench) -> Iterator[Row]:
    for name, (size, target) in SIZES.items():
        count = 4_000_000 // (size + 1000)
        for verb, (ours, theirs) in _calls(size).items():
            contenders = {"ours": calls(*ours, count), "zfec": calls(*theirs, count)}
            usage = bench.alternate(contenders, repeat=5)
            what = f"Codec.{verb}, {K}+{M}, blocks of {name}"
            yield faster(what, usage["ours"].seconds, "zfec", usage["zfec"].seconds, target)
    yield _new_losses(bench)


def _calls(size: int) -> dict[str, list[tuple[Callable[[], object], object]]]:
    """Return for each verb our call and zfec's, each with its right result."""
    zfec = import_module("zfec")
    codec, encoder, decoder = fountain.Codec(K, M), zfec.Encoder(K, K + M), zfec.Decoder(K, K + M)
    data = [random.Random(i).randbytes(size) for i in range(K)]
    repairs, left = tuple(range(K, K + M)), tuple(range(M, K + M))
    ours, theirs = codec.encode(data), encoder.encode(data, repairs)
    our_blocks = dict(zip(left, data[M:] + ours, strict=True))
    their_blocks = tuple(data[M:] + theirs)
    return {
        "encode": [
            (lambda: codec.encode(data), ours),
            (lambda: encoder.encode(data, repairs), theirs),
        ],
        "decode": [
            (lambda: codec.decode(our_blocks), data),
            (lambda: decoder.decode(list(their_blocks), left), data),  # it reorders what it gets
        ],
    }


def _new_losses(bench: Bench) -> Row:
    decoder = import_module("zfec").Decoder(K, K + M)
    blocks = [random.Random(i).randbytes(1024) for i in range(K)]
    patterns = list(combinations(range(K + M), K))

    def mean(decode: Callable[[Any], object]) -> Usage:
        usage = timed(lambda: list(map(decode, patterns)), time.process_time)
        return Usage(usage.seconds / len(patterns))

    def ours() -> Usage:
        planner.forget()
        codec = fountain.Codec(K, M)
        return mean(lambda left: codec.decode(dict(zip(left, blocks, strict=True))))

    def theirs() -> Usage:
        return mean(lambda left: decoder.decode(list(blocks), left))

    usage = bench.alternate({"ours": ours, "zfec": theirs})
    what = f"Codec.decode, {K}+{M}, blocks of 1 KiB, a new loss each time"
    return faster(what, usage["ours"].seconds, "zfec", usage["zfec"].seconds)
