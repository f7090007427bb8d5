"""fountain optimize"""

from collections.abc import Iterator
from typing import Any

import click

from fountain.jobs.optimize import optimize
from fountain.lab.records import Record

from . import lists, options
from .console import Console
from .grouped import GroupedCommand
from .options import CODE, COUNT, SHARE

_GROUPS = {
    "What to find": ["--target", "--code", "-k", "-m", "--decoder", "--trials", "--fixed-code"],
    "The channel": [
        *("--loss", "--burst", "--good-loss", "--bad-loss", "--trace", "--hops", "--recode"),
        *("--symbol-loss", "--inner", "--inner-code", "--symbols"),
    ],
}


@click.command(
    "optimize",
    cls=GroupedCommand,
    groups=_GROUPS,
    epilog=options.example(
        "fountain optimize -k 10 --loss 5% --target 1e-9",
        "fountain optimize -k 10 -m 4 --symbol-loss 1% --target 1e-9",
        "fountain optimize -k 20 -m 2 --loss 3% --decoder memoryless",
    ),
)
@click.option("--code", type=CODE, help="The code.  [default: lt; derivative with --target]")
@click.option("-k", type=COUNT, help="Data packets.  [default: 10]")
@click.option("-m", type=COUNT, help="Repair packets.  [default: 4]")
@click.option("--loss", type=SHARE, help="The chance of losing each packet.")
@click.option(
    "--target",
    type=options.TARGET,
    help="Find the smallest m that fails at most this often; "
    "with -m and --symbol-loss, the smallest --inner.",
)
@click.option(
    "--decoder",
    type=lists.DECODER,
    default="gaussian",
    help="gaussian (as files are decoded), peeling or memoryless.  [default: gaussian]",
)
@click.option("--burst", type=lists.LENGTH, help=lists.HELP["burst"])
@click.option("--good-loss", type=SHARE, help=lists.HELP["good_loss"])
@click.option("--bad-loss", type=SHARE, help=lists.HELP["bad_loss"])
@click.option(
    "--trace",
    type=options.PATH,
    metavar="FILE",
    multiple=True,
    callback=options.once,
    help=lists.HELP["trace"],
)
@click.option("--hops", type=COUNT, help=lists.HELP["hops"])
@click.option(
    "--recode", type=lists.RECODING, is_flag=False, flag_value="chunks", help=lists.HELP["recode"]
)
@click.option("--symbol-loss", type=SHARE, help=lists.HELP["symbol_loss"])
@click.option("--inner", type=COUNT, help=lists.HELP["inner"])
@click.option("--inner-code", type=CODE, help=lists.HELP["inner_code"])
@click.option("--symbols", type=COUNT, help=lists.HELP["symbols"])
@click.option("--trials", type=COUNT, help="Trials that measure the answer, or each size tried.")
@click.option(
    "--fixed-code", is_flag=True, help="With --target: for the code that encode would use."
)
@options.code_details
@options.common
def command(**given: Any) -> None:
    """Find the lt degrees that leave least data missing or, with --target, the smallest m.

    The answer is exact for the memoryless decoder's degrees and for the derivative code's m. The
    others come from simulation, which refuses a target too small to measure.
    """
    with Console.take(given) as console:
        console.unit = " trials"
        (record,) = optimize(**given, **console.callbacks())
        if console.as_json:
            console.print_json(record)
        else:
            console.say("\n".join(_lines(record)))


def _lines(record: Record) -> Iterator[str]:
    """Yield the answer as the flags that `encode` and `simulate` take, and what it achieves."""
    flags = f"--code {record['code']} -k {record['k']} -m {record['m']}"
    if not record["systematic"]:
        flags += " --no-systematic"
    if record["degree"]:
        flags += f" --degree {record['degree']}"
    if record["inner"]:
        flags += f" --inner {record['inner']} --inner-code {record['inner_code']}"
    yield flags
    if "target" in record:
        yield f"  a stripe fails with chance {_measured(record, 'failure_rate')}"
    else:
        yield f"  residual loss {_measured(record, 'residual_loss')}"
    if record["symbols"]:
        yield f"  with {record['symbols']} data symbols in a packet"


def _measured(record: Record, name: str) -> str:
    if not record["trials"]:
        return f"{record[name]:.5g} (exact)"
    interval = f"95% interval {record[f'{name}_low']:.3g} to {record[f'{name}_high']:.3g}"
    return f"{record[name]:.3g} ({interval}, from {record['trials']:,} trials)"
