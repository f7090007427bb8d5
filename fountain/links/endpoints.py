"""The ends of a link as callers name them."""

import os
from typing import IO

from fountain.arguments import refuse
from fountain.links.address import Address, parse_address
from fountain.storage.pipes import Pipe

Endpoint = str | Pipe | IO[bytes]
"""`udp://HOST:PORT`, or a binary file object."""


def resolve(endpoint: Endpoint, **socket_options: object) -> Address | Pipe:
    """Return the address or the pipe. Raises UsageError if a pipe is given socket options."""
    if isinstance(endpoint, str | os.PathLike):
        return parse_address(os.fspath(endpoint))
    refuse("a pipe", **socket_options)
    return endpoint if isinstance(endpoint, Pipe) else Pipe(endpoint, argument="address")
