"""fountain optimize"""

from typing import Any

import click

from fountain.codes import registry
from fountain.codes.base import DEFAULT_K, DEFAULT_M
from fountain.codes.registry import implied_by
from fountain.errors import UsageError
from fountain.lab import advice
from fountain.lab.search import Problem
from fountain.lab.simulation import Effort, Record
from fountain.lab.tally import Estimate

from . import lab_report, lists, options
from .console import Console
from .options import CODE, SHARE


@click.command(
    "optimize",
    short_help="Find the best lt degrees, or the fewest repairs that are safe.",
    epilog=options.example(
        "fountain optimize -k 10 --loss 5% --target 1e-9",
        "fountain optimize -k 20 -m 2 --loss 3% --decoder memoryless",
    ),
)
@click.option("--code", type=CODE, help="The code.  [default: lt; derivative with --target]")
@click.option("-k", type=int, default=DEFAULT_K, metavar="N", help="Data packets.  [default: 10]")
@click.option("-m", type=int, metavar="N", help="Repair packets.  [default: 4]")
@click.option("--loss", type=SHARE, required=True, help="The chance of losing each packet.")
@click.option("--target", type=SHARE, help="Find the smallest m that fails at most this often.")
@click.option(
    "--decoder",
    type=lists.DECODER,
    default="gaussian",
    help="gaussian (as files are decoded), peeling or memoryless.  [default: gaussian]",
)
@click.option(
    "--trials",
    type=lists.TRIALS,
    metavar="N",
    help="Trials that measure the answer, or each m that is tried.",
)
@click.option(
    "--fixed-code", "fixed", is_flag=True, help="With --target: for the code that encode would use."
)
@options.code_details
@options.common
def command(
    code: str | None,
    k: int,
    m: int | None,
    loss: float,
    target: float | None,
    decoder: str,
    trials: int | None,
    fixed: bool,
    seed: int,
    **rest: Any,
) -> None:
    """Find the lt degrees that leave least data missing or, with --target, the smallest m.

    The answer is exact for the memoryless decoder's degrees and for the derivative code's m. The
    others come from simulation, which refuses a target too small to measure.
    """
    common = {name: rest.pop(name) for name in ("threads", "as_json", "quiet", "verbose")}
    if target is not None and m is not None:
        raise UsageError("--target finds m; leave out -m")
    problem = Problem(k, DEFAULT_M if m is None else m, loss, decoder, rest["systematic"], seed)
    with Console(**common) as console:
        effort = Effort(trials, seed, console.context().threads, lab_report.counter(console, None))
        if target is None:
            _check_only_degrees(code, fixed, rest)
            record, line = _best_degree(problem, effort)
        else:
            name = code or ((implied_by(rest) or "derivative") if decoder == "gaussian" else "lt")
            sizer = advice.Sizer(name, problem, target, rest, effort, fixed=fixed)
            record, line = _smallest_m(sizer)
        if console.as_json:
            console.print_json(record)
        else:
            console.say(line)


def _check_only_degrees(code: str | None, fixed: bool, given: dict[str, Any]) -> None:
    if code not in (None, "lt"):
        raise UsageError(f"the {code} code has no degrees to choose; give --target to find its m")
    if "degree" in registry.given_options("lt", **given) or fixed:
        raise UsageError("--degree and --fixed-code go with --target; or measure with `simulate`")


def _best_degree(problem: Problem, effort: Effort) -> tuple[Record, str]:
    found = advice.best_degree(problem, effort)
    record = {"code": "lt", **problem._asdict(), "degree": found.degree, "trials": found.trials}
    flags = f"--code lt -k {problem.k} -m {problem.m}" + " --no-systematic" * (
        not problem.systematic
    )
    residual = _measured(found.residual_loss, found.trials)
    line = f"{flags} --degree {found.degree}\n  residual loss {residual}"
    return record | found.residual_loss.named("residual_loss"), line


def _smallest_m(sizer: advice.Sizer) -> tuple[Record, str]:
    found = sizer.find()
    record = {"code": sizer.name, **sizer.problem._asdict(), "target": sizer.target}
    record |= {"m": found.m, "degree": found.degree, "trials": found.trials}
    record |= found.failure.named("failure_rate") | found.residual_loss.named("residual_loss")
    flags = f"--code {sizer.name} -k {sizer.problem.k} -m {found.m}"
    flags += f" --degree {found.degree}" if found.degree else ""
    return record, f"{flags}\n  a stripe fails with chance {_measured(found.failure, found.trials)}"


def _measured(estimate: Estimate, trials: int) -> str:
    if not trials:
        return f"{estimate.value:.5g} (exact)"
    interval = f"95% interval {estimate.low:.3g} to {estimate.high:.3g}"
    return f"{estimate.value:.3g} ({interval}, from {trials:,} trials)"
