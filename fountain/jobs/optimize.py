"""optimize: finds the best LT degrees, or the smallest code that meets a target."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

from fountain.arguments import (
    PathArg,
    Several,
    check_range,
    number,
    optional,
    several,
    string,
    usage_error,
    whole_number,
)
from fountain.codes import registry
from fountain.codes.base import DEFAULT_K, DEFAULT_M
from fountain.context import Context, Progress, Warn
from fountain.lab import search
from fountain.lab.channels import Channel
from fountain.lab.records import Record
from fountain.lab.search import Problem
from fountain.lab.simulation import MAX_TRIALS, Effort, counting
from fountain.lab.sizing import Sizer
from fountain.lab.sweep import Sweep
from fountain.lab.tally import named


def optimize(
    *,
    code: str | None = None,
    k: Several[int] = None,
    m: Several[int] = None,
    target: Several[float] = None,
    decoder: str = "gaussian",
    loss: Several[float] = None,
    burst: Several[float] = None,
    good_loss: Several[float] = None,
    bad_loss: Several[float] = None,
    trace: Several[PathArg] | Iterable[int] = None,
    hops: Several[int] = None,
    recode: Several[str] = None,
    symbol_loss: Several[float] = None,
    inner: Several[int] = None,
    inner_code: Several[str] = None,
    symbols: Several[int] = None,
    trials: int | None = None,
    fixed_code: bool = False,
    components: int | None = None,
    derivatives: Sequence[int] | None = None,
    degree: PathArg | None = None,
    systematic: bool = True,
    weight: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> list[dict[str, Any]]:
    """Find the LT degrees that leave least data missing or, with `target`, the smallest m.

    `target` is the chance, from 0 to 1, that a stripe may fail. With `m` and `symbol_loss` too, the
    smallest `inner` is found instead. Return one flat record for each combination of the settings.

    The other keywords are those of `simulate`. The code: `code`, `k`, `decoder`, `fixed_code`,
    `components`, `derivatives`, `degree`, `systematic`, `weight` and `seed`. The channel: `loss`,
    `good_loss` and `bad_loss` (from 0 to 1), `burst` (packets), `trace`, `hops`, `recode`,
    `symbols` and `inner_code`. `trials` is the number for each candidate.
    """
    sweep = Sweep.of(locals())
    targets = several(number, target, "target")
    code, decoder = optional(string, code, "code"), string(decoder, "decoder")
    options = sweep.code_options() | {"degree": optional(string, degree, "degree")}
    trials = optional(whole_number, trials, "trials")
    check_range(trials, "trials", 1, MAX_TRIALS)
    sweep.check_size(len(targets) or 1)
    if not sweep.has_loss():
        raise usage_error("say what is lost: give {loss}, {symbol_loss} or {trace}")
    if targets and sweep.m and (sweep.inner or not sweep.symbol_loss):
        raise usage_error("{target} finds m; leave out {m}")
    context = Context(threads, progress=progress, warn=warn)
    effort = Effort(trials, sweep.seed, context.threads, counting(context.progress))
    sizes = product(sweep.k or [DEFAULT_K], sweep.m or [0 if targets else DEFAULT_M])
    problems = [
        Problem(*size, channel, decoder, systematic, sweep.seed)
        for size, channel in product(sizes, sweep.channels(context.warn))
    ]
    if not targets:
        name = _code_with_degrees(code, options, fixed_code)
        return [_best_degree(name, problem, effort) for problem in problems]
    records = []
    for problem, each in product(problems, targets):
        name = code or _code_to_size(problem, options)
        sizer = Sizer(name, problem, each, options, effort, fixed=fixed_code)
        records.append(_smallest(sizer, finds_inner=bool(sweep.m)))
    return records


def _code_with_degrees(code: str | None, options: dict[str, Any], fixed_code: bool) -> str:
    """Return the code whose degrees are searched for, after refusing what does not go with that."""
    name = code or registry.code_with_option("degree") or ""
    if "degree" not in registry.code_class(name).options:
        raise usage_error(
            "the {name} code has no degrees to choose; give {target} to find its m", name=name
        )
    if "degree" in registry.given_options(name, **options) or fixed_code:
        raise usage_error("{degree} and {fixed_code} go with {target}; or measure with simulate")
    return name


def _code_to_size(problem: Problem, options: dict[str, Any]) -> str:
    if problem.decoder != "gaussian":
        return registry.code_with_option("degree") or ""
    return registry.implied_by(options) or registry.default_code(problem.k, problem.m or 1)


def _setting(name: str, problem: Problem, channel: Channel) -> Record:
    record: Record = {"code": name, "k": problem.k, "m": problem.m} | channel.record()
    del record["lose"], record["received"]
    return record | {field: getattr(problem, field) for field in ("decoder", "systematic", "seed")}


def _best_degree(name: str, problem: Problem, effort: Effort) -> Record:
    found = search.best_degree(problem, effort)
    record = _setting(name, problem, problem.channel.for_stripe(problem.k + problem.m))
    record |= {"degree": found.degree, "trials": found.trials}
    return record | named("residual_loss", found.residual_loss)


def _smallest(sizer: Sizer, finds_inner: bool) -> Record:
    found = sizer.smallest_inner() if finds_inner else sizer.smallest_m()
    record = _setting(sizer.name, sizer.problem._replace(m=found.m), found.channel)
    record |= {"target": sizer.target, "degree": found.degree, "trials": found.trials}
    return (
        record | named("failure_rate", found.failure) | named("residual_loss", found.residual_loss)
    )
