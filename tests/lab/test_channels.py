"""The channels lose what they say, and the ideal bound is right on each."""

from itertools import groupby, product
from math import prod
from pathlib import Path

import pytest
from pytest import approx

import fountain
from fountain.lab.channels import Channel, Symbols
from fountain.lab.ideal import ideal
from fountain.lab.trace_file import read_trace

pytestmark = pytest.mark.usefixtures("here")

FULL_CHAIN = Channel(0.2, burst=4, good_loss=0.1, bad_loss=0.6)


def test_a_chain_has_the_loss_and_the_bursts_asked_for():
    lost = Channel(0.1, burst=5).kernel().losses(0, 0, 400_000)
    runs = [len(list(run)) for is_lost, run in groupby(lost) if is_lost]
    assert (sum(lost) / len(lost), sum(runs) / len(runs)) == approx((0.1, 5), rel=0.04)
    assert sum(FULL_CHAIN.kernel().losses(0, 0, 400_000)) == approx(80_000, rel=0.02)


def test_the_bound_of_a_full_chain_adds_up_every_path_through_it():
    chance_of_bad = {None: 0.2, 0: 0.2 / 0.8 / 4, 1: 0.75}
    failure = residual = 0
    for states, lost in product(product((0, 1), repeat=5), repeat=2):
        steps = zip((None, *states), states, strict=False)
        mass = prod(chance_of_bad[a] if b else 1 - chance_of_bad[a] for a, b in steps)
        losses = [(0.1, 0.6)[state] for state in states]
        mass *= prod(p if is_lost else 1 - p for p, is_lost in zip(losses, lost, strict=True))
        failure += mass * (sum(lost) > 2)
        residual += mass * (sum(lost) > 2) * sum(lost[:3]) / 3
    assert ideal(3, 2, FULL_CHAIN) == approx((failure, residual))


@pytest.mark.parametrize(
    "settings",
    [
        {"loss": 0.2, "burst": 4, "good_loss": 0.1, "bad_loss": 0.6},
        {"loss": 0.1, "hops": 3},
        {"loss": 0.1, "burst": 3, "symbol_loss": 0.1, "inner": 1, "symbols": 6},
        {"hops": 2, "symbol_loss": 0.05, "inner": 1, "symbols": 8},
        {"symbol_loss": 0.03, "symbols": 8},
        {"loss": 0.25, "hops": 3, "recode": "stream", "trials": 3000},
    ],
    ids=str,
)
def test_the_derivative_code_meets_the_bound(settings):
    (found,) = fountain.simulate(k=4, m=2, components=3, **{"trials": 30_000} | settings)
    assert 1 - found["success_rate"] == approx(found["mds_failure_rate"], rel=0.06)


def test_the_bound_is_left_out_where_it_has_no_formula():
    assert ideal(4, 2, Channel(0.1, burst=3, hops=2)) is None
    assert ideal(4, 2, Channel(lose=1, symbols=Symbols(0.1))) is None


def test_a_trace_is_replayed_stripe_by_stripe():
    stripes = ["000000", "110000", "111000", "000111", "010101"]
    flags = [int(flag) for flag in "".join(stripes) + "111"]
    (found,) = fountain.simulate(k=4, m=2, trace=flags)
    assert (found["trials"], found["success_rate"], found["mds_failure_rate"]) == (5, 0.4, 0.6)
    assert found["residual_loss"] == found["mds_residual_loss"] == (3 + 1 + 2) / 20
    (found,) = fountain.simulate(k=4, m=2, trace=flags, hops=2)
    assert (found["trials"], found["success_rate"]) == (2, 0.5)
    with pytest.raises(fountain.UsageError, match="long enough for 5 trials"):
        fountain.simulate(k=4, m=2, trace=flags, trials=6)
    with pytest.raises(fountain.UsageError, match="one trial takes 40"):
        fountain.simulate(k=30, m=10, trace=flags)


def test_a_trace_that_is_mostly_ones_gets_a_warning():
    warnings = []
    fountain.simulate(k=2, m=1, trace=[1, 1, 0], warn=warnings.append)
    assert "1 stands for a lost packet" in warnings[0]


PING = "PING h (127.0.0.1) 56(84) bytes of data.\n" + "".join(
    f"64 bytes from h: icmp_seq={n} ttl=64 time=0.1 ms\n"
    if n not in (3, 4)
    else f"From h icmp_seq={n} Destination Host Unreachable\n"
    for n in range(1, 7)
)


@pytest.mark.parametrize(
    "saved",
    [
        "001100",
        "# link 7\r\n0\r\n0\r\n1\r\n1\r\n0\r\n0\r\n",
        "Run 3, 1 = lost\n0, 0, 1,\n1, 0, 0\n",
        "[False, False, True, True, False, False]",
        "received\n1\n1\n0\n0\n1\n1\n",
        "lost\n0.0\n0.0\n1.0\n1.0\n0.0\n0.0\n",
        "seq;time;lost\n1;0,1;0\n2;0,2;0\n3;0,3;1\n4;0,4;1\n5;0,5;0\n6;0,6;0\n",
        "sent,received\n1,1\n1,1\n1,0\n1,0\n1,1\n1,1\n",
        "10\n11\n15\n14\n14\n",
        "time\trtp.seq\n0.1\t65534\n0.2\t65535\n0.3\t2\n0.4\t3\n",
        PING,
    ],
    ids=lambda saved: saved[:16],
)
def test_a_trace_is_read_as_people_save_it(saved):
    Path("trace").write_text(saved)
    assert list(read_trace("trace").lost) == [0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ("", "no row of numbers"),
        ("0\n1\n?\n0\n", r"line 3: '\?'"),
        ("0\n1\n0\n7\n0\n0\n1\n", "line 4: 7 stands among flags"),
        ("lost\n3\n9\n", "line 2: 3 stands among flags"),
        ("1,0\n2,1\n3,0\n", "title one 'lost'"),
        ("seq,lost\n1,0\n2,\n", "line 3: ''"),
        ("seq,lost\n1,\n2,\n", "line 2: ''"),
        ("1\n99999999999\n", "span more than"),
    ],
)
def test_a_faulty_trace_is_refused_with_its_cause(saved, cause):
    Path("trace").write_text(saved)
    with pytest.raises(fountain.UsageError, match=cause):
        read_trace("trace")


def test_failure_against_packets_received_follows_the_rank_of_a_random_matrix():
    found = fountain.simulate(
        code="lt", degree="dense", systematic=False, k=24, received=range(23, 28), trials=4000
    )
    expected = [prod(1 - 2.0**-i for i in range(extra + 1, 60)) for extra in range(4)]
    assert [each["success_rate"] for each in found] == approx([0, *expected], abs=0.02)
    fixed_rate = fountain.simulate(code="bardis", k=8, m=4, received=9, trials=4000)
    assert fixed_rate[0]["success_rate"] == approx(203 / 220, abs=0.02)
