"""Answers for people choosing parameters: the best degrees, and the fewest repairs."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Mapping
from functools import lru_cache
from math import ceil, expm1, log1p
from typing import Any, NamedTuple

from fountain.codes import degrees, registry
from fountain.errors import UsageError
from fountain.lab.channels import Channel, binomial_tail
from fountain.lab.memoryless import Memoryless
from fountain.lab.search import Problem, Search, by_rule
from fountain.lab.simulation import MAX_PACKETS, Effort, Experiment, make_code
from fountain.lab.tally import Estimate, Tally, Z, exactly, wilson

# Work is counted as `Experiment` counts it: 10^8 is about a second.
ADAPT_WORK = 10**8
OPTIMIZE_WORK = 5 * 10**8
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
    residual_loss: Estimate
    trials: int
    """0 where the answer is exact."""
    degree: str | None = None


def best_degree(problem: Problem, effort: Effort) -> Optimum:
    """The LT degrees that leave the least residual loss. The trials asked for measure them."""
    k, m, loss = problem[:3]
    _check_loss(loss)
    registry.check_size(k, m, problem.seed)
    if not m and problem.systematic:
        raise UsageError("with -m 0 there are no repairs whose degrees could be chosen")
    problem.experiment(degrees.Form("fixed", (1,)))  # refuses what is nonsense
    if problem.decoder == "memoryless":
        formula = Memoryless(k, m, loss)
        shares = formula.minimum()
        pairs = ",".join(f"{degree}={share}" for degree, share in shares.items())
        text = f"weights:{pairs}" if len(shares) > 1 else f"fixed:{min(shares)}"
        return Optimum(text, exactly(formula.residual_loss(shares)), 0)
    form = Search(
        problem, Tally.residual_loss, OPTIMIZE_WORK, effort.threads, effort.advance
    ).best()
    # Fresh losses, since the winner owes some of its lead to luck.
    experiment = problem._replace(seed=problem.seed ^ 1).experiment(form)
    affordable = min(max(OPTIMIZE_WORK // 4 // experiment.work, 20), 200_000)
    tally = effort.run(experiment, affordable)
    return Optimum(str(form), tally.residual_loss(), tally.trials)


@lru_cache(maxsize=16)
def adapt_degree(k: int, m: int, loss: float, systematic: bool = True) -> str:
    """The `--degree` with which a stripe most often survives this loss, after a short search."""
    _check_loss(loss)
    registry.check_size(k, m, 0)
    problem = Problem(k, m, loss, systematic=systematic)
    if k + m > MAX_ADAPTED_PACKETS or not m:
        return str(by_rule(problem))
    return str(Search(problem, Tally.failure_rate, ADAPT_WORK).best())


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
    problem, effort = Problem(k, 0, loss, seed=seed), Effort(threads=threads)
    return Sizer(name, problem, target, options, effort, stripes=stripes, fixed=True).find().m


class Sizer:
    """Looks for the smallest m: exactly for the derivative code, and by trials for the others.

    Trials accept an m when the top of the 95% interval of its failure rate is within the target.
    The problem's own m is not used, and `options` are those of `registry.design`.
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
        _check_loss(problem.loss)
        registry.check_size(problem.k, 0, problem.seed)
        if not 0 < target < 1:
            raise UsageError(f"--target is a chance of failure between 0 and 1, not {target:g}")
        self.name, self.problem, self.effort, self.fixed = name, problem, effort, fixed
        self.target, self.stripes = target, max(stripes, 1)
        self._most_trials = effort.trials
        self.options = registry.given_options(name, **options)
        if "degree" in self.options:  # read once, since a table may come from a pipe
            self.options["degree"] = str(degrees.read(self.options["degree"]))
        # The slack lets an m that meets the target exactly pass in spite of rounding.
        self.allowed = -expm1(log1p(-target) / self.stripes) * (1 + 1e-9)

    def find(self) -> Sizing:
        k, _, loss, decoder, *_ = self.problem
        counts = self._hopeful_counts()
        if counts and self.name == "derivative" and decoder == "gaussian":
            residual = loss * binomial_tail(k + counts[0] - 1, counts[0], loss)
            return Sizing(counts[0], exactly(self._ideal(counts[0])), exactly(residual), 0)
        if self.name != "lt" or "degree" in self.options or not self.fixed:
            return self._first(counts, lambda m: self.options.get("degree"))
        # Adapting is slow, so a rule stands in for it until m is nearly known.
        systematic = self.options.get("systematic", True)
        near = self._first(counts, lambda m: str(by_rule(Problem(k, m, loss, decoder, systematic))))
        rest = range(near.m, counts.stop)
        return self._first(rest, lambda m: adapt_degree(k, m, loss, systematic))

    def _hopeful_counts(self) -> range:
        """The values of m that the code can have, and with which an ideal code would pass."""
        k = self.problem.k
        counts = registry.repair_counts(self.name, k, **self.options)
        if not counts or "derivatives" in self.options:
            registry.design(self.name, k, 1, **self.options)  # says what is wrong
        counts = range(counts.start, min(counts.stop, MAX_PACKETS - k + 1))
        return counts[bisect_left(counts, True, key=lambda m: self._ideal(m) <= self.allowed) :]

    def _ideal(self, m: int) -> float:
        return binomial_tail(self.problem.k + m, m + 1, self.problem.loss)

    def _first(self, counts: range, degree: Callable[[int], str | None]) -> Sizing:
        """Steps up ever faster until an m passes, then halves the gap to 1, or to 1% of m."""
        k, _, loss, *_ = self.problem
        precision = max(counts.start // 100, 1)
        failed, step = counts.start - 1, precision
        most = min(counts.stop - 1, 8 * (counts.start + k) + 64)
        found = None
        while not found:
            if failed >= most:
                raise UsageError(
                    f"at k = {k}, no {self.name} code with up to {most:,} repairs fails as "
                    f"seldom as {self.target:g} at a loss of {loss:g}; "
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
        k, _, loss, decoder, _, seed = self.problem
        options: dict[str, Any] = self.options | {"degree": degree}
        code = make_code(self.name, k, m, seed, False, options)
        try:
            code = make_code(self.name, k, m, seed, True, options) if self.fixed else code
        except UsageError:  # no draw has full rank: only an m that is too small
            return None
        experiment = Experiment(code, Channel(loss), decoder, seed=seed, fixed=self.fixed)
        trials, tally = self._trials_for(experiment), Tally(k)
        for done in experiment.batches(tally, trials, self.effort.threads):
            if self.effort.advance:
                self.effort.advance(done)
            if wilson(tally.failures, trials).high > self.allowed:
                return None
        return Sizing(m, tally.failure_rate(), tally.residual_loss(), trials, degree)

    def _trials_for(self, experiment: Experiment) -> int:
        """Enough to see the target's rate hundreds of times, or at least to rule it out."""
        # Set by the first m, so that a target is refused at once or not at all.
        most = self._most_trials = self._most_trials or MOST_PROOF_WORK // experiment.work
        if self.allowed * most < Z * Z:
            measurable = min(1.1 * self.stripes * Z * Z / max(most, 1), 0.5)
            raise UsageError(
                f"--target {self.target:g} is too small to measure for this {self.name} code; "
                f"use --target {measurable:.1e} or more, or --code derivative, which is exact"
            )
        usual = min(ceil(1000 / self.allowed), USUAL_PROOF_WORK // experiment.work)
        return self.effort.trials or max(usual, ceil(Z * Z / self.allowed))


def _check_loss(loss: float) -> None:
    if not 0 <= loss < 1:
        raise UsageError(f"--loss must be from 0 to below 1 (100%), not {loss:g}")
