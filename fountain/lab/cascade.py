"""Measures Aydarkin and Deundyak's cascade as their paper defines it, on single bits.

A message of k bits becomes k * m packets of (k + 1) * m symbols, each symbol one bit. The channel
code adds `inner` symbols to each packet.
"""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fountain.arguments import check_choice, check_range, usage_error
from fountain.lab.channels import Channel
from fountain.lab.kernels.cascade import MAX_BITS, Cascade
from fountain.lab.records import Record
from fountain.lab.simulation import Advance, trial_count
from fountain.lab.tally import Tally, named

SCHEMES = ("network", "channel", "both")
DEFAULT_K, DEFAULT_M, DEFAULT_INNER = 5, 3, 4
"""The sizes in the paper's experiment."""
ASSUMPTIONS = (
    "Assumed: a message of k bits is sent as k * m packets of one-bit symbols. Each trial has a "
    "new message. The network code mixes the packets by a new random invertible matrix; without it "
    "they go unmixed. The channel code is a new random one with distinct columns of the weight "
    "shown; without it one erased symbol loses its packet."
)
_LOST = -1
_BATCH = 500


class Erasures(NamedTuple):
    """What happens to the packets that arrive.

    `damaged` of them, or all, lose exactly `lose_symbols` symbols, or each symbol with the chance
    `symbol_loss`. With `same_positions` they all lose the same ones.
    """

    symbol_loss: float | None = None
    lose_symbols: int | None = None
    damaged: int | None = None
    same_positions: bool = False

    def draw(self, size: int, rng: random.Random) -> int:
        """Return a mask of the erased positions in one packet of `size` symbols."""
        if self.lose_symbols is not None:
            return sum(1 << i for i in rng.sample(range(size), self.lose_symbols))
        if not self.symbol_loss:
            return 0
        return sum(1 << i for i in range(size) if rng.random() < self.symbol_loss)


class CascadeExperiment:
    """One setting of the cascade. `channel` loses whole packets."""

    def __init__(
        self,
        scheme: str,
        k: int,
        m: int,
        inner: int,
        weight: int | None,
        channel: Channel,
        erasures: Erasures,
        seed: int,
    ) -> None:
        check_choice(scheme, "cascade", SCHEMES)
        check_range(k, "k", 1, MAX_BITS)
        check_range(m, "m", 1, MAX_BITS)
        check_range(inner, "inner", 0, MAX_BITS)
        self.scheme, self.k, self.m, self.seed = scheme, k, m, seed
        self.channel, self.erasures = channel, erasures
        self.mixed, self.guarded = scheme != "channel", scheme != "network"
        self.packets, self.symbols = k * m, (k + 1) * m
        self.inner = inner if self.guarded else 0
        self.size = self.symbols + self.inner
        self.weight = 1  # of the identity, which stands for no channel code
        if self.guarded:
            self.weight = (self.symbols - 1) // 2 | 1 if weight is None else weight
        self._check()

    def _check(self) -> None:
        if self.size > MAX_BITS:
            raise usage_error(
                "a packet of the cascade has (k + 1) * m + inner = {size} symbols, and at most "
                "{most} can be simulated",
                size=self.size,
                most=MAX_BITS,
            )
        check_range(self.weight, "weight", 1, self.symbols)
        check_range(self.erasures.symbol_loss, "symbol_loss", 0, 1)
        check_range(self.erasures.lose_symbols, "lose_symbols", 0, self.size)
        check_range(self.erasures.damaged, "damaged", 0, self.packets - (self.channel.lose or 0))
        self.channel.check(self.packets)
        with _blaming_the_weight():
            self._codes()

    def _codes(self) -> Cascade:
        return Cascade(self.k, self.m, self.inner, self.weight, self.seed)

    def trial_count(self, wanted: int | None = None) -> int:
        """Return how many trials `run` makes."""
        work = 30 * self.packets * self.size
        return trial_count(wanted, work, self.channel.stripes_in_trace(self.packets))

    def run(
        self, trials: int | None = None, threads: int = 1, advance: Advance | None = None
    ) -> Tally:
        """Run the trials on one thread, and return their totals. A failure counts as one block."""
        codes, link, rng = self._codes(), self.channel.kernel(), random.Random(self.seed)
        tally, total = Tally(1), self.trial_count(trials)
        for first in range(0, total, _BATCH):
            batch = range(first, min(first + _BATCH, total))
            losses = (link.losses(self.seed, trial, self.packets) for trial in batch)
            patterns = (self._pattern(lost, rng) for lost in losses)
            with _blaming_the_weight():
                decoded = [codes.send(pattern, self.mixed, self.guarded) for pattern in patterns]
            tally.add([int(not success) for success in decoded])
            if advance:
                advance(len(batch))
        return tally

    def _pattern(self, lost: bytes, rng: random.Random) -> list[int]:
        """Return for each packet the mask of its erased positions, or _LOST."""
        pattern = [_LOST if is_lost else 0 for is_lost in lost]
        damaged = [packet for packet, is_lost in enumerate(lost) if not is_lost]
        if self.erasures.damaged is not None:
            damaged = rng.sample(damaged, min(self.erasures.damaged, len(damaged)))
        shared = self.erasures.draw(self.size, rng) if self.erasures.same_positions else None
        for packet in damaged:
            pattern[packet] = self.erasures.draw(self.size, rng) if shared is None else shared
        return pattern

    def setting(self) -> Record:
        """Return the part of the record that is known before the trials."""
        record: Record = {"cascade": self.scheme, "k": self.k, "m": self.m, "packets": self.packets}
        link = self.channel.record()
        for name in ("loss", "burst", "good_loss", "bad_loss", "lose", "trace", "trace_loss"):
            record[name] = link[name]
        record |= {"symbols": self.symbols, "packet_size": self.size}
        record["inner"] = self.inner if self.guarded else None
        record["weight"] = self.weight if self.guarded else None
        return record | self.erasures._asdict()

    def record(self, tally: Tally) -> Record:
        """Return the setting and the result, flat."""
        result = named("success_rate", tally.success_rate())
        return self.setting() | {"trials": tally.trials} | result


@contextmanager
def _blaming_the_weight() -> Iterator[None]:
    """Turn the kernel's refusal to draw a channel code into a UsageError."""
    try:
        yield
    except ValueError as error:
        raise usage_error(
            "there is no such channel code: {cause}; change {weight} or {inner}", cause=str(error)
        ) from None
