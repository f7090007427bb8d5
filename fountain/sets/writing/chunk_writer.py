"""Writes chunks, front to back. Every verb that makes chunks goes through here."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.engine.stripe_encoder import ChunkPackets
from fountain.errors import OutputExistsError, StorageError
from fountain.format.description import ChunkLayout, Description, Promise, is_recoded
from fountain.storage.drafts import Draft
from fountain.storage.places import Place, for_all
from fountain.storage.sources import Source


class ChunkOutput(NamedTuple):
    """One chunk to write, and the file that it goes to."""

    chunk: int
    place: Place
    name: str
    replaces: Source | None = None
    """The file that has the name now, if the chunk is to take its place."""
    counts: tuple[int, ...] = ()
    """For a recoded chunk, the size of its batch."""
    optional_packets: bytes = b""
    """Those of the file that it replaces. They are carried over, after the tail."""

    @property
    def path(self) -> str:
        return self.place.join(self.name)

    def pack_description(self, description: Description, promise: Promise) -> bytes:
        """Return the set's description as this chunk's head or tail."""
        if is_recoded(self.chunk):
            return description._replace(counts=self.counts).pack(self.chunk, promise)
        return description.for_chunk(self.chunk).pack(self.chunk, promise)


def _never(outputs: list[ChunkOutput]) -> bool:
    return False


class ChunkWriter:
    """Call `begin`, pass each stripe's packets through the `stages`, then call `end` and `commit`.

    A place that fails is dropped if `are_enough` accepts the outputs that are left, and otherwise
    its error is raised. As a context manager, the writer discards what it has not committed.
    """

    def __init__(
        self,
        outputs: Sequence[ChunkOutput],
        mode: int,
        promise: Promise,
        context: Context,
        are_enough: Callable[[list[ChunkOutput]], bool] = _never,
    ) -> None:
        self._outputs = outputs
        self._mode = mode
        self._promise = promise
        self._sync = context.sync
        self._are_enough = are_enough
        self._remote = any(output.place.remote for output in outputs)
        self._drafts: dict[int, Draft] = {}
        """By position among the outputs."""
        self._committed: set[int] = set()
        self._description: Description | None = None
        self.failed: dict[Place, StorageError] = {}
        # Several stages, so that one thread can write some chunks while another writes the rest.
        count = min(len(outputs), context.threads)
        self.stages = [
            partial(self._append, range(first, len(outputs), count)) for first in range(count)
        ]

    def __enter__(self) -> "ChunkWriter":
        return self

    def __exit__(self, *_: object) -> None:
        drafts = [draft for at, draft in self._drafts.items() if at not in self._committed]
        for_all(lambda draft: draft.discard(), drafts, self._remote)

    @property
    def remaining(self) -> list[ChunkOutput]:
        """The outputs whose places have not failed."""
        return [output for output in self._outputs if output.place not in self.failed]

    @property
    def has_commits(self) -> bool:
        """Whether any chunk that this writer published is still there."""
        return bool(self._committed)

    def drop_place(self, place: Place, error: StorageError) -> None:
        """Go on without a place, or raise its error if the other places are not enough."""
        self.failed.setdefault(place, error)
        if isinstance(error, OutputExistsError) or not self._are_enough(self.remaining):
            raise error

    def begin(self, description: Description, size: int | None) -> None:
        """Create the drafts and write their heads. `size` is the file's, if it is known."""
        self._description = description
        head = description.as_head()
        chunk_size = None
        if size is not None:
            tail = description._replace(size=size, digest=b"")
            chunk_size = ChunkLayout(tail, self._outputs[-1].chunk).size

        def create(position: int) -> None:
            output = self._outputs[position]
            draft = output.place.create(output.name, self._mode, self._sync, chunk_size)
            self._drafts[position] = draft
            draft.write([output.pack_description(head, self._promise)])

        self._for_each(create)

    def _append(self, positions: range, packets: ChunkPackets) -> None:
        if not packets:
            return
        for position in positions:
            place = self._outputs[position].place
            if place in self.failed:
                continue
            try:
                self._drafts[position].write(packets[position])
            except StorageError as error:
                self.drop_place(place, error)

    def end(self, size: int | None, digest: bytes | None) -> None:
        """Write the tails, if there is a size to put in them, and make every draft durable."""
        assert self._description is not None
        tail = self._description._replace(size=size, digest=digest)

        def write_end(position: int) -> None:
            output = self._outputs[position]
            packet = b"" if size is None else output.pack_description(tail, self._promise)
            if ending := packet + output.optional_packets:
                self._drafts[position].write([ending])

        self._for_each(write_end)
        self._for_each(lambda position: self._drafts[position].finish())

    def commit(self, keeping: Container[Source] = ()) -> None:
        """Give the chunks their names, and make the names durable.

        A chunk that was to replace one of the files in `keeping` is left out.
        """

        def publish(position: int) -> None:
            replaces = self._outputs[position].replaces
            if replaces not in keeping:
                self._drafts[position].commit(replace=replaces is not None)
                self._committed.add(position)

        self._for_each(publish)
        if self._sync:
            one_per_place = {output.place: at for at, output in enumerate(self._outputs)}
            self._for_each(
                lambda position: self._outputs[position].place.sync(), list(one_per_place.values())
            )

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Remove the new files that are committed inside, if it ends in an error.

        Only the very files that this writer made are removed: another attempt at the same set may
        have taken their names since.
        """
        try:
            yield
        except BaseException:
            for position, draft in self._drafts.items():
                if draft.retract():
                    self._committed.discard(position)
            raise

    def _for_each(
        self, action: Callable[[int], object], positions: Sequence[int] | None = None
    ) -> None:
        """Call `action` with the position of each output whose place has not failed."""

        def attempt(position: int) -> None:
            place = self._outputs[position].place
            try:
                if place not in self.failed:
                    action(position)
            except StorageError as error:
                self.drop_place(place, error)

        for_all(attempt, positions or range(len(self._outputs)), self._remote)
