"""How many packets a stripe needs to cross a lossy link, in closed form.

The link is Gilbert's two-state channel: it loses a share p of the packets, in bursts whose lengths
are geometric with mean b. Whether two packets are lost is then correlated by c = 1 - 1/(b(1 - p))
for neighbours, and by c^s for packets that are s apart.

Let R of a stripe's n packets arrive. For 0 < z <= 1, E[z^R] <= r(z)^n, where r(z) is the larger
eigenvalue of the channel's transition matrix with the good state weighted by z. If a stripe fails
with a chance of at most z^(R - d), Chernoff's method gives

    P(failure) <= r(z)^n / z^d

and n follows for each z. A code for which any k packets suffice has d = k - 1 for every z. In the
hybrid code each packet past k + 2 at least halves the chance, so d = k + 2 for z >= 1/2.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from math import ceil, exp, log, sqrt

from fountain.codes.base import Code
from fountain.engine.stripe_sizes import equally_safe_m

FILE_FAILURE = 1e-6
LIVE_FAILURE = 5e-5
"""The highest chance that a stripe of a file, or of a live feed, fails at the stated loss."""

_EXTRA_PACKETS = 2
_EXPONENTS = tuple(log(2) * 0.8**step for step in range(-16, 36))
"""The values of ln(1/z) that are tried."""


@lru_cache(maxsize=256)
def _decay_rates(loss: float, correlation: float) -> tuple[tuple[float, float], ...]:
    """Return ln(1/z) and ln(1/r(z)) for each z that is tried."""
    stays_good = correlation + (1 - correlation) * (1 - loss)
    stays_bad = correlation + (1 - correlation) * loss
    rates = []
    for exponent in _EXPONENTS:
        z = exp(-exponent)
        trace = z * stays_good + stays_bad
        determinant = z * correlation
        eigenvalue = (trace + sqrt(max(0.0, trace * trace - 4 * determinant))) / 2
        rates.append((exponent, -log(eigenvalue)))
    return tuple(rates)


@lru_cache(maxsize=4096)
def packets_needed(
    k: int, loss: float, failure: float, burst: float = 1, spacing: int = 1, is_mds: bool = False
) -> int:
    """Return a k + m with which a stripe fails no more often than `failure`.

    Its packets are sent `spacing` packets apart, and lost in bursts of `burst` on average.
    """
    if loss == 0:
        return k
    correlation = max(0.0, 1 - 1 / (burst * (1 - loss))) ** spacing
    any_k_suffice = is_mds or k == 1  # with one block, every packet is a copy
    too_few = k - 1 if any_k_suffice else k + _EXTRA_PACKETS
    counts = [
        (too_few * exponent - log(failure)) / rate
        for exponent, rate in _decay_rates(loss, correlation)
        if any_k_suffice or exponent <= log(2)
    ]
    return max(k, ceil(min(counts)))


class Redundancy(ABC):
    """A rule that gives each stripe its number of packets."""

    @abstractmethod
    def packets(self, k: int, spacing: int = 1) -> int:
        """Return k + m for a stripe whose packets are sent `spacing` packets apart."""

    def interleaved(self, ks: Sequence[int]) -> list[int]:
        """Return k + m for each of several stripes whose packets are spread among each other.

        A stripe with few packets then has them far apart, so bursts cost it less. That depends
        on the total, so this finds the largest total that the resulting counts still reach.
        """

        def counts(total: int) -> list[int]:
            return [self._packets_among(k, total) for k in ks]

        most = sum(counts(0))
        too_large = bisect_left(range(most + 1), True, key=lambda total: sum(counts(total)) < total)
        return counts(too_large - 1)

    def _packets_among(self, k: int, total: int) -> int:
        """Return k + m at the widest spacing, a power of two, that fits in `total` packets."""
        spacing = 1
        while self.packets(k, 2 * spacing) * 2 * spacing <= total:
            spacing *= 2
        return self.packets(k, spacing)


class ForLoss(Redundancy):
    """As many packets as a stated loss needs."""

    def __init__(self, loss: float, burst: int, failure: float, is_mds: bool = False) -> None:
        self._loss = loss
        self._burst = burst
        self._failure = failure
        self._is_mds = is_mds

    def packets(self, k: int, spacing: int = 1) -> int:
        return packets_needed(k, self._loss, self._failure, self._burst, spacing, self._is_mds)


class ByShare(Redundancy):
    """The share of repair that a full stripe has, and for a shorter one what `encode` gives it.

    That makes it as safe against random loss. It gets the packets of one burst besides.
    """

    def __init__(self, full: Code, burst: int) -> None:
        self._full = full
        self._burst = burst

    def packets(self, k: int, spacing: int = 1) -> int:
        if self._full.m == 0:
            return k
        for_burst = ceil(self._burst / spacing) if self._burst > 1 else 0
        most = max(self._full.m, for_burst + _EXTRA_PACKETS)
        return k + min(equally_safe_m(self._full, k) + for_burst, most)
