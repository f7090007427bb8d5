"""The ends of a link as callers name them."""

import os
from array import array
from typing import IO

from fountain.arguments import refuse
from fountain.errors import UsageError
from fountain.kernels.datagrams.tags import Key
from fountain.links.address import Address, parse_address
from fountain.storage.pipes import Pipe
from fountain.text import show

Endpoint = str | Pipe | IO[bytes]
"""`udp://HOST:PORT`, or a binary file object."""


def resolve(endpoint: Endpoint, **socket_options: object) -> Address | Pipe:
    """Return the address or the pipe. Raises UsageError if a pipe is given socket options."""
    if isinstance(endpoint, str | os.PathLike):
        return parse_address(os.fspath(endpoint))
    refuse("a pipe", **socket_options)
    return endpoint if isinstance(endpoint, Pipe) else Pipe(endpoint, argument="address")


def is_address(value: object) -> bool:
    """Return True if a value that could also be a path is meant as an address."""
    return isinstance(value, str) and value.lower().startswith("udp://")


def key_name(key: Key | None) -> str | None:
    """Return what tells a key from others, and does not give it away."""
    return key.sign(b"name", array("I", [4]))[-8:].hex() if key else None


def link_name(end: Address | Pipe, interface: str | None, key: Key | None) -> list[object] | None:
    """Return what tells a link from others from one run to the next, or None if nothing does.

    An address is one link whatever the key, so what was sent with a wrong key leaves a gap in the
    numbers. Standard output is one link for each key, wherever it leads.
    """
    if isinstance(end, Pipe):
        return ["-", key_name(key)] if end.fd == 1 else None
    return [end.host, end.zone, end.port, interface] if end.port else None


def refuse_loop(origin: object, target: object) -> None:
    """Raise UsageError if what is sent to `target` would plainly come in again at `origin`."""
    if isinstance(origin, Address) and isinstance(target, Address) and origin.hears(target):
        raise UsageError(
            "sending to {address}, it would hear its own packets; choose another host or port",
            address=show(target.text),
        )
