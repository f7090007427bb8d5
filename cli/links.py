"""What send, receive and recode share: the options of a link, its pipes, and stopping cleanly."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

import click

from fountain.errors import FountainError, UsageError
from fountain.storage import system
from fountain.storage.pipes import Pipe

from . import options
from .console import Console, Result, standard
from .hints import worded

key = click.option(
    "--key",
    type=options.PATH,
    metavar="FILE",
    help="Authenticate each datagram with this shared secret. It does not encrypt.",
)
interface = click.option("--interface", metavar="NAME", help="Use this network interface.")
ttl = click.option(
    "--ttl",
    type=options.COUNT,
    metavar="N",
    help="The routers that a datagram may reach.  [default: 1 for multicast]",
)
timeout = click.option(
    "--timeout",
    type=options.DURATION,
    metavar="SECONDS",
    help="Stop when no packet and no heartbeat has come for so long.",
)
limits = options.together(
    click.option(
        "--max-sets",
        type=options.COUNT,
        metavar="N",
        help="The most sets in progress.  [default: 1024]",
    ),
    click.option(
        "--max-memory",
        type=options.SIZE,
        metavar="SIZE",
        help="The most memory for unsolved stripes.  [default: 128M]",
    ),
)
reporting = options.together(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line."),
    click.option("-q", "--quiet", is_flag=True, is_eager=True, help="Print only errors."),
    click.option("-v", "--verbose", is_flag=True, help="Print more detail."),
)

monitoring = options.together(
    click.option(
        "--stats",
        type=options.DURATION,
        metavar="SECONDS",
        help="Print the counters this often, as a line of JSON.",
    ),
    click.option(
        "--metrics",
        type=options.PATH,
        metavar="FILE",
        help="Keep the counters in this file, in Prometheus's text format.",
    ),
)

relay_options = options.together(
    click.option(
        "--rate",
        type=options.RATE,
        metavar="RATE",
        help="Relay: the pace to send at.  [default: that of the senders, and a tenth more]",
    ),
    key,
    click.option("--interface", metavar="NAME", help="Relay: listen on this network interface."),
    click.option("--output-interface", metavar="NAME", help="Relay: send through this interface."),
    ttl,
    timeout,
    limits,
)
RELAY_OPTIONS = (
    "rate",
    "key",
    "interface",
    "output_interface",
    "ttl",
    "timeout",
    "max_sets",
    "max_memory",
)
"""The arguments that `relay_options` passes."""

_GRACE = 2.0
"""Seconds that stopping may take, in case that an output blocks."""


def take_console(arguments: dict[str, Any]) -> Console:
    """Return the console for the `reporting` options, and remove them from the arguments."""
    return Console(None, arguments.pop("as_json"), arguments.pop("quiet"), arguments.pop("verbose"))


def standard_input() -> Pipe:
    """Return standard input, whatever it is."""
    return standard(0, "rb", "standard input")


def packets_in() -> Pipe:
    """Return standard input as a link. A terminal is taken only as a serial line in raw mode."""
    _require_raw(0, "standard input")
    return standard_input()


def packets_out() -> Pipe:
    """Return standard output as a link. A terminal is taken only as a serial line in raw mode."""
    _require_raw(1, "standard output")
    return standard(1, "wb", "standard output")


def _require_raw(fd: int, name: str) -> None:
    if system.is_terminal(fd) and not system.is_raw_terminal(fd):
        raise UsageError(
            "{name} is a terminal, which would change the packets; "
            "redirect it, or set a serial line to raw mode with `stty raw -echo`",
            name=name,
        )


def print_address(console: Console, asked: str, address: str | None) -> None:
    """Say that the socket is ready, with -v or if the system chose the port."""
    if address and (console.verbose or asked.rstrip("/").endswith(":0")):
        click.echo(f"listening on {address}", err=True)


def print_outcome(
    console: Console, outcome: Result | FountainError, describe: Callable[[Result], str]
) -> None:
    """Print one line for a report at once. A loss or an error is printed even with -q."""
    if isinstance(outcome, FountainError):
        click.echo(f"fountain: {worded(outcome)}", err=True)
    elif console.as_json:
        console.print_json(outcome.as_json(), one_line=True)
    elif console.quiet and outcome.exit_code:
        click.echo(f"fountain: {worded(describe(outcome))}", err=True)
    else:
        console.say(describe(outcome))


@contextmanager
def stopping_on_signal(
    stop: Callable[[], object], is_storing: Callable[[], bool] = lambda: False
) -> Iterator[list[int]]:
    """Call `stop` at the first signal, and add its number to the list that is yielded.

    A second signal has its usual effect. If stopping takes long, the process ends as if killed,
    though not while data is being stored.
    """
    before = {number: signal.getsignal(number) for number in system.stopping_signals}
    received: list[int] = []

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def insist(number: int) -> None:
        time.sleep(_GRACE)
        while is_storing():
            time.sleep(_GRACE)
        os._exit(128 + number)

    def on_signal(number: int, frame: FrameType | None) -> None:
        restore()
        received.append(number)
        stop()
        threading.Thread(target=insist, args=[number], daemon=True).start()

    for number, handler in before.items():
        if handler != signal.SIG_IGN:
            signal.signal(number, on_signal)
    try:
        yield received
    finally:
        restore()


def is_relay(sources: Sequence[str], dest: str) -> bool:
    """Return True if recode was given an address."""
    return any(word.lower().startswith("udp:") for word in (*sources, dest))


def run_relay(
    sources: Sequence[str],
    dest: str,
    seed: int | None,
    console: Console,
    given: Mapping[str, Any],
    **other_options: object,
) -> int:
    """Run recode between links until a signal. None of `other_options` may have been given."""
    from fountain.arguments import refuse
    from fountain.jobs.link_relay import LinkRelayOptions, relay_links  # for start-up time
    from fountain.links.reports import Stats

    from .link_stats import RELAY, monitored

    refuse("a relay between links", **other_options)
    if len(sources) != 1:
        raise UsageError("a relay listens on one address")
    source = packets_in() if sources[0] == "-" else sources[0]
    target = packets_out() if dest == "-" else dest
    console.data_on_stdout = dest == "-"
    stop, stats, announce = threading.Event(), Stats(), partial(print_address, console, sources[0])
    with monitored(RELAY, stats, dest, None, None, console), stopping_on_signal(stop.set):
        relay_links(
            source,
            target,
            LinkRelayOptions(**given),
            seed,
            console.context(),
            stop,
            announce,
            stats,
        )
    return 0
