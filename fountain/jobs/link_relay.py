"""recode between links: a relay for any number of sets, live feeds included."""

import threading
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

from fountain.arguments import number, optional
from fountain.context import Context
from fountain.jobs.relay import warn_of_shortfall
from fountain.links.address import Address
from fountain.links.authentication import KeySource, load_key
from fountain.links.endpoints import Endpoint, refuse_loop, resolve
from fountain.links.inputs import open_packet_input
from fountain.links.link_relay import LinkRelay
from fountain.links.listener import listen
from fountain.links.outputs import open_output
from fountain.links.receive_options import DEFAULT_MAX_SETS, DEFAULT_MEMORY, ReceiveOptions
from fountain.links.reports import Stats
from fountain.links.send_options import MAX_RATE
from fountain.links.transmitter import DEFAULT_RATE, Transmitter


class LinkRelayOptions(NamedTuple):
    """The options of `recode` that apply only between links. None means not given."""

    rate: float | None = None
    key: KeySource | None = None
    interface: str | None = None
    output_interface: str | None = None
    ttl: int | None = None
    timeout: float | None = None
    max_sets: int | None = None
    max_memory: int | None = None


def relay_links(
    source: Endpoint,
    dest: Endpoint,
    options: LinkRelayOptions,
    seed: int | None,
    context: Context,
    stop: threading.Event | None = None,
    on_listening: Callable[[str | None], object] = lambda address: None,
    stats: Stats | None = None,
) -> None:
    """Relay until `stop` is set, a pipe ends, or nothing has come for `options.timeout`."""
    optional(number, options.rate, "rate", 1, MAX_RATE)
    limits = ReceiveOptions(
        timeout=options.timeout,
        max_sets=DEFAULT_MAX_SETS if options.max_sets is None else options.max_sets,
        max_memory=DEFAULT_MEMORY if options.max_memory is None else options.max_memory,
    )
    origin = resolve(source, interface=options.interface)
    target = resolve(dest, output_interface=options.output_interface, ttl=options.ttl)
    interfaces = {options.interface, options.output_interface}
    if len(interfaces) < 2 or None in interfaces:  # it is not between two networks
        refuse_loop(origin, target)
    key, stats = load_key(options.key), stats or Stats()
    follows_rate = options.rate is None and isinstance(target, Address)
    with closing(open_packet_input(origin, options.interface, key, stats, context)) as packets:
        output = open_output(target, options.output_interface, options.ttl, context.warn)
        rate = DEFAULT_RATE if follows_rate else options.rate
        with Transmitter(output, rate, key, Stats()) as transmitter:
            handler = LinkRelay(transmitter, limits, seed, follows_rate)
            on_listening(packets.address)
            for _ in listen(packets, handler, options.timeout, stop or threading.Event()):
                pass
    warn_of_shortfall("relay", handler.relay, context)
