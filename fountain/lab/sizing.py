"""Finds the fewest repairs, or the fewest inner parity symbols, that meet a target."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Mapping
from math import ceil, expm1, log1p
from typing import Any, NamedTuple

from fountain.arguments import usage_error
from fountain.codes import degrees, registry
from fountain.errors import UsageError
from fountain.format.limits import MAX_INNER_SYMBOLS
from fountain.lab import search
from fountain.lab.channels import Channel
from fountain.lab.ideal import ideal
from fountain.lab.search import Problem
from fountain.lab.simulation import MAX_PACKETS, Effort, Experiment, make_code
from fountain.lab.tally import Estimate, Tally, Z, exactly, wilson
from fountain.messages import Message, Option

# Work is counted as `Experiment` counts it: 10^8 is about a second.
USUAL_PROOF_WORK = 10**8
MOST_PROOF_WORK = 3 * 10**9


class Sizing(NamedTuple):
    m: int
    channel: Channel
    """It holds the number of inner parity symbols."""
    failure: Estimate
    """Of one stripe."""
    residual_loss: Estimate | None
    trials: int
    """0 where the answer is exact."""
    degree: str | None = None


class Sizer:
    """Searches exactly where the code is MDS and the channel has a formula, and else by trials.

    Trials accept a size when the top of the 95% interval of its failure rate is within the target.
    `options` are those of `registry.from_options`.
    """

    def __init__(
        self,
        name: str,
        problem: Problem,
        target: float,
        options: Mapping[str, Any],
        effort: Effort,
        *,
        stripes: int = 1,
        fixed: bool = False,
    ) -> None:
        problem.check()
        if not 0 < target < 1:
            raise usage_error(
                "{target} is a chance of failure between 0 and 1, not {value:g}", value=target
            )
        self.name, self.problem, self.effort, self.fixed = name, problem, effort, fixed
        self.target, self.stripes = target, max(stripes, 1)
        self._most_trials = effort.trials
        self.options = registry.given_options(name, **options)
        if "degree" in self.options:  # read once, since a table may come from a pipe
            self.options["degree"] = str(degrees.read(self.options["degree"]))
        # The slack lets a size that meets the target exactly pass in spite of rounding.
        self.allowed = -expm1(log1p(-target) / self.stripes) * (1 + 1e-9)

    def smallest_m(self) -> Sizing:
        """Return the fewest repairs that meet the target. The problem's own m is not used."""
        counts = self._hopeful_counts()
        if counts and (found := self._exactly(counts[0], self.problem.channel)):
            return found
        has_degrees = "degree" in registry.code_class(self.name).options
        if not has_degrees or "degree" in self.options or not self.fixed:
            return self._first(counts, lambda m: self.options.get("degree"))
        # `encode` adapts the degrees. That is slow, so a rule stands in until m is nearly known.
        problem = self.problem._replace(systematic=self.options.get("systematic", True))
        near = self._first(counts, lambda m: str(search.by_rule(problem._replace(m=m))))
        return self._first(
            range(near.m, counts.stop),
            lambda m: search.adapt_degree(problem.k, m, problem.loss, problem.systematic),
        )

    def smallest_inner(self) -> Sizing:
        """Return the fewest inner parity symbols that meet the target with the problem's m."""
        m, symbols = self.problem.m, self.problem.channel.symbols
        assert symbols is not None
        make_code(self.name, self.problem.k, m, self.problem.seed, False, self.options)

        def attempt(channel: Channel) -> Sizing | None:
            if not self._is_hopeful(m, channel):
                return None
            return self._exactly(m, channel) or self._prove(m, self.options.get("degree"), channel)

        # If the target is missed with no symbol lost, no inner code can help.
        if attempt(self.problem.channel._replace(symbols=None)):
            for parity in range(MAX_INNER_SYMBOLS + 1):
                channel = self.problem.channel._replace(symbols=symbols._replace(parity=parity))
                if found := attempt(channel):
                    return found
        raise usage_error(
            "with {given}, no {inner} meets the {target}; use a larger {m}", given=Option("m", m)
        )

    def _hopeful_counts(self) -> range:
        """Return the values of m that the code can have, from the first that is not ruled out."""
        k, channel = self.problem.k, self.problem.channel
        counts = registry.repair_counts(self.name, k, **self.options)
        if not counts or "derivatives" in self.options:
            registry.from_options(self.name, k, 1, **self.options)  # says what is wrong
        counts = range(counts.start, min(counts.stop, MAX_PACKETS - k + 1))
        high = 1  # doubled, since the bound for a large m is slow to work out in bursts
        while high < len(counts) and not self._is_hopeful(counts[high], channel):
            high *= 2
        first = bisect_left(
            counts,
            True,
            high // 2,
            min(high, len(counts)),
            key=lambda m: self._is_hopeful(m, channel),
        )
        return counts[first:]

    def _is_hopeful(self, m: int, channel: Channel) -> bool:
        """Return False if even an ideal code is known to miss the target."""
        bound = ideal(self.problem.k, m, channel)
        return bound is None or bound.failure <= self.allowed

    def _exactly(self, m: int, channel: Channel) -> Sizing | None:
        """Return the result for this size if the code does just what an ideal one does."""
        k = self.problem.k
        channel = channel.for_stripe(k + m)
        channel.check(k + m)
        inner = channel.symbols.code() if channel.symbols else None
        is_ideal = (
            registry.code_class(self.name).is_mds
            and self.problem.decoder == "gaussian"
            and (inner is None or inner.is_mds)
            and not (channel.recodes and channel.recode == "chunks")
        )
        bound = ideal(k, m, channel) if is_ideal and channel.trace is None else None
        if bound is None:
            return None
        residual = None if bound.residual_loss is None else exactly(bound.residual_loss)
        return Sizing(m, channel, exactly(bound.failure), residual, 0)

    def _first(self, counts: range, degree: Callable[[int], str | None]) -> Sizing:
        """Step up ever faster until an m passes, then halve the gap to 1, or to 1% of m."""
        k, channel = self.problem.k, self.problem.channel
        precision = max(counts.start // 100, 1)
        failed, step = counts.start - 1, precision
        most = min(counts.stop - 1, 8 * (counts.start + k) + 64)
        found = None
        while not found:
            if failed >= most:
                raise usage_error(
                    "at k = {size}, no {name} code with up to {most:,} repairs fails as seldom as "
                    "{value:g} at a loss of {share:g}; "
                    "use a smaller {k}, a larger {target} or another {code}",
                    size=k,
                    name=self.name,
                    most=most,
                    value=self.target,
                    share=self.problem.loss,
                )
            m = min(failed + step, most)
            found = self._prove(m, degree(m), channel)
            if not found:
                failed, step = m, 2 * step
        while found.m - failed > precision:
            m = (failed + found.m) // 2
            if smaller := self._prove(m, degree(m), channel):
                found = smaller
            else:
                failed = m
        return found

    def _prove(self, m: int, degree: str | None, channel: Channel) -> Sizing | None:
        """Run trials of one size. Return None as soon as it has failed too often."""
        k, seed = self.problem.k, self.problem.seed
        options: dict[str, Any] = self.options | {"degree": degree}
        code = make_code(self.name, k, m, seed, False, options)
        if self.fixed:
            try:
                code = make_code(self.name, k, m, seed, True, options)
            except UsageError:  # no draw has full rank, so m is too small
                return None
        experiment = Experiment(code, channel, self.problem.decoder, seed=seed, fixed=self.fixed)
        trials, tally = self._trials_for(experiment), Tally(k)

        def fails_too_often() -> bool:
            return wilson(tally.failures, trials).high > self.allowed

        experiment.fill(tally, trials, self.effort.threads, self.effort.advance, fails_too_often)
        if fails_too_often():
            return None
        failure, residual = tally.failure_rate(), tally.residual_loss()
        return Sizing(m, experiment.channel, failure, residual, trials, degree)

    def _trials_for(self, experiment: Experiment) -> int:
        """Return enough trials to see the target's rate hundreds of times, or to rule it out."""
        if experiment.channel.trace:
            trials = experiment.trial_count(self.effort.trials)
            self._check_measurable(trials, "a longer trace")
            return trials
        # Set by the first size, so that a target is refused at once or not at all.
        self._most_trials = self._most_trials or MOST_PROOF_WORK // experiment.work
        remedy = Message("more {trials}", trials=Option("trials"))
        if not registry.code_class(self.name).is_mds and not experiment.channel.recodes:
            remedy = Message(
                "{code}, which is exact", code=Option("code", registry.default_code(1, 1))
            )
        self._check_measurable(self._most_trials, remedy)
        usual = min(ceil(1000 / self.allowed), USUAL_PROOF_WORK // experiment.work)
        return self.effort.trials or max(usual, ceil(Z * Z / self.allowed))

    def _check_measurable(self, trials: int, remedy: str) -> None:
        if self.allowed * trials < Z * Z:
            measurable = min(1.1 * self.stripes * Z * Z / max(trials, 1), 0.5)
            raise usage_error(
                "{given} is too small to measure for this {name} code; "
                "use {larger} or more, or {remedy}",
                given=Option("target", self.target),
                name=self.name,
                larger=Option("target", float(f"{measurable:.1e}")),
                remedy=remedy,
            )
