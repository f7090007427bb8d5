"""Answers for people choosing parameters: the best degrees, and the fewest repairs."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache
from math import ceil, expm1, log1p
from typing import Any, NamedTuple

from fountain.codes import degrees, registry
from fountain.errors import UsageError
from fountain.lab.channels import Channel, binomial_tail
from fountain.lab.memoryless import Memoryless
from fountain.lab.search import Problem, Search, by_failures, by_residual_loss, by_rule
from fountain.lab.simulation import MAX_PACKETS, Advance, Experiment, make_code
from fountain.lab.tally import Estimate, Tally, Z, wilson

# Work is counted as `Experiment` counts it: 10^8 is about a second.
ADAPT_WORK = 10**8
OPTIMIZE_WORK = 10**9
USUAL_PROOF_WORK = 10**8
MOST_PROOF_WORK = 3 * 10**9
MAX_ADAPTED_PACKETS = 2000
"""Beyond this the few trials that an encoding can wait for say less than the rule."""


class Optimum(NamedTuple):
    degree: str
    residual_loss: Estimate
    trials: int
    """0 where the answer is exact."""


class Sizing(NamedTuple):
    m: int
    failure: Estimate
    """Of one stripe."""
    trials: int
    """0 where the answer is exact."""
    degree: str | None = None


def best_degree(
    problem: Problem, trials: int | None = None, threads: int = 1, advance: Advance | None = None
) -> Optimum:
    """The LT degrees that leave the least residual loss. `trials` measure the one that is found."""
    k, m, loss = problem[:3]
    _check_loss(loss)
    registry.check_size(k, m, problem.seed)
    if not m and problem.systematic:
        raise UsageError("with -m 0 there are no repairs whose degrees could be chosen")
    problem.experiment(degrees.Form("fixed", (1,))).trial_count(trials)  # refuses what is nonsense
    if problem.decoder == "memoryless":
        formula = Memoryless(k, m, loss)
        shares = formula.minimum()
        pairs = ",".join(f"{degree}={share}" for degree, share in shares.items())
        text = f"weights:{pairs}" if len(shares) > 1 else f"fixed:{min(shares)}"
        return Optimum(text, _exactly(formula.residual_loss(shares)), 0)
    form = Search(problem, by_residual_loss, OPTIMIZE_WORK, threads, advance).best()
    # Fresh losses, since the winner owes some of its lead to luck.
    experiment = problem._replace(seed=problem.seed ^ 1).experiment(form)
    affordable = min(max(OPTIMIZE_WORK // 4 // experiment.work, 20), 200_000)
    tally = experiment.run(trials or affordable, threads, advance)
    return Optimum(str(form), tally.residual_loss(), tally.trials)


@lru_cache(maxsize=16)
def adapt_degree(k: int, m: int, loss: float, systematic: bool = True) -> str:
    """The `--degree` with which a stripe most often survives this loss, after a short search."""
    _check_loss(loss)
    registry.check_size(k, m, 0)
    problem = Problem(k, m, loss, systematic=systematic)
    if k + m > MAX_ADAPTED_PACKETS or not m:
        return str(by_rule(problem))
    return str(Search(problem, by_failures, ADAPT_WORK).best())


def smallest_m(
    name: str,
    k: int,
    loss: float,
    target: float,
    *,
    stripes: int = 1,
    seed: int = 0,
    threads: int = 1,
    **options: Any,
) -> int:
    """The fewest repairs with which any of `stripes` stripes fails with at most chance `target`.

    It is for the code that `design` gives; for lt without a degree, with `adapt_degree`'s.
    """
    sizer = Sizer(
        name, k, loss, target, stripes, seed, fixed=True, options=options, threads=threads
    )
    return sizer.find().m


class Sizer:
    """Looks for the smallest m: exactly for the derivative code, and by trials for the others.

    Trials accept an m when the top of the 95% interval of its failure rate is within the target.
    """

    def __init__(
        self,
        name: str,
        k: int,
        loss: float,
        target: float,
        stripes: int = 1,
        seed: int = 0,
        *,
        fixed: bool = False,
        options: dict[str, Any] | None = None,
        decoder: str = "gaussian",
        trials: int | None = None,
        threads: int = 1,
        advance: Advance | None = None,
    ) -> None:
        _check_loss(loss)
        registry.check_size(k, 0, seed)
        if not 0 < target < 1:
            raise UsageError(f"--target is a chance of failure between 0 and 1, not {target:g}")
        self.name, self.k, self.loss, self.seed, self.fixed = name, k, loss, seed, fixed
        self.options = registry.given_options(name, **(options or {}))
        self.decoder, self.trials, self.threads, self.advance = decoder, trials, threads, advance
        self.target, self.stripes = target, max(stripes, 1)
        # The slack lets an m that meets the target exactly pass in spite of rounding.
        self.allowed = -expm1(log1p(-target) / self.stripes) * (1 + 1e-9)
        possible = registry.repair_counts(name, k, **self.options)
        if not possible:
            registry.design(name, k, 0, **self.options)  # says why
        self.counts = range(possible.start, min(possible.stop, MAX_PACKETS - k + 1))

    def find(self) -> Sizing:
        counts = self.counts
        # No code does better than an ideal one, which the derivative code is.
        counts = counts[bisect_left(counts, True, key=lambda m: self._ideal(m) <= self.allowed) :]
        if counts and self.name == "derivative" and self.decoder == "gaussian":
            return Sizing(counts[0], _exactly(self._ideal(counts[0])), 0)
        if self.name != "lt" or "degree" in self.options or not self.fixed:
            return self._first(counts, lambda m: self.options.get("degree"))
        # Adapting is slow, so a rule stands in for it until m is nearly known.
        k, loss, systematic = self.k, self.loss, self.options.get("systematic", True)
        near = self._first(
            counts, lambda m: str(by_rule(Problem(k, m, loss, systematic=systematic)))
        )
        return self._first(
            range(near.m, counts.stop), lambda m: adapt_degree(k, m, loss, systematic)
        )

    def _ideal(self, m: int) -> float:
        return binomial_tail(self.k + m, m + 1, self.loss)

    def _first(self, counts: range, degree: Callable[[int], str | None]) -> Sizing:
        """Steps up ever faster until an m passes, then halves the gap to 1, or to 1% of m."""
        precision = max(counts.start // 100, 1)
        failed, step = counts.start - 1, precision
        most = min(counts.stop - 1, 8 * (counts.start + self.k) + 64)
        found = None
        while not found:
            if failed >= most:
                raise UsageError(
                    f"at k = {self.k}, no {self.name} code with up to {most:,} repairs fails as "
                    f"seldom as {self.target:g} at a loss of {self.loss:g}; "
                    "use a smaller -k, a larger --target or another --code"
                )
            m = min(failed + step, most)
            if not (found := self._prove(m, degree(m))):
                failed, step = m, 2 * step
        while found.m - failed > precision:
            m = (failed + found.m) // 2
            if smaller := self._prove(m, degree(m)):
                found = smaller
            else:
                failed = m
        return found

    def _prove(self, m: int, degree: str | None) -> Sizing | None:
        options: dict[str, Any] = self.options | {"degree": degree}
        fixed = self.fixed
        # A classic lt code that `encode` would refuse for its rank is only an m too small.
        if fixed and not options.get("systematic", True):
            make_code(self.name, self.k, m, self.seed, False, options)
            try:
                registry.design(self.name, self.k, m, seed=self.seed, **options)
            except UsageError:
                return None
        code = make_code(self.name, self.k, m, self.seed, fixed, options)
        experiment = Experiment(code, Channel(self.loss), self.decoder, seed=self.seed, fixed=fixed)
        trials = self._trials_for(experiment)
        tally = Tally(self.k)
        for done in experiment.batches(tally, trials, self.threads):
            if self.advance:
                self.advance(done)
            if wilson(tally.failures, trials).high > self.allowed:
                return None
        return Sizing(m, wilson(tally.failures, trials), trials, degree)

    def _trials_for(self, experiment: Experiment) -> int:
        """Enough to see the target's rate hundreds of times, or at least to rule it out."""
        most = experiment.trial_count(self.trials) if self.trials is not None else None
        most = most or MOST_PROOF_WORK // experiment.work
        if self.allowed * most < Z * Z:
            measurable = min(1.1 * self.stripes * Z * Z / max(most, 1), 0.5)
            raise UsageError(
                f"--target {self.target:g} is too small to measure for this {self.name} code; "
                f"use --target {measurable:.1e} or more, or --code derivative, which is exact"
            )
        usual = min(ceil(1000 / self.allowed), USUAL_PROOF_WORK // experiment.work)
        return self.trials or max(usual, ceil(Z * Z / self.allowed))


def _exactly(value: float) -> Estimate:
    return Estimate(value, value, value)


def _check_loss(loss: float) -> None:
    if not 0 <= loss < 1:
        raise UsageError(f"--loss must be from 0 to below 1 (100%), not {loss:g}")
