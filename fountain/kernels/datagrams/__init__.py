"""Datagrams in batches: sending, receiving and authenticating them."""

import sys

if sys.platform == "linux":
    from fountain.kernels.datagrams.udp import Inbox, Outbox
else:
    from fountain.kernels.datagrams.plain import Inbox, Outbox

__all__ = ["Inbox", "Outbox"]
