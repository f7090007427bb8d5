"""docs/format-codes.md in plain Python, sharing nothing with the product."""

from functools import cache
from itertools import accumulate
from math import comb, isqrt

U, B = 1 << 64, 10**9
MODULI = {2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D}


def scramble(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % U
    z = (z ^ z >> 27) * 0x94D049BB133111EB % U
    return z ^ z >> 31


class Generator:
    def __init__(self, seed, purpose, index):
        self.state = scramble((scramble(purpose << 32 | seed) + index) % U)

    def word(self):
        self.state = (self.state + 0x9E3779B97F4A7C15) % U
        return scramble(self.state)

    def below(self, n):
        return (self.word() >> 32) * n >> 32

    def subset(self, n, d):
        chosen = set()
        for last in range(n - d, n):
            x = self.below(last + 1)
            chosen.add(last if x in chosen else x)
        return sorted(chosen)

    def pick(self, weights):
        x = self.below(sum(weights.values()))
        return next(d for d, s in zip(weights, accumulate(weights.values()), strict=True) if s > x)


def distinct(seed, n, w, count):
    generator, order, used, seen, kept = Generator(seed, 3, 0), list(range(n)), 0, [], []
    while len(kept) < count:
        unused = n - used
        fresh = min(w, max(-(-unused * w // n), unused - w * (count - 1 - len(kept))))
        for first, size, taken in ((0, used, w - fresh), (used, unused, fresh)):
            for i in range(taken):
                a, b = first + i, first + i + generator.below(size - i)
                order[a], order[b] = order[b], order[a]
        chosen = sorted(order[: w - fresh] + order[used : used + fresh])
        used += fresh
        if chosen not in seen:
            kept.append(chosen)
            seen = [] if len(seen) + 1 == comb(n, w) else [*seen, chosen]
    return kept


@cache
def powers(w):
    found = [1]
    while len(found) < (1 << w) - 1:
        doubled = found[-1] << 1
        found.append(doubled ^ MODULI[w] if doubled >> w else doubled)
    return found


@cache
def times_power(w, e, s):
    return powers(w)[(powers(w).index(e) + s) % len(powers(w))]


@cache
def weight(w, e):
    return sum(times_power(w, e, c).bit_count() for c in range(w))


@cache
def derivative_elements(w, k):
    if k >= 1 << w:
        return [[1] * k]
    listed = sorted(range(1, 1 << w), key=lambda e: (weight(w, e), e))
    y, others = listed[:k], []
    for z in listed[k:]:
        plain = [times_power(w, e, -powers(w).index(e ^ z)) for e in y]
        scaled = [[times_power(w, e, s) for e in plain] for s in range((1 << w) - 1)]
        row = min(scaled, key=lambda r: r[0] if k == 2 else sum(weight(w, e) for e in r))
        others.append((sum(weight(w, e) for e in row), z, row))
    return [[1] * k, y, *(row for _, _, row in sorted(others))]


def bardis_columns(k, m):
    def priority(e):
        return 0 if e == 1 else 1 if e == m else 2 * min(e, m - e) - (2 * e < m)

    def ascending(e):
        masks = (mask for mask in range(1 << m) if mask.bit_count() == e)
        return [[t for t in range(m) if mask >> t & 1] for mask in masks]

    columns = []
    for e in sorted(range(1, m + 1), key=priority, reverse=True):
        left = k - len(columns)
        if left >= comb(m, e):
            columns += ascending(e)
        elif m <= 6 and len({t for c in columns + ascending(e)[:left] for t in c}) == m:
            columns += ascending(e)[:left]
        else:
            columns += distinct(0, m, e, left)
    return columns


def rows(number, k, m, seed, parameter, index, tag):
    """The rows of one packet, each in ascending order."""
    if number == 3 and (parameter & 1 or index >= k):
        return [Generator(seed, 2, index).subset(k, tag)]
    w = parameter & 0xFF if number == 1 else 1
    if index < k:
        return [[index * w + c] for c in range(w)]
    if number == 2:
        return [[j for j, column in enumerate(bardis_columns(k, m)) if index - k in column]]
    if number == 5:
        return [distinct(seed, k, parameter, m)[index - k]]
    if parameter == 259:
        masks = ((tag - 1) // 49 + 1, (tag - 1) // 7 % 7 + 1, (tag - 1) % 7 + 1)
        return [[i, *(3 + c for c in range(3) if mask >> c & 1)] for i, mask in enumerate(masks)]
    elements = list(enumerate(derivative_elements(w, k)[index - k]))
    return [
        [j * w + c for j, e in elements for c in range(w) if times_power(w, e, c) >> i & 1]
        for i in range(w)
    ]


def ln(x):
    y = x.bit_length() - 65
    x >>= y
    for _ in range(64):
        x, y = x * x >> 64, 2 * y
        if x >= 2 * U:
            x, y = x >> 1, y + 1
    return y * 0xB17217F7D1CF79AB >> 64


def outwards(mode, last, ratio):
    masses = {mode: U}
    for d in range(mode + 1, last + 1):
        masses[d] = masses[d - 1] * ratio(d)[0] // ratio(d)[1]
    for d in range(mode, 0, -1):
        masses[d - 1] = masses[d] and masses[d] * ratio(d)[1] // ratio(d)[0]
    return masses


def masses_of(text, k):
    name, _, rest = text.replace("dense", "binomial:0.5").partition(":")
    if name in ("fixed", "weights"):
        return {int(d): int(w or 1) for d, _, w in (p.partition("=") for p in rest.split(","))}
    reals = [round(float(part) * B) for part in rest.split(",") if part]
    if name == "binomial":
        (t,) = reals
        return outwards(min((k + 1) * t // B, k), k, lambda d: ((k - d + 1) * t, d * (B - t)))
    if name == "poisson":
        counts = outwards(reals[0] // B, 1000, lambda n: (reals[0], n * B))
        return {n + 1: mass for n, mass in counts.items()}
    masses = {1: U // k} | {d: U // (d * (d - 1)) for d in range(2, k + 1)}
    if name == "robust":
        c, delta = reals
        r = max(1, c * ln(k * U * B // delta) * isqrt(k * U * U) // (B * U))
        s = min(max(k * U // r, 1), k)
        masses.update({d: masses[d] + r // (d * k) for d in range(1, s)})
        masses[s] += r * ln(max(r * B // delta, U)) // (k * U)
    return masses


def default_masses(k, m):
    m = m or 1
    mean, light = (9 + 7 * min(k, m).bit_length() // 10) * (k + m) // m, 5 * (k + m) // m
    heavy = max(min(8 * mean - 7 * light, k // 2), light + 2)
    if k <= 16:
        return {d: comb(k, d) for d in range(1, k + 1)}
    if 2 * mean >= k:
        return masses_of("dense", k)
    if min(k, m) < 256:
        return {mean: 1, mean + 1: 1}
    return {light: 7, light + 1: 7, heavy: 1, heavy + 1: 1}


def degree_weights(masses, k):
    capped = {}
    for d in sorted(masses):
        capped[min(d, k)] = capped.get(min(d, k), 0) + masses[d]
    total = sum(capped.values())
    weights = {d: ((mass << 32) + total) // (2 * total) for d, mass in capped.items()}
    return {d: w for d, w in weights.items() if w}


def lt_tags(k, m, seed, parameter, text, count):
    """The tags of the first `count` packets."""
    first = 0 if parameter & 1 else k
    text = text or ("robust:0.03,0.05" if parameter & 1 else "parity+")
    form = text.removeprefix("parity+")
    weights = degree_weights(masses_of(form, k) if form else default_masses(k, m), k)
    tags = [0] * first + [Generator(seed, 1, i).pick(weights) for i in range(first, count)]
    if form != text:
        tags[first] = k
    return tags
