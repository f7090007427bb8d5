from fountain.kernels.datagrams.plain import Inbox as Inbox
from fountain.kernels.datagrams.plain import Outbox as Outbox
