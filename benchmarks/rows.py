"""What a case reports: a ratio to a peer or a plain figure, and the target that it must reach."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb
from statistics import median


@dataclass(frozen=True)
class Row:
    what: str
    ours: float
    unit: str
    peer_name: str = ""
    peer: float | None = None
    speedup: bool = False
    """Whether the value is the peer's figure over ours, and not ours over the peer's."""
    at_least: float | None = None
    at_most: float | None = None
    round_ratios: Sequence[float] = ()
    """Our figure over the peer's in each round, if the value is to be the median of those."""

    @property
    def speed(self) -> float | None:
        """Our speed over the peer's, or None if the row does not compare speeds."""
        if self.peer is None:
            return None
        if self.unit == "s":
            return self.peer / self.ours
        return self.ours / self.peer if self.unit.endswith("/s") else None

    @property
    def value(self) -> float:
        """What the target applies to."""
        if self.peer is None:
            return self.ours
        if self.round_ratios:
            return median(self.round_ratios)
        return self.peer / self.ours if self.speedup else self.ours / self.peer

    @property
    def interval(self) -> tuple[float, float] | None:
        """A 95% confidence interval for the median of the rounds, or None if they are too few.

        Each round falls below the true median with a chance of one half, whatever the noise is.
        """
        ratios = sorted(self.round_ratios)
        count = len(ratios)
        interval = None
        ways = 0
        for below in range(count // 2):
            ways += comb(count, below)
            if 2 * ways / 2**count > 0.05:
                break
            interval = ratios[below], ratios[-1 - below]
        return interval

    @property
    def margin(self) -> float | None:
        """By what factor the target is beaten; below 1 it is missed. None without a target."""
        if self.at_least is not None:
            return self.value / self.at_least
        if self.at_most is not None:
            return self.at_most / self.value if self.value else float("inf")
        return None


def faster(
    what: str, ours: float, peer_name: str, peer: float, at_least: float | None = None
) -> Row:
    """Return a row of two times in seconds, shown as how many times as fast we are."""
    return Row(what, ours, "s", peer_name, peer, speedup=True, at_least=at_least)


def ratio(
    what: str,
    ours: float,
    peer_name: str,
    peer: float,
    *,
    unit: str = "s",
    at_least: float | None = None,
    at_most: float | None = None,
) -> Row:
    """Return a row of our figure over the peer's: times, rates or sizes."""
    return Row(what, ours, unit, peer_name, peer, at_least=at_least, at_most=at_most)


def paired(
    what: str, ours: Sequence[float], peer_name: str, peer: Sequence[float], at_most: float
) -> Row:
    """Return a row of times in seconds that are compared round by round."""
    ratios = [one / other for one, other in zip(ours, peer, strict=True)]
    return Row(
        what, median(ours), "s", peer_name, median(peer), at_most=at_most, round_ratios=ratios
    )


def figure(
    what: str,
    ours: float,
    unit: str,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Row:
    """Return a row of a figure that stands alone, such as peak memory."""
    return Row(what, ours, unit, at_least=at_least, at_most=at_most)
