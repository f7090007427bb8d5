import random
from array import array
from concurrent.futures import ThreadPoolExecutor

import pytest

from fountain.codes import registry
from fountain.codes.cache import ENTRY_BYTES, Cache
from fountain.codes.coefficients import coefficient_size
from fountain.codes.planner import Span, plan_for, span_of
from fountain.errors import NotEnoughDataError
from support.linear import encoded, independent, masks_of, naive_rank, random_blocks, run

SIZE = 24
CODES = [
    ("derivative", 10, 4, {}),
    ("derivative", 2, 7, {"components": 3}),
    ("bardis", 8, 4, {}),
    ("lt", 40, 20, {}),
    ("lt", 40, 30, {"systematic": False}),
    ("equal-weight", 12, 6, {}),
    ("column", 12, 9, {}),
    ("hybrid", 20, 10, {}),
    ("hybrid", 150, 60, {}),
]


@pytest.fixture(params=CODES, ids=lambda case: "-".join(map(str, case[:3])))
def code(request):
    name, k, m, options = request.param
    return registry.from_options(name, k, m, **options)


def expected(code, keys):
    """The rank and the determined blocks, by plain elimination."""
    w = code.components
    checks = masks_of(code.constraints())
    held = checks + masks_of(code.rows(keys))
    data = masks_of(code.rows(code.data_keys()))
    blocks = [
        j for j in range(code.k) if not any(independent(held + data[j * w : (j + 1) * w])[-w:])
    ]
    return (naive_rank(held) - len(checks)) // w, blocks


def test_any_packets_give_exactly_what_they_determine(code):
    rng = random.Random(1)
    every = code.keys(range(code.k + code.m))
    data = random_blocks(code.k, SIZE)
    payload = dict(zip(every, encoded(code, data, every), strict=True))
    for count in (0, 1, code.k // 2, code.k - 1, code.k, code.k + 2, len(every)):
        keys = array("Q", rng.sample(every.tolist(), count))
        keys += keys[:1]
        span = span_of(code, keys)
        assert (span.rank, span.determined()) == expected(code, keys)
        assert span.complete == (span.rank == code.k)
        want = array("Q", [code.data_keys()[j] for j in span.determined()]) + keys
        made = run(span.plan(want), [payload[key] for key in keys], SIZE)
        assert made == [data[j] for j in span.determined()] + [payload[key] for key in keys]
        if not span.complete:
            with pytest.raises(NotEnoughDataError):
                plan_for(code, keys, code.data_keys())


def test_rank_is_known_after_each_packet(code):
    keys = code.keys(range(code.k + code.m))
    random.Random(2).shuffle(keys)
    checks, w = masks_of(code.constraints()), code.components
    gains = independent(checks + masks_of(code.rows(keys)))[len(checks) :]
    span = Span(code)
    for count, key in enumerate(keys, 1):
        span.add(array("Q", [key]))
        assert span.rank == sum(gains[: count * w]) // w
    data = random_blocks(code.k, SIZE)
    assert run(span.plan(code.data_keys()), encoded(code, data, keys), SIZE) == data


def test_data_that_is_held_is_copied_without_drawing_a_row(monkeypatch):
    code = registry.from_options("hybrid", 500, 50)
    monkeypatch.setattr(type(code), "rows", None)
    span = Span(code)
    span.add(code.keys(range(100)))
    assert (span.rank, span.determined()) == (100, list(range(100)))
    span.add(code.keys(range(549, 99, -1)))
    assert span.complete
    assert span.plan(code.data_keys()).reads == 500


def test_one_lost_block_costs_a_plain_parity_whatever_else_is_held():
    code = registry.from_options("derivative", 10, 4)
    plan = plan_for(code, code.keys(range(13, 0, -1)), code.keys([0]))
    assert plan.reads == 10 * code.components


def test_the_largest_derivative_code_decodes_from_repairs_alone():
    code = registry.from_options("derivative", 128, 128)
    data, keys = random_blocks(128, 8), code.keys(range(128, 256))
    assert run(plan_for(code, keys, code.data_keys()), encoded(code, data, keys), 8) == data


def test_padding_bits_of_a_mix_mean_nothing():
    span = Span(registry.from_options("bardis", 3, 3))
    span.add_mix(b"\xf8")
    span.add_mix(b"\xfa")
    assert (span.rank, span.determined()) == (1, [1])


def test_coefficients_of_the_wrong_size_are_refused(code):
    with pytest.raises(ValueError, match="size"):
        Span(code).add_mix(bytes(coefficient_size(code) + 1))


def test_threads_that_meet_one_pattern_share_one_plan():
    code = registry.from_options("hybrid", 3000, 300, seed=5)
    have, want = code.keys(range(200, 3300)), code.keys(range(200))
    with ThreadPoolExecutor(4) as pool:
        plans = list(pool.map(lambda _: plan_for(code, have, want), range(8)))
    assert all(plan is plans[0] for plan in plans)


def test_the_cache_drops_what_was_used_longest_ago():
    cache = Cache(2 * (ENTRY_BYTES + 10), len)
    for key in "abac":
        cache.get(key, 0, lambda key=key: key * 10)
    assert [cache.peek(key) for key in "abc"] == ["a" * 10, None, "c" * 10]
    cache.get("large", 0, lambda: "x" * 9999)
    assert [cache.peek(key) is None for key in ("a", "c", "large")] == [True, True, False]
