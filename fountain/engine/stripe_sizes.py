"""Gives each stripe of an input its shape, which follows from how many bytes it holds."""

from bisect import bisect_left
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from fountain.codes import registry
from fountain.codes.base import MAX_STRIPE_K, Code
from fountain.errors import UsageError
from fountain.format.limits import MAX_STRIPE
from fountain.format.packet import HEADER_SIZE, LAST
from fountain.format.shape import Shape

_NEGLIGIBLE = 1e-9
"""A stripe survives a loss rate at which it fails no more often than this."""
_CACHED_CODES = 32


class StripeSizer:
    """Sizes the stripes of chunks: all have the same code, and the last has shorter blocks."""

    lookahead = 1
    """Bytes to read past a full stripe before deciding whether it is the last."""

    def __init__(self, full: Shape) -> None:
        self.full = full

    def shape(self, length: int, last: bool) -> Shape:
        """Return the shape of a stripe that holds `length` bytes of the input."""
        return self.full.last_of_chunks(length) if last else self.full

    def merges(self, tail: int) -> bool:
        """Return True if the input's last `tail` bytes join the full stripe before them."""
        return False

    def shapes(self, size: int) -> list[tuple[Shape, int]]:
        """Return the shapes that an input of this size gets, in order, each with its count."""
        capacity = self.full.capacity
        full_stripes, tail = divmod(size, capacity)
        if full_stripes and (tail == 0 or self.merges(tail)):
            full_stripes -= 1
            tail += capacity
        last = (self.shape(tail, True), 1)
        return [(self.full, full_stripes), last] if full_stripes else [last]


class StreamSizer(StripeSizer):
    """Sizes the stripes of a stream: all packets have one size, and k varies.

    A short stripe gets enough repair packets to be as safe as a full one. With `keep_m` it gets
    as many as a full one.
    """

    def __init__(self, full: Shape, code_options: Mapping[str, Any], keep_m: bool = False) -> None:
        super().__init__(full)
        self.lookahead = full.capacity
        self._code_options = {**code_options, **full.code.fixed_options}
        self._keep_m = keep_m
        self._design_once = lru_cache(maxsize=_CACHED_CODES)(self._design)

    def shape(self, length: int, last: bool) -> Shape:
        code = self._code_for(length) or self.full.code
        flags = self.full.flags | (LAST if last else 0)
        return Shape(code, self.full.length, self.full.record, flags)

    def merges(self, tail: int) -> bool:
        return self._code_for(self.full.capacity + tail) is not None

    def coded_size(self, size: int) -> int:
        """Return the bytes in one round of the stream of an input of this size."""
        packets = sum(count * (shape.code.k + shape.code.m) for shape, count in self.shapes(size))
        return packets * (HEADER_SIZE + self.full.length)

    def _code_for(self, length: int) -> Code | None:
        """Return the code for a stripe that holds `length` bytes, or None if there is none."""
        k = -(-(length + self.full.record) // self.full.block)
        if k == self.full.code.k:
            return self.full.code
        return self._design_once(k)

    def _design(self, k: int) -> Code | None:
        full = self.full.code
        proportional_m = -(-full.m * k // full.k)
        if k > full.k:
            m = proportional_m
        elif self._keep_m:
            m = full.m
        else:
            m = equally_safe_m(full, k)
        if k > MAX_STRIPE_K or (k + m) * self.full.block > MAX_STRIPE:
            return None
        try:
            code = registry.from_options(full.name, k, m, fit=True, **self._code_options)
        except UsageError:
            return None
        if k > full.k and code.m < proportional_m:
            return None
        return code


def equally_safe_m(full: Code, k: int) -> int:
    """Return the repair count that makes k blocks as safe as a full stripe against random loss.

    The two are compared at the loss that a full stripe just survives, or at half its share of
    repair if that is more. The share of repair is never below that of the full stripe.
    """
    return max(-(-full.m * k // full.k), _equally_safe_m(full.k, full.m, full.is_mds, k))


@lru_cache(maxsize=256)
def _equally_safe_m(full_k: int, full_m: int, is_mds: bool, k: int) -> int:
    loss = _survivable_loss(full_k, full_m, is_mds)
    allowed = _failure_chance(full_k, full_m, loss, is_mds)
    any_k_suffice = is_mds or k == 1  # with one block, every repair packet is a copy

    def is_safe(m: int) -> bool:
        return _failure_chance(k, m, loss, any_k_suffice) <= allowed

    return bisect_left(range(full_m), True, key=is_safe)


@lru_cache(maxsize=8)
def _survivable_loss(k: int, m: int, is_mds: bool) -> float:
    """Return the highest loss rate that a stripe survives: at least half its share of repair."""
    high = m / (k + m)
    low = high / 2
    for _ in range(8):
        middle = (low + high) / 2
        if _failure_chance(k, m, middle, is_mds) <= _NEGLIGIBLE:
            low = middle
        else:
            high = middle
    return low


def _failure_chance(k: int, m: int, loss: float, is_mds: bool) -> float:
    """Return the chance that a stripe cannot be decoded when packets are lost at random.

    It sums the binomial distribution outward from its mode. The result decides stored bytes, so
    it uses only arithmetic that every CPU rounds alike.
    """
    n = k + m
    mode = min(n, int((n + 1) * loss))
    total = failed = 0.0

    weight, lost = 1.0, mode
    while lost <= n and weight > 1e-30:
        total += weight
        failed += weight * _failure_given(lost, m, is_mds)
        weight *= (n - lost) * loss / ((lost + 1) * (1 - loss))
        lost += 1

    weight, lost = 1.0, mode
    while lost > 0:
        weight *= lost * (1 - loss) / ((n - lost + 1) * loss)
        lost -= 1
        if weight <= 1e-30:
            break
        total += weight
        failed += weight * _failure_given(lost, m, is_mds)
    return failed / total


def _failure_given(lost: int, m: int, is_mds: bool) -> float:
    """Return the chance of failure after so many losses. Each packet past k + 2 halves it."""
    if lost > m:
        return 1.0
    spare = m - lost - 2
    if is_mds or lost == 0 or spare > 120:
        return 0.0
    return 1 / (1 << max(0, spare))
