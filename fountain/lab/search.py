"""Finds good LT degrees by simulation: candidates race on the same losses, the worse half of them
dropping out at each round."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import ceil
from typing import NamedTuple

from fountain.codes import degrees
from fountain.codes.degrees import Form
from fountain.codes.lt import Luby
from fountain.errors import LimitError, UsageError
from fountain.lab.channels import Channel
from fountain.lab.memoryless import ladder
from fountain.lab.simulation import Advance, Experiment
from fountain.lab.tally import Estimate, Tally

SOLITON_C = (0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2, 0.4)
SOLITON_DELTA = (0.001, 0.01, 0.05, 0.2, 0.5, 0.9)
MAX_DENSE_K = 128
FIRST_TRIALS = 4
MOST_TRIALS = 400_000

Score = Callable[[Tally], Estimate]
"""`Tally.residual_loss` or `Tally.failure_rate`."""


class Problem(NamedTuple):
    k: int
    m: int
    loss: float
    decoder: str = "gaussian"
    systematic: bool = True
    seed: int = 0

    def experiment(self, form: Form) -> Experiment:
        code = Luby.drawn(self.k, self.m, self.seed, str(form), self.systematic)
        return Experiment(code, Channel(self.loss), self.decoder, seed=self.seed)


def by_rule(problem: Problem) -> Form:
    """Degrees for Gaussian elimination that leave a block in no packet about once in a million.

    Trials cannot see so rare a failure, so this stands unless they show something to be better.
    """
    k, m, loss = problem[:3]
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
        """Races a coarse grid, then the winner against its near relatives."""
        winner = self._race(self._coarse())
        winner = self._race([winner, *self._relatives(winner)])
        if self.problem.decoder != "gaussian":
            return winner
        rule = by_rule(self.problem)
        return winner if winner == rule or self._clearly_beats(winner, rule) else rule

    def _clearly_beats(self, winner: Form, rival: Form) -> bool:
        """Whether it does so on losses that played no part in choosing it."""
        rematch = self.problem._replace(seed=self.problem.seed ^ 2)
        try:
            both = [rematch.experiment(form) for form in (winner, rival)]
            trials = min(self.work // 4 // sum(e.work for e in both) + FIRST_TRIALS, MOST_TRIALS)
            ours, theirs = (self.score(e.run(trials, self.threads, self.advance)) for e in both)
        except (UsageError, LimitError):  # the winner ran, so it is the rival that is too costly
            return True
        return ours.high < theirs.low

    def _coarse(self) -> list[Form]:
        """In order of preference, which decides ties."""
        k, m, loss, decoder, systematic, _ = self.problem
        forms = [by_rule(self.problem)] if decoder == "gaussian" else []
        if not systematic:
            return forms + [_soliton(c, delta) for delta in SOLITON_DELTA for c in SOLITON_C]
        # A repair that holds many lost blocks is no better than one that holds a few dozen.
        highest = min(k, ceil(40 * (k + m) / max(m, 1)))
        grid = ladder(1, highest, 16)
        if decoder == "gaussian":
            parities = (True,) if self.score is Tally.failure_rate else (True, False)
            return forms + [Form("fixed", (d,), parity) for parity in parities for d in grid[::-1]]
        grid.sort(key=lambda degree: abs(degree * loss - 2))
        return [Form("fixed", (degree,)) for degree in grid] + self._stretched()

    def _stretched(self) -> list[Form]:
        """Solitons over the lost blocks alone, which peel best when many are lost."""
        k, m, loss = self.problem[:3]
        if k * loss < 16:
            return []
        shares = degrees.table(_soliton(0.05, 0.5), min(ceil(k * loss), 64)).shares()
        return [
            degrees.weighted({min(ceil(degree * stretch), k): w for degree, w in shares.items()})
            for stretch in (1 / loss, 1.3 / loss, 1 + k / max(m, 1))
        ]

    def _relatives(self, form: Form) -> list[Form]:
        if form.name == "robust":
            c, delta = (number / degrees.BILLION for number in form.numbers)
            deltas = (delta / 2, delta, min(delta * 1.5, 0.99))
            return [_soliton(c * factor, other) for factor in (0.8, 1, 1.25) for other in deltas]
        if form.name != "fixed":
            return []
        k, degree = self.problem.k, form.numbers[0]
        near = ladder(max(degree * 3 // 4, 1), min(degree * 4 // 3 + 1, k), 10)
        texts = [f"fixed:{d}" for d in near] + [
            f"binomial:{degree / k:.4g}",
            f"poisson:{degree - 1}",
        ]
        return [degrees.parse(text)._replace(parity=form.parity) for text in texts]

    def _race(self, forms: Iterable[Form]) -> Form:
        runners = dict(self._entrants(forms))
        share = self.work // 2 // max(len(runners) - 1, 1).bit_length()
        trials = 0
        while len(runners) > 1:
            affordable = share // sum(experiment.work for experiment, _ in runners.values())
            trials += min(max(affordable, FIRST_TRIALS), MOST_TRIALS // len(runners))
            scores = {form: self._score(*runner, trials) for form, runner in runners.items()}
            better = set(sorted(scores, key=scores.__getitem__)[: (len(scores) + 1) // 2])
            runners = {form: runner for form, runner in runners.items() if form in better}
        if not runners:
            raise UsageError("no lt code of this size is within the limits; use a smaller -k or -m")
        return next(iter(runners))

    def _entrants(self, forms: Iterable[Form]) -> Iterable[tuple[Form, tuple[Experiment, Tally]]]:
        for form in forms:
            try:
                yield form, (self.problem.experiment(form), Tally(self.problem.k))
            except UsageError:  # too many XORs at this size
                continue

    def _score(self, experiment: Experiment, tally: Tally, trials: int) -> float:
        try:
            for done in experiment.batches(tally, trials, self.threads):
                if self.advance:
                    self.advance(done)
        except LimitError:
            return float("inf")
        return self.score(tally).value


def _soliton(c: float, delta: float) -> Form:
    return degrees.parse(f"robust:{c:.3g},{delta:.3g}")
