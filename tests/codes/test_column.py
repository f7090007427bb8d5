"""The column code through its accumulator, against the general planner and the specification."""

import random
from array import array
from concurrent.futures import ThreadPoolExecutor

import pytest

from fountain.codes import registry
from fountain.codes.accumulator import SKIP, Accumulator, Loss
from fountain.codes.column import MAX_M, spare_blocks
from fountain.codes.planner import span_of
from fountain.errors import LimitError, NotEnoughDataError, UnsupportedFormatError, UsageError
from fountain.kernels.xor import kernel_names
from fountain.standalone import read_fountain


def column(k, m):
    return registry.from_options("column", k, m, seed=2)


def cut(data, block):
    return [bytes(data[at : at + block]) for at in range(0, len(data), block)]


def accumulated(code, packets, indices):
    accumulator = Accumulator(code, len(packets[0]))
    accumulator.add(b"".join(packets[i] for i in indices), array("I", indices))
    return accumulator


def encoded(code, block=64):
    data = cut(random.Random(1).randbytes(code.k * block), block)
    return data + cut(accumulated(code, data, range(code.k)).finish(), block)


@pytest.mark.parametrize("kernel", kernel_names())
@pytest.mark.parametrize(("k", "m", "block"), [(1, 1, 1), (3, 2, 63), (9, 5, 333), (200, 90, 512)])
def test_every_specified_check_sums_to_zero(k, m, block, kernel, monkeypatch):
    monkeypatch.setenv("FOUNTAIN_KERNEL", kernel)
    code = column(k, m)
    values = [int.from_bytes(packet, "little") for packet in encoded(code, block)]
    checks = read_fountain.column_checks(k, m, code.seed, code.parameter)
    assert [read_fountain.combine(values, check) for check in checks] == [0] * m


def test_threads_add_to_shared_stripes_in_any_order():
    code, block, stripes = column(2000, 14), 4096, 2
    packets = encoded(code, block)
    places = [stripe * len(packets) + j for stripe in range(stripes) for j in range(code.k)]
    places += [SKIP] * 50
    random.Random(2).shuffle(places)
    batches = [array("I", places[at : at + 500]) for at in range(0, len(places), 500)]
    data = [b"".join(packets[place % len(packets)] for place in batch) for batch in batches]
    accumulator = Accumulator(code, block, stripes)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(accumulator.add, data * 5, batches * 5))  # four of the five cancel
    for stripe in (0, 1, 1):
        assert cut(accumulator.finish(stripe), block) == packets[code.k :]
    accumulator.clear()
    assert not any(accumulator.finish(0))


@pytest.mark.parametrize(("k", "m"), [(1, 1), (2, 9), (12, 6), (300, 60)])
def test_a_loss_gives_exactly_what_the_survivors_determine(k, m):
    code, rng = column(k, m), random.Random(3)
    packets = encoded(code)
    for _ in range(40):
        lost = rng.sample(range(k + m), rng.randint(0, min(m + 3, k + m)))
        left = sorted(set(range(k + m)).difference(lost))
        loss, span = Loss(code, lost), span_of(code, code.keys(left))
        assert loss.is_recoverable == span.complete
        assert loss.margin == (m - len(lost) if span.complete else span.rank - k)
        want = loss.determined()
        assert {j for j in want + left if j < k} == set(span.determined())
        for added in (left, loss.needed(want)):
            made = accumulated(code, packets, added).solve(0, loss, want)
            assert cut(made, 64) == [packets[index] for index in want]
        if not loss.is_recoverable:
            with pytest.raises(NotEnoughDataError):
                accumulated(code, packets, left).solve(0, loss, lost)


def test_one_lost_block_needs_only_one_check():
    assert len(Loss(column(16_000, 1_646), [777]).needed([777])) < 120


@pytest.mark.parametrize("share", [0, 0.5, 0.9])
def test_the_promised_loss_is_survived_with_a_burst_of_the_repairs_among_it(share):
    k, m = 16_000, 1_632 + spare_blocks(1_632)
    code, rng, repairs = column(k, m), random.Random(4), int(share * m)
    assert code.reliable_loss() == 1_632
    for first in (k, k + (m - repairs) // 2, k + m - repairs):
        lost = [*rng.sample(range(k), 1_632 - repairs), *range(first, first + repairs)]
        assert Loss(code, lost).is_recoverable


@pytest.mark.slow
def test_the_heaviest_loss_of_the_largest_code_is_within_the_solvers_limits():
    code = column(65_536, MAX_M)
    assert Loss(code, range(code.reliable_loss())).is_recoverable


def test_bad_arguments_are_refused():
    code = column(10, 4)
    accumulator = Accumulator(code, 64, 2)
    with pytest.raises(ValueError, match="not 2 blocks"):
        accumulator.add(bytes(127), array("I", [0, 1]))
    with pytest.raises(ValueError, match="no stripe 2"):
        accumulator.add(bytes(64), array("I", [28]))
    with pytest.raises(ValueError, match="no stripe 2"):
        accumulator.finish(2)
    with pytest.raises(ValueError, match="no packet 14"):
        Loss(code, [14])
    with pytest.raises(ValueError, match="another code"):
        accumulator.solve(0, Loss(column(11, 4), [0]), [0])
    with pytest.raises(UsageError, match="at most 16,384"):
        column(10, MAX_M + 1)
    with pytest.raises(LimitError):
        registry.from_header(6, 10, MAX_M + 1, 0, 7)
    for m, weight in [(4, 0), (4, 5), (100, 33)]:
        with pytest.raises(UnsupportedFormatError):
            registry.from_header(6, 10, m, 0, weight)
