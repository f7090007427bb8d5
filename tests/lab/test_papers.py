"""Every value that the papers' tables should have, as the product computes it."""

import random
from functools import cache, reduce
from itertools import combinations
from math import comb
from operator import xor

import pytest
from pytest import approx

from fountain.codes.base import unpack_rows
from fountain.lab import papers, recipes
from fountain.lab.channels import Channel
from fountain.lab.ideal import ideal
from fountain.lab.kernels.cascade import Cascade
from fountain.lab.matrices import from_columns
from fountain.lab.memoryless import Memoryless
from fountain.lab.papers import bardis, cascade, derivative, small_batch
from fountain.lab.papers.tables import recovered
from fountain.lab.simulation import Effort, Experiment, make_code


@cache
def rows(paper):
    return {row.item: row for table in papers.reproduce(paper).tables for row in table.rows}


def values(row):
    return [row.computed, *row.others]


BARDIS = {
    **{f"weight {e}": priority for e, priority in enumerate([0, 3, 4, 2, 1], 1)},
    "recipe of P3": "110000101000",
    "recipe of P5": "110001000110",
    "recipe of P8": "010101100010",
    "slots": 2784,
    "bits": 33408,
    "running W": [165, 285, 285, 313, 313, 319, 324, 324, 325, 326, 327, 327],
    "W": 327,
    "W of 111100000000": 0,
    "W of 111010000000": 1,
    "W of 000000001111": 494,
    "B(1..4)": [0, 12, 144, 804],
    "address": 2112,
    "n = k = 3, 2 lost": "15/15",
    "n = k = 3, 3 lost": "16/20",
    "the best binary code, 3 lost": "16/20",
    "repairs to survive any 3 losses, n = 3": 4,
    "repairs to survive any 5 losses, n = 5, at least": 8,
    "n = 3: recoverable losses of 1, 2, 3": [6, 15, 16],
    "n = 5: recoverable losses of 1, 2, 3": [8, 27, 40],
}
DERIVATIVE = {
    "triples of distinct masks": 210,
    "reversible derivatives": 168,
    "ignoring order": 28,
    "compatible pairs": 4032,
    **{f"compatible sets of {n}": c for n, c in enumerate([16128, 6720, 4032, 1344, 192, 0], 3)},
    "sets of 3 that cannot be extended": 9408,
    "code 1": [11, 73, 140, 167, 198, 292, 323],
    "code 2": [11, 75, 134, 182, 241, 247, 314],
    "code 3": [11, 78, 145, 153, 212, 273, 332],
    "code 9": [12, 71, 137, 163, 203, 290, 328],
    "code 10": [12, 77, 135, 178, 244, 249, 309],
    "code 11": [12, 80, 146, 149, 217, 267, 333],
    "codes that decode from each of the 36 pairs": 192,
    "pairs that decode in the (4,2) code 155,121": "6/6",
    "length of Reed-Solomon over GF(8)": 9,
    "codes closed under XOR, with zero": 192,
    "codes that hold the identity": 8,
    "codes closed under products too: copies of GF(8)": 8,
    "cosets of each copy": [24],
    "codes that are such cosets": 192,
    "(e, ex, ex^2) modulo x^3+x+1": [11, 73, 140, 167, 198, 292, 323],
    "(e, ex, ex^2) modulo x^3+x^2+1": [11, 75, 134, 182, 241, 247, 314],
    "M(e) modulo x^3+x+1": [11, 177, 244, 89, 120, 266, 297],
    "w = 2, two data packets": "10/10",
    "w = 3, two data packets": "36/36",
    "w = 4, two data packets": "136/136",
    "w = 3, Cauchy 3+5": "56/56",
    "w = 4, Cauchy 5+6": "462/462",
    "w = 3, powers in place of Cauchy 4+4": "68/70",
    "w = 8, the default 10+4": "1001/1001",
    "the entries of Cauchy 3+5": [[2, 3, 4], [7, 4, 3], [4, 7, 2], [3, 2, 7], [1, 5, 6]],
}
LT = {
    "ideal rho(1)": approx(1 / 100, abs=1e-9),
    **{f"ideal rho({d})": approx(1 / (d * (d - 1)), abs=1e-9) for d in (2, 3, 100)},
    "robust R": approx(5.298317, abs=1e-6),
    "robust s": 18,
    "robust beta": approx(1.307307, abs=1e-6),
    "robust mu(1)": approx(0.048178, abs=1e-6),
    "robust mu(2)": approx(0.402730, abs=1e-6),
    "robust mu(18)": approx(0.098169, abs=1e-6),
    "robust mean degree": approx(6.379012, abs=1e-6),
    "c3 = m3: peeled in turn": ["m3", "m1", "m2"],
    "c3 = m2: rank": 2,
    "c3 = m2: all that any decoder gets": ["m2"],
}


@pytest.mark.parametrize(
    ("paper", "expected"), [("bardis", BARDIS), ("derivative", DERIVATIVE), ("lt", LT)], ids=len
)
def test_tables_have_their_values(paper, expected):
    assert {item: rows(paper)[item].computed for item in expected} == expected


def test_bardis_example_has_the_published_rows():
    repairs = unpack_rows(bardis.EXAMPLE.rows(range(8, 12)))
    printed = ["".join("01"[j in row] for j in range(8)) for row in repairs]
    assert printed == ["11100010", "10011011", "01010111", "00101101"]
    assert "gives 410" in rows("bardis")["W"].erratum
    assert from_columns(4, (7, 11, 13)).tolerance() == 3


def test_every_recipe_rebuilds_its_packet_from_survivors_at_its_address():
    table, slot, fatal = recipes.recipe_table(bardis.EXAMPLE), 0, 0
    packets = [sum(1 << j for j in row) for row in unpack_rows(bardis.EXAMPLE.rows(range(12)))]
    for lost in (lost for size in range(1, 5) for lost in combinations(range(12), size)):
        assert recipes.address(12, lost) == slot
        fatal += table[slot] is None
        for packet, recipe in zip(lost, table[slot : slot + len(lost)], strict=True):
            if recipe is not None:
                used = [i for i in range(12) if recipe >> i & 1]
                assert set(used).isdisjoint(lost)
                assert reduce(xor, (packets[i] for i in used)) == packets[packet]
        slot += len(lost)
    assert fatal == (220 - 203) + (495 - 304)


@pytest.mark.parametrize(
    ("n", "w", "expected"),
    [(3, 5, [1.2512, 1.2562, 1.2624, 1.3092]), (5, 7, [1.5585, 1.5700, 1.5843, 1.6896])],
)
def test_bardis_efficiency_ratios(n, w, expected):
    found = [rows("bardis")[f"n = {n}, w = {w}, loss {rate}"] for rate in bardis.RATES]
    assert [row.computed for row in found] == approx(expected, abs=1e-4)
    for row in found:
        assert (abs(row.computed - float(row.published)) > 0.005) or not row.erratum
        assert row.erratum or row.computed == approx(float(row.published), abs=0.0125)
    assert bardis.efficiency_ratio(n, 3, w, 1e-7) == approx(w * (n + 3) / (3 * (n + w)))


def test_bardis_quality():
    def counts(item):
        return [int(cell.partition("/")[0]) for cell in values(rows("bardis")[item])]

    assert counts("(8,4) the best binary code") == [66, 204, 312]
    assert counts("(8,4) odd weights only") == [62, 180, 257]
    assert counts("(4,4) the paper's rule") == [28, 51, 40]
    assert counts("(4,4) Hsiao's columns") == [28, 56, 56]
    assert counts("(11,5) the paper's rule") == [120, 553, 1624]
    assert counts("(11,5) Hsiao's columns") == [120, 560, 1680]
    assert counts("(15,5) the paper's rule")[1] == 1103
    assert counts("(15,5) Table 1's order")[1] == 1105
    for size in ("(8,5)", "(16,6)"):
        assert counts(f"{size} the paper's rule") == counts(f"{size} Hsiao's columns")
    assert counts("(8,4) the paper's rule") == [66, 203, 304]
    for tie in combinations((7, 11, 13, 14), 2):
        code = from_columns(4, (3, 5, 6, 9, 10, 12, *tie))
        assert [recovered(code, lose) for lose in (2, 3, 4)] == [66, 203, 304]
    best = from_columns(4, (7, 11, 13, 14, 3, 5, 10, 12))
    assert [recovered(best, lose) for lose in (2, 3, 4)] == [66, 204, 312]
    assert bardis.hsiao(8, 4).k == 2**3 - 4


def test_derivatives_are_numbered_as_published():
    numbered = {11: (1, 2, 4), 73: (2, 4, 3), 155: (4, 2, 1), 121: (3, 4, 2)}
    assert {number: derivative.masks_of(number) for number in numbered} == numbered


# p, k, published, degree, peeling, dense, MDS
PEELING = [
    (0.05, 10, 0.0123, 8, 0.01258, 0.01821, 5.095e-3),
    (0.05, 20, 0.0083, 11, 0.00844, 0.008188, 1.291e-3),
    (0.05, 30, 0.0058, 14, 0.00594, 0.003800, 3.626e-4),
    (0.05, 40, 0.0041, 15, 0.00432, 0.001762, 1.066e-4),
    (0.05, 50, 0.0030, 17, 0.00318, 0.000811, 3.218e-5),
    (0.05, 60, 0.0024, 18, 0.00242, 0.000371, 9.880e-6),
    (0.07, 10, 0.0221, 7, 0.02282, 0.02874, 1.241e-2),
    (0.07, 20, 0.0173, 10, 0.01726, 0.01553, 5.115e-3),
    (0.07, 30, 0.0132, 13, 0.01362, 0.008859, 2.309e-3),
    (0.07, 40, 0.0100, 14, 0.01077, 0.005112, 1.085e-3),
    (0.07, 50, 0.0087, 15, 0.00873, 0.002951, 5.223e-4),
    (0.07, 60, 0.0069, 16, 0.00724, 0.001700, 2.553e-4),
]


@cache
def peeling_table(loss):
    return small_batch.peeling_table(1, loss, Effort(trials=100_000)).rows


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "k", "published", "degree", "peeling", "dense", "mds"), PEELING)
def test_small_batch_tables_1_and_2(loss, k, published, degree, peeling, dense, mds):
    row = peeling_table(loss)[k // 10 - 1]
    binomial, poisson, *exact = row.others
    assert (row.item, float(row.published)) == (
        f"({k * 6 // 5},{k}), mean degree {degree}",
        published,
    )
    assert row.computed == approx(peeling, rel=0.07)
    assert row.computed == approx(published, rel=0.15)
    assert exact == approx([dense, mds], rel=1e-3)
    assert ideal(k, k // 5, Channel(loss)).residual_loss == approx(mds, rel=1e-3)
    assert row.computed < min(binomial, poisson)
    assert (dense > row.computed) or k > 10
    if row.erratum:
        assert binomial == approx({10: 0.0132, 30: 0.0142}[k], rel=0.07)


def test_simulated_dense_rows_reach_the_exact_figure():
    code = make_code("lt", 20, 4, 0, False, {"degree": "dense"})
    found = Experiment(code, Channel(0.07)).run(100_000).residual_loss()
    assert found.low < small_batch.dense_residual(20, 4, 0.07) < found.high


def test_the_memoryless_decoder_does_not_use_what_it_recovered():
    assert {row.item: row.computed for row in small_batch.example().rows} == {
        "memoryless": 1,
        "peeling": 0,
    }


@pytest.mark.parametrize(
    ("loss", "k", "degrees", "percent", "gain"),
    [
        (0.05, 10, {10}, 2.0063, 2.4921),
        (0.05, 15, {15}, 2.6835, 1.8632),
        (0.05, 20, {19, 20}, 3.2076, 1.5588),
        (0.05, 25, {19, 20}, 3.5661, 1.4021),
        (0.05, 30, {19, 20}, 3.8050, 1.3140),
        (0.03, 10, {10}, 0.7877, 3.8084),
        (0.03, 20, {20}, 1.3686, 2.1920),
        (0.03, 25, {25}, 1.5991, 1.8761),
        (0.03, 30, {30}, 1.7970, 1.6695),
        (0.03, 35, {33}, 1.9648, 1.5269),
    ],
)
def test_small_batch_tables_3_and_4(loss, k, degrees, percent, gain):
    table = {row.item: row for row in small_batch.one_repair_table(3, loss).rows}
    for row, expected in ((table[f"k = {k}, 100 pi"], percent), (table[f"k = {k}, 1/L"], gain)):
        assert row.computed == approx(expected, abs=1e-4)
        assert row.others[0] in degrees
        slip = row.published in ("1.87", "3.79")
        assert (abs(row.computed - float(row.published)) > 0.006) == slip == bool(row.erratum)


TABLE_5 = {
    (20, 2): (1.2261, 1.0770, 1.0772, 15),
    (30, 2): (1.5371, 1.4011, 1.4013, 20),
    (40, 2): (1.7764, 1.6447, 1.6447, 23),
    (20, 3): (0.9344, 0.7990, 0.7995, 13),
    (30, 3): (1.2346, 1.0817, 1.0817, 17),
    (40, 3): (1.4765, 1.3131, 1.3133, 21),
    (20, 4): (0.7392, 0.6035, 0.6047, 11),
    (30, 4): (1.0150, 0.8515, 0.8517, 16),
    (40, 4): (1.2470, 1.0646, 1.0646, 19),
}


def test_small_batch_table_5():
    for row, ((k, m), expected) in zip(
        small_batch.descent_table().rows, TABLE_5.items(), strict=True
    ):
        assert values(row) == approx(expected, abs=5e-4)
        assert row.computed == approx(float(row.published), abs=0.01)
        formula = Memoryless(k, m, 0.03)
        for start in ({k: 1}, dict.fromkeys(range(1, k + 1), 1 / k)):
            assert 100 * formula.residual_loss(formula.descend(start)) == approx(
                expected[0], abs=5e-4
            )


def test_small_batch_baseline():
    table = small_batch.baseline_table().rows
    assert [row.computed for row in table] == approx([1.3197, 1.7609, 2.0862], abs=1e-4)
    assert all(values(row) == approx([float(row.published)] * 3, abs=0.006) for row in table)


def test_cascade_network_code_chances():
    found = [cascade.network_success(r) for r in range(1, 11)]
    assert found[:5] == approx([0, 0.58675, 0.94070, 0.99247, 0.99906], abs=1e-5)
    assert min(found[5:]) > 0.9998


CLOSEST = {
    6: (99.9, 99.7, 99.5, 99.2),
    7: (99.3, 98.0, 96.0, 94.1),
    8: (94.8, 85.8, 72.2, 58.7),
    9: (87.5, 65.6, 32.8, 0),
}
LITERAL = {7: (100, 100, 99.9, 99.1), 8: (100, 100, 99.6, 95.1), 9: (100, 99.9, 98.8, 85.0)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("redundancy", "shared", "table"), [(3, True, CLOSEST), (4, False, LITERAL)]
)
def test_cascade_readings(redundancy, shared, table):
    reading = cascade.measure(redundancy, shared, Effort(trials=4000))
    for e in range(10):
        for s, expected in enumerate(table.get(e, [100] * 4), 1):
            assert reading[e, s].cascade == approx(expected, abs=4)
            assert reading[e, s].network == approx(100 * cascade.network_success(10 - e), abs=4)
            assert reading[e, s].only_network == 0


def test_published_cascade_cells_lie_near_the_closest_reading():
    for e, expected in CLOSEST.items():
        found = [100 * cascade.closest_formula(e, s) for s in range(1, 5)]
        assert found == approx(expected, abs=0.06)
        for table in (cascade.TABLE_1, cascade.TABLE_2):
            assert table.get(e, [100] * 4) == approx(found, abs=8)
        alone = [100 * cascade.network_success(10 - e)] * 4
        assert cascade.NETWORK_ALONE[e] == approx(alone, abs=8)


def test_cascade_carries_a_message_through_mixing_and_erasures():
    scheme, rng = Cascade(5, 3, 4, 9, seed=1), random.Random(0)
    assert len(set(scheme.generator)) == 22
    assert {column.bit_count() for column in scheme.generator} == {9}
    for message in range(32):
        packets = scheme.network_encode(message)
        assert packets[7] == 1 << 7 | (message >> 2 & 1) << 16
        mixed = [reduce(xor, rng.sample(packets, 7)) for _ in range(8)]
        erased = [1 << rng.randrange(22) for _ in mixed]
        words = [scheme.channel_encode(p) & ~gap for p, gap in zip(mixed, erased, strict=True)]
        mended = [scheme.channel_decode(w, gap) for w, gap in zip(words, erased, strict=True)]
        assert all(ours in (sent, -1) for ours, sent in zip(mended, mixed, strict=True))
        assert scheme.network_decode(mended) == message
        assert scheme.network_decode(mixed[:1]) == -1
        assert scheme.channel_decode(words[0], 0b11111) == -1


def test_cascade_refuses_a_channel_code_that_cannot_exist():
    with pytest.raises(ValueError, match="even weight"):
        Cascade(5, 3, 4, 8)
    assert comb(18, 17) < 22
    with pytest.raises(ValueError, match="distinct columns"):
        Cascade(5, 3, 4, 17)
