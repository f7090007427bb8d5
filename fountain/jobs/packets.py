"""The packet API: a stream's packets as `bytes`, with no I/O."""

import os
import threading
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import Any

from fountain.arguments import as_bytes
from fountain.codes.base import MAX_K
from fountain.engine.memory_decoder import MemoryDecoder
from fountain.engine.splitter import split_bytes
from fountain.engine.stream_encoder import packet_lists
from fountain.engine.stripe_decoder import StripeDecoder
from fountain.engine.stripe_sizes import StreamSizer
from fountain.errors import UsageError
from fountain.format.limits import MAX_STRIPE
from fountain.format.packet import HEADER_SIZE, Buffer, parse_packet
from fountain.format.record import MIN_RECORD, Label
from fountain.kernels.framing.block_buffer import DataIntake
from fountain.messages import Option
from fountain.sets.writing.options import EncodeOptions, chosen_id
from fountain.sets.writing.parameters import STREAM_PACKET, stream_sizer

_SMALLEST_K = 32
"""A stripe with fewer blocks gets the extra repair that a short input does."""


_PLAIN_TYPES = frozenset([type(None), bool, int, float, str])


def _checked_options(*arguments: Any) -> EncodeOptions:
    names = ("code", "k", "m", "packet_size", "redundancy", "degree", "systematic", "seed")
    return EncodeOptions(**dict(zip(names, arguments, strict=True))).checked(stream=True)


def _sizer(options: EncodeOptions, blocks: int) -> StreamSizer:
    """Return the sizer that puts this many blocks in one stripe, as far as the limits allow."""
    most = min(MAX_K, MAX_STRIPE // 4 // (options.packet_size or STREAM_PACKET))
    return stream_sizer(options, MIN_RECORD, None, min(blocks, most))


# Checking the options and choosing a code take longer than encoding a short message.
_remembered_options = lru_cache(maxsize=16, typed=True)(_checked_options)
_remembered_sizer = lru_cache(maxsize=16)(_sizer)


class Encoder:
    """Packets of `data`, each exactly `packet_size` bytes. A receiver needs at least `k`.

    The arguments `k` and `m` are those of each stripe. Without them, the data is one stripe where
    it can be, so that every packet is of use to every receiver. Threads may share an Encoder, each
    with its own call of `packets`.
    """

    def __init__(
        self,
        data: Buffer,
        code: str = "hybrid",
        packet_size: int = STREAM_PACKET,
        *,
        k: int | None = None,
        m: int | None = None,
        redundancy: float | None = None,
        degree: str | None = None,
        systematic: bool = True,
        seed: int = 0,
        set_id: int | None = None,
    ) -> None:
        view = as_bytes(data, "data")
        arguments = (code, k, m, packet_size, redundancy, degree, systematic, seed)
        # A degree may name a file, which can change, so only the other calls are remembered.
        is_plain = degree is None and _PLAIN_TYPES.issuperset(map(type, arguments))
        options = (_remembered_options if is_plain else _checked_options)(*arguments)
        needed = -(
            -(len(view) + MIN_RECORD) // ((options.packet_size or STREAM_PACKET) - HEADER_SIZE)
        )
        sizer = (_remembered_sizer if is_plain else _sizer)(options, max(needed, _SMALLEST_K))
        self.set_id = chosen_id(set_id)
        self._stripes = split_bytes(view, sizer, self.set_id, Label())
        self.k = sum(stripe.shape.code.k for stripe in self._stripes)

    def packets(self) -> Iterator[bytes]:
        """Yield the data packets and then repairs: m of them, or endlessly if the code can."""
        return chain.from_iterable(packet_lists(self._stripes))


class Decoder:
    """Rebuilds the data of one set from its packets, in any order. Threads may share it.

    The set is `set_id`, as a number or as the hexadecimal `id` of a report, or else the first one
    seen. `received` counts its intact packets, and `ignored` the damaged and the foreign.
    """

    def __init__(self, set_id: int | str | None = None) -> None:
        self.ignored = 0
        self._file = MemoryDecoder(_parse_set_id(set_id))
        self._lock = threading.Lock()
        self._latest: tuple[int, StripeDecoder] | None = None
        """The latest packet's stripe, if it is open. Packets for it need not be parsed."""
        self._intake = DataIntake()
        """Takes the latest stripe's data packets, as long as they cannot complete it."""

    def add(self, packet: Buffer) -> bool:
        """Take one packet. Returns True once `result` is ready.

        Raises LimitError only for packets forged to be past the solver's limits.
        """
        if self._intake.add(packet):
            return False
        if type(packet) is not bytes:
            packet = bytes(as_bytes(packet, "packet"))
        with self._lock:
            self._intake.close()
            if not self._add_to_latest(packet):
                self._parse_and_add(packet)
            return self._file.data is not None

    def _add_to_latest(self, packet: bytes) -> bool:
        """Take a packet that has the latest one's header but for its key, or return False."""
        if self._latest is None:
            return False
        number, decoder = self._latest
        if decoder.blocks.add_if_same_header(packet) < 0:
            return False
        self._intake.count += 1
        lacking = decoder.code.k - decoder.count
        if lacking > 0:
            self._intake.open(decoder.blocks, lacking - 1)
        else:
            self._file.solve(number)
            self._follow(number, decoder)
        return True

    def _parse_and_add(self, packet: bytes) -> None:
        run = parse_packet(packet)
        if run is None or not self._file.add(run):
            self.ignored += 1
            return
        self._intake.count += 1
        stripe = self._file.stream.open.get(run.header.stripe)
        self._follow(run.header.stripe, stripe.decoder_for(run.header) if stripe else None)

    def _follow(self, number: int, decoder: StripeDecoder | None) -> None:
        """Remember a stripe as the latest, if it is still open."""
        is_open = number in self._file.stream.open
        self._latest = (number, decoder) if is_open and decoder is not None else None

    @property
    def received(self) -> int:
        """The number of the set's intact packets that were added."""
        return self._intake.count

    @received.setter
    def received(self, count: int) -> None:
        self._intake.count = count

    @property
    def set_id(self) -> int | None:
        """The id of the set, once it is known."""
        return self._file.stream.set_id

    @property
    def name(self) -> str | None:
        """The name that the data was sent under, if it has one, once any stripe is solved."""
        label = self._file.label
        return os.fsdecode(label.name) if label and label.name else None

    @property
    def progress(self) -> float:
        """From 0 to 1, over the stripes known to exist. It is 1 only when `result` is ready."""
        with self._lock:
            return self._file.progress()

    def result(self) -> bytes:
        """Return the data, checked against its digest.

        Until it is ready, raises NotEnoughDataError; or if packets came that this release cannot
        use, UnsupportedFormatError or LimitError.
        """
        with self._lock:
            if self._file.data is None:
                too_few = f"more packets are needed; {self._file.progress():.0%} have come"
                raise self._file.failure(too_few)
            return self._file.data


def _parse_set_id(set_id: int | str | None) -> int | None:
    if isinstance(set_id, str):
        try:
            set_id = int(set_id, 16)
        except ValueError:
            raise UsageError(
                "{option} takes a number or hexadecimal digits", option=Option("set_id")
            ) from None
    return None if set_id is None else chosen_id(set_id)
