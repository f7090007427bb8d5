"""fountain receive"""

import os
from typing import Any

import click

from fountain.arguments import refuse
from fountain.errors import UsageError
from fountain.jobs.receive import receive
from fountain.links.address import parse_address
from fountain.links.reports import Received
from fountain.messages import Message
from fountain.storage.pipes import Pipe
from fountain.text import amount, counted, show

from . import links, options
from .console import Console
from .grouped import GroupedCommand
from .link_stats import RECEIVER, monitored

_FOR_FILES = ("give_up", "max_spool", "max_size")


@click.command(
    "receive",
    cls=GroupedCommand,
    groups={
        "Output": ["-o", "--replace", "--live", "--to"],
        "When to stop": ["--count", "--timeout", "--give-up"],
        "Network": ["--key", "--interface"],
        "Monitoring": ["--stats", "--metrics"],
        "Limits": ["--max-sets", "--max-memory", "--max-spool", "--max-size"],
    },
    epilog=options.example(
        "fountain receive udp://239.1.1.1:9000 -o spool/",
        "fountain receive udp://10.0.0.2:9000 --live >> app.log",
        "fountain receive udp://10.0.0.2:9000 --to udp://127.0.0.1:5006",
    ),
)
@click.argument("address")
@click.option(
    "-o",
    "--output",
    type=options.OUTPUT,
    metavar="DIR",
    multiple=True,
    callback=options.once,
    help="The folder that files go to. Later versions of a name get numbers.",
)
@click.option("--replace", is_flag=True, help="Let the newest version of a file take its name.")
@click.option("--live", is_flag=True, help="Write a live feed to standard output.")
@click.option("--to", metavar="ADDRESS", help="Send a live feed's messages on as datagrams.")
@click.option(
    "--count",
    type=options.COUNT,
    metavar="N",
    help="Stop when N files have arrived or no more will, or when N live feeds have ended.",
)
@links.timeout
@click.option(
    "--give-up",
    type=options.DURATION,
    metavar="SECONDS",
    help="Report a file as lost when it has had no packet for so long.  [default: 30]",
)
@links.key
@links.interface
@links.limits
@click.option(
    "--max-spool",
    type=options.SIZE,
    metavar="SIZE",
    help="The most room in DIR for unsolved stripes.  [default: 4G]",
)
@click.option(
    "--max-size", type=options.SIZE, metavar="SIZE", help="The largest file.  [default: 100G]"
)
@options.no_sync
@links.monitoring
@links.reporting
def command(address: str, output: str | None, to: str | None, **arguments: Any) -> int:
    """Take every file that is sent to ADDRESS, and print a line for each. Nothing is sent back.

    ADDRESS is udp://HOST:PORT, with an address of this machine or a multicast group, or - for
    standard input. It runs until a signal, and exits 0 if all arrived, and otherwise 3.
    """
    with links.take_console(arguments) as console:
        interval, metrics = arguments.pop("stats"), arguments.pop("metrics")
        if arguments["live"] or to:
            refuse("a live feed", **{name: arguments[name] for name in _FOR_FILES})
        destination = _destination(output, to, arguments["live"], console)
        source = links.packets_in() if address == "-" else address
        given = {name: value for name, value in arguments.items() if value is not None}
        receiver = receive(source, destination, **given, warn=console.warn)
        with (
            receiver,
            monitored(RECEIVER, receiver.stats, address, interval, metrics, console),
            links.stopping_on_signal(receiver.stop, lambda: receiver.is_storing),
        ):
            links.print_address(console, address, receiver.address)
            for report in receiver:
                links.print_outcome(console, report, _describe)
        return receiver.exit_code


def _destination(output: str | None, to: str | None, live: bool, console: Console) -> str | Pipe:
    if to is not None:
        refuse("datagrams that are sent on", output=output)
        return parse_address(to).text.strip()
    if live and output not in (None, "-"):
        raise UsageError("--live writes to standard output; redirect that, as in >> FILE")
    if live:
        return console.stdout(packets=False)
    if output in (None, "-"):
        raise UsageError("give -o DIR for files, --live for a feed to standard output, or --to")
    assert output is not None
    return output


def _describe(report: Received) -> str:
    loss = "" if report.loss is None else f", {report.loss:.1%} of the packets lost"
    if report.status == "ended":
        return f"the live feed ended after {amount(report.size or 0)}{loss}"
    if report.status == "gap":
        start, end = report.holes[0]
        skipped = f"any bytes from {start:,} on" if end is None else f"bytes {start:,}-{end - 1:,}"
        skipped = "empty datagrams" if end == start else skipped
        return Message(
            "{skipped} of the live feed are lost: {why}", skipped=skipped, why=report.reason
        )
    if report.status == "lost":
        seen = f" ({counted(report.packets, 'packet')} came{loss})" if report.packets else ""
        return Message(
            "{what}: LOST: {why}{seen}", what=_subject(report), why=report.reason, seen=seen
        )
    return f"{_subject(report)}: {_outcome(report)}, {amount(report.size or 0)}{loss}"


def _subject(report: Received) -> str:
    if report.name is not None:
        return show(report.name)
    if report.number is None:
        return f"set {report.id}"
    if report.count > 1:
        return (
            f"files {report.number:,} to {report.number + report.count - 1:,} (sets {report.id} on)"
        )
    return f"file {report.number:,} (set {report.id})"


def _outcome(report: Received) -> str:
    path = show(report.output or "")
    if report.output is None:
        return "not kept, since a later version came first"
    if report.already_there:
        return f"identical to {path}"
    is_renamed = not report.output.replace(os.sep, "/").endswith(f"/{report.name}")
    return f"received under the new name {path}" if is_renamed else f"received as {path}"
