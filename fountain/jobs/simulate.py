"""simulate: measures codes on lossy channels, or recomputes a paper."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

from fountain.arguments import (
    PathArg,
    Several,
    check_range,
    optional,
    string,
    usage_error,
    whole_number,
)
from fountain.context import Context, Progress, Warn
from fountain.errors import OutputExistsError
from fountain.lab import cascade as cascade_scheme
from fountain.lab import figures, papers
from fountain.lab.matrices import matrix_lines
from fountain.lab.papers.tables import Paper
from fountain.lab.plot import image_format, render
from fountain.lab.records import Record
from fountain.lab.simulation import MAX_TRIALS, Effort, counting
from fountain.lab.sweep import Impossible, Sweep
from fountain.messages import Alert, Message, Option
from fountain.text import show

if TYPE_CHECKING:
    from fountain.storage.drafts import FileDraft

_OF_THE_CODE = (
    *("code", "matrix", "k", "m", "redundancy", "degree", "fixed_code"),
    *("components", "derivatives", "systematic", "weight", "seed"),
)


class Request(NamedTuple):
    """The arguments of `simulate` that are not settings of a sweep."""

    trials: int | None = None
    paper: str | None = None
    full: bool = False
    plot: str | None = None
    x_axis: str | None = None
    force: bool = False


class Outcome(NamedTuple):
    """The records, and what a text report shows beside them."""

    records: list[Record]
    paper: Paper | None = None
    assumptions: str | None = None
    is_complete: bool = True
    """False if some points could not be run."""


def simulate(
    *,
    code: Several[str] = None,
    k: Several[int] = None,
    m: Several[int] = None,
    redundancy: Several[float] = None,
    degree: Several[PathArg] = None,
    matrix: Several[PathArg] | Iterable[Iterable[int]] = None,
    decoder: Several[str] = None,
    loss: Several[float] = None,
    burst: Several[float] = None,
    good_loss: Several[float] = None,
    bad_loss: Several[float] = None,
    lose: Several[int] = None,
    received: Several[int] = None,
    trace: Several[PathArg] | Iterable[int] = None,
    hops: Several[int] = None,
    recode: Several[str] = None,
    symbol_loss: Several[float] = None,
    inner: Several[int] = None,
    inner_code: Several[str] = None,
    symbols: Several[int] = None,
    cascade: Several[str] = None,
    lose_symbols: Several[int] = None,
    damaged: Several[int] = None,
    same_positions: bool = False,
    exhaustive: bool = False,
    overhead: bool = False,
    trials: int | None = None,
    fixed_code: bool = False,
    components: int | None = None,
    derivatives: Sequence[int] | None = None,
    systematic: bool = True,
    weight: int | None = None,
    seed: int = 0,
    paper: str | None = None,
    full: bool = False,
    plot: PathArg | None = None,
    x_axis: str | None = None,
    force: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> list[dict[str, Any]]:
    """Send a stripe through a lossy channel many times, for every combination of the settings.

    Return one flat record for each combination or, with `paper`, for each row of its tables. One
    that is impossible is left out with a warning. docs/lab-reference.md has the details.

    The code: `code` (names, or "all"), `k` and `m` (packets) or `redundancy` (percent), `degree`,
    `components`, `derivatives`, `systematic`, `weight` and `seed` as for `encode`; `fixed_code`
    for one draw of it; or `matrix`, a path or rows of zeros and ones. `decoder` is a name.

    The channel: `loss`, `good_loss`, `bad_loss` and `symbol_loss` are from 0 to 1. `burst`, `lose`
    and `received` count packets. `trace` is a path, or a flag for each packet, true if it was lost.
    `hops` counts links, and `recode` names what relays do. `symbols` and `inner` count a packet's
    data and parity symbols, for `inner_code`. `cascade` names a scheme, in which `damaged` packets
    each have `lose_symbols` erased, in the `same_positions` or not.

    The run: `trials` for each point, or `exhaustive`; `overhead` counts the packets needed; `full`
    lengthens a `paper`. `plot` is a path to draw to, along `x_axis`, which `force` replaces.
    `progress` is told the trials done.
    """
    sweep = Sweep.of(locals())
    request = Request(
        optional(whole_number, trials, "trials"),
        optional(string, paper, "paper"),
        full,
        optional(string, plot, "plot"),
        optional(string, x_axis, "x_axis"),
        force,
    )
    return run(sweep, request, Context(threads, progress=progress, warn=warn)).records


def run(sweep: Sweep, request: Request, context: Context) -> Outcome:
    """Run a sweep or a paper, and draw it if asked. Faults are refused before the first trial."""
    check_range(request.trials, "trials", 1, MAX_TRIALS)
    x_axis = figures.check_axis(request.x_axis)
    if x_axis and (request.plot is None or request.paper):
        raise usage_error("{x_axis} needs {plot}, and does not go with {paper}")
    if request.full and not request.paper:
        raise usage_error("{full} needs {paper}")
    kind = None if request.plot is None else image_format(request.plot)
    with ExitStack() as stack:
        draft = stack.enter_context(_draft(request.plot, request.force)) if request.plot else None
        if request.paper is None:
            outcome = _run_sweep(sweep, request, x_axis, context)
            figure = figures.of_sweep(outcome.records, x_axis) if draft else None
        else:
            _check_for_paper(sweep, request.paper)
            effort = Effort(request.trials, sweep.seed, context.threads, counting(context.progress))
            paper = papers.reproduce(request.paper, effort, request.full)
            outcome = Outcome(paper.records(), paper)
            figure = papers.figure(request.paper, paper, effort) if draft else None
        if draft and figure and kind:
            draft.write([render(figure, kind)])
            draft.commit(replace=request.force)
    return outcome


def rows_of(sweep: Sweep, warn: Warn) -> list[str]:
    """Return the matrix of the one code that the settings name, as `encode` draws it."""
    reason = Message("{option} needs only a code", option=Option("show_rows"))
    sweep.refuse_all_but(_OF_THE_CODE, reason)
    if sweep.points() > 1 or (sweep.matrix and sweep.code):
        raise usage_error("{show_rows} takes one code, of one size")
    (code,) = sweep._replace(fixed_code=True).codes(warn)
    if isinstance(code, Impossible):
        raise code.error
    return list(matrix_lines(code))


def _check_for_paper(sweep: Sweep, name: str) -> None:
    reason = Message("{paper} runs the paper's own settings", paper=Option("paper"))
    if name == "cascade":
        other = Option("cascade", "both")
        reason = Message("{reason}, and {other} runs yours", reason=reason, other=other)
    sweep.refuse_all_but(["seed"], reason)


def _draft(path: str, force: bool) -> FileDraft:
    from fountain.storage.drafts import FileDraft  # start-up time

    if os.path.lexists(path) and not force:
        raise OutputExistsError(
            "{path} already exists; {force} replaces it",
            path=show(path),
            force=Option("force", True),
        )
    return FileDraft(path, 0o666)


def _run_sweep(sweep: Sweep, request: Request, x_axis: str | None, context: Context) -> Outcome:
    points = sweep.experiments(context.warn)
    experiments = [each for each in points if not isinstance(each, Impossible)]
    impossible = [each for each in points if isinstance(each, Impossible)]
    if not experiments:
        raise impossible[0].error
    for code, cause in dict.fromkeys((each.code, each.error.message) for each in impossible):
        context.warn(Alert("left out, for {code}: {cause}", code=code, cause=cause))
    if request.plot:
        figures.check_sweep([each.setting() for each in experiments], x_axis)
    total = sum(each.trial_count(request.trials) for each in experiments)
    advance = counting(context.progress, total)
    records = [
        each.record(each.run(request.trials, context.threads, advance)) for each in experiments
    ]
    return Outcome(
        records, None, cascade_scheme.ASSUMPTIONS if sweep.cascade else None, not impossible
    )
