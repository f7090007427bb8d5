"""The rows of every code, from docs/format-codes.md and docs/format-hybrid.md.

A row is an int whose bit j is set if symbol j is in it.
"""

from functools import lru_cache, reduce
from itertools import combinations, count
from math import comb, isqrt
from operator import xor
from typing import NamedTuple

DERIVATIVE, BARDIS, LT, HYBRID, EQUAL_WEIGHT = CODES = range(1, 6)
LISTED = 259
MODULI = {2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D}
HYBRID_LIMITS = (496, 680, 769, 822, 857, 883, 909, 934, 954, 971, 984, 995, 1003, 1024)
HYBRID_DEGREES = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 25, 34, 56)
M64 = 2**64 - 1


def row_of(symbols):
    return sum(1 << symbol for symbol in symbols)


def members(row):
    return [symbol for symbol in range(row.bit_length()) if row >> symbol & 1]


class Equations:
    """Gaussian elimination over GF(2). An equation says that the XOR of a row is a value."""

    def __init__(self, zero_rows=()):
        self.by_top_symbol = {}
        for row in zero_rows:
            self.add(row, 0)

    def _reduce(self, row, value):
        while row.bit_length() in self.by_top_symbol:
            known_row, known_value = self.by_top_symbol[row.bit_length()]
            row, value = row ^ known_row, value ^ known_value
        return row, value

    def add(self, row, value):
        """Keep an equation unless its row is an XOR of those kept; return whether it was."""
        row, value = self._reduce(row, value)
        if row:
            self.by_top_symbol[row.bit_length()] = row, value
        return row != 0

    def value(self, row):
        """Return the XOR of the symbols in `row`, or None if the equations leave it open."""
        row, value = self._reduce(row, 0)
        return None if row else value


class Generator:
    def __init__(self, seed, purpose, index):
        self.state = self.scramble(self.scramble((purpose << 32) + seed) + index)

    @staticmethod
    def scramble(z):
        z &= M64
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 & M64
        z = (z ^ (z >> 27)) * 0x94D049BB133111EB & M64
        return z ^ (z >> 31)

    def word(self):
        self.state += 0x9E3779B97F4A7C15
        return self.scramble(self.state)

    def below(self, n):
        return (self.word() >> 32) * n >> 32

    def subset(self, n, d):
        row = 0
        for last in range(n - d, n):
            x = self.below(last + 1)
            row |= 1 << (last if row >> x & 1 else x)
        return row


@lru_cache
def distinct(seed, n, w, wanted):
    generator, order, used, seen, kept = Generator(seed, 3, 0), list(range(n)), 0, set(), []

    def swap(place, choices):
        other = place + generator.below(choices)
        order[place], order[other] = order[other], order[place]

    while len(kept) < wanted:
        unused, later = n - used, wanted - 1 - len(kept)
        fresh = min(w, max((unused * w + n - 1) // n, unused - w * later))
        for i in range(w - fresh):
            swap(i, used - i)
        for i in range(fresh):
            swap(used + i, unused - i)
        row = row_of(order[: w - fresh] + order[used : used + fresh])
        used += fresh
        if row not in seen:
            kept.append(row)
            seen.add(row)
            if len(seen) == comb(n, w):
                seen.clear()
    return kept


@lru_cache
def derivative_repairs(w, k):
    """Return, for each repair and each block, the w columns of its element's matrix."""
    n = 2**w - 1
    power = [1]
    while len(power) < n:
        doubled = 2 * power[-1]
        power.append(doubled ^ MODULI[w] if doubled > n else doubled)
    log = {element: exponent for exponent, element in enumerate(power)}
    # From here an element x^e is mostly held as e, so products and quotients are sums modulo n.
    matrix = [[power[(e + c) % n] for c in range(w)] for e in range(n)]
    weight = [sum(column.bit_count() for column in columns) for columns in matrix]
    listed = sorted(power, key=lambda element: (weight[log[element]], element))

    further = []
    for z in listed[k:]:
        ratios = [log[y] - log[y ^ z] for y in listed[:k]]
        sums = [sum(weight[(s + ratio) % n] for ratio in ratios) for s in range(n)]
        s = -ratios[0] % n if k == 2 else sums.index(min(sums))
        further.append((sums[s], z, [(s + ratio) % n for ratio in ratios]))
    repairs = [[0] * k, [log[y] for y in listed[:k]], *(entry[2] for entry in sorted(further))]
    return [[matrix[e] for e in repair] for repair in repairs[: n + 2 - k]]


@lru_cache
def bardis_columns(k, m):
    def priority(e):
        return 0 if e == 1 else 1 if e == m else 2 * min(e, m - e) - (2 * e < m)

    def ascending(e):
        return sorted(map(row_of, combinations(range(m), e)))

    columns = []
    for e in sorted(range(1, m + 1), key=priority, reverse=True):
        left = k - len(columns)
        if left >= comb(m, e):
            columns += ascending(e)
            continue
        if m <= 6:
            lowest = columns + ascending(e)[:left]
            if all(any(column >> t & 1 for column in lowest) for t in range(m)):
                return lowest
        return columns + distinct(0, m, e, left)
    return columns


def hybrid_row(k, seed, purpose, n):
    generator = Generator(seed, purpose, n)
    u = generator.below(1024)
    degree = HYBRID_DEGREES[sum(limit <= u for limit in HYBRID_LIMITS)]
    return generator.subset(k + k // 128 + 2 * isqrt(k) + 24, degree + 512 // k)


@lru_cache
def hybrid_precode(k, seed):
    """Return the checks and the data blocks' rows, over the intermediate symbols."""
    sparse = k // 128 + 2 * isqrt(k)
    checks = [1 << (k + c) for c in range(sparse + 24)]
    generator, taken = Generator(seed, 16, 0), set()
    for j in range(k):
        while (three := generator.subset(sparse, 3)) in taken:
            pass
        taken.add(three)
        for c in members(three):
            checks[c] |= 1 << j
    for j in range(k + sparse):
        checks[sparse + generator.below(24)] |= 1 << j

    equations = Equations(checks)
    candidates = (hybrid_row(k, seed, 17, n) for n in count())
    kept = (row for row in candidates if equations.add(row, 0))
    return checks, [next(kept) for _ in range(k)]


class Code(NamedTuple):
    number: int
    k: int
    m: int
    seed: int
    parameter: int

    @property
    def w(self):
        if self.number != DERIVATIVE:
            return 1
        return 3 if self.parameter == LISTED else self.parameter

    @property
    def precoded(self):
        return self.number == HYBRID and self.k > 64

    def allows(self, index, tag):
        """Say whether the code is within its limits, and has such a packet."""
        number, k, m, _, parameter = self
        if not 1 <= k < 2**17:
            return False
        if number == DERIVATIVE and parameter == LISTED:
            return k == 2 and index < 9 and (index < k or 1 <= tag <= 343)
        if number == DERIVATIVE:
            return parameter in MODULI and max(k + m, index + 1) <= 2**parameter + 1
        if number == BARDIS:
            return m <= 256 and k < 2**m and k * m <= 2**22 and index < k + m
        if number == EQUAL_WEIGHT:
            odd = parameter % 2 == 1 and parameter <= k
            return odd and m <= 1024 and k * m <= 2**22 and index < k + m
        if number == LT:
            return parameter < 4 and tag <= k and index < 2**31
        return number == HYBRID and parameter == 0 and index < 2**31

    def checks(self):
        """Return the rows whose XOR is zero."""
        return hybrid_precode(self.k, self.seed)[0] if self.precoded else []

    def data_row(self, component):
        """Return the row of component c of data block j, given j * w + c."""
        return hybrid_precode(self.k, self.seed)[1][component] if self.precoded else 1 << component

    def mix_row(self, coefficients):
        return reduce(xor, map(self.data_row, members(coefficients % 2 ** (self.k * self.w))), 0)

    def rows(self, index, tag):
        """Return the w rows of a block."""
        number, k, m, seed, parameter = self
        w, repair = self.w, index - k
        if number == LT and (repair >= 0 or parameter & 1):
            return [Generator(seed, 2, index).subset(k, tag)]
        if repair < 0:
            return [self.data_row(index * w + c) for c in range(w)]
        if number == DERIVATIVE and parameter == LISTED:
            masks = [(tag - 1) // place % 7 + 1 for place in (49, 7, 1)]
            return [1 << c | mask << 3 for c, mask in enumerate(masks)]
        if number == DERIVATIVE:
            columns = [column for matrix in derivative_repairs(w, k)[repair] for column in matrix]
            return [_across(columns, i) for i in range(w)]
        if number == BARDIS:
            return [_across(bardis_columns(k, m), repair)]
        if number == EQUAL_WEIGHT:
            return [distinct(seed, k, parameter, m)[repair]]
        if self.precoded:
            return [hybrid_row(k, seed, 18, index)]
        generator, mask = Generator(seed, 19, index), 2**k - 1 if repair == 0 else 0
        while not mask:
            mask = generator.word() % 2**k
        return [mask]


def _across(columns, i):
    """Return row i of the matrix that has these columns."""
    return row_of(j for j, column in enumerate(columns) if column >> i & 1)
