"""fountain simulate"""

import textwrap
from typing import Any

import click

from fountain.errors import UsageError
from fountain.jobs.simulate import Outcome, Request, rows_of, run
from fountain.lab import papers
from fountain.lab.sweep import Sweep

from . import lab_report, lists, options
from .console import Console
from .grouped import GroupedCommand

_GROUPS = {
    "The code": [
        *("--code", "-k", "-m", "-r", "--decoder", "--matrix", "--fixed-code", "--components"),
        *("--derivatives", "--degree", "--systematic", "--weight", "--seed"),
    ],
    "Lost packets": [
        *("--loss", "--burst", "--good-loss", "--bad-loss", "--lose", "--received", "--trace"),
        *("--hops", "--recode"),
    ],
    "Erased symbols": ["--symbol-loss", "--inner", "--inner-code", "--symbols"],
    "The cascade of Aydarkin and Deundyak": [
        *("--cascade", "--lose-symbols", "--damaged", "--same-positions"),
    ],
    "What to run": ["--trials", "--exhaustive", "--overhead", "--paper", "--full", "--show-rows"],
    "Output": ["--plot", "--x-axis", "--force", "--csv", "--json"],
}


@click.command(
    "simulate",
    cls=GroupedCommand,
    groups=_GROUPS,
    epilog=options.example(
        "fountain simulate --code derivative,bardis,lt -k 10 -m 4 --loss 0.01:0.2:0.01",
        "fountain simulate --code bardis -k 8 -m 4 --lose 1:4 --exhaustive",
        "fountain simulate --code hybrid -k 1000 --overhead --trials 1000",
        "fountain simulate --inner 0:3 --symbol-loss 1%",
        "fountain simulate --paper bardis",
    ),
)
@lists.option(
    "--code", type=lists.CODES_OR_ALL, help="Codes to try, or all.  [default: as encode chooses]"
)
@lists.option("-k", type=lists.WHOLES, help="Data packets.  [default: 10]")
@lists.option("-m", type=lists.WHOLES, help="Repair packets.  [default: 4]")
@lists.option("-r", "--redundancy", type=lists.PERCENTS, help="Repair as a percentage of k.")
@lists.option(
    "--decoder",
    type=lists.DECODERS,
    help="gaussian (as files are decoded), peeling or memoryless.  [default: gaussian]",
)
@click.option(
    "--matrix",
    type=options.PATH,
    metavar="FILE",
    multiple=True,
    help="A binary code of your own: a row of 0 and 1 for each repair.",
)
@lists.option("--loss", type=lists.SHARES, help="Chance of losing a packet.  [default: 1% to 20%]")
@lists.option("--burst", type=lists.LENGTHS, help=lists.HELP["burst"])
@lists.option("--good-loss", type=lists.SHARES, help=lists.HELP["good_loss"])
@lists.option("--bad-loss", type=lists.SHARES, help=lists.HELP["bad_loss"])
@lists.option("--lose", type=lists.WHOLES, help="Lose exactly this many packets.")
@lists.option("--received", type=lists.WHOLES, help="Let exactly this many packets arrive.")
@click.option("--trace", type=options.PATH, metavar="FILE", multiple=True, help=lists.HELP["trace"])
@lists.option("--hops", type=lists.WHOLES, help=lists.HELP["hops"])
@lists.option(
    "--recode", type=lists.RECODINGS, is_flag=False, flag_value="chunks", help=lists.HELP["recode"]
)
@lists.option("--symbol-loss", type=lists.SHARES, help=lists.HELP["symbol_loss"])
@lists.option("--inner", type=lists.WHOLES, help=lists.HELP["inner"])
@lists.option("--inner-code", type=lists.CODES, help=lists.HELP["inner_code"])
@lists.option("--symbols", type=lists.WHOLES, help=lists.HELP["symbols"])
@lists.option(
    "--cascade",
    type=lists.SCHEMES,
    is_flag=False,
    flag_value="both",
    help="Run the paper's network code, its channel code, or both, on single bits. "
    "Set it with -k, -m, --inner and --weight.  [default: 5, 3, 4 and 9]",
)
@lists.option("--lose-symbols", type=lists.WHOLES, help="Erase exactly this many in a packet.")
@lists.option("--damaged", type=lists.WHOLES, help="Packets that lose symbols.  [default: all]")
@click.option("--same-positions", is_flag=True, help="All damaged packets lose the same symbols.")
@click.option("--exhaustive", is_flag=True, help="With --lose: try every pattern, on one code.")
@click.option("--overhead", is_flag=True, help="Send packets until they decode, and count them.")
@click.option(
    "--trials",
    type=options.COUNT,
    help="Trials for each point; by default 10,000, or fewer for a large code.",
)
@click.option("--fixed-code", is_flag=True, help="Use the code that encode would, not a new draw.")
@options.code_details
@click.option(
    "--paper",
    type=click.Choice(papers.NAMES, case_sensitive=False),
    help="Recompute a paper's tables, and with --plot its figures.",
)
@click.option(
    "--full", is_flag=True, help="With --paper derivative: list every derivative and code."
)
@click.option("--show-rows", is_flag=True, help="Print the code's rows, as --matrix takes them.")
@click.option("--plot", type=options.PATH, metavar="FILE", help="Draw a .pdf, .png or .svg.")
@click.option(
    "--x-axis",
    metavar="NAME",
    help="A numeric option's name, degree, xors or code.  [default: what was swept]",
)
@click.option("--force", is_flag=True, help="Replace the plot if it exists.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the results as CSV.")
@options.common
def command(show_rows: bool, as_csv: bool, degree: str | None, **given: Any) -> None:
    """Send a stripe's packets through a lossy channel many times, and count what is recovered.

    The rows and the solver are those that files go through. A LIST is values with commas between
    them, or a range FIRST:LAST:STEP. --degree takes a list too, and ranges such as fixed:1:20.
    Every combination is run. One that is impossible is named, and the exit code is 1.
    """
    with Console.take(given) as console:
        if as_csv and console.as_json:
            raise UsageError("choose one of --csv and --json")
        sweep = Sweep.of(given | {"degree": lists.parse_degrees(degree)})
        request = Request(**{name: given[name] for name in Request._fields})
        console.unit = " trials"
        if not show_rows:
            outcome = run(sweep, request, console.context())
            _print(outcome, as_csv, console)
            if not outcome.is_complete:
                raise click.exceptions.Exit(1)
        elif request != Request() or as_csv or console.as_json:
            raise UsageError("--show-rows prints text and runs nothing; give it only a code")
        else:
            console.print("\n".join(rows_of(sweep, console.warn)))


def _print(outcome: Outcome, as_csv: bool, console: Console) -> None:
    if console.as_json:
        assumptions = {"assumptions": outcome.assumptions} if outcome.assumptions else {}
        console.print_json({"results": outcome.records} | assumptions)
    elif as_csv:
        console.print(lab_report.as_csv(outcome.records))
    elif outcome.paper:
        console.say("\n".join(lab_report.paper_lines(outcome.paper)))
    else:
        console.say("\n".join(lab_report.sweep_lines(outcome.records, console.verbose)))
        if outcome.assumptions:
            console.say("\n" + textwrap.fill(outcome.assumptions, lab_report.WIDTH))
