"""fountain simulate"""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import click
from click.core import ParameterSource

from fountain.codes import registry
from fountain.errors import OutputExistsError, UsageError
from fountain.lab import papers, plot
from fountain.lab.simulation import Effort, Record
from fountain.lab.sweep import Sweep
from fountain.storage.drafts import FileDraft
from fountain.text import show

from . import lab_report, lists, options
from .console import Console

_WITH_PAPER = ("paper", "trials", "seed", "as_csv", "as_json", "threads", "quiet", "verbose")


@click.command(
    "simulate",
    short_help="Measure how often a code survives a lossy channel.",
    epilog=options.example(
        "fountain simulate --code derivative,bardis,lt -k 10 -m 4 --loss 0.01:0.2:0.01",
        "fountain simulate --code bardis -k 8 -m 4 --lose 1:4 --exhaustive",
        "fountain simulate --code hybrid -k 1000 --overhead --trials 1000",
        "fountain simulate --paper bardis",
    ),
)
@lists.option("--code", "names", type=lists.CODES, help="Codes to try.  [default: derivative]")
@lists.option("-k", "ks", type=lists.WHOLES, help="Data packets.  [default: 10]")
@lists.option("-m", "ms", type=lists.WHOLES, help="Repair packets.  [default: 4]")
@lists.option(
    "--decoder",
    "decoders",
    type=lists.DECODER_LIST,
    help="gaussian (as files are decoded), peeling or memoryless.  [default: gaussian]",
)
@lists.option(
    "--loss", "losses", type=lists.SHARES, help="Chance of losing a packet.  [default: 1% to 20%]"
)
@lists.option(
    "--burst", "bursts", type=lists.LENGTHS, help="With --loss: the mean length of a run of losses."
)
@lists.option("--lose", "loses", type=lists.WHOLES, help="Lose exactly this many packets.")
@click.option("--exhaustive", is_flag=True, help="With --lose: try every pattern, on one code.")
@click.option("--overhead", is_flag=True, help="Send packets until they decode, and count them.")
@click.option(
    "--trials",
    type=lists.TRIALS,
    metavar="N",
    help="Trials for each point; by default 10,000, or fewer for a large code.",
)
@click.option(
    "--fixed-code", "fixed", is_flag=True, help="Use the code that encode would, not a new draw."
)
@options.code_details
@click.option(
    "--paper",
    type=click.Choice(papers.NAMES, case_sensitive=False),
    help="Recompute a paper's tables instead.",
)
@click.option("--plot", "image", type=options.PATH, metavar="FILE", help="Draw a .png or .svg.")
@click.option("--force", is_flag=True, help="Replace the plot if it exists.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the results as CSV.")
@options.common
def command(
    paper: str | None, trials: int | None, image: str | None, force: bool, as_csv: bool, **rest: Any
) -> None:
    """Send a stripe's packets through a lossy channel many times, and count what is recovered.

    The rows and the solver are those that files go through. A LIST is values with commas between
    them, or a range FIRST:LAST:STEP; --degree takes a list too. Every combination is run.
    """
    common = {name: rest.pop(name) for name in ("threads", "as_json", "quiet", "verbose")}
    if as_csv and common["as_json"]:
        raise UsageError("choose one of --csv and --json")
    with Console(**common) as console, ExitStack() as stack:
        threads = console.context().threads
        registry.check_size(1, 0, rest["seed"])
        if paper:
            _refuse_sweep_options()
            effort = Effort(trials, rest["seed"], threads, lab_report.counter(console, None))
            found = papers.reproduce(paper, effort)
            _print(console, as_csv, found.records(), lab_report.paper_lines(found))
            return
        kind = None if image is None else plot.image_format(image)
        draft = stack.enter_context(_draft(image, force)) if image else None
        records = _run(_sweep(rest), trials, threads, console)
        _print(console, as_csv, records, lab_report.sweep_lines(records, console.verbose))
        if draft and kind:
            draft.write([plot.render(records, kind)])
            draft.commit(replace=force)


def _refuse_sweep_options() -> None:
    context = click.get_current_context()
    for parameter in context.command.params:
        given = context.get_parameter_source(parameter.name or "") == ParameterSource.COMMANDLINE
        if given and parameter.name not in _WITH_PAPER:
            raise UsageError(
                f"--paper runs the paper's own settings; leave out {parameter.opts[0]}"
            )


def _draft(path: str, force: bool) -> FileDraft:
    if os.path.lexists(path) and not force:
        raise OutputExistsError(f"{show(path)} already exists; --force replaces it")
    return FileDraft(path, 0o666)


def _sweep(given: dict[str, Any]) -> Sweep:
    forms = lists.split_degrees(given.pop("degree"))
    settings = {name: given.pop(name) for name in Sweep._fields if name in given}
    return Sweep(degrees=forms, options=given, **{n: v for n, v in settings.items() if v})


def _run(sweep: Sweep, trials: int | None, threads: int, console: Console) -> list[Record]:
    experiments = sweep.experiments()
    advance = lab_report.counter(console, sum(each.trial_count(trials) for each in experiments))
    return [each.record(each.run(trials, threads, advance)) for each in experiments]


def _print(console: Console, as_csv: bool, records: Sequence[Record], lines: Iterable[str]) -> None:
    if console.as_json:
        console.print_json({"results": records})
    elif as_csv:
        console.print(lab_report.as_csv(records))
    else:
        console.say("\n".join(lines))
