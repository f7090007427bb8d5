#!/usr/bin/env python3
"""The files beside this program are a backup. This program restores it.

They were written by "fountain", which stores data so that some of it may be lost or damaged.

  NAME.0003.chunk   One of several pieces of the file or folder NAME. Some pieces are spares, and
                    the others may be on other disks. Name all that you can find.
  NAME.stream       All the pieces of NAME in one file.
  NAME.repair       Spare data for the file or folder NAME, which is stored as it is.

You need Python 3.10 or later, and nothing else.

  python3 read-fountain.py                      lists what is in this program's folder
  python3 read-fountain.py -o OUT               restores it into the folder OUT
  python3 read-fountain.py DISK1 DISK2 -o OUT   restores from those files and folders

It changes none of the files that it reads, and replaces nothing. A file gets its name only once its
checksum is right. The exit status is 0 only if everything was restored.

If you have no Python, this file is still a full description of the format. Its parts are: checks,
codes, equations, packets, sets, output, folders, repair files, and the command line.
"""

from __future__ import annotations

import argparse
import errno
import io
import os
import re
import shutil
import stat
import struct
import sys
import tarfile
import tempfile
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, reduce
from itertools import chain, combinations
from math import comb, isqrt
from operator import mul, xor
from typing import NamedTuple

# A copy beside the data is replaced only by one with a higher number. Raise it with every change.
READ_FOUNTAIN_REVISION = 2

if sys.version_info < (3, 10):  # noqa: UP036
    sys.exit("read-fountain: this needs Python 3.10 or later")

M32 = 2**32 - 1
M64 = 2**64 - 1
MIB = 2**20


class UnreadableError(Exception):
    """The data at hand does not prove a whole result."""


def number(data: bytes, at: int = 0, size: int | None = None) -> int:
    """Return a little-endian number, which is how the format stores all of them."""
    return int.from_bytes(data[at : None if size is None else at + size], "little")


def bits(value: int) -> list[int]:
    """Return the positions of the bits that are set."""
    return [at for at, digit in enumerate(reversed(f"{value:b}")) if digit == "1"]


# ==================================================================================================
# Checks: CRC-32C, and the digest, which is XXH3-128 with seed 0
# ==================================================================================================

CRC_POLYNOMIAL = 0x82F63B78


def crc_shift(register: int, count: int) -> int:
    """Return the register after `count` zero bits."""
    for _ in range(count):
        register = (register >> 1) ^ (CRC_POLYNOMIAL if register & 1 else 0)
    return register


CRC_TABLE = [crc_shift(byte, 8) for byte in range(256)]


@lru_cache
def crc_power(distance: int) -> list[int]:
    """Return the bits of the register that stands for x^distance, a power of two."""
    if distance <= 32:
        return bits(crc_shift(1 << 31, distance))
    half = crc_power(distance // 2)
    root = sum(1 << bit for bit in half)
    return bits(reduce(xor, (crc_shift(root, 31 - bit) for bit in half)))


def crc(data: bytes) -> int:
    """Return CRC-32C. The loop at the end is its definition; what comes before only saves time."""
    register = M32
    if len(data) > 128:
        # Leading bits may be dropped if they are multiplied by x^distance and added further on.
        message, length, register = number(data) ^ M32, 8 * len(data), 0
        while length > 512:
            distance = 1 << ((length - 1).bit_length() - 1)
            dropped = min(length - distance, distance - 32)
            leading = message & ((1 << dropped) - 1)
            product = reduce(xor, (leading << bit for bit in crc_power(distance)))
            message = (message >> dropped) ^ (product << (distance - 31 - dropped))
            length -= dropped
        data = message.to_bytes(length // 8, "little")
    for byte in data:
        register = (register >> 8) ^ CRC_TABLE[(register ^ byte) & 255]
    return register ^ M32


# XXH3 follows doc/xxhash_spec.md of Yann Collet's xxHash, which is the source of these constants.
P32_1, P32_2, P32_3 = 0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D
P64_1, P64_2, P64_3 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
P64_4, P64_5 = 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5
MX_1, MX_2 = 0x165667919E3779F9, 0x9FB21C651E98DF25
SECRET = bytes.fromhex(
    "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671f"
    "cb79e64eccc0e578825ad07dccff7221b8084674f743248ee03590e6813a264c"
    "3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8"
    "a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364"
    "eac5ac8334d3ebc3c581a0fffa1363eb170ddd51b7f0da49d316552629d4689e"
    "2b16be587d47a1fc8ff8b8d17ad031ce45cb3a8f95160428afd7fbcabb4b407e"
)
ROUND_KEY = b"".join(SECRET[8 * piece : 8 * piece + 64] for piece in range(16))
ROUND_END_KEY = struct.unpack_from("<8Q", SECRET, 128)


def word(data: bytes, at: int) -> int:
    return number(data, at, 8)


def key(at: int, size: int = 8) -> int:
    """Return the XOR of two neighbouring words of the secret."""
    return number(SECRET, at, size) ^ number(SECRET, at + size, size)


def swap_bytes(value: int, size: int) -> int:
    return int.from_bytes(value.to_bytes(size, "little"), "big")


def stir(value: int, *steps: int) -> int:
    """Take `steps` in turn as a shift to XOR in and a factor to multiply by, modulo 2^64."""
    value &= M64
    for place, step in enumerate(steps):
        value = value * step & M64 if place % 2 else value ^ (value >> step)
    return value


def avalanche(value: int) -> int:
    return stir(value, 37, MX_1, 32)


def avalanche_xxh64(value: int) -> int:
    return stir(value, 33, P64_2, 29, P64_3, 32)


def fold(first: int, second: int, key_at: int) -> int:
    """Multiply two keyed words, and return the XOR of the product's halves."""
    product = (first ^ word(SECRET, key_at)) * (second ^ word(SECRET, key_at + 8))
    return (product >> 64) ^ (product & M64)


def xxh3_up_to_16(data: bytes) -> tuple[int, int]:
    """Return the high and low halves of the digest of at most 16 bytes."""
    size = len(data)
    if size == 0:
        return avalanche_xxh64(key(80)), avalanche_xxh64(key(64))
    if size <= 3:
        low = number(bytes([data[-1], size, data[0], data[size // 2]]))
        high = swap_bytes(low, 4)
        high = (high << 13 | high >> 19) & M32
        return avalanche_xxh64(high ^ key(8, 4)), avalanche_xxh64(low ^ key(0, 4))
    if size <= 8:
        high, low = divmod((number(data[:4] + data[-4:]) ^ key(16)) * (P64_1 + 4 * size), 2**64)
        high = (high + 2 * low) & M64
        return avalanche(high), stir(low ^ (high >> 3), 35, MX_2, 28)
    first, last = word(data, 0), word(data, size - 8)
    high, low = divmod((first ^ last ^ key(32)) * P64_1, 2**64)
    last ^= key(48)
    high = (high + last + (last & M32) * (P32_2 - 1)) & M64
    low = ((low + ((size - 1) << 54)) & M64) ^ swap_bytes(high, 8)
    product = (high << 64 | low) * P64_2
    return avalanche(product >> 64), avalanche(product)


def xxh3_up_to_240(data: bytes) -> tuple[int, int]:
    """Return the high and low halves of the digest of 17 to 240 bytes."""
    size = len(data)
    sums = [size * P64_1, 0]

    def absorb(left: int, right: int, key_at: int) -> None:
        pieces = [(word(data, at), word(data, at + 8)) for at in (left, right)]
        for side in (0, 1):
            sums[side] += fold(*pieces[side], key_at + 16 * side)
            sums[side] ^= sum(pieces[1 - side])

    if size <= 128:
        for pair in reversed(range((size + 31) // 32)):
            absorb(16 * pair, size - 16 * pair - 16, 32 * pair)
    else:
        for at in range(0, 128, 32):
            absorb(at, at + 16, at)
        sums[:] = map(avalanche, sums)
        for at in range(128, size - 31, 32):
            absorb(at, at + 16, at - 125)
        absorb(size - 16, size - 32, 103)
    return -avalanche(sums[0] * P64_1 + sums[1] * P64_4 + size * P64_2), avalanche(sum(sums))


def accumulate(sums: list[int], data: bytes, keys: bytes) -> list[int]:
    """Return the eight sums after some pieces of 64 bytes, each of which has a word for each."""
    words = struct.unpack(f"<{len(data) // 8}Q", data)
    keyed = (number(data) ^ number(keys, 0, len(data))).to_bytes(len(data), "little")
    halves = struct.unpack(f"<{len(data) // 4}I", keyed)
    return [
        sums[lane]
        + sum(words[lane ^ 1 :: 8])
        + sum(map(mul, halves[2 * lane :: 16], halves[2 * lane + 1 :: 16]))
        for lane in range(8)
    ]


class Digest:
    """XXH3-128 of bytes that come in parts."""

    def __init__(self) -> None:
        self.size = 0
        self.sums = [P32_3, P64_1, P64_2, P64_3, P64_4, P32_2, P64_5, P32_1]
        self.pending = b""  # what follows the last full round of 1,024 bytes
        self.last = b""  # the last 64 bytes

    def add(self, data: bytes) -> None:
        self.size += len(data)
        self.last = (self.last + data[-64:])[-64:]
        data = self.pending + data
        done = max(0, len(data) - 1) // 1024 * 1024
        for at in range(0, done, 1024):
            sums = accumulate(self.sums, data[at : at + 1024], ROUND_KEY)
            self.sums = [
                ((total & M64) ^ ((total & M64) >> 47) ^ end_key) * P32_1 & M64
                for total, end_key in zip(sums, ROUND_END_KEY, strict=True)
            ]
        self.pending = data[done:]

    def value(self) -> bytes:
        """Return the digest, with its most significant byte first."""
        if self.size <= 16:
            high, low = xxh3_up_to_16(self.pending)
        elif self.size <= 240:
            high, low = xxh3_up_to_240(self.pending)
        else:
            whole_pieces = self.pending[: (len(self.pending) - 1) // 64 * 64]
            sums = accumulate(self.sums, whole_pieces, ROUND_KEY)
            sums = [total & M64 for total in accumulate(sums, self.last, SECRET[121:])]

            def merge(start: int, key_at: int) -> int:
                folds = (fold(sums[i], sums[i + 1], key_at + 8 * i) for i in (0, 2, 4, 6))
                return avalanche(start + sum(folds))

            high, low = merge(~(self.size * P64_2), 117), merge(self.size * P64_1, 11)
        return (high & M64).to_bytes(8, "big") + (low & M64).to_bytes(8, "big")


def digest(data: bytes) -> bytes:
    hasher = Digest()
    hasher.add(data)
    return hasher.value()


# ==================================================================================================
# Codes: a packet is the XOR of some symbols. Its row lists them.
# ==================================================================================================

DERIVATIVE, BARDIS, LT, HYBRID, EQUAL_WEIGHT, COLUMN = CODES = range(1, 7)
LISTED = 259  # the derivative code's parameter when each repair's tag spells out its rows
MODULI = {2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D, 9: 0x211, 10: 0x409}
MODULI |= {11: 0x805, 12: 0x1053, 13: 0x201B, 14: 0x4443, 15: 0x8003, 16: 0x1100B}
# Bardis's code with the parameter 256 b + g: for each g and b, the most data blocks.
BARDIS_SIZES = {
    3: {5: 10, 6: 20, 8: 34, 9: 126, 10: 252, 13: 1716, 14: 3432},
    4: {7: 4, 8: 8, 10: 11, 11: 25, 12: 35, 13: 38, 14: 53, 15: 84, 16: 112},
    5: {9: 6, 10: 11, 12: 17, 13: 38, 14: 53, 16: 54},
    6: {11: 11, 12: 12, 15: 15, 16: 19},
    7: {13: 12, 15: 13, 16: 15},
    8: {15: 5, 16: 6},
}
HYBRID_LIMITS = (496, 680, 769, 822, 857, 883, 909, 934, 954, 971, 984, 995, 1003, 1024)
HYBRID_DEGREES = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 25, 34, 56)

Row = list[int]


class Generator:
    """Steele, Lea and Flood's SplitMix64, and the draws that are built on it."""

    def __init__(self, seed: int, purpose: int, index: int) -> None:
        self.state = self.scramble(self.scramble((purpose << 32) + seed) + index)

    @staticmethod
    def scramble(z: int) -> int:
        z &= M64
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 & M64
        z = (z ^ (z >> 27)) * 0x94D049BB133111EB & M64
        return z ^ (z >> 31)

    def word(self) -> int:
        self.state += 0x9E3779B97F4A7C15
        return self.scramble(self.state)

    def below(self, n: int) -> int:
        return (self.word() >> 32) * n >> 32

    def subset(self, n: int, size: int) -> Row:
        """Return `size` different numbers below n, by Floyd's method."""
        chosen: set[int] = set()
        for last in range(n - size, n):
            x = self.below(last + 1)
            chosen.add(last if x in chosen else x)
        return sorted(chosen)


@lru_cache
def distinct(seed: int, n: int, size: int, count: int) -> list[Row]:
    """Return `count` different sets of `size` numbers below n, which cover as many as they can."""
    generator, order, used = Generator(seed, 3, 0), list(range(n)), 0
    seen: set[tuple[int, ...]] = set()
    kept: list[Row] = []

    def swap(place: int, choices: int) -> None:
        other = place + generator.below(choices)
        order[place], order[other] = order[other], order[place]

    while len(kept) < count:
        unused, later = n - used, count - 1 - len(kept)
        fresh = min(size, max((unused * size + n - 1) // n, unused - size * later))
        for i in range(size - fresh):
            swap(i, used - i)
        for i in range(fresh):
            swap(used + i, unused - i)
        row = sorted(order[: size - fresh] + order[used : used + fresh])
        used += fresh
        if tuple(row) not in seen:
            kept.append(row)
            seen.add(tuple(row))
            if len(seen) == comb(n, size):
                seen.clear()
    return kept


@lru_cache
def powers_of_x(w: int) -> list[int]:
    """Return x^0, x^1 and so on in GF(2^w): every element but 0."""
    powers = [1]
    while len(powers) < 2**w - 1:
        doubled = 2 * powers[-1]
        powers.append(doubled ^ MODULI[w] if doubled >> w else doubled)
    return powers


@lru_cache
def logarithms(w: int) -> dict[int, int]:
    return {element: exponent for exponent, element in enumerate(powers_of_x(w))}


@lru_cache
def derivative_exponents(w: int, k: int) -> list[list[int]]:
    """Return, for each repair and each block, the e for which its element is x^e. w is up to 8."""
    powers, log = powers_of_x(w), logarithms(w)
    n = len(powers)
    weight = [sum(powers[(e + c) % n].bit_count() for c in range(w)) for e in range(n)]
    listed = sorted(powers, key=lambda element: (weight[log[element]], element))
    further = []
    for z in listed[k:]:
        ratios = [log[y] - log[y ^ z] for y in listed[:k]]
        sums = [sum(weight[(s + ratio) % n] for ratio in ratios) for s in range(n)]
        s = -ratios[0] % n if k == 2 else sums.index(min(sums))
        further.append((sums[s], z, [(s + ratio) % n for ratio in ratios]))
    return [[0] * k, [log[y] for y in listed[:k]], *(entry[2] for entry in sorted(further))]


def derivative_rows(w: int, k: int, repair: int) -> list[Row]:
    powers, log = powers_of_x(w), logarithms(w)
    if w <= 8:
        exponents = derivative_exponents(w, k)[repair]
    else:
        exponents = [-log[j ^ (k + repair - 1)] if repair else 0 for j in range(k)]
    return product_rows(w, [powers[e] for e in exponents])


def product_rows(w: int, elements: Sequence[int]) -> list[Row]:
    """Return the rows of the sum of the data blocks, each multiplied by its element."""
    powers, log = powers_of_x(w), logarithms(w)
    columns = [powers[(log[e] + c) % len(powers)] if e else 0 for e in elements for c in range(w)]
    return [[j for j, column in enumerate(columns) if column >> i & 1] for i in range(w)]


@lru_cache
def bardis_columns(k: int, m: int) -> list[Row]:
    """Return, for each data block, the repairs that it is in, if the parameter is 0."""

    def priority(size: int) -> int:
        return 0 if size == 1 else 1 if size == m else 2 * min(size, m - size) - (2 * size < m)

    def ascending(size: int) -> list[Row]:
        return sorted(map(list, combinations(range(m), size)), key=lambda column: column[::-1])

    columns: list[Row] = []
    for size in sorted(range(1, m + 1), key=priority, reverse=True):
        left = k - len(columns)
        if left >= comb(m, size):
            columns += ascending(size)
            continue
        if m <= 6:
            lowest = columns + ascending(size)[:left]
            if len(set(chain.from_iterable(lowest))) == m:
                return lowest
        return columns + distinct(0, m, size, left)
    return columns


@lru_cache
def bardis_rows(k: int, m: int, parameter: int) -> list[Row]:
    """Return each repair's row."""
    columns = (
        guaranteed_columns(k, m, *divmod(parameter, 256)) if parameter else bardis_columns(k, m)
    )
    rows = [[j for j, column in enumerate(columns) if repair in column] for repair in range(m)]
    for repair in range(m):
        if parameter and not rows[repair]:
            fullest = rows.index(max(rows, key=len))
            rows[fullest], rows[repair] = rows[fullest][::2], rows[fullest][1::2]
    return rows


def guaranteed_columns(k: int, m: int, b: int, g: int) -> list[Row]:
    """Return the columns of a code whose first b repairs make up for any g losses."""
    # sums[n] has every XOR of at most n of the numbers that were taken.
    sums = [{0} for _ in range(g)]

    def take(value: int) -> None:
        for n in reversed(range(1, g)):
            sums[n] |= {value ^ other for other in sums[n - 1]}

    for bit in range(b):
        take(1 << bit)
    kept = []
    for value in range(1 << b):
        if value.bit_count() == (b + 1) // 2 and value not in sums[-1]:
            kept.append(value)
            take(value)
    columns = [bits(kept[j * len(kept) // k]) for j in range(k)]
    if more := (m + 1) // 2 - (b + 1) // 2:
        for column, others in zip(columns, distinct(0, m - b, more, k), strict=True):
            column += [b + other for other in others]
    return columns


def hybrid_symbols(k: int) -> int:
    """Return how many intermediate symbols there are: k, the sparse checks and the dense ones."""
    return k + k // 128 + 2 * isqrt(k) + 24


def hybrid_row(k: int, seed: int, purpose: int, index: int) -> Row:
    generator = Generator(seed, purpose, index)
    degree = HYBRID_DEGREES[bisect_right(HYBRID_LIMITS, generator.below(1024))]
    return generator.subset(hybrid_symbols(k), degree + 512 // k)


@lru_cache(maxsize=8)
def hybrid_checks(k: int, seed: int) -> list[Row]:
    """Return the rows of intermediate symbols whose XOR is zero."""
    checks = [[symbol] for symbol in range(k, hybrid_symbols(k))]
    sparse = len(checks) - 24
    generator = Generator(seed, 16, 0)
    taken = set()
    for j in range(k):
        while (three := tuple(generator.subset(sparse, 3))) in taken:
            pass
        taken.add(three)
        for check in three:
            checks[check].append(j)
    for j in range(k + sparse):
        checks[sparse + generator.below(24)].append(j)
    return [sorted(check) for check in checks]


@lru_cache(maxsize=8)
def hybrid_data_rows(k: int, seed: int) -> list[Row]:
    """Return the first k candidate rows that are not an XOR of checks and earlier candidates."""
    checks = [(check, 0) for check in hybrid_checks(k, seed)]
    count = k
    kept: list[Row] = []
    while len(kept) < k:
        count += 64
        candidates = [hybrid_row(k, seed, 17, index) for index in range(count)]
        # With one bit for each candidate as its value, a surplus equation lists a dependent set.
        marked = [(row, 1 << index) for index, row in enumerate(candidates)]
        dependent = DenseEquations()
        for members in Equations(hybrid_symbols(k), checks + marked).surplus:
            dependent.add(members, 0)
        kept = [row for index, row in enumerate(candidates) if index not in dependent.by_top_bit]
    return kept[:k]


@lru_cache(maxsize=8)
def column_checks(k: int, m: int, seed: int, weight: int) -> list[Row]:
    """Return the rows of packets, data and repair, whose XOR is zero."""
    checks: list[Row] = [[] for _ in range(m)]
    for j in range(k if m else 0):
        for check in Generator(seed, 48, j).subset(m, weight):
            checks[check].append(j)
    generator, order = Generator(seed, 49, 0), list(range(m))
    for place in range(m):
        other = place + generator.below(m - place)
        order[place], order[other] = order[other], order[place]
    for place, repair in enumerate(order):
        reach = min(64, m - 1 - place)
        later = Generator(seed, 50, place).subset(reach, min(weight - 1, reach))
        for check in [repair, *(order[place + 1 + x] for x in later)]:
            checks[check].append(k + repair)
    return checks


class Code(NamedTuple):
    """A code, by the numbers that a packet's header gives."""

    number: int
    k: int
    m: int
    seed: int
    parameter: int

    @property
    def w(self) -> int:
        """How many components a block is cut into."""
        if self.number != DERIVATIVE:
            return 1
        return 3 if self.parameter == LISTED else self.parameter

    @property
    def is_precoded(self) -> bool:
        """Whether the symbols are intermediate ones, and not the data blocks' components."""
        return self.number == HYBRID and self.k > 64

    @property
    def symbols(self) -> int:
        if self.number == COLUMN:
            return self.k + self.m
        return hybrid_symbols(self.k) if self.is_precoded else self.k * self.w

    def is_data(self, index: int) -> bool:
        """Return True if the packet with this index is that data block itself."""
        return index < self.k and not (self.number == LT and self.parameter & 1)

    def allows(self, index: int = 0, tag: int = 0) -> bool:
        """Return True if the code is within its limits, and has such a packet."""
        code, k, m, _, parameter = self
        if not 1 <= k < 2**17:
            return False
        if code == DERIVATIVE and parameter == LISTED:
            return k == 2 and index < 9 and (index < k or 1 <= tag <= 343)
        if code == DERIVATIVE:
            repairs = min(2**parameter + 1 - k, 2**26 // k) if parameter in MODULI else -1
            return m <= repairs and index < k + repairs
        if code == BARDIS:
            b, g = divmod(parameter, 256)
            is_known = parameter == 0 or (b <= m and k <= BARDIS_SIZES.get(g, {}).get(b, 0))
            return is_known and m <= 256 and k < 2**m and k * m <= 2**22 and index < k + m
        if code == EQUAL_WEIGHT:
            is_odd = parameter % 2 == 1 and parameter <= k
            return is_odd and m <= 1024 and k * m <= 2**22 and index < k + m
        if code == COLUMN:
            return 1 <= parameter <= min(max(m, 1), 31) and m <= 2**14 and index < k + m
        if code == LT:
            return parameter < 4 and tag <= k and index < 2**31
        return code == HYBRID and parameter == 0 and index < 2**31

    def checks(self) -> list[Row]:
        """Return the rows whose XOR is zero."""
        if self.number == COLUMN:
            return column_checks(*self[1:])
        return hybrid_checks(self.k, self.seed) if self.is_precoded else []

    def data_row(self, component: int) -> Row:
        """Return the row of component c of data block j, given j * w + c."""
        return hybrid_data_rows(self.k, self.seed)[component] if self.is_precoded else [component]

    @property
    def coefficients_size(self) -> int:
        """How many bytes follow the block in a mix."""
        return 2 * self.k if self.w > 8 else self.w * ((self.k * self.w + 7) // 8)

    def mix_rows(self, coefficients: bytes) -> list[Row]:
        """Return a mix's w rows. It gives an element for each block, or else each row's bits."""
        if self.w > 8:
            elements = struct.unpack(f"<{self.k}H", coefficients)
            return product_rows(self.w, [element % 2**self.w for element in elements])
        width = len(coefficients) // self.w
        return [self.mix_row(number(coefficients, c * width, width)) for c in range(self.w)]

    def mix_row(self, coefficients: int) -> Row:
        """Return the row of the XOR of the data components whose bits are set."""
        row: set[int] = set()
        for component in bits(coefficients % 2 ** (self.k * self.w)):
            row.symmetric_difference_update(self.data_row(component))
        return sorted(row)

    def rows(self, index: int, tag: int = 0) -> list[Row]:
        """Return a block's w rows."""
        code, k, m, seed, parameter = self
        repair = index - k
        if self.is_data(index):
            return [self.data_row(index * self.w + c) for c in range(self.w)]
        if code == LT:
            return [Generator(seed, 2, index).subset(k, tag)]
        if code == DERIVATIVE and parameter == LISTED:
            masks = [(tag - 1) // place % 7 + 1 for place in (49, 7, 1)]
            return [bits(1 << c | mask << 3) for c, mask in enumerate(masks)]
        if code == DERIVATIVE:
            return derivative_rows(self.w, k, repair)
        if code == BARDIS:
            return [bardis_rows(k, m, parameter)[repair]]
        if code == EQUAL_WEIGHT:
            return [distinct(seed, k, parameter, m)[repair]]
        if code == COLUMN:
            return [[index]]
        if self.is_precoded:
            return [hybrid_row(k, seed, 18, index)]
        generator, mask = Generator(seed, 19, index), 2**k - 1 if repair == 0 else 0
        while not mask:
            mask = generator.word() % 2**k
        return [bits(mask)]


# ==================================================================================================
# Equations over GF(2). A symbol's bytes are held as one large number.
# ==================================================================================================


class DenseEquations:
    """Gaussian elimination. An equation is a mask of unknowns, and the value of their XOR."""

    def __init__(self) -> None:
        self.by_top_bit: dict[int, tuple[int, int]] = {}

    def reduce(self, mask: int, value: int) -> tuple[int, int]:
        while (known := self.by_top_bit.get(mask.bit_length() - 1)) is not None:
            mask, value = mask ^ known[0], value ^ known[1]
        return mask, value

    def add(self, mask: int, value: int) -> int | None:
        """Keep an equation. If it follows from the others, return what is left of its value."""
        mask, value = self.reduce(mask, value)
        if not mask:
            return value
        self.by_top_bit[mask.bit_length() - 1] = mask, value
        return None


class Equations:
    """Solves for `count` symbols, given some rows and the value of each row's XOR.

    Gaussian elimination alone would give the same result. This is faster: an equation with one
    open symbol gives that symbol. When there is none, a symbol is set aside as an unknown, and only
    those are left to elimination.
    """

    def __init__(self, count: int, equations: Sequence[tuple[Row, int]]) -> None:
        self.equations = equations
        self.steps = self.order(count)
        self.unknowns = sum(source is None for _, source in self.steps)
        masks = self.substitute(count, [1 << i for i in range(self.unknowns)], constants=False)
        values = self.substitute(count, [0] * self.unknowns)
        used = {source for _, source in self.steps}
        self.dense = DenseEquations()
        self.surplus = []  # the values left of equations that follow from the others
        for position, (row, value) in enumerate(equations):
            if position not in used:
                rest = self.dense.add(combine(masks, row), value ^ combine(values, row))
                if rest is not None:
                    self.surplus.append(rest)

    def order(self, count: int) -> list[tuple[int, int | None]]:
        """Return each symbol with the equation that gives it, or None if it is set aside."""
        still_open = [set(row) for row, _ in self.equations]
        users: list[list[int]] = [[] for _ in range(count)]
        by_size: dict[int, set[int]] = defaultdict(set)
        for position, row in enumerate(still_open):
            for symbol in row:
                users[symbol].append(position)
            by_size[len(row)].add(position)
        steps: dict[int, int | None] = {}
        while size := min((size for size, rows in by_size.items() if size and rows), default=0):
            position = by_size[size].pop()
            symbol = max(still_open[position], key=lambda symbol: len(users[symbol]))
            steps[symbol] = position if size == 1 else None
            for user in users[symbol]:
                size = len(still_open[user])
                by_size[size].discard(user)
                if not by_size[size]:
                    del by_size[size]
                still_open[user].remove(symbol)
                by_size[size - 1].add(user)
        return [*steps.items(), *((symbol, None) for symbol in range(count) if symbol not in steps)]

    def substitute(self, count: int, unknowns: list[int], constants: bool = True) -> list[int]:
        """Return every symbol's value, given those of the symbols that were set aside."""
        values, given = [0] * count, iter(unknowns)
        for symbol, source in self.steps:
            if source is None:
                values[symbol] = next(given)
            else:
                row, value = self.equations[source]
                values[symbol] = combine(values, row) ^ (value if constants else 0)
        return values

    def solution(self) -> list[int] | None:
        """Return every symbol's value, or None if there are too few equations."""
        if len(self.dense.by_top_bit) < self.unknowns:
            return None
        unknowns: list[int] = []
        for bit in range(self.unknowns):
            mask, value = self.dense.by_top_bit[bit]
            unknowns.append(value ^ combine(unknowns, bits(mask)[:-1]))
        return self.substitute(len(self.steps), unknowns)


def combine(values: Sequence[int], row: Iterable[int]) -> int:
    """Return the XOR of the values that a row lists."""
    return reduce(xor, map(values.__getitem__, row), 0)


def lanes(size: int, w: int) -> list[list[slice]]:
    """Return where each component lies in a block: they alternate in lanes of up to 64 bytes."""
    if w == 1:
        return [[slice(0, size)]]
    groups = [(at, min(64, (size - at) // w)) for at in range(0, size, 64 * w)]
    return [[slice(at + c * width, at + (c + 1) * width) for at, width in groups] for c in range(w)]


def solve(
    code: Code,
    size: int,
    blocks: dict[tuple[int, int], bytes],
    mixes: Sequence[tuple[list[Row], bytes]] = (),
) -> list[bytes] | None:
    """Return the k data blocks of `size` bytes, or None if too little is at hand.

    `blocks` has the packets by index and tag, and `mixes` has other blocks with their rows.
    """
    data = {index: block[:size] for (index, _), block in blocks.items() if code.is_data(index)}
    if len(data) == code.k:
        return [data[index] for index in range(code.k)]
    if len(blocks) + len(mixes) < code.k:
        return None
    components = lanes(size, code.w)
    equations = [(check, 0) for check in code.checks()]
    for rows, block in chain(((code.rows(*key), blocks[key]) for key in sorted(blocks)), mixes):
        for row, places in zip(rows, components, strict=True):
            equations.append((row, number(b"".join(map(block.__getitem__, places)))))
    symbols = Equations(code.symbols, equations).solution()
    if symbols is None:
        return None
    for index in set(range(code.k)) - set(data):
        rebuilt = bytearray(size)
        for c, places in enumerate(components):
            value = combine(symbols, code.data_row(index * code.w + c))
            component = io.BytesIO(value.to_bytes(size // code.w, "little"))
            for place in places:
                rebuilt[place] = component.read(place.stop - place.start)
        data[index] = bytes(rebuilt)
    return [data[index] for index in range(code.k)]


# ==================================================================================================
# Packets: a header of 56 bytes, and a payload. They may lie anywhere, in any file.
# ==================================================================================================

MARKER = b"\xf7FNT"
HEADER = struct.Struct("<4xBBBBQIIIIIIHHIII")
INNER_CODE = struct.Struct("<BBIHI")
BLOCK, MIX, HEAD, TAIL, FRONT_CHECKS, PARITY, BACK_CHECKS = SET_KINDS = range(1, 8)
SUMMARY, LIST, OLD_REPAIR = range(16, 19)  # in a repair file of version 1
OLD_ANCHOR, OLD_CATALOG, OLD_MANIFEST, CHECKS, REPAIR = range(19, 24)  # from version 2 on
ANCHOR, CATALOG, MANIFEST = range(24, 27)  # in version 3
REPAIR_FILE_KINDS = range(16, 27)
CODED_KINDS = (BLOCK, MIX, LIST, OLD_REPAIR, OLD_MANIFEST, CHECKS, REPAIR, CATALOG, MANIFEST)
OPTIONAL_KINDS = range(128, 256)
STREAM, ENDLESS = 2, 4  # flags
MAX_PAYLOAD = 2**24 + 2**16
SECTOR = 4096


class Header(NamedTuple):
    version: int
    kind: int
    flags: int
    code_number: int
    set_id: int
    stripe: int
    index: int  # type: ignore[assignment]
    tag: int
    k: int
    m: int
    seed: int
    parameter: int
    record: int
    length: int
    packet_crc: int
    header_crc: int

    @property
    def code(self) -> Code:
        return Code(self.code_number, self.k, self.m, self.seed, self.parameter)

    @property
    def block_size(self) -> int:
        """The payload's length, without a mix's coefficients or a block's padding."""
        if self.kind == MIX:
            return self.length - self.code.coefficients_size
        return self.length - self.length % self.code.w


class Source:
    """A file that is opened only while it is read."""

    def __init__(self, path: str) -> None:
        self.path = path
        with open(path, "rb") as file:
            self.size = file.seek(0, os.SEEK_END)

    def read(self, at: int, size: int) -> bytes:
        """Return exactly `size` bytes, with zeros for bad sectors and what is outside the file."""
        start, end = max(at, 0), min(at + size, self.size)
        if end <= start:
            return bytes(size)
        with open(self.path, "rb", buffering=0) as file:

            def part(start: int, end: int) -> bytes:
                try:
                    file.seek(start)
                    return (file.read(end - start) or b"").ljust(end - start, b"\0")
                except OSError:
                    edges = [start, *range(start - start % SECTOR + SECTOR, end, SECTOR), end]
                    if len(edges) == 2:
                        return bytes(end - start)
                    return b"".join(map(part, edges, edges[1:]))

            return (bytes(start - at) + part(start, end)).ljust(size, b"\0")


class Packet(NamedTuple):
    """An intact packet. Its payload is read again when it is needed, unless it was mended."""

    header: Header
    source: Source
    at: int
    mended: bytes | None = None

    def payload(self) -> bytes:
        return self.mended or self.source.read(self.at + HEADER.size, self.header.length)


def parse_header(data: bytes) -> Header | None:
    """Return the header with which `data` starts, or None if its CRC is wrong."""
    if len(data) < HEADER.size or number(data, 52, 4) != crc(data[:52]):
        return None
    return Header(*HEADER.unpack_from(data))


def scan(source: Source) -> Iterator[tuple[int, Header, bool]]:
    """Yield the position of each right header, the header, and whether its packet is intact."""
    at = window_at = 0
    window = b""
    while at + HEADER.size <= source.size:
        if at + HEADER.size > window_at + len(window):
            window_at, window = at, source.read(at, min(MIB, source.size - at))
        found = window.find(MARKER, at - window_at)
        if found < 0 or found + HEADER.size > len(window):
            at = window_at + len(window) - HEADER.size + 1
            continue
        start, at = window_at + found, window_at + found + 1
        header = parse_header(window[found : found + HEADER.size])
        if header is None:
            continue
        size = HEADER.size + header.length
        is_intact = header.length <= MAX_PAYLOAD and start + size <= source.size
        if is_intact:
            packet = window[found : found + size]
            packet = packet if len(packet) == size else source.read(start, size)
            is_intact = header.packet_crc == crc(packet[:48] + packet[HEADER.size :])
        if is_intact:
            at = start + size
        yield start, header, is_intact


def objection(header: Header) -> str | None:
    """Return why a packet must not be used, or None."""
    if header.version != 1:
        return f"unknown version {header.version}"
    if header.kind not in SET_KINDS and header.kind not in REPAIR_FILE_KINDS:
        return f"unknown kind {header.kind}"
    if header.flags > 15:
        return f"unknown flag in {header.flags}"
    if header.kind not in CODED_KINDS:
        return None
    if header.code_number not in CODES:
        return f"unknown code {header.code_number}"
    code = header.code
    if header.kind == MIX:  # A mix's index and tag say nothing about the code.
        is_allowed = code.allows() and code.k <= 1024 and header.block_size % code.w == 0
    else:
        is_allowed = code.allows(header.index, header.tag)
    if not is_allowed or not 0 < (code.k + code.m) * header.block_size <= 2**30:
        return "a header beyond the limits"
    return None


def mend(checks: Packet, guarded: Header) -> bytes | None:
    """Return the payload of a damaged packet by the inner code, or None if too much is lost.

    A guarded packet is stored as four: front checks, the packet itself, parity, back checks.
    """
    table, tables_at = checks.payload(), HEADER.size + INNER_CODE.size
    if len(table) < tables_at:
        return None
    code_number, p, size, parameter, seed = INNER_CODE.unpack_from(table, HEADER.size)
    n = (guarded.length + size - 1) // size if size else 0
    code = Code(code_number, n, p, seed, parameter)
    if n > 129 or p > 128 or size > MAX_PAYLOAD or len(table) != tables_at + 4 * (n + 2 * p):
        return None
    if not code.allows() or size % code.w:
        return None
    tables = struct.unpack_from(f"<{n + 2 * p}I", table, tables_at)
    tags, crcs = (0,) * n + tables[:p], tables[p:]
    if checks.header.kind == FRONT_CHECKS:
        payload_at = checks.at + HEADER.size + checks.header.length + HEADER.size
        parity_at = payload_at + guarded.length + HEADER.size
    else:
        parity_at = checks.at - max(p * size, SECTOR)
        payload_at = parity_at - HEADER.size - guarded.length
    stored = checks.source.read(payload_at, guarded.length).rjust(n * size, b"\0")
    stored += checks.source.read(parity_at, p * size)
    symbols = {}
    for index in range(n + p):
        symbol = stored[index * size : (index + 1) * size]
        if crc(symbol) == crcs[index] and code.allows(index, tags[index]):
            symbols[index, tags[index]] = symbol
    payload = b"".join(solve(code, size, symbols) or [])[-guarded.length :]
    return payload if payload and crc(table[:48] + payload) == guarded.packet_crc else None


class StoredSet:
    """The packets with one set id that are all of chunks, of a stream or of a repair file."""

    def __init__(self, set_id: int, is_repair_file: bool) -> None:
        self.id, self.is_repair_file = set_id, is_repair_file
        self.packets: list[Packet] = []
        self.objections: set[str] = set()
        # A file that holds packets can itself be encoded. They then show where its own are damaged.
        self.is_embedded = True

    def failure(self, *causes: str) -> UnreadableError:
        return UnreadableError("; ".join([*causes, *sorted(self.objections)]))


def find_sets(sources: Iterable[Source]) -> list[StoredSet]:
    """Return every set of which a packet is intact or can be mended."""
    sets: dict[tuple[int, bool, int], StoredSet] = {}

    def set_of(header: Header) -> StoredSet:
        is_repair_file = 16 <= header.kind < 32
        which = header.set_id, is_repair_file, header.flags & STREAM
        if which not in sets:
            sets[which] = StoredSet(header.set_id, is_repair_file)
        return sets[which]

    for source in sources:
        damaged_until: dict[int, int] = {}
        intact, checks = set(), []
        for at, header, is_intact in scan(source):
            if not is_intact:
                damaged_until[header.set_id] = at + HEADER.size + header.length
            if not is_intact or (header.version == 1 and header.kind in OPTIONAL_KINDS):
                continue
            stored = set_of(header)
            if all(end <= at for other, end in damaged_until.items() if other != header.set_id):
                stored.is_embedded = False
            if reason := objection(header):
                stored.objections.add(reason)
            elif header.kind in (FRONT_CHECKS, BACK_CHECKS):
                checks.append(Packet(header, source, at))
            else:
                stored.packets.append(Packet(header, source, at))
                intact.add(header)
        for packet in checks:
            guarded = parse_header(packet.payload())
            if guarded is None or guarded in intact or objection(guarded):
                continue
            if (payload := mend(packet, guarded)) is not None:
                set_of(guarded).packets.append(Packet(guarded, source, 0, payload))
                intact.add(guarded)
    return list(sets.values())


def solve_packets(packets: Sequence[Packet]) -> bytes | None:
    """Return the data blocks, end to end, of packets that agree on their code and block size."""
    code, size = packets[0].header.code, packets[0].header.block_size
    blocks, mixes = {}, []
    for packet in packets:
        header = packet.header
        if header.kind == MIX:  # the block, and then its coefficients
            payload = packet.payload()
            mixes.append((code.mix_rows(payload[size:]), payload))
        elif (header.index, header.tag) not in blocks:
            blocks[header.index, header.tag] = packet.payload()
    solved = solve(code, size, blocks, mixes)
    return None if solved is None else b"".join(solved)


def by_stripe(packets: Iterable[Packet], *kinds: int) -> dict[int, list[list[Packet]]]:
    """Return, for each stripe's number, the groups of packets that can be solved together."""
    stripes: dict[int, dict[object, list[Packet]]] = defaultdict(lambda: defaultdict(list))
    for packet in packets:
        header = packet.header
        if header.kind in kinds:
            shape = header.code, header.record, header.block_size, header.flags & ~ENDLESS
            stripes[header.stripe][shape].append(packet)
    return {stripe: list(groups.values()) for stripe, groups in stripes.items()}


# ==================================================================================================
# Sets: a file is cut into stripes of k blocks. Each holds some bytes, zeros, and a record.
# ==================================================================================================

LABEL = struct.Struct("<HqI")  # the mode and the time; the name follows
RECORD_END = struct.Struct("<QIQIB16s16s")


class Label(NamedTuple):
    name: bytes
    mode: int
    time_ns: int | None


class Stripe(NamedTuple):
    label: Label
    offset: int
    data: bytes
    is_last: bool
    file_digest: bytes


def parse_label(data: bytes) -> Label:
    mode, seconds, nanoseconds = LABEL.unpack_from(data)
    time_ns = None if nanoseconds == M32 else seconds * 10**9 + nanoseconds
    return Label(data[LABEL.size :], mode & 0o777, time_ns)


def read_stripe(packets: Sequence[Packet]) -> Stripe:
    """Solve packets that belong together, and check the stripe's digest and record."""
    header, solved = packets[0].header, solve_packets(packets)
    if solved is None:
        raise UnreadableError(f"stripe {header.stripe} has too few packets")
    if digest(solved[:-16]) != solved[-16:]:
        raise UnreadableError(f"stripe {header.stripe} has a wrong digest")
    if not 71 <= header.record <= min(71 + 1024, len(solved)):
        raise UnreadableError(f"stripe {header.stripe} has a record of {header.record} bytes")
    fields = RECORD_END.unpack(solved[-RECORD_END.size :])
    set_id, stripe, offset, length, is_last, file_digest, _ = fields
    if (set_id, stripe) != (header.set_id, header.stripe) or length > len(solved) - header.record:
        raise UnreadableError(f"stripe {header.stripe} has a wrong record")
    label = parse_label(solved[-header.record : -RECORD_END.size])
    return Stripe(label, offset, solved[:length], bool(is_last), file_digest)


def read_stripes(stored: StoredSet) -> Iterator[Stripe]:
    """Yield a file's stripes in order. The last comes only if the whole file's digest is right."""
    groups, whole = by_stripe(stored.packets, BLOCK, MIX), Digest()
    for position in range(len(groups) + 1):
        solved, failures = set(), []
        for packets in groups.get(position, []):
            try:
                solved.add(read_stripe(packets))
            except UnreadableError as failure:
                failures.append(str(failure))
        if not solved:
            raise stored.failure(*failures or [f"stripe {position} is missing"])
        if len(solved) > 1:
            raise UnreadableError(f"stripe {position} has two different contents")
        stripe = solved.pop()
        if stripe.offset != whole.size:
            raise UnreadableError(f"stripe {position} does not follow the one before")
        whole.add(stripe.data)
        if stripe.is_last and whole.value() != stripe.file_digest:
            raise UnreadableError("the file has a wrong digest")
        yield stripe
        if stripe.is_last:
            return


def name_of_set(stored: StoredSet) -> bytes:
    """Return the name of a set's file, from a chunk's description or else from any stripe."""
    for packet in stored.packets:
        if packet.header.kind in (HEAD, TAIL):
            payload = packet.payload()
            label_at = 17 + 4 * number(payload, 10, 1)
            return payload[label_at + LABEL.size : label_at + number(payload, 11, 2)]
    for packets in chain.from_iterable(by_stripe(stored.packets, BLOCK, MIX).values()):
        with suppress(UnreadableError):
            return read_stripe(packets).label.name
    return b""


# ==================================================================================================
# Output
# ==================================================================================================

Names = tuple[bytes, ...]  # a path below the top of a tree


def complain(message: str) -> None:
    print(f"read-fountain: {message}", file=sys.stderr)


def shown(name: str | bytes) -> str:
    """Return a name in a form that is safe to print."""
    text = name if isinstance(name, str) else name.decode(errors="surrogateescape")
    return text if text.isprintable() else ascii(text)


ON_WINDOWS = os.name == "nt"
# What Windows would take for a path, a stream or a device, or would drop from a name.
SPECIAL_ON_WINDOWS = re.compile(
    r'[\x01-\x1f\\:*?"<>|\udc80-\udcff]|[. ]\Z'
    r"|\A(?=(CON|CONIN\$|CONOUT\$|PRN|AUX|NUL|(COM|LPT)[0-9\xb9\xb2\xb3]) *(\.|\Z)).",
    re.IGNORECASE,
)


@lru_cache
def safe_name(name: bytes) -> str:
    """Return one stored name as a file name. It can never lead out of its folder.

    On Windows, the bytes that cannot be in a name are written as in a URL: `a:b` is `a%3Ab`.
    """
    if name in (b"", b".", b"..") or b"\0" in name or b"/" in name:
        raise UnreadableError(f"the stored name {name!r} is not a file name")
    if not ON_WINDOWS:
        return os.fsdecode(name)
    text = name.decode(errors="surrogateescape")
    escaped = SPECIAL_ON_WINDOWS.sub(lambda match: f"%{ord(match[0]) % 256:02X}", text)
    if escaped != text:
        complain(f"Windows does not allow the name {shown(name)}; it becomes {shown(escaped)}")
    return escaped


def set_metadata(path: str, mode: int, time_ns: int | None) -> None:
    """Set a mode and a time, where the file system keeps them. A link is not followed."""
    if time_ns is not None:
        with suppress(OSError, OverflowError, NotImplementedError):
            os.utime(path, ns=(time_ns, time_ns), follow_symlinks=not os.path.islink(path))
    if not os.path.islink(path):
        with suppress(OSError):
            os.chmod(path, mode & (0o3777 if os.path.isdir(path) else 0o1777))


def link_or_copy(old: str, new: str) -> None:
    """Give a file another name, or copy it where the file system has no hard links."""
    try:
        os.link(old, new)
    except OSError:
        with open(old, "rb") as source, open(new, "xb") as copy:
            shutil.copyfileobj(source, copy)


@contextmanager
def draft(folder: str) -> Iterator[str]:
    """Yield a path in a hidden folder, which is deleted afterwards with whatever is left in it."""
    os.makedirs(folder, exist_ok=True)
    hidden = tempfile.mkdtemp(".fountain-draft", ".", folder)
    try:
        yield os.path.join(hidden, "new")
    finally:
        with suppress(RecursionError):
            shutil.rmtree(hidden, ignore_errors=True)


def require_free(path: str) -> None:
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "it is already there, and is not replaced", path)


class Tree:
    """A tree that is being written in a draft.

    Its folders lie side by side, and are moved into each other only at the end. So no path is long,
    however deep the tree is, and none leads through a link.
    """

    def __init__(self, top: str) -> None:
        self.top = top
        self.links: list[tuple[Names, bytes, int]] = []
        self.folders: dict[Names, tuple[str, int, int]] = {}  # where each lies, its mode and time

    def path(self, names: Names) -> str:
        """Return where to write what has this path below the top."""
        if not names:
            return self.top
        if names[:-1] not in self.folders:
            raise UnreadableError(f"{shown(b'/'.join(names))} is in no stored folder")
        return os.path.join(self.folders[names[:-1]][0], safe_name(names[-1]))

    def add_folder(self, names: Names, mode: int, time_ns: int) -> None:
        os.mkdir(self.path(names), 0o700)  # This holds its name.
        aside = f"{self.top}{len(self.folders)}" if names else self.top
        os.makedirs(aside, 0o700, exist_ok=True)
        self.folders[names] = aside, mode, time_ns

    def publish(self, final: str) -> bool:
        """Put the tree together and give it its name. Return False if some link cannot be made."""
        failed = []
        for names, target, time_ns in self.links:
            try:
                os.symlink(os.fsdecode(target), self.path(names))
                set_metadata(self.path(names), 0, time_ns)
            except (OSError, ValueError):
                failed.append(names)
        require_free(final)
        for names, (aside, mode, time_ns) in reversed(self.folders.items()):
            if names:
                os.rmdir(self.path(names))
                os.rename(aside, self.path(names))
                set_metadata(self.path(names), mode, time_ns)
        os.rename(self.top, final)
        if self.folders:
            set_metadata(final, *self.folders[()][1:])
        if failed:
            complain(f"these links cannot be made here:{listed(final, failed)}")
        return not failed


def listed(final: str, paths: Iterable[Names]) -> str:
    """Return paths below `final`, each on a new line."""
    top = os.fsencode(final)
    return "".join(f"\n  {shown(b'/'.join((top, *names)))}" for names in paths)


# ==================================================================================================
# Folders: a folder is stored as a POSIX tar, each of whose headers has a comment with the set's id
# ==================================================================================================


class StripeReader(io.RawIOBase):
    """A file object over stripes."""

    def __init__(self, stripes: Iterator[Stripe]) -> None:
        self.stripes, self.current = stripes, io.BytesIO()

    def read(self, size: int = -1) -> bytes:
        while not (data := self.current.read(size)):
            stripe = next(self.stripes, None)
            if stripe is None:
                break
            self.current = io.BytesIO(stripe.data)
        return data


def stored_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def below_top(name: str) -> Names:
    return tuple(stored_bytes(name).split(b"/")[1:])


def extract_folder(archive: tarfile.TarFile, tree: Tree) -> None:
    """Write a tar's members. The comment's last letter is m for a member, and i for the index.

    It is w for an empty member that withdraws the one before it, which could not be read.
    """
    for member in archive:
        role = member.pax_headers.get("comment", "")[-1:]
        if role == "i":
            continue
        names = below_top(member.name)
        path = tree.path(names)
        time = member.pax_headers.get("mtime", "0.0")  # with nine decimals
        time_ns = int(time.replace(".", ""))
        if role == "w":
            os.remove(path)
        elif member.isdir():
            tree.add_folder(names, member.mode, time_ns)
        elif member.issym():
            tree.links.append((names, stored_bytes(member.linkname), time_ns))
        elif member.islnk():
            link_or_copy(tree.path(below_top(member.linkname)), path)
        elif member.isfile() and (content := archive.extractfile(member)) is not None:
            with open(path, "xb") as file:
                shutil.copyfileobj(content, file)
            set_metadata(path, member.mode, time_ns)
        else:
            raise UnreadableError(f"{shown(member.name)} is not a file, a folder or a link")


def restore_set(stored: StoredSet, final: str) -> bool:
    """Restore a set's file or folder at this path. Return False if a link is left out."""
    stripes = read_stripes(stored)
    require_free(final)
    leading = [next(stripes)]
    while not leading[-1].is_last and leading[-1].offset < 1024:
        leading.append(next(stripes))
    start = b"".join(stripe.data[:1024] for stripe in leading)
    is_folder = start.startswith(b"58 comment=fountain 1 %016x %016x m" % (stored.id, 0), 512)
    reader = StripeReader(chain(leading, stripes))
    with draft(os.path.dirname(final)) as path:
        tree = Tree(path)
        if is_folder:
            with tarfile.open(fileobj=reader, mode="r|", encoding="utf-8") as archive:
                extract_folder(archive, tree)
            while reader.read(MIB):  # The file's digest is checked only at its end.
                pass
        else:
            with open(path, "xb") as file:
                shutil.copyfileobj(reader, file)
            set_metadata(path, leading[0].label.mode, leading[0].label.time_ns)
        return tree.publish(final)


# ==================================================================================================
# Repair files: the data blocks are the user's own files, so they are not stored
# ==================================================================================================

WRITTEN_INSIDE = 2  # a flag: the repair file was written into the folder that it protects
FURTHER_NAME = 2  # a flag of an entry in version 3: it is a hard link to an earlier one
HOLE = M64  # the block of an extent of zeros


class Entry(NamedTuple):
    """A protected file, folder or link."""

    names: Names
    mode: int
    time_ns: int
    size: int
    digest: bytes
    target: bytes  # if it is a link


class Extent(NamedTuple):
    """Some bytes of a file, at their place in the space of blocks. All other bytes are zeros."""

    start: int
    size: int
    entry: int
    file_offset: int


class Segment(NamedTuple):
    """Blocks that were dealt to stripes and encoded together."""

    code: Code
    stripes: int
    run: int
    blocks: Sequence[int]  # the number of each in the space of blocks
    checks: bytes  # eight bytes for each, of which the first four are its CRC
    repairs: list[Packet]

    def dealt(self, stripe: int, j: int) -> int:
        """Return which of the blocks is data block j of a stripe. Past the last come zeros."""
        turn = j // self.run
        width = min(self.run, self.code.k - turn * self.run)
        seat = (stripe + ((turn * 0x9E3779B9 & M32) * self.stripes >> 32)) % self.stripes
        return turn * self.run * self.stripes + seat * width + j % self.run


class Manifest(NamedTuple):
    """A protected tree as it was at one time."""

    name: bytes
    flags: int
    entries: list[Entry]
    first_names: dict[int, int]  # for each further name of a hard-linked file
    block_size: int
    extents: list[Extent]  # in rising order
    segments: list[Segment]
    holes: list[range]  # blocks of zeros, which are in no segment

    def parts(self, block: int) -> Iterator[Extent]:
        """Yield the parts of files that a block holds. Each `start` counts from the block's."""
        first, end = block * self.block_size, (block + 1) * self.block_size
        position = bisect_right(self.extents, first, key=lambda extent: extent.start + extent.size)
        while position < len(self.extents) and self.extents[position].start < end:
            start, size, entry, file_offset = self.extents[position]
            skipped = max(0, first - start)
            length = min(end, start + size) - start - skipped
            yield Extent(start + skipped - first, length, entry, file_offset + skipped)
            position += 1


class Fields(io.BytesIO):
    """Bytes that are read as one field after another."""

    def take(self, layout: str) -> tuple[int, ...]:
        """Return the next numbers. `layout` is in the notation of Python's `struct`."""
        return struct.unpack(f"<{layout}", self.read(struct.calcsize(f"<{layout}")))

    def record(self) -> Fields:
        """Return the rest of a record that starts with its own length."""
        return Fields(self.read(max(self.take("I")[0] - 4, 0)))

    def pairs(self, count: int, kind: str) -> list[tuple[int, int]]:
        numbers = self.take(f"{2 * count}{kind}")
        return list(zip(numbers[::2], numbers[1::2], strict=True))


def read_pages(packets: Iterable[Packet], kind: int) -> Fields | None:
    """Return content that is coded in stripes, each of which is: digest, whole length, data."""
    groups, length, content = by_stripe(packets, kind), 1, bytearray()
    for page in range(len(groups)):
        for group in groups.get(page, []):
            solved = solve_packets(group)
            if solved is not None and len(solved) > 24 and solved[:16] == digest(solved[16:]):
                length = number(solved, 16, 8)
                content += solved[24:]
                break
        else:
            break
        if len(content) >= length:
            return Fields(content[:length])
    return None


def make_entries(columns: bytes, count: int, strings: bytes) -> list[Entry]:
    """Return the entries, given their columns, and their names followed by the links' targets."""
    fields, words = Fields(columns), strings.split(b"\0")
    parents, modes, sizes, times = (fields.take(f"{count}{kind}") for kind in "IHQq")
    targets = iter(words[count - 1 :])
    entries: list[Entry] = []
    for i in range(count):
        path = (*entries[parents[i]].names, words[i - 1]) if i else ()
        target = next(targets, b"") if stat.S_ISLNK(modes[i]) else b""
        entries.append(Entry(path, modes[i], times[i], sizes[i], fields.read(16), target))
    return entries


def lay_out(sizes: Sequence[int], block: int, jumps: dict[int, int]) -> list[Extent]:
    """Return where the files lie: first the large ones, each in blocks of its own."""
    if not 512 <= block <= MIB:
        raise UnreadableError("the repair file's block size is beyond the limits")
    large = [entry for entry, size in enumerate(sizes) if size >= block]
    small = [entry for entry, size in enumerate(sizes) if 0 < size < block]
    extents, end = [], 0
    for entry in large + small:
        end = jumps.get(entry, end)
        if sizes[entry] > -end % block:
            end += -end % block
        extents.append(Extent(end, sizes[entry], entry, 0))
        end += sizes[entry]
        if sizes[entry] >= block:
            end += -end % block
    return sorted(extents)


def read_version_1(stored: StoredSet) -> Manifest:
    """Read a repair file that has one list: a summary, the entries, the checks and the names."""
    fields = read_pages(stored.packets, LIST)
    if fields is None:
        raise stored.failure("the repair file's list of files is lost")
    block, stripes, run, k, m, seed, parameter, code_number, flags = fields.take("6IHBB")
    _, count, _, _, name_size = fields.take("3IQH")
    name, columns, checks = (fields.read(n) for n in (name_size, 38 * count, 8 * stripes * k))
    entries = make_entries(columns, count, fields.read())
    code = Code(code_number, k, m, seed, parameter)
    repairs = [
        packet
        for packet in stored.packets
        if (packet.header.kind, packet.header.code, packet.header.length)
        == (OLD_REPAIR, code, block)
    ]
    segment = Segment(code, stripes, run, range(len(checks) // 8), checks, repairs)
    extents = lay_out([entry.size for entry in entries], block, {})
    return Manifest(name, flags, entries, {}, block, extents, [segment], [])


class Part(NamedTuple):
    """A manifest, or a segment's checks or repair blocks, in a repair file of version 2 or 3."""

    code: Code
    stripes: int
    length: int
    packets: list[Packet]


Parts = dict[tuple[int, int], Part]  # by kind and tag


def intact_catalog(kind: int, packets: Sequence[Packet]) -> bytes | None:
    """Return a catalog. Version 3 codes it in pages, and version 2 has copies of it."""
    if kind == CATALOG:
        fields = read_pages(packets, CATALOG)
        return None if fields is None else fields.read()
    copies = (packet.payload() for packet in packets)
    return next((copy[16:] for copy in copies if copy[:16] == digest(copy[16:])), None)


def committed_catalog(stored: StoredSet) -> tuple[int, bytes]:
    """Return the kind and the bytes of the anchors' catalog. An earlier one would undo work."""
    catalogs: dict[tuple[int, int], list[Packet]] = defaultdict(list)
    named = set()  # the number of the newest state, the kind and the tag of catalogs
    for packet in stored.packets:
        header = packet.header
        if header.kind in (OLD_CATALOG, CATALOG):
            catalogs[header.kind, header.tag].append(packet)
        elif header.kind in (OLD_ANCHOR, ANCHOR):
            named.add((header.stripe, header.kind + 1, header.tag))
    if not named:
        for (kind, tag), packets in catalogs.items():
            if data := intact_catalog(kind, packets):
                first_state_at = 58 + 8 * number(data, 20, 2) if kind == CATALOG else 14
                named.add((number(data, first_state_at, 4), kind, tag))
    state, kind, tag = max(named, default=(0, 0, 0))
    if sum(other[:2] == (state, kind) for other in named) > 1:
        raise UnreadableError("these copies of a repair file have diverged; name only one")
    if not (data := intact_catalog(kind, catalogs[kind, tag])):
        raise stored.failure("the repair file's catalog is lost")
    return kind, data


def read_catalog(stored: StoredSet) -> tuple[list[tuple[int, int]], Parts]:
    """Return the kind and the tag of each state's manifest, newest first, and the parts."""
    kind, data = committed_catalog(stored)
    fields, manifests, described = Fields(data), [], []
    if kind == CATALOG:
        _, _, _, states, anchors, count = fields.take("QQHHHI")
        fields.take(f"{4 + anchors}Q")  # Offsets only save a scan.
        for _ in range(states):
            *_, manifest_kind, tag = fields.take("IqIQIBI")
            manifests.append((manifest_kind, tag))
        for _ in range(count):
            described.append(fields.take("BBH6I"))
            fields.take(f"{fields.take('IIB')[-1]}Q")
    else:
        _, _, states, regions = fields.take("QHHH")
        for _ in range(states):
            *_, tag, segments = fields.take("IqIQIIH")
            fields.take(f"{segments}I")
            manifests.append((OLD_MANIFEST, tag))
        for _ in range(regions):
            described += [fields.take("BBH6I") for _ in range(fields.take("QIIH")[-1])]
    parts = {
        (kind, tag): Part(Code(code_number, k, m, seed, parameter), stripes, length, [])
        for kind, code_number, parameter, tag, stripes, length, k, m, seed in described
    }
    for packet in stored.packets:
        part = parts.get((packet.header.kind, packet.header.tag))
        if part and (part.code, part.length) == (packet.header.code, packet.header.length):
            part.packets.append(packet)
    return manifests, parts


def stored_manifest(parts: Parts, kind: int, tag: int) -> Fields:
    fields = read_pages(parts[kind, tag].packets, kind)
    if fields is None:
        raise UnreadableError("the repair file's list of files is lost")
    return fields


def make_segment(parts: Parts, tag: int, run: int, blocks: Sequence[int]) -> Segment:
    checks = read_pages(parts[CHECKS, tag].packets, CHECKS) or Fields()
    code, stripes, _, repairs = parts[REPAIR, tag]
    return Segment(code, stripes, run, blocks, checks.read(), repairs)


def read_version_2(parts: Parts, manifest_tag: int) -> Manifest:
    """Read a state whose files follow one another through its segments."""
    fields = stored_manifest(parts, OLD_MANIFEST, manifest_tag)
    _, count, segment_count, jump_count, link_count, _, _, flags, name_size = fields.take("7IHH")
    name, columns = fields.read(name_size), fields.read(38 * count)
    segments, holes = [], []
    first = block_size = 0
    for _ in range(segment_count):
        tag, run, length, hole_count, dead_count = fields.take("IIQII")
        blocks: list[int] = []
        position = first
        for start, size in fields.pairs(hole_count, "Q"):
            blocks += range(position, first + start)
            position = first + start + size
            holes.append(range(first + start, position))
        fields.pairs(dead_count, "Q")  # Dead blocks are found by their checks, like any lost ones.
        first += length
        blocks += range(position, first)
        segments.append(make_segment(parts, tag, run, blocks))
        block_size = parts[REPAIR, tag].length
    jumps, first_names = dict(fields.pairs(jump_count, "Q")), dict(fields.pairs(link_count, "I"))
    entries = make_entries(columns, count, fields.read())
    sizes = [0 if i in first_names else entry.size for i, entry in enumerate(entries)]
    extents = lay_out(sizes, block_size, jumps)
    return Manifest(name, flags, entries, first_names, block_size, extents, segments, holes)


def whole_manifest(parts: Parts, tag: int, most_parents: int = 63) -> bytes:
    """Return a manifest of version 3, which is stored as its difference from a parent."""
    fields = stored_manifest(parts, MANIFEST, tag)
    expected, (parent_tag, count) = fields.read(16), fields.take("II")
    copies = [fields.take("3Q") for _ in range(count)]
    parent = whole_manifest(parts, parent_tag, most_parents - 1) if count and most_parents else b""
    if sum(length for _, _, length in copies) > len(parent):
        raise UnreadableError("the repair file's list of files is beyond the limits")
    content = b"".join(fields.read(own) + parent[at : at + length] for own, at, length in copies)
    content += fields.read()
    if digest(content) != expected:
        raise UnreadableError("the repair file's list of files has a wrong digest")
    return content


def read_version_3(parts: Parts, manifest_tag: int) -> Manifest:
    """Read a state whose files are extents. Its blocks are those of its segments, then holes."""
    fields = Fields(whole_manifest(parts, manifest_tag))
    block, _, _, count, segment_count, _, _, flags = fields.record().take("7IH")
    if not 512 <= block <= MIB:
        raise UnreadableError("the repair file's block size is beyond the limits")
    segments, firsts, end = [], {}, 0
    for _ in range(segment_count):
        tag, _, run, length = fields.record().take("IIIQ")
        firsts[tag], end = end, end + length
        segments.append(make_segment(parts, tag, run, range(firsts[tag], end)))
    top_name, first_hole = b"", end
    entries: list[Entry] = []
    parents: list[Names] = []  # of the entries from 1 on
    extents, first_names = [], {}
    for position in range(count):
        record = fields.record()
        mode, name_size, entry_flags, _, size, time_ns, _, _, _ = record.take("HHBBQqQII")
        file_digest, name, rest = record.read(16), record.read(name_size), record.read()
        names = (*parents[position - 1], name) if position else ()
        top_name = top_name if position else name
        entries.append(Entry(names, mode, time_ns, size, file_digest, rest))
        if stat.S_ISDIR(mode):  # Its size is the number of entries in it.
            parents += [names] * min(size, count - len(parents))
        elif entry_flags & FURTHER_NAME:
            first_names[position] = position - number(rest)
        elif stat.S_ISREG(mode) and 0 < size < block:
            tag, coded, offset = struct.unpack("<IQQ", rest)
            extents.append(Extent((firsts[tag] + coded) * block + offset, size, position, 0))
        elif stat.S_ISREG(mode):
            offset = 0
            for tag, coded, blocks in struct.iter_unpack("<IQQ", rest):
                first, end = (end, end + blocks) if coded == HOLE else (firsts[tag] + coded, end)
                length = min(blocks * block, size - offset)
                extents.append(Extent(first * block, length, position, offset))
                offset += length
    holes = [range(first_hole, end)]
    return Manifest(top_name, flags, entries, first_names, block, sorted(extents), segments, holes)


@lru_cache(maxsize=1)
def read_manifest(stored: StoredSet, ago: int) -> Manifest:
    if any(packet.header.kind >= OLD_ANCHOR for packet in stored.packets):
        manifests, parts = read_catalog(stored)
        if not 0 <= ago < len(manifests):
            raise UnreadableError(f"the repair file keeps only {len(manifests) - 1} earlier states")
        kind, tag = manifests[ago]
        manifest = (read_version_3 if kind == MANIFEST else read_version_2)(parts, tag)
    elif ago:
        raise UnreadableError("the repair file keeps no earlier states")
    else:
        manifest = read_version_1(stored)
    if manifest.flags > 3:
        raise UnreadableError(f"unknown flag in {manifest.flags}")
    return manifest


def locate_data(stored: StoredSet, manifest: Manifest) -> str:
    """Return where the protected file or folder should be, going by the repair files' paths."""
    guesses = []
    for path in dict.fromkeys(packet.source.path for packet in stored.packets):
        folder = os.path.dirname(path) or "."
        if manifest.flags & WRITTEN_INSIDE:
            return folder
        if path.endswith(".repair"):
            guesses.append(path.removesuffix(".repair"))
        guesses.append(os.path.join(folder, safe_name(manifest.name)))
    return next(filter(os.path.exists, guesses), guesses[0])


def pieces_of(path: str, size: int) -> Iterator[bytes]:
    """Yield `size` bytes of a file. They are zeros wherever it cannot be read."""
    source = None
    if os.path.isfile(path):
        with suppress(OSError):
            source = Source(path)
    for at in range(0, size, MIB):
        yield source.read(at, min(MIB, size - at)) if source else bytes(min(MIB, size - at))


def is_right(path: str, entry: Entry) -> bool:
    hasher = Digest()
    for piece in pieces_of(path, entry.size):
        hasher.add(piece)
    return hasher.value() == entry.digest


class DraftBlocks:
    """The space of blocks, over the copies of the files. Only damaged copies are written to."""

    def __init__(self, manifest: Manifest, paths: Sequence[str], damaged: set[int]) -> None:
        self.manifest, self.paths, self.damaged = manifest, paths, damaged
        self.suspects: set[int] = set()  # the blocks of the damaged files
        block_size = manifest.block_size
        for start, size, entry, _ in manifest.extents:
            if entry in damaged:
                self.suspects.update(range(start // block_size, -(-(start + size) // block_size)))

    def read(self, block: int) -> bytes:
        data = bytearray(self.manifest.block_size)
        for start, size, entry, file_offset in self.manifest.parts(block):
            data[start : start + size] = Source(self.paths[entry]).read(file_offset, size)
        return bytes(data)

    def write(self, block: int, data: bytes) -> None:
        for start, size, entry, file_offset in self.manifest.parts(block):
            if entry in self.damaged:
                with open(self.paths[entry], "r+b") as file:
                    file.seek(file_offset)
                    file.write(data[start : start + size])

    def sound(self, segment: Segment, position: int) -> bytes | None:
        """Return one of a segment's blocks, or None if it fails its check."""
        if position >= len(segment.blocks):
            return bytes(self.manifest.block_size)
        data = self.read(segment.blocks[position])
        return data if crc(data) == number(segment.checks, 8 * position, 4) else None

    def repair(self) -> None:
        """Rewrite the blocks of damaged files that are wrong, where their stripes allow."""
        for block in self.suspects.intersection(chain.from_iterable(self.manifest.holes)):
            self.write(block, bytes(self.manifest.block_size))
        for segment in self.manifest.segments:
            suspects = (at for at, block in enumerate(segment.blocks) if block in self.suspects)
            lost = {at for at in suspects if self.sound(segment, at) is None}
            for stripe, (packets, *_) in by_stripe(segment.repairs, REPAIR, OLD_REPAIR).items():
                dealt = [segment.dealt(stripe, j) for j in range(segment.code.k)]
                if not lost.isdisjoint(dealt):
                    self.repair_stripe(segment, dealt, packets, lost)

    def repair_stripe(
        self, segment: Segment, dealt: list[int], repairs: list[Packet], lost: set[int]
    ) -> None:
        blocks = {(packet.header.index, 0): packet.payload() for packet in repairs}
        for j, position in enumerate(dealt):
            if position not in lost and (data := self.sound(segment, position)):
                blocks[j, 0] = data
        solved = solve(segment.code, self.manifest.block_size, blocks)
        for position, data in zip(dealt, solved or [], strict=False):
            if position in lost:
                self.write(segment.blocks[position], data)


def copy_files(manifest: Manifest, top: str, paths: Sequence[str]) -> set[int]:
    """Copy each file at its listed size, from any of its names. Return those that are wrong."""
    damaged = set()
    for position, entry in enumerate(manifest.entries):
        first = manifest.first_names.get(position, position)
        original = os.path.join(top, *map(safe_name, entry.names))
        is_alternative = first in damaged and os.path.isfile(original)
        if stat.S_ISREG(entry.mode) and (first == position or is_alternative):
            with open(paths[first], "wb" if is_alternative else "xb") as file:
                file.writelines(pieces_of(original, entry.size))
            damaged.discard(first)
            if not is_right(paths[first], entry):
                damaged.add(first)
    return damaged


def restore_protected(manifest: Manifest, top: str, final: str) -> bool:
    """Write a repaired copy of the file or folder `top`. Return False if anything is left out."""
    require_free(final)
    with draft(os.path.dirname(final)) as path:
        tree, entries = Tree(path), manifest.entries
        for entry in entries:
            if stat.S_ISDIR(entry.mode):
                tree.add_folder(entry.names, entry.mode, entry.time_ns)
            elif stat.S_ISLNK(entry.mode):
                tree.links.append((entry.names, entry.target, entry.time_ns))
        paths = [tree.path(entry.names) for entry in entries]
        damaged = copy_files(manifest, top, paths)
        DraftBlocks(manifest, paths, damaged).repair()
        lost = {at for at in damaged if not is_right(paths[at], entries[at])}
        for position in lost:
            os.remove(paths[position])
        for further, first in manifest.first_names.items():
            if first in lost:
                lost.add(further)
            else:
                link_or_copy(paths[first], paths[further])
        for position, entry in enumerate(entries):
            if stat.S_ISREG(entry.mode) and position not in lost:
                set_metadata(paths[position], entry.mode, entry.time_ns)
        has_links = 0 not in lost and tree.publish(final)
    if lost:
        names = listed(final, (entries[at].names for at in sorted(lost)))
        complain(f"too little is left of {shown(top)} (--data says where it is) to restore:{names}")
    return has_links and not lost


def name_of_protected(stored: StoredSet) -> bytes:
    with suppress(*FAILURES):
        return read_manifest(stored, 0).name
    return b""


# ==================================================================================================
# The command line
# ==================================================================================================

FAILURES = (
    UnreadableError,
    OSError,
    ArithmeticError,
    ValueError,
    LookupError,
    struct.error,
    tarfile.TarError,
)


SET_ASIDE = re.compile(r"\.repair\.(old|damaged)(\.[0-9]+)?$")  # read only if they are named


def files_below(top: str) -> Iterator[str]:
    """Yield the files that can be found in a folder. Unlike os.walk, it takes any depth."""
    folders = [top]
    while folders:
        with suppress(OSError):
            for entry in list(os.scandir(folders.pop())):
                if entry.is_dir(follow_symlinks=False):
                    folders.append(entry.path)
                elif os.path.isfile(entry.path) and not SET_ASIDE.search(entry.name):
                    yield entry.path


def open_sources(paths: Iterable[str]) -> Iterator[Source]:
    """Yield the files that were named, and those in the folders that were named."""
    for path in paths:
        files = sorted(files_below(path)) if os.path.isdir(path) else [path]
        for file in files:
            try:
                yield Source(file)
            except OSError as error:
                complain(f"cannot read {shown(file)}: {error.strerror}")


def choose(sets: Iterable[StoredSet], wanted: str | None) -> list[tuple[StoredSet, bytes]]:
    """Return the sets to restore, each with its stored name."""
    chosen = []
    for stored in sets:
        has_id = wanted == f"{stored.id:016x}"
        if has_id or not stored.is_embedded:
            name = name_of_protected(stored) if stored.is_repair_file else name_of_set(stored)
            if has_id or wanted is None or os.fsencode(wanted) == name:
                chosen.append((stored, name))
    if not chosen:
        raise UnreadableError("no intact packets" + (f" of {shown(wanted)}" if wanted else ""))
    return chosen


def restore_all(
    chosen: list[tuple[StoredSet, bytes]], folder: str, data_path: str | None, ago: int
) -> bool:
    """Restore each set into a folder. Return True if all of them came back whole."""
    succeeded, uses = True, Counter(name for _, name in chosen)
    for stored, stored_name in chosen:
        suffix = b"%016x" % stored.id
        is_unique = stored_name and uses[stored_name] == 1
        name = stored_name if is_unique else b".".join(filter(None, (stored_name[:230], suffix)))
        try:
            final = os.path.join(folder, safe_name(name))
            if stored.is_repair_file:
                manifest = read_manifest(stored, ago)
                top = data_path or locate_data(stored, manifest)
                is_whole = restore_protected(manifest, top, final)
            else:
                is_whole = restore_set(stored, final)
            if is_whole:
                print(f"restored {shown(final)}")
            succeeded &= is_whole
        except FAILURES as error:
            complain(f"{shown(name)}: {error}")
            succeeded = False
    return succeeded


def write_to_standard_output(chosen: list[tuple[StoredSet, bytes]]) -> None:
    if len(chosen) > 1:
        ids = " ".join(f"{stored.id:016x}" for stored, _ in chosen)
        raise UnreadableError(f"there are several sets; choose one with --set: {ids}")
    if chosen[0][0].is_repair_file:
        raise UnreadableError("what a repair file protects is restored into a folder")
    for stripe in read_stripes(chosen[0][0]):
        sys.stdout.buffer.write(stripe.data)
    sys.stdout.buffer.flush()


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paths", nargs="*", metavar="FILE_OR_FOLDER")
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="the folder to restore into, or - for standard output, where a folder is a tar",
    )
    parser.add_argument("--set", metavar="NAME_OR_ID", help="restore only this one")
    parser.add_argument("--data", metavar="PATH", help="what a repair file protects, if it moved")
    parser.add_argument(
        "--ago", type=int, default=0, metavar="N", help="a repair file's state N updates ago"
    )
    arguments = parser.parse_args(words)
    try:
        sources = open_sources(arguments.paths or [os.path.dirname(__file__) or "."])
        chosen = choose(find_sets(sources), arguments.set)
        if arguments.output == "-":
            write_to_standard_output(chosen)
        elif arguments.output:
            return 0 if restore_all(chosen, arguments.output, arguments.data, arguments.ago) else 1
        else:
            for stored, name in chosen:
                kind = "a repair file for" if stored.is_repair_file else "a backup of"
                print(f"{stored.id:016x}  {kind} {shown(name) or '(name unknown)'}")
            complain("nothing was checked or restored; add -o OUT to restore into the folder OUT")
            return 2
    except FAILURES as error:
        complain(str(error))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
