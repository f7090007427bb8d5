"""Writes the packets of a repair file at their offsets."""

from __future__ import annotations

from array import array
from collections.abc import Collection, Mapping

from fountain.engine.stripe_encoder import compute_blocks
from fountain.errors import StorageError
from fountain.format.packet import Buffer, find_runs
from fountain.format.repair_file.packets import Part, Placed, frame_page
from fountain.kernels.framing import packets as framing
from fountain.kernels.memory import allocate
from fountain.storage import system
from fountain.storage.descriptors import write_at
from fountain.storage.drafts import writing
from fountain.text import show
from fountain.trees.stored.packet_store import PacketStore
from fountain.trees.stored.pages import decode_page


def encode_stripe(part: Part, buffer: memoryview) -> memoryview:
    """Fill the repair slots of a stripe's buffer from its data slots, and return them."""
    code = part.code
    data_bytes = code.k * part.block
    repair = buffer[data_bytes : part.stripe_bytes]
    compute_blocks(code, buffer[:data_bytes], array("Q", range(code.k, code.k + code.m)), repair)
    return repair


def changed_meanwhile(path: str) -> StorageError:
    return StorageError(f"{show(path)} was changed by another command; run this one again")


class PacketWriter:
    """Several threads may write different stripes at once. Failures raise StorageError."""

    def __init__(self, set_id: int, fd: int, path: str) -> None:
        """`path` is what an error calls the file."""
        self.set_id = set_id
        self._fd = fd
        self.path = path
        self._anchor: bytes | None = None

    def watch_anchor(self, size: int) -> None:
        """From now on, write no stripe if another command has committed to the file.

        That can happen where there are no locks, and it may have taken the same free space.
        """
        with writing(self.path):
            self._anchor = system.read_at(self._fd, size, 0)

    def is_overtaken(self) -> bool:
        """Return True if the watched anchor has changed."""
        with writing(self.path):
            anchor = self._anchor
            return anchor is not None and system.read_at(self._fd, len(anchor), 0) != anchor

    def write_bytes(self, by_offset: Mapping[int, Buffer]) -> None:
        """Write finished packets, in rising order."""
        with writing(self.path):
            for offset in sorted(by_offset):
                write_at(self._fd, by_offset[offset], offset)

    def write_stripe(
        self, placed: Placed, stripe: int, blocks: memoryview, only: Collection[int] | None = None
    ) -> None:
        """Write a stripe's packets, or `only` some. `blocks` has all that the part stores of it."""
        if self.is_overtaken():
            raise changed_meanwhile(self.path)
        part = placed.part
        template = part.header(self.set_id, stripe).template()
        block, size = part.block, part.packet_size
        first_key = part.tag << 32
        for _, _, numbers, offset in placed.runs(stripe):
            keys = array("Q", range(first_key + numbers.start, first_key + numbers.stop))
            data, blocks = blocks[: len(numbers) * block], blocks[len(numbers) * block :]
            packets = framing.frame(template, keys, data, block)
            if only is None or len(only) == len(part.numbers):
                self.write_bytes({offset: packets})
                continue
            starts = zip(range(0, len(packets), size), numbers, strict=True)
            self.write_bytes(
                {offset + at: packets[at : at + size] for at, n in starts if n in only}
            )

    def write_pages(self, placed: Placed, content: Buffer) -> None:
        """Encode and write the content of a paged part."""
        part, room = placed.part, placed.part.page_room
        buffer = allocate(part.stripe_bytes, dense=False)
        for page in range(part.stripes):
            own = memoryview(content)[page * room : (page + 1) * room]
            frame_page(own, len(content), buffer[: part.code.k * part.block])
            encode_stripe(part, buffer)
            self.write_stripe(placed, page, buffer)

    def has_part(self, placed: Placed) -> bool:
        """Return True if an earlier run has left all of a part's packets in their places."""
        for stripe in range(placed.part.stripes):
            header = placed.part.header(self.set_id, stripe)
            for run in placed.runs(stripe):
                with writing(self.path):
                    data = memoryview(system.read_at(self._fd, run.size, run.offset))
                found = (
                    [(r.header, r.packets) for r in find_runs(data)[0] if r.intact] if data else []
                )
                if found != [(header._replace(number=run.numbers.start), len(run.numbers))]:
                    return False
        return True

    def copy_stripe(self, store: PacketStore, placed: Placed, stripe: int) -> bool:
        """Write what a store has of a stripe, making a page's lost packets anew.

        Returns True if the stripe is then whole.
        """
        part = placed.part
        buffer = allocate(part.stripe_bytes, dense=False)
        held = store.load(part, stripe, part.numbers, buffer)
        self.write_stripe(placed, stripe, buffer[part.numbers.start * part.block :], held)
        if len(held) == len(part.numbers) and (part, stripe) not in store.wrong_pages:
            return True
        if not part.is_paged or decode_page(store, part, stripe, buffer) is None:
            return False
        encode_stripe(part, buffer)
        self.write_stripe(placed, stripe, buffer)
        return True
