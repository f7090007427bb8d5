"""The priority-column code. In this paper n counts data packets and k repairs."""

from __future__ import annotations

from itertools import combinations, combinations_with_replacement, permutations
from math import comb

from fountain.codes import registry
from fountain.codes.bardis import priority
from fountain.codes.base import Code
from fountain.lab import recipes
from fountain.lab.binomial import binomial
from fountain.lab.figures import Curve, Figure, Panel
from fountain.lab.matrices import from_columns
from fountain.lab.papers.tables import Row, Table, recovered, recovered_of
from fountain.lab.simulation import Effort

CITATION = (
    "N. G. Bardis, O. P. Markovskyi and K. V. Koliada, Usage of Linear Erasure Codes for "
    "Increasing Reliability and Efficiency of Information Delivery on the Internet"
)
EXAMPLE = from_columns(4, (3, 5, 9, 6, 10, 12, 7, 14))
LOST = (2, 4, 7, 11)
RATES = (0.001, 0.005, 0.01, 0.05)
PUBLISHED_RATIOS = {
    (3, 5): ("1.24", "1.25", "1.26", "1.31"),
    (5, 7): ("1.556", "1.561", "1.563", "1.582"),
}


def tables(effort: Effort) -> list[Table]:
    return [_priorities(), _example(), _addressing(), _small_codes(), _efficiency(), _quality()]


def figure(tables: list[Table], effort: Effort) -> Figure:
    """Return Table 3 as curves, and the losses that the paper's example survives."""
    rates = [step / 1000 for step in range(1, 51)]
    ratios = []
    for colour, ((n, w), published) in enumerate(PUBLISHED_RATIOS.items()):
        computed = [efficiency_ratio(n, 3, w, rate) for rate in rates]
        values = list(map(float, published))
        ratios += [
            Curve(f"n = {n}, w = {w}", rates, computed, colour=colour),
            Curve(f"n = {n}, published", RATES, values, colour=colour, kind="points"),
        ]
    losses = range(1, 6)
    survived = []
    codes = {"the paper's example": EXAMPLE, "the best binary code": best_columns(8, 4)}
    for style, (label, code) in enumerate(codes.items()):
        shares = [recovered(code, lose) / comb(12, lose) for lose in losses]
        survived.append(Curve(label, losses, shares, colour=2 + style, style=style))
    survived.append(Curve("ideal (MDS) bound", losses, [1, 1, 1, 1, 0], kind="bound"))
    return Figure(
        "Bardis, Markovskyi and Koliada",
        [
            Panel("share of packets lost", "E / E0", ratios, "Table 3, k = 3", x_is_share=True),
            Panel("packets lost", "share of the losses survived", survived, "n = 8, k = 4"),
        ],
    )


def _priorities() -> Table:
    swapped = "the table swaps weights 2 and 4; the paper's formula and example agree with ours"
    rows = [
        Row(f"weight {e}", published, priority(e, 5), (), swapped if e in (2, 4) else None)
        for e, published in enumerate("02431", 1)
    ]
    return Table("Table 1: priority of a column, k = 5", rows)


def _example() -> Table:
    table = recipes.recipe_table(EXAMPLE)
    first = recipes.address(12, LOST)
    published = {"P3": "110000101000", "P5": "110001000110", "P8": "010101100010", "R4": None}
    rows = [
        Row(f"recipe of {name}", recipe, f"{table[first + slot]:012b}"[::-1])
        for slot, (name, recipe) in enumerate(published.items())
    ]
    rows += [Row("slots", "2784", len(table)), Row("bits", "33408", 12 * len(table))]
    return Table(
        "The table of recipes, n = 8, k = 4, and its entry for losing P3, P5, P8, R4", rows
    )


def _addressing() -> Table:
    running = list(recipes.running_rank(12, LOST))
    misprinted = sum(
        comb(11, 3 - sum(i < position for i in LOST))
        for position in range(12)
        if position not in LOST
    )
    step = f"the step is printed as C(N-1, g-1), which gives {misprinted}; it is C(N-i, g-1)"
    rows = [
        Row("running W", "165,285,285,313,313,319,324,324,325,326,327,327", running),
        Row("W", "327", running[-1], (), step),
    ]
    for mask, published in (("111100000000", "0"), ("111010000000", "1"), ("000000001111", "494")):
        lost = [position for position, bit in enumerate(mask) if bit == "1"]
        rows.append(Row(f"W of {mask}", published, list(recipes.running_rank(12, lost))[-1]))
    rows.append(Row("B(1..4)", "0,12,144,804", [recipes.base(12, size) for size in range(1, 5)]))
    slots = "a loss of four owns four slots, so the address is 804 + 327 * 4, not 804 + 327"
    rows.append(Row("address", "1131", recipes.address(12, LOST), (), slots))
    return Table("Table 2: addressing", rows)


def _small_codes() -> Table:
    code = registry.from_options("bardis", 3, 3)
    best = max(
        recovered(from_columns(3, masks), 3) for masks in combinations_with_replacement(range(8), 3)
    )
    share = "the share is 0.8, which is also what the paper's gain of 34% implies"
    enough = "the columns 7, 11 and 13 do it with 4"
    too_few = "the Griesmer bound rules out fewer than 8"
    fewest = next(m for m in range(3, 8) if _some_code_survives(3, m, losses=3))
    rows = [
        Row("n = k = 3, 2 lost", None, recovered_of(code, 2)),
        Row("n = k = 3, 3 lost", "0.93", recovered_of(code, 3), (), share),
        Row("the best binary code, 3 lost", None, f"{best}/20"),
        Row("repairs to survive any 3 losses, n = 3", "5", fewest, (), enough),
        Row(
            "repairs to survive any 5 losses, n = 5, at least",
            "7",
            _griesmer(5, 6) - 5,
            (),
            too_few,
        ),
    ]
    return Table("Small codes", rows)


def _some_code_survives(n: int, k: int, losses: int) -> bool:
    # A column with fewer ones is lost together with every repair that covers it.
    columns = [mask for mask in range(1 << k) if mask.bit_count() >= losses]
    codes = (from_columns(k, masks) for masks in combinations(columns, n))
    return any(code.tolerance() >= losses for code in codes)


def _griesmer(dimension: int, distance: int) -> int:
    """Return the least length of a binary linear code."""
    return sum(-(-distance >> i) for i in range(dimension))


def efficiency_ratio(n: int, k: int, w: int, rate: float) -> float:
    """Return E / E0: recoveries per repair packet, against a code that needs w of them."""
    code, count = registry.from_options("bardis", n, k), n + k
    ours = sum(
        binomial(count, i, rate) * recovered(code, i) / comb(count, i) for i in range(1, count + 1)
    )
    return ours / k / (sum(binomial(n + w, i, rate) for i in range(1, count + 1)) / w)


def _efficiency() -> Table:
    astray = "the published row for n = 5 does not follow from the paper's formula"
    rows = []
    for (n, w), published in PUBLISHED_RATIOS.items():
        counts = [recovered(registry.from_options("bardis", n, 3), lose) for lose in (1, 2, 3)]
        rows.append(Row(f"n = {n}: recoverable losses of 1, 2, 3", None, counts))
        for rate, text in zip(RATES, published, strict=True):
            erratum = astray if n == 5 and rate > RATES[0] else None
            ratio = efficiency_ratio(n, 3, w, rate)
            rows.append(Row(f"n = {n}, w = {w}, loss {rate}", text, ratio, (), erratum))
    note = "At low loss the ratio tends to w(n+k) / k(n+w): it counts packets, not reliability."
    return Table("Table 3: efficiency E/E0, k = 3", rows, note=note)


def by_priority(n: int, k: int) -> Code:
    """Return the code of the paper's rule, with ties between columns going to the lowest mask."""
    masks = sorted(range(1, 1 << k), key=lambda mask: -priority(mask.bit_count(), k))
    return from_columns(k, masks[:n])


def hsiao(n: int, k: int) -> Code:
    """Return distinct columns of odd weight from 3 up, lightest first; there are 2^(k-1) - k."""
    odd = [mask for mask in range(1 << k) if mask.bit_count() % 2 and mask.bit_count() > 1]
    return from_columns(k, sorted(odd, key=int.bit_count)[:n])


def best_columns(n: int, k: int) -> Code:
    """Return the distinct columns that survive most losses of k, by exhaustive search."""
    renamings = [
        [sum((mask >> i & 1) << to for i, to in enumerate(order)) for mask in range(1 << k)]
        for order in permutations(range(k))
    ]
    seen: set[frozenset[int]] = set()
    codes = []
    for masks in combinations(range(1, 1 << k), n):
        if frozenset(masks) not in seen:
            seen.update(frozenset(renamed[mask] for mask in masks) for renamed in renamings)
            codes.append(from_columns(k, masks))
    return max(codes, key=lambda code: recovered(code, k))


def _quality() -> Table:
    by_table_1 = sorted(range(1, 32), key=lambda mask: -(0, 0, 2, 4, 3, 1)[mask.bit_count()])
    codes = {
        "(8,4) the paper's rule": by_priority(8, 4),
        "(8,4) the paper's example": EXAMPLE,
        "(8,4) the best binary code": best_columns(8, 4),
        "(8,4) odd weights only": from_columns(4, (7, 11, 13, 14, 1, 2, 4, 8)),
    }
    for n, k in ((4, 4), (8, 5), (11, 5), (16, 6)):
        codes[f"({n},{k}) the paper's rule"] = by_priority(n, k)
        codes[f"({n},{k}) the bardis code's ties"] = registry.from_options("bardis", n, k)
        codes[f"({n},{k}) Hsiao's columns"] = hsiao(n, k)
    codes["(15,5) the paper's rule"] = by_priority(15, 5)
    codes["(15,5) Table 1's order"] = from_columns(5, by_table_1[:15])
    rows = [
        Row(item, None, recovered_of(code, 2), [recovered_of(code, 3), recovered_of(code, 4)])
        for item, code in codes.items()
    ]
    return Table(
        "Beyond the paper: losses survived, by (n,k)", rows, ("2 lost", "3 lost", "4 lost")
    )
