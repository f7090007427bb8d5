"""Writes a stream's packets to a pipe or a file, at a limited rate if asked."""

import time
from collections.abc import Callable, Sequence

from fountain.engine.pacer import Pacer
from fountain.engine.stripe_encoder import BlockBatch
from fountain.format.packet import Buffer

_SHORTEST_SLEEP = 0.001


class StreamWriter:
    """Frames packets and passes them to `write`, at no more than `rate` bytes a second."""

    def __init__(
        self, write: Callable[[Sequence[Buffer]], object], rate: float | None = None
    ) -> None:
        self._write = write
        self._rate = rate
        self._pacer = Pacer()
        self.sent = 0
        """Bytes written so far."""

    def send(self, batches: Sequence[BlockBatch]) -> None:
        """Frame the blocks and write them."""
        for batch in batches:
            for part in batch.parts():
                if self._rate is None:
                    self.forward(part.framed())
                    continue
                # With one write for each packet, a pipe never hands over part of a small one.
                for packet in part.packets():
                    early = self._pacer.book(len(packet) / self._rate) - time.monotonic()
                    if early > _SHORTEST_SLEEP:
                        time.sleep(early)
                    self.forward(packet)

    def forward(self, packets: Buffer) -> None:
        """Write packets that are framed already."""
        self.sent += len(packets)
        self._write([packets])
