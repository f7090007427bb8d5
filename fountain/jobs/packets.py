"""The packet API: a stream's packets as `bytes`, with no I/O."""

import sys
import threading
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from fountain.arguments import BufferArg, as_bytes, optional, whole_number
from fountain.codes.base import MAX_K
from fountain.engine.memory_decoder import MemoryDecoder
from fountain.engine.splitter import split_bytes
from fountain.engine.stream_encoder import packet_lists
from fountain.engine.stripe_decoder import StripeDecoder
from fountain.engine.stripe_sizes import StreamSizer
from fountain.errors import UsageError
from fountain.format.limits import MAX_STRIPE, MIN_PACKET
from fountain.format.packet import HEADER_SIZE, Run, parse_packet
from fountain.format.record import MIN_RECORD, Label
from fountain.kernels.framing.block_buffer import DataIntake
from fountain.messages import Option
from fountain.sets.writing.options import EncodeOptions, chosen_id
from fountain.sets.writing.parameters import STREAM_PACKET, stream_sizer
from fountain.text import as_text

_SMALLEST_K = 32
"""A stripe with fewer blocks gets the extra repair that a short input does."""


_SIZE_STEP = 16
"""A small message's block is a multiple of this, so that few sizes need a code chosen."""
_PLAIN_TYPES = frozenset([type(None), bool, int, float, str])


def _checked_options(*arguments: Any) -> EncodeOptions:
    names = ("code", "k", "m", "packet_size", "redundancy", "degree", "systematic", "seed")
    return EncodeOptions(**dict(zip(names, arguments, strict=True))).checked(stream=True)


def _sizer(options: EncodeOptions, packet_size: int, blocks: int) -> StreamSizer:
    """Return the sizer that puts this many blocks in one stripe, as far as the limits allow."""
    most = min(MAX_K, MAX_STRIPE // 4 // packet_size)
    return stream_sizer(
        options._replace(packet_size=packet_size), MIN_RECORD, None, min(blocks, most)
    )


# Checking the options and choosing a code take longer than encoding a short message.
_remembered_options = lru_cache(maxsize=16, typed=True)(_checked_options)
_remembered_sizer = lru_cache(maxsize=256)(_sizer)


class Encoder:
    """The packets of `data`. A receiver needs at least `k` of them.

    Each has `packet_size` bytes, or fewer if the data fits in one and `pad` is false. `k` and `m`
    count each stripe's data and repair packets, and `redundancy` gives m in percent of k. Without
    `k`, the data is one stripe where it can be, so that every packet is of use to every receiver.
    `code`, `degree`, `systematic`, `seed` and `set_id` are as for `encode`. Threads may share an
    Encoder, each with its own call of `packets`.
    """

    def __init__(
        self,
        data: BufferArg,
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
        pad: bool = False,
    ) -> None:
        view = as_bytes(data, "data")
        arguments = (code, k, m, packet_size, redundancy, degree, systematic, seed)
        # A degree may name a file, which can change, so only the other calls are remembered.
        is_plain = degree is None and _PLAIN_TYPES.issuperset(map(type, arguments))
        options = (_remembered_options if is_plain else _checked_options)(*arguments)
        self.packet_size = options.packet_size or STREAM_PACKET
        stored = len(view) + MIN_RECORD
        if not pad:
            enough = max(MIN_PACKET, HEADER_SIZE + stored + -stored % _SIZE_STEP)
            self.packet_size = min(self.packet_size, enough)
        blocks = max(-(-stored // (self.packet_size - HEADER_SIZE)), _SMALLEST_K)
        sizer = (_remembered_sizer if is_plain else _sizer)(options, self.packet_size, blocks)
        self.set_id = chosen_id(set_id)
        self._stripes = split_bytes(view, sizer, self.set_id, Label())
        self._is_sized = m is not None or redundancy is not None
        self.k = sum(stripe.shape.code.k for stripe in self._stripes)

    def packets(self, n: int | None = None) -> Iterator[bytes]:
        """Yield the data packets and then repairs: `n` in all, if the code has so many.

        Without `n`, `hybrid` and `lt` go on without end, unless `m` or `redundancy` was given.
        """
        if n is None and self._is_sized:
            n = self.k + sum(stripe.shape.code.m for stripe in self._stripes)
        n = optional(whole_number, n, "n", 0, sys.maxsize)
        return islice(chain.from_iterable(packet_lists(self._stripes)), n)


def packet_set_id(packet: BufferArg) -> int | None:
    """Return the id of the set that `packet` belongs to, or None unless it is one intact packet."""
    run = parse_packet(as_bytes(packet, "packet"))
    return None if run is None else run.header.set_id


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

    def add(self, packet: BufferArg) -> bool:
        """Take a packet. Returns True once `result` is ready, unless it is of another set.

        Raises LimitError only for packets forged to be past the solver's limits.
        """
        if self._intake.add(packet):
            return False
        if type(packet) is not bytes:
            packet = bytes(as_bytes(packet, "packet"))
        with self._lock:
            self._intake.close()
            if not self._add_to_latest(packet):
                run = parse_packet(packet)
                self._add_parsed(run)
                if run is not None and run.header.set_id != self.set_id:
                    return False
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

    def _add_parsed(self, run: Run | None) -> None:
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

    @property
    def set_id(self) -> int | None:
        """The id of the set, once it is known."""
        return self._file.stream.set_id

    @property
    def name(self) -> str | None:
        """The name that the data was sent under, if it has one, once any stripe is solved."""
        label = self._file.label
        return as_text(label.name) if label and label.name else None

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
