"""The options of `send`, and the sizes and the redundancy that follow from them."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

from fountain.arguments import number, optional, percentage, refuse, whole_number
from fountain.codes import registry
from fountain.codes.base import MAX_K, Code
from fountain.engine.stripe_sizes import StripeSizer
from fountain.errors import UsageError
from fountain.format.limits import MIN_PACKET
from fountain.format.packet import HEADER_SIZE, LAST, STREAM
from fountain.format.pieces import MAX_PACKETS, stripe_code
from fountain.format.shape import Shape
from fountain.format.status import Status
from fountain.kernels.datagrams.tags import TAG_SIZE, Key
from fountain.links.redundancy import FILE_FAILURE, LIVE_FAILURE, ByShare, ForLoss, Redundancy
from fountain.messages import Option

DEFAULT_PACKET = 1452
"""An MTU of 1,500 bytes, less the headers of IPv6 and UDP."""
DEFAULT_PERCENT = 20
DEFAULT_BURST = 20
DEFAULT_LIVE_LOSS = 0.1
DEFAULT_DELAY = 0.2
MAX_RATE = 1 << 40

_LARGEST_DATAGRAM = 65_507
_STRIPE_BYTES = 16 << 20
_CODED_STRIPE_BYTES = 32 << 20
_MOST_BLOCKS = MAX_K // 2
_MOST_PIECES = 100
"""A longer stripe of a feed would save little repair, and take longer to solve for each piece."""
_SHRINK_UP_TO = 64
"""A stripe of so few blocks gets packets that are no larger than it needs."""
_HEARTBEAT_INTERVAL = 0.2
_HEARTBEAT_BYTES = 2500
"""On a slow link, one heartbeat for so many bytes: about 5% of the rate."""
_FEWEST_END_MARKS, _MOST_END_MARKS = 3, 64


@dataclass(frozen=True)
class SendOptions:
    """As docs/links.md describes them. Making one checks them."""

    rate: float | None = None
    """Bytes a second, or None for no limit."""
    redundancy: float | None = None
    loss: float | None = None
    burst: int | None = None
    packet_size: int | None = None
    endless: bool = False
    live: bool = False
    delay: float | None = None
    key: Key | None = None
    repeat: int | None = None

    def __post_init__(self) -> None:
        optional(number, self.rate, "rate", 1, MAX_RATE)
        optional(percentage, self.redundancy, "redundancy", 0, 1000)
        optional(number, self.loss, "loss", 0, 0.9)
        optional(whole_number, self.burst, "burst", 0, 1000)
        optional(whole_number, self.packet_size, "packet_size", MIN_PACKET, _LARGEST_DATAGRAM)
        optional(number, self.delay, "delay", 0.001, 3600)
        optional(whole_number, self.repeat, "repeat", 1, 1000)
        if self.endless:
            refuse("an endless sender", repeat=self.repeat)
        if self.redundancy is not None and self.loss is not None:
            raise UsageError(
                "{first} and {second} each set the amount of repair; give one",
                first=Option("redundancy"),
                second=Option("loss"),
            )
        if self.live:
            refuse("a live feed", endless=self.endless, repeat=self.repeat)
        else:
            refuse("files, only to a live feed", delay=self.delay)

    @property
    def block(self) -> int:
        """The bytes of data in a full packet."""
        tag = TAG_SIZE if self.key else 0
        return (self.packet_size or DEFAULT_PACKET) - HEADER_SIZE - tag

    @cached_property
    def full_k(self) -> int:
        """The blocks in a full stripe. With much repair it has fewer, so that it fits in memory."""
        if self.live:
            sizes = range(_MOST_PIECES, 0, -1)
            return next((k for k in sizes if self._repair_for(k).packets(k) <= MAX_PACKETS), 1)
        expansion = 1 / (1 - self.loss) if self.loss is not None else 1 + self._percent / 100
        size = min(_STRIPE_BYTES, int(_CODED_STRIPE_BYTES / expansion))
        return min(size // self.block, _MOST_BLOCKS)

    @cached_property
    def repair(self) -> Redundancy:
        """The rule for the number of packets."""
        return self._repair_for(self.full_k)

    def _repair_for(self, full_k: int) -> Redundancy:
        """Return the rule for stripes of up to `full_k`. A feed allows for bursts only if asked."""
        usual_burst = 1 if self.live else DEFAULT_BURST
        burst = usual_burst if self.burst is None else max(1, self.burst)
        if self.live and self.redundancy is None:
            loss = DEFAULT_LIVE_LOSS if self.loss is None else self.loss
            return ForLoss(loss, burst, LIVE_FAILURE, is_mds=True)
        if self.loss is not None:
            return ForLoss(self.loss, burst, FILE_FAILURE)
        m = ceil(round(full_k * self._percent / 100, 9))  # not up for a float's last digit
        is_mds = self.live and m > 0 and full_k + m <= MAX_PACKETS
        return ByShare(stripe_code(full_k, m) if is_mds else stream_code(full_k, m), burst)

    @property
    def _percent(self) -> float:
        return DEFAULT_PERCENT if self.redundancy is None else self.redundancy

    @property
    def end_marks(self) -> int:
        """How often the end mark is sent."""
        return min(max(self.repair.packets(1), _FEWEST_END_MARKS), _MOST_END_MARKS)

    def first_status(self, sender: int) -> Status:
        """Return the status of a sender that has sent nothing yet."""
        return Status(
            sender=sender,
            sets=int(self.live),
            live=self.live,
            rate=int(self.rate or 0),
            interval=max(_HEARTBEAT_INTERVAL, _HEARTBEAT_BYTES / (self.rate or MAX_RATE)),
            delay=(self.delay or DEFAULT_DELAY) if self.live else 0.0,
        )


def stream_code(k: int, m: int) -> Code:
    """Return the rateless code for a stripe."""
    return registry.from_options(registry.default_code(k, m, "stream"), k, m)


class LinkSizer(StripeSizer):
    """Gives a stripe as many blocks as it needs, and no repair: the sender adds that later."""

    def __init__(self, full_k: int, block: int, record: int, flags: int = 0) -> None:
        full_k = max(full_k, record // block + 1)
        super().__init__(Shape(stream_code(full_k, 0), block, record, STREAM | flags))

    def shape(self, length: int, last: bool) -> Shape:
        size = length + self.full.record
        k = -(-size // self.full.length)
        block = -(-size // k) if k <= _SHRINK_UP_TO else self.full.length
        flags = self.full.flags | (LAST if last else 0)
        return Shape(stream_code(k, 0), block, self.full.record, flags)
