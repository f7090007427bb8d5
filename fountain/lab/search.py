"""Finds good LT degrees by successive halving.

All candidates are simulated on the same losses, and after each round the worse half is dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache
from math import ceil
from typing import NamedTuple

from fountain.arguments import usage_error
from fountain.codes import degrees, registry
from fountain.codes.degrees import Form
from fountain.codes.lt import Luby
from fountain.errors import LimitError, UsageError
from fountain.lab.channels import Channel
from fountain.lab.memoryless import Memoryless, log_spaced
from fountain.lab.simulation import Advance, Effort, Experiment
from fountain.lab.tally import Estimate, Tally, exactly

SOLITON_C = (0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2, 0.4)
SOLITON_DELTA = (0.001, 0.01, 0.05, 0.2, 0.5, 0.9)
MAX_DENSE_K = 128
FIRST_TRIALS = 4
MOST_TRIALS = 400_000
# Work is counted as `Experiment` counts it: 10^8 is about a second.
ADAPT_WORK = 10**8
OPTIMIZE_WORK = 5 * 10**8
MAX_ADAPTED_PACKETS = 2000
"""Beyond this the few trials that an encoding can wait for say less than the rule."""

Score = Callable[[Tally], Estimate]
"""`Tally.residual_loss` or `Tally.failure_rate`."""


class Problem(NamedTuple):
    """A size of code, a channel and a decoder for which something is to be chosen."""

    k: int
    m: int
    channel: Channel
    decoder: str = "gaussian"
    systematic: bool = True
    seed: int = 0

    @property
    def loss(self) -> float:
        """The share of packets that the decoder must make up for."""
        return self.channel.for_stripe(self.k + self.m).mean_loss()

    def check(self) -> None:
        """Raise UsageError if no code could be chosen for this problem."""
        registry.check_size(self.k, self.m, self.seed)
        loss = self.channel.loss
        if loss is not None and not 0 <= loss < 1:
            raise usage_error("{loss} must be from 0 to below 1 (100%), not {value:g}", value=loss)
        self.channel.for_stripe(self.k + self.m).check(self.k + self.m)

    def experiment(self, form: Form) -> Experiment:
        """Return the experiment on an LT code with these degrees."""
        code = Luby.drawn(self.k, self.m, self.seed, str(form), self.systematic)
        return Experiment(code, self.channel, self.decoder, seed=self.seed)


class Optimum(NamedTuple):
    degree: str
    residual_loss: Estimate
    trials: int
    """0 where the answer is exact."""


def best_degree(problem: Problem, effort: Effort) -> Optimum:
    """Return the LT degrees that leave the least residual loss, and a measure of it."""
    problem.check()
    channel = problem.channel
    if not problem.m and problem.systematic:
        raise usage_error("with m = 0 there are no repairs whose degrees could be chosen")
    if channel.trace or channel.recodes:
        raise usage_error("degrees are not searched for with {trace} or {recode}; give a {target}")
    problem.experiment(Form("fixed", (1,)))  # refuses settings that do not go together
    inner = channel.for_stripe(problem.k + problem.m).symbols
    inner_code = inner.code() if inner else None
    has_formula = channel.burst is None and (inner_code is None or inner_code.is_mds)
    if problem.decoder == "memoryless" and has_formula:
        formula = Memoryless(problem.k, problem.m, problem.loss)
        shares = formula.minimum()
        pairs = ",".join(f"{degree}={share}" for degree, share in shares.items())
        text = f"weights:{pairs}" if len(shares) > 1 else f"fixed:{min(shares)}"
        return Optimum(text, exactly(formula.residual_loss(shares)), 0)
    search = Search(problem, Tally.residual_loss, OPTIMIZE_WORK, effort.threads, effort.advance)
    form = search.best()
    # Fresh losses, since the winner owes some of its lead to luck.
    experiment = problem._replace(seed=problem.seed ^ 1).experiment(form)
    affordable = min(max(OPTIMIZE_WORK // 4 // experiment.work, 20), 200_000)
    tally = effort.run(experiment, affordable)
    return Optimum(str(form), tally.residual_loss(), tally.trials)


@lru_cache(maxsize=16)
def adapt_degree(k: int, m: int, loss: float, systematic: bool = True) -> str:
    """Return the degrees with which a stripe most often survives this loss, by a short search."""
    problem = Problem(k, m, Channel(loss), systematic=systematic)
    problem.check()
    if k + m > MAX_ADAPTED_PACKETS or not m:
        return str(by_rule(problem))
    return str(Search(problem, Tally.failure_rate, ADAPT_WORK).best())


def by_rule(problem: Problem) -> Form:
    """Return degrees for Gaussian elimination that leave a block out about once in a million.

    Trials cannot see so rare a failure, so this stands unless they show something to be better.
    """
    k, m, loss = problem.k, problem.m, problem.loss
    kept = max(1 - loss, 0.01)
    if problem.systematic:
        cover = 14 + 7 * ceil(k * loss).bit_length() // 10
        return degrees.covering(k, max(m, 1), ceil(cover * k / (max(m, 1) * kept)))
    wanted = (14 + 7 * k.bit_length() // 10) * k / ((k + m) * kept)
    if k <= max(2 * wanted, MAX_DENSE_K):
        return degrees.covering(k, 1, k)._replace(parity=False)
    forms = [_soliton(0.03, 10.0**-digits) for digits in range(1, 7)]
    return next((form for form in forms if degrees.table(form, k).mean() >= wanted), forms[-1])


class Search:
    """A search that spends about `work` (as `Experiment` counts it), whatever the threads."""

    def __init__(
        self,
        problem: Problem,
        score: Score,
        work: int,
        threads: int = 1,
        advance: Advance | None = None,
    ) -> None:
        self.problem, self.score, self.work = problem, score, work
        self.threads, self.advance = threads, advance

    def best(self) -> Form:
        """Return the best of a coarse grid, or of the distributions close to that one."""
        winner = self._best_of(self._coarse())
        winner = self._best_of([winner, *self._neighbours(winner)])
        if self.problem.decoder != "gaussian":
            return winner
        rule = by_rule(self.problem)
        return winner if winner == rule or self._clearly_beats(winner, rule) else rule

    def _clearly_beats(self, winner: Form, other: Form) -> bool:
        """Return True if the winner is clearly better on losses that the search did not use."""
        fresh = self.problem._replace(seed=self.problem.seed ^ 2)
        try:
            both = [fresh.experiment(form) for form in (winner, other)]
            trials = min(self.work // 4 // sum(e.work for e in both) + FIRST_TRIALS, MOST_TRIALS)
            ours, theirs = (self.score(e.run(trials, self.threads, self.advance)) for e in both)
        except (UsageError, LimitError):  # the winner ran, so it is the other that is too costly
            return True
        return ours.high < theirs.low

    def _coarse(self) -> list[Form]:
        """Return the first candidates, in order of preference, which decides ties."""
        k, m, _, decoder, systematic, _ = self.problem
        forms = [by_rule(self.problem)] if decoder == "gaussian" else []
        if not systematic:
            return forms + [_soliton(c, delta) for delta in SOLITON_DELTA for c in SOLITON_C]
        # A repair that holds many lost blocks is no better than one that holds a few dozen.
        highest = min(k, ceil(40 * (k + m) / max(m, 1)))
        grid = log_spaced(1, highest, 16)
        if decoder == "gaussian":
            parities = (True,) if self.score is Tally.failure_rate else (True, False)
            return forms + [Form("fixed", (d,), parity) for parity in parities for d in grid[::-1]]
        loss = self.problem.loss
        grid.sort(key=lambda degree: abs(degree * loss - 2))
        return [Form("fixed", (degree,)) for degree in grid] + self._stretched()

    def _stretched(self) -> list[Form]:
        """Return solitons over the lost blocks alone, which peel best when many are lost."""
        k, m, loss = self.problem.k, self.problem.m, self.problem.loss
        if k * loss < 16:
            return []
        shares = degrees.table(_soliton(0.05, 0.5), min(ceil(k * loss), 64)).shares()
        return [
            degrees.weighted({min(ceil(degree * stretch), k): w for degree, w in shares.items()})
            for stretch in (1 / loss, 1.3 / loss, 1 + k / max(m, 1))
        ]

    def _neighbours(self, form: Form) -> list[Form]:
        if form.name == "robust":
            c, delta = (number / degrees.BILLION for number in form.numbers)
            deltas = (delta / 2, delta, min(delta * 1.5, 0.99))
            return [_soliton(c * factor, other) for factor in (0.8, 1, 1.25) for other in deltas]
        if form.name != "fixed":
            return []
        k, degree = self.problem.k, form.numbers[0]
        near = log_spaced(max(degree * 3 // 4, 1), min(degree * 4 // 3 + 1, k), 10)
        texts = [f"fixed:{d}" for d in near] + [
            f"binomial:{degree / k:.4g}",
            f"poisson:{degree - 1}",
        ]
        return [degrees.parse(text)._replace(parity=form.parity) for text in texts]

    def _best_of(self, forms: Iterable[Form]) -> Form:
        candidates = dict(self._experiments(forms))
        share = self.work // 2 // max(len(candidates) - 1, 1).bit_length()
        trials = 0
        while len(candidates) > 1:
            affordable = share // sum(experiment.work for experiment, _ in candidates.values())
            trials += min(max(affordable, FIRST_TRIALS), MOST_TRIALS // len(candidates))
            scores = {
                form: self._score(*candidate, trials) for form, candidate in candidates.items()
            }
            better = set(sorted(scores, key=scores.__getitem__)[: (len(scores) + 1) // 2])
            candidates = {
                form: candidate for form, candidate in candidates.items() if form in better
            }
        if not candidates:
            raise usage_error(
                "no lt code of this size is within the limits; use a smaller {k} or {m}"
            )
        return next(iter(candidates))

    def _experiments(
        self, forms: Iterable[Form]
    ) -> Iterable[tuple[Form, tuple[Experiment, Tally]]]:
        for form in forms:
            try:
                yield form, (self.problem.experiment(form), Tally(self.problem.k))
            except UsageError:  # too many XORs at this size
                continue

    def _score(self, experiment: Experiment, tally: Tally, trials: int) -> float:
        try:
            experiment.fill(tally, trials, self.threads, self.advance)
        except LimitError:
            return float("inf")
        return self.score(tally).value


def _soliton(c: float, delta: float) -> Form:
    return degrees.parse(f"robust:{c:.3g},{delta:.3g}")
