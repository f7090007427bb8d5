"""The ways in which packets, and the symbols inside them, are lost."""

from __future__ import annotations

from functools import lru_cache
from math import inf
from typing import Any, NamedTuple

from fountain.arguments import check_choice, check_range, usage_error
from fountain.codes import registry
from fountain.codes.base import Code
from fountain.format.limits import MAX_INNER_SYMBOLS
from fountain.lab.binomial import at_least_once, binomial_tail
from fountain.lab.kernels import trials
from fountain.messages import Option

MAX_HOPS = 1000
RECODINGS = ("none", "chunks", "stream")
"""What a relay does: it forwards packets, mixes chunks, or tops up a stream."""


class Trace(NamedTuple):
    """A recorded pattern: a byte for each packet sent, which is 1 if the packet was lost."""

    name: str
    lost: bytes

    @property
    def loss(self) -> float:
        return self.lost.count(1) / len(self.lost)


class Symbols(NamedTuple):
    """Each symbol of a packet is erased with the chance `loss`. An inner code adds `parity`."""

    loss: float
    parity: int = 0
    data: int | None = None
    """The data symbols in a packet; None for as many as `encode` would choose."""
    code_name: str | None = None

    def check(self) -> None:
        """Raise UsageError if these settings are impossible."""
        check_range(self.loss, "symbol_loss", 0, 1)
        check_range(self.parity, "inner", 0, MAX_INNER_SYMBOLS)
        check_range(self.data, "symbols", 1, MAX_INNER_SYMBOLS)
        self.code()

    def code(self) -> Code | None:
        """Return the inner code that `encode` would use, if there is one."""
        if not self.parity:
            return None
        return _inner_code(self.code_name, self.data or 1, self.parity)

    def ideal_packet_loss(self) -> float:
        """Return the chance that a packet is lost under an MDS inner code."""
        return binomial_tail((self.data or 0) + self.parity, self.parity + 1, self.loss)

    def kernel(self) -> trials.SymbolLoss:
        code = self.code()
        return trials.SymbolLoss(self.loss, self.data or 0, code, code.tolerance() if code else 0)


@lru_cache(maxsize=64)
def _inner_code(name: str | None, symbols: int, parity: int) -> Code:
    return registry.from_options(name or registry.default_code(symbols, parity), symbols, parity)


class Chain(NamedTuple):
    """A Gilbert-Elliott chain, in the terms of the kernel's `Channel`."""

    first: float
    after_good: float
    after_bad: float
    good_loss: float = 0.0
    bad_loss: float = 1.0


class Channel(NamedTuple):
    """What happens to a stripe's packets on each of `hops` links.

    A link loses a share `loss` of them, or exactly `lose`, or those that a `trace` lost. With
    `burst`, it stays in a bad state for that many packets on average, and loses `bad_loss` of the
    packets there and `good_loss` of the others. `received` instead lets exactly so many arrive.
    """

    loss: float | None = None
    burst: float | None = None
    lose: int | None = None
    received: int | None = None
    good_loss: float | None = None
    bad_loss: float | None = None
    trace: Trace | None = None
    hops: int = 1
    recode: str = "none"
    symbols: Symbols | None = None

    @property
    def is_lossless(self) -> bool:
        """Whether no kind of loss was given at all."""
        kinds = (self.loss, self.lose, self.received, self.trace, self.symbols)
        return all(kind is None for kind in kinds)

    @property
    def recodes(self) -> bool:
        """Whether any relay makes new packets."""
        return self.hops > 1 and self.recode != "none"

    def for_stripe(self, packets: int) -> Channel:
        """Return the channel with the symbols in a packet that `encode` would choose."""
        if self.symbols is None or self.symbols.data is not None:
            return self
        from fountain.sets.writing.parameters import default_inner_symbols  # start-up time

        count = default_inner_symbols(packets)
        return self._replace(symbols=self.symbols._replace(data=count))

    def check(self, packets: int) -> None:
        """Raise UsageError if the channel is impossible for a stripe of so many packets."""
        check_range(self.lose, "lose", 0, packets)
        check_range(self.loss, "loss", 0, 1)
        check_range(self.hops, "hops", 1, MAX_HOPS)
        check_choice(self.recode, "recode", RECODINGS)
        if self.burst is not None:
            self._check_chain(self.burst)
        if self.symbols:
            self.symbols.check()
        if self.recode == "stream" and self.symbols and self.symbols.parity:
            raise usage_error(
                "a stream has no inner code; leave out {inner}, or use {chunks}",
                chunks=Option("recode", "chunks"),
            )
        if self.trace and not self.stripes_in_trace(packets):
            raise usage_error(
                "{trace} has {count:,} packets, and one trial takes {needed:,}",
                count=len(self.trace.lost),
                needed=packets * self.hops,
            )

    def _check_chain(self, burst: float) -> None:
        check_range(self.good_loss, "good_loss", 0, 1)
        check_range(self.bad_loss, "bad_loss", 0, 1)
        good, bad = self._state_losses()
        if self.loss is None or not good <= self.loss < bad:
            raise usage_error(
                "{burst} needs a {loss} from {good:.4g}%, the good state's, "
                "to below {bad:.4g}%, the bad state's",
                good=100 * good,
                bad=100 * bad,
            )
        shortest = max(1.0, (self.loss - good) / (bad - self.loss))
        if not shortest - 1e-9 <= burst < inf:
            raise usage_error(
                "at {loss}, {burst} must be at least {shortest:g}",
                loss=Option("loss", self.loss),
                shortest=shortest,
            )

    def _state_losses(self) -> tuple[float, float]:
        return self.good_loss or 0.0, 1.0 if self.bad_loss is None else self.bad_loss

    def stripes_in_trace(self, packets: int) -> int | None:
        """Return how many trials the trace suffices for, or None if there is no trace."""
        return None if self.trace is None else len(self.trace.lost) // (packets * self.hops)

    def chain(self) -> Chain:
        """Return the chain of one link. Independent losses are a chain with no memory."""
        loss = self.loss or 0.0
        if self.burst is None:
            return Chain(loss, loss, loss)
        good, bad = self._state_losses()
        share_bad = (loss - good) / (bad - good)
        after_good = min(share_bad / (self.burst * (1 - share_bad)), 1.0)
        return Chain(share_bad, after_good, 1 - 1 / self.burst, good, bad)

    def one_link(self) -> Channel:
        return self._replace(hops=1)

    def symbols_at_the_end(self) -> Symbols | None:
        """Return the symbol loss after all hops. A relay that only forwards mends nothing."""
        if self.symbols is None:
            return None
        return self.symbols._replace(loss=at_least_once(self.symbols.loss, self.hops))

    def mean_loss(self) -> float:
        """Return the share of packets that a decoder must make up for, roughly."""
        path = self.one_link() if self.recodes else self
        loss = at_least_once(path.trace.loss if path.trace else path.loss or 0.0, path.hops)
        if symbols := path.symbols_at_the_end():
            loss += (1 - loss) * symbols.ideal_packet_loss()
        return loss

    def kernel(self) -> trials.Channel:
        """Return the compiled channel, in which relays only forward."""
        symbols = self.symbols_at_the_end()
        return trials.Channel(
            *self.chain(),
            exactly=self.lose,
            trace=self.trace.lost if self.trace else None,
            hops=self.hops,
            symbols=symbols.kernel() if symbols else None,
        )

    def record(self) -> dict[str, Any]:
        """Return the settings, flat, with None for those that were not given."""
        record = self._asdict() | {
            "trace": self.trace and self.trace.name,
            "trace_loss": self.trace and self.trace.loss,
        }
        record |= dict.fromkeys(("symbols", "symbol_loss", "inner", "inner_code"))
        if symbols := self.symbols:
            code = symbols.code()
            record |= {"symbols": symbols.data, "symbol_loss": symbols.loss}
            record |= {"inner": symbols.parity, "inner_code": code and code.name}
        return record
