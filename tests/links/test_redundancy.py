"""The closed form for the number of packets, against exact sums and against the real code."""

import io
from collections import Counter
from math import comb

import pytest

import fountain as library
from fountain.codes.planner import Span
from fountain.format.packet import BLOCK, Header
from fountain.links.redundancy import ByShare, ForLoss, packets_needed
from fountain.links.send_options import stream_code
from support.lossy_link import Channel, packets_of


def exact_failure(k, n, loss, burst):
    """Return the chance that fewer than k of n packets cross Gilbert's channel."""
    recovers = 1 - loss if burst == 1 else 1 / burst
    fails = loss * recovers / (1 - loss)
    good, bad = [1 - loss] + [0] * k, [loss] + [0] * k  # by the packets that have arrived
    for _ in range(n):
        good = [0, *good[:-1]]
        good, bad = (
            [g * (1 - fails) + b * recovers for g, b in zip(good, bad, strict=True)],
            [g * fails + b * (1 - recovers) for g, b in zip(good, bad, strict=True)],
        )
    return sum(good[:k]) + sum(bad[:k])


def test_the_exact_sum_is_binomial_without_bursts():
    binomial = sum(comb(12, got) * 0.7**got * 0.3 ** (12 - got) for got in range(5))
    assert exact_failure(5, 12, 0.3, 1) == pytest.approx(binomial)


@pytest.mark.parametrize("k", [1, 2, 30, 150])
@pytest.mark.parametrize(("loss", "burst"), [(0.001, 1), (0.1, 1), (0.01, 5), (0.1, 20), (0.6, 3)])
def test_the_count_is_enough_and_not_far_too_many(k, loss, burst):
    n = packets_needed(k, loss, 1e-6, burst, is_mds=True)
    assert exact_failure(k, n, loss, burst) <= 1e-6
    assert exact_failure(k, k + (n - k) * 3 // 5 - 1, loss, burst) > 1e-6


@pytest.mark.parametrize(("k", "burst"), [(3, 1), (40, 1), (100, 1), (100, 20)])
def test_the_real_code_fails_less_often_than_stated(k, burst):
    trials, stated = 400, 0.05
    n = packets_needed(k, 0.1, stated, burst)
    code, channel, failures = stream_code(k, n - k), Channel(0.1, burst), 0
    for _ in range(trials):
        span = Span(code)
        span.add(code.keys([index for index in range(n) if not channel.loses()]))
        failures += not span.complete
    assert failures <= stated * trials


def test_interleaving_saves_packets_and_gives_the_spacing_that_it_counts_on():
    repair = ForLoss(0.1, 20, 1e-6)
    link = io.BytesIO()
    sizes = [0] * 40 + [3000] * 10 + [400_000]
    library.send(link, [io.BytesIO(bytes(size)) for size in sizes], loss=0.1)
    headers = [Header.read(packet) for packet in packets_of(link.getvalue()) if packet[5] == BLOCK]
    counts = Counter(header.set_id for header in headers)
    for header in {header.set_id: header for header in headers}.values():
        places = [place for place, other in enumerate(headers) if other.set_id == header.set_id]
        spacing = round((places[-1] - places[0]) / (len(places) - 1))
        assert counts[header.set_id] >= repair.packets(header.k, spacing)
    assert min(counts.values()) < repair.packets(1) / 10


def test_a_share_is_exact_for_a_full_stripe_and_larger_for_a_short_one():
    repair = ByShare(stream_code(10_000, 600), 20)
    assert repair.packets(10_000) == 10_600
    assert 106 + 20 < repair.packets(100) < 170
    assert ByShare(stream_code(10_000, 0), 20).packets(3) == 3
