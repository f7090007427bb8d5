"""Measures a code on a channel, with the rows and the solver that files go through."""

from __future__ import annotations

import random
from array import array
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import pairwise
from math import comb, log
from typing import Any, NamedTuple, TypeAlias

from fountain.arguments import check_choice, check_range, usage_error
from fountain.codes import coefficients, registry
from fountain.codes.base import Code
from fountain.codes.lt import Luby
from fountain.context import Progress
from fountain.lab.binomial import log_comb
from fountain.lab.channels import Channel
from fountain.lab.ideal import ideal
from fountain.lab.kernels.trials import DECODERS, LubySource, Source, Trials
from fountain.lab.matrices import GivenCode
from fountain.lab.records import Record
from fountain.lab.tally import Estimate, Tally, exactly, mean, named
from fountain.pipeline import run_ordered

MAX_PACKETS = 1 << 18
MAX_TRIALS = 10**12
MAX_EXHAUSTIVE_WORK = 10**11
"""Work is counted in members of rows. One takes about ten nanoseconds."""
DEFAULT_WORK = 5 * 10**8
DEFAULT_TRIALS = 10_000
BATCH_WORK = 2 * 10**6
MAX_COUNTED_BITS = 1 << 29
"""The largest bit matrix of a code with several components whose XORs are counted."""

Advance = Callable[[int], object]
"""Called with the number of trials just done."""
_Batch: TypeAlias = "tuple[array[int], array[int]]"
"""For each trial, the data blocks left missing and the packets taken in."""


class Experiment:
    """One code, channel and decoder. Unless `fixed`, a random code is drawn anew for each trial.

    `exhaustive` tries every way of losing `channel.lose` packets, on the one code. `overhead`
    sends the first k packets through the channel, and then more without loss until they decode.
    """

    def __init__(
        self,
        code: Code,
        channel: Channel,
        decoder: str = "gaussian",
        *,
        seed: int = 0,
        fixed: bool = False,
        exhaustive: bool = False,
        overhead: bool = False,
        redundancy: float | None = None,
    ) -> None:
        self._redundancy = redundancy
        """The percentage that m came from, if it came from one."""
        self.code, self.decoder, self.seed = code, decoder, seed
        self.channel = channel.for_stripe(code.k + code.m)
        self.fixed = fixed or exhaustive or not code.seeded
        self.exhaustive, self.overhead = exhaustive, overhead
        self._exposed = code.k if overhead else code.k + code.m
        """The packets that go through the channel."""
        self._check()
        self.work = self._work()
        """What one trial costs, roughly."""
        if exhaustive:
            self._check_patterns()

    def _check(self) -> None:
        code, channel = self.code, self.channel
        check_choice(self.decoder, "decoder", DECODERS)
        if code.k + code.m > MAX_PACKETS:
            raise usage_error(
                "at most {most:,} packets can be simulated; use a smaller {m}", most=MAX_PACKETS
            )
        if self.decoder == "memoryless" and not (code.systematic and code.unknowns == code.k):
            raise usage_error(
                "the memoryless decoder needs repairs that are XORs of whole data blocks; "
                "use it with systematic lt, bardis or equal-weight"
            )
        if code.interpolates and self.decoder != "gaussian":
            raise usage_error("a code of more than 8 components has only the gaussian {decoder}")
        if self.exhaustive and (self.overhead or channel.lose is None):
            raise usage_error("{exhaustive} needs {lose}, and does not go with {overhead}")
        if self.exhaustive and (channel.hops > 1 or channel.symbols):
            raise usage_error("{exhaustive} goes with neither {hops} nor {symbol_loss}")
        if channel.received is not None:
            if self.overhead or channel.hops > 1 or channel.symbols:
                raise usage_error("{received} goes with none of {overhead}, {hops}, {symbol_loss}")
            most = MAX_PACKETS if code.is_rateless else code.k + code.m
            check_range(channel.received, "received", 0, most)
        if channel.recodes and (self.overhead or self.decoder != "gaussian"):
            raise usage_error("{recode} goes with neither {overhead} nor another {decoder}")
        channel.check(self._exposed)
        if channel.recodes and channel.recode == "chunks":
            coefficients.check_mixable(code)

    def _work(self) -> int:
        code, channel = self.code, self.channel
        if code.interpolates:  # its packets are only counted
            work = 100 + code.k + code.m
        else:
            starts, members = code.rows(code.keys(range(code.k + code.m)))
            work = 100 + 4 * len(starts) + len(members) + len(code.constraints()[1])
        if isinstance(code, Luby):
            more = code.k if self.overhead else channel.received or 0
            work += round(code.distribution.mean() * more)
        elif not self.fixed:
            work = 2 * work + 1000  # for drawing the code
        draws = channel.hops - 1
        if symbols := channel.symbols:
            draws += (symbols.data or 0) + symbols.parity
        work += draws * self._exposed // 2
        if not channel.recodes:
            return work
        each_hop = 10_000 + 3 * work
        if channel.recode == "chunks":
            each_hop += 30 * (code.k + code.m) * code.k * code.components**2
        return channel.hops * each_hop

    def _check_patterns(self) -> None:
        count, lose = self.code.k + self.code.m, self.channel.lose or 0
        digits = log_comb(count, lose) / log(10)
        most = MAX_EXHAUSTIVE_WORK // self.work
        if digits > 40 or comb(count, lose) > most:
            raise usage_error(
                "there are {ways} ways to lose {lost} of {count} packets, and at most {most:,} "
                "can be tried for this code; leave out {exhaustive} to sample them",
                ways=f"about 10^{digits:.0f}" if digits > 40 else f"{comb(count, lose):,}",
                lost=lose,
                count=count,
                most=most,
            )

    def trial_count(self, wanted: int | None = None) -> int:
        """Return how many trials `run` makes."""
        if self.exhaustive:
            return comb(self.code.k + self.code.m, self.channel.lose or 0)
        return trial_count(wanted, self.work, self.channel.stripes_in_trace(self._exposed))

    def run(
        self, trials: int | None = None, threads: int = 1, advance: Advance | None = None
    ) -> Tally:
        """Run the trials, and return their totals."""
        tally = Tally(self.code.k)
        self.fill(tally, self.trial_count(trials), threads, advance)
        return tally

    def fill(
        self,
        tally: Tally,
        trials: int,
        threads: int = 1,
        advance: Advance | None = None,
        give_up: Callable[[], bool] = lambda: False,
    ) -> None:
        """Bring the tally up to `trials`, batch by batch, unless `give_up` turns True before."""
        size = max(BATCH_WORK // self.work, 1)
        firsts = range(tally.trials, trials, size)
        pending = iter(firsts)
        # Relays and redrawn codes run in Python, where threads would only queue for the GIL.
        if self.channel.recodes or not (self.fixed or isinstance(self.code, Luby)):
            threads = 1
        kernels: dict[int, Trials] = {}

        def take(worker: int) -> tuple[int, int] | None:
            first = None if give_up() else next(pending, None)
            return None if first is None else (worker, first)

        def run_batch(job: tuple[int, int]) -> _Batch:
            worker, first = job
            count = min(size, trials - first)
            if self.channel.recodes:
                return self._relayed(first, count), array("I")
            if worker not in kernels:
                kernels[worker] = Trials(self._source(), self.decoder, self.seed)
            return self._batch(kernels[worker], first, count)

        def add(batch: _Batch) -> None:
            missing, taken = batch
            tally.add(missing, taken if self.overhead else ())
            if advance:
                advance(len(missing))

        run_ordered(take, run_batch, [add], min(threads, len(firsts)))

    def _batch(self, trials: Trials, first: int, count: int) -> _Batch:
        code, channel = self.code, self.channel
        packets = code.k + code.m
        # Drawn at random from an endless supply, no packet is one of the first k.
        repairs_alone = Channel(loss=1).kernel()
        if self.exhaustive:
            return trials.patterns(combination(packets, channel.lose or 0, first), count)
        if channel.received is not None:
            if code.is_rateless:
                return trials.until_decoded(repairs_alone, code.k + channel.received, first, count)
            return trials.through(Channel(lose=packets - channel.received).kernel(), first, count)
        if not self.overhead:
            return trials.through(channel.kernel(), first, count)
        limit = 5 * code.k + 200 if code.is_rateless else packets
        if not channel.is_lossless:
            return trials.until_decoded(channel.kernel(), limit, first, count)
        if code.is_rateless:
            return trials.until_decoded(repairs_alone, limit, first, count)
        return trials.shuffled(first, count)

    def _relayed(self, first: int, count: int) -> array[int]:
        from fountain.lab.relays import Route  # start-up time

        route = Route(self.channel, self.seed)
        missing = array("I")
        for trial in range(first, first + count):
            rng = random.Random(trial << 32 | self.seed)
            code = self.code if self.fixed else self._redrawn(rng.getrandbits(32))
            missing.append(route.missing(code, trial, rng))
        return missing

    def _source(self) -> Source:
        if self.fixed:
            return Source(self.code)
        if isinstance(self.code, Luby):
            return LubySource(self.code)
        return Source(self.code, self._redrawn)

    def _redrawn(self, seed: int) -> Code:
        code = self.code
        return type(code)(code.k, code.m, seed, code.parameter, code.table)

    def setting(self) -> Record:
        """Return the part of the record that is known before the trials."""
        code = self.code
        record: Record = {
            "code": code.name,
            "k": code.k,
            "m": code.m,
            "redundancy": self._redundancy,
        }
        record["degree"] = str(code.form) if isinstance(code, Luby) and code.table else None
        record["mean_degree"] = code.distribution.mean() if isinstance(code, Luby) else None
        record["matrix"] = code.path if isinstance(code, GivenCode) else None
        record |= {"systematic": code.systematic, "decoder": self.decoder, "fixed_code": self.fixed}
        return record | self.channel.record()

    def record(self, tally: Tally) -> Record:
        """Return the setting and the result, flat."""
        code = self.code
        record = self.setting() | {"trials": tally.trials}
        record |= self._interval("success_rate", tally.success_rate())
        record |= self._interval("residual_loss", tally.residual_loss())
        record["xors_per_block"] = xors_per_block(code, self.fixed)
        if self.exhaustive:
            record |= {"patterns": tally.trials, "recovered": tally.missing[0]}
        if self.overhead:
            record |= self._interval("mean_extra", mean(tally.extra) if tally.extra else None)
            return record | {"max_extra": max(tally.extra, default=None)}
        bound = ideal(code.k, code.m, self.channel, tally.trials)
        record["mds_failure_rate"], record["mds_residual_loss"] = bound or (None, None)
        return record

    def _interval(self, name: str, estimate: Estimate | None) -> Record:
        return named(name, exactly(estimate.value) if estimate and self.exhaustive else estimate)


class Effort(NamedTuple):
    """How trials are run. `trials` is None unless the user chose their number."""

    trials: int | None = None
    seed: int = 0
    threads: int = 1
    advance: Advance | None = None

    def run(self, experiment: Experiment, enough: int) -> Tally:
        """Run the trials that the user asked for, or else `enough`."""
        return experiment.run(self.trials or enough, self.threads, self.advance)


def counting(progress: Progress, total: int | None = None) -> Advance:
    """Return an `Advance` that tells `progress` the running total of trials."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(done, total)

    return advance


def trial_count(wanted: int | None, work: int, stripes_in_trace: int | None) -> int:
    """Return the trials asked for, or else a whole trace, or as many as take a few seconds."""
    check_range(wanted, "trials", 1, MAX_TRIALS)
    if stripes_in_trace is None:
        fewest = 100 if work < DEFAULT_WORK // 10 else 10
        return wanted or min(max(DEFAULT_WORK // work // 100 * 100, fewest), DEFAULT_TRIALS)
    if wanted and wanted > stripes_in_trace:
        raise usage_error(
            "{trace} is long enough for {most:,} trials; leave out {trials}", most=stripes_in_trace
        )
    return wanted or stripes_in_trace


@lru_cache(maxsize=16)
def xors_per_block(code: Code, fixed: bool = True) -> float | None:
    """Return the XORs of whole blocks that encoding the k + m packets takes, divided by k.

    The XOR of d blocks counts as d - 1. For an LT code that is not `fixed`, it is the mean over
    all draws. It is None for a code too large to count.
    """
    coded = range(code.k if code.systematic else 0, code.k + code.m)
    if not coded:
        return 0.0
    if isinstance(code, Luby) and not fixed:
        each = sum(max(d - 1, 0) * share for d, share in code.distribution.shares().items())
        first = code.k - 1 if code.form.parity else each
        return (first + each * (len(coded) - 1)) / code.k
    symbols = code.k * code.components
    if code.unknowns > symbols:  # a precode, which the encoder must solve first
        from fountain.codes.planner import plan_for  # start-up time
        from fountain.kernels.xor import Plan

        plan = plan_for(code, code.data_keys(), code.keys(coded))
        return (plan.reads - len(coded)) / symbols if isinstance(plan, Plan) else None
    if code.components > 1 and symbols * len(coded) * code.components > MAX_COUNTED_BITS:
        return None
    xors = 0
    for index in coded:
        starts, _ = code.rows(code.keys([index]))
        xors += sum(max(end - start - 1, 0) for start, end in pairwise(starts))
    return xors / symbols


def make_code(
    name: str, k: int, m: int, seed: int, fixed: bool, options: Mapping[str, Any]
) -> Code:
    """Return the code that `encode` would use if `fixed`, or else one for all its seeds."""
    if fixed or registry.code_class(name) is not Luby:
        return registry.from_options(name, k, m, seed=seed, **options)
    registry.check_size(k, m, seed)
    return Luby.drawn(k, m, seed, **registry.given_options(name, **options))


def combination(n: int, size: int, rank: int) -> list[int]:
    """Return the subset that comes at this place in `itertools.combinations(range(n), size)`."""
    chosen: list[int] = []
    item = 0
    while len(chosen) < size:
        starting_here = comb(n - item - 1, size - len(chosen) - 1)
        if rank < starting_here:
            chosen.append(item)
        else:
            rank -= starting_here
        item += 1
    return chosen
