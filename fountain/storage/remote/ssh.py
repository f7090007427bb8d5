"""Connects as `ssh` would, by its configuration. A host whose key is not known is refused."""

import os
from collections.abc import Iterable
from typing import Any

import asyncssh

from fountain.storage import system
from fountain.storage.remote.failures import RemoteError
from fountain.storage.urls import Url

_MOST_JUMPS = 16


async def connect(server: Url, opened: list[Any], via: Any = (), depth: int = 0) -> Any:
    """Return a connection. It is added to `opened`, after those to the hosts of its ProxyJump.

    AsyncSSH would connect to those itself, but with `UserKnownHostsFile none` check no key.
    """
    if depth > _MOST_JUMPS:
        raise RemoteError("ProxyJump in the SSH configuration leads in a circle")
    host, port = server.host_and_port()
    shared = os.path.join(system.settings_folder, "ssh")
    arguments: dict[str, Any] = {
        "port": port or (),
        "username": server.user or (),
        "config": _readable(["~/.ssh/config", os.path.join(shared, "ssh_config")]),
        "tunnel": via,
    }
    options = asyncssh.SSHClientConnectionOptions(host=host, client_keys=None, **arguments)
    if isinstance(options.tunnel, str):
        for jump in options.tunnel.split(","):
            hop = Url.split(f"ssh://{jump.strip().removeprefix('ssh://')}")
            arguments["tunnel"] = await connect(hop, opened, arguments["tunnel"], depth + 1)
    setting = options.config.get
    known_hosts = [
        *setting("UserKnownHostsFile", ["~/.ssh/known_hosts"]),
        *setting("GlobalKnownHostsFile", [os.path.join(shared, "ssh_known_hosts")]),
    ]
    # A public key only chooses among the agent's keys, and AsyncSSH takes one only for that.
    keys = _readable(setting("IdentityFile", []))
    keys = [key for key in keys if setting("IdentitiesOnly") or not key.endswith(".pub")]
    connection = await asyncssh.connect(
        host,
        password=server.password,
        known_hosts=asyncssh.read_known_hosts(_readable(known_hosts)),
        client_keys=keys if setting("IdentityFile") else (),
        client_certs=_readable(setting("CertificateFile", [])),
        ignore_encrypted=True,
        compression_algs=None,
        **arguments,
    )
    opened.append(connection)
    return connection


def _readable(paths: Iterable[str]) -> list[str]:
    return [path for path in map(os.path.expanduser, paths) if os.access(path, os.R_OK)]
