"""fountain send"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import click

from fountain.errors import FountainError, NotEnoughDataError, UsageError
from fountain.jobs.send import Source, send_each
from fountain.links.address import parse_address
from fountain.links.inputs import DatagramInput
from fountain.links.reports import Sent, Stats
from fountain.text import amount, counted, show

from . import links, options
from .console import Console
from .exclusions import exclude_options, patterns
from .grouped import GroupedCommand
from .link_stats import SENDER, monitored


@click.command(
    "send",
    cls=GroupedCommand,
    groups={
        "Files": ["--watch", "--remove", "--name", "--exclude", "--exclude-from", "--keep-going"],
        "Repair and pace": ["--rate", "-r", "--loss", "--burst", "--repeat", "--endless"],
        "Live feeds": ["--live", "--from", "--delay"],
        "Monitoring": ["--stats", "--metrics"],
        "Network": ["--key", "--packet-size", "--interface", "--ttl"],
    },
    epilog=options.example(
        "fountain send udp://239.1.1.1:9000 big.iso photos/ --rate 900Mbit",
        "fountain send udp://10.0.0.2:9000 --watch outbox/ --key link.key",
        "tail -F app.log | fountain send udp://10.0.0.2:9000 --live",
        "fountain send udp://10.0.0.2:9000 --from udp://127.0.0.1:5004 --delay 60ms",
    ),
)
@click.argument("address")
@options.paths_argument("files", "[FILE]...")
@click.option(
    "--watch",
    type=options.PATH,
    metavar="DIR",
    help="Stay up, and send each new or changed file in this folder once it is at rest.",
)
@click.option("--remove", is_flag=True, help="With --watch: delete each file that has been sent.")
@exclude_options
@click.option(
    "--keep-going", is_flag=True, help="Skip a folder's files that cannot be read, and exit 1."
)
@click.option(
    "--rate",
    type=options.RATE,
    metavar="RATE",
    help="The pace, headers included: 900Mbit, or 10M for bytes.  "
    "[default: 50Mbit; none for - and with --from]",
)
@click.option(
    "-r",
    "--redundancy",
    type=options.PERCENT,
    metavar="PERCENT",
    help="Repair packets, as a share of the data.  [default: 20, for files]",
)
@click.option(
    "--loss",
    type=options.SHARE,
    metavar="P",
    help="Choose the repair for a link that loses this share, such as 10%.  [live feeds: 10%]",
)
@click.option(
    "--burst",
    type=options.COUNT,
    metavar="N",
    help="Allow for losses of N packets in a row.  [default: 20; 1 for a live feed]",
)
@click.option("--endless", is_flag=True, help="Go round the files with new packets until stopped.")
@click.option("--repeat", type=options.COUNT, metavar="N", help="Send each file N times, apart.")
@click.option("--live", is_flag=True, help="Send the lines of standard input as they come.")
@click.option("--from", "origin", metavar="ADDRESS", help="Send the datagrams that come here.")
@click.option(
    "--delay",
    type=options.DURATION,
    metavar="SECONDS",
    help="The time within which a lost message is repaired.  [default: 0.2]",
)
@links.key
@click.option(
    "--packet-size",
    type=options.SIZE,
    metavar="SIZE",
    help="The most bytes in a datagram.  [default: 1452, for an MTU of 1500]",
)
@links.interface
@links.ttl
@click.option("--name", metavar="NAME", help="The name that one input gets at the receiver.")
@links.monitoring
@links.reporting
def command(address: str, files: tuple[str, ...], origin: str | None, **arguments: Any) -> int:
    """Send each FILE or folder to ADDRESS, with enough repair packets that nothing need come back.

    ADDRESS is udp://HOST:PORT, with an IPv4, IPv6 or multicast host, or - for standard output.
    A FILE of - is standard input. `fountain receive` is the other end.
    """
    with links.take_console(arguments) as console, ExitStack() as stack:
        if "-" in arguments["exclude_from"] and "-" in files:
            raise UsageError("standard input cannot carry both the data and the patterns")
        arguments["exclude"] = patterns(arguments["exclude"], arguments.pop("exclude_from"))
        is_service = origin is not None or arguments["watch"] is not None
        sources = _sources(files, is_service, arguments["live"], console)
        target = links.packets_out() if address == "-" else address
        console.data_on_stdout = address == "-"
        stats, stop = Stats(), threading.Event()
        interval, metrics = arguments.pop("stats"), arguments.pop("metrics")
        stack.enter_context(monitored(SENDER, stats, address, interval, metrics, console))
        signals: list[int] = []
        if is_service or arguments["live"]:
            signals = stack.enter_context(links.stopping_on_signal(stop.set))
        if origin is not None:
            datagrams = DatagramInput(parse_address(origin), None, stats, console.context())
            sources.append(stack.enter_context(closing(datagrams)))
            links.print_address(console, origin, datagrams.address)
        arguments.update(progress=console.progress, warn=console.warn)
        outcomes = send_each(target, sources, **arguments, stats=stats, stop=stop)
        worst = _print_all(stack.enter_context(closing(outcomes)), console)
        if stats.overflows:
            worst = max(worst, NotEnoughDataError.exit_code)
        return 128 + signals[0] if signals and not is_service else worst


def _print_all(outcomes: Iterator[Sent | FountainError], console: Console) -> int:
    worst = 0
    for outcome in outcomes:
        worst = max(worst, outcome.exit_code)
        links.print_outcome(console, outcome, _describe)
    return worst


def _sources(
    files: tuple[str, ...], is_service: bool, live: bool, console: Console
) -> list[Source]:
    if is_service and files:
        raise UsageError("give no FILE with --watch or --from")
    if live and not is_service and files in ((), ("-",)):
        return [links.standard_input()]
    if not files and not is_service:
        raise UsageError("name the files to send, or use --watch, --live or --from")
    if files.count("-") > 1:
        raise UsageError("standard input can be sent only once")
    return [console.stdin("data") if file == "-" else file for file in files]


def _describe(report: Sent) -> str:
    subject = show(report.name) if report.name else f"set {report.id}"
    packets = f"{counted(report.packets, 'packet')}, {amount(report.total_size)}"
    skipped = f"; {counted(len(report.skipped), 'file')} skipped" if report.skipped else ""
    return f"{subject}: {amount(report.size or 0)} in {packets}{skipped}"
