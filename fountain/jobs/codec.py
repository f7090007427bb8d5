"""`Codec`: the derivative code on bare blocks, for programs that have their own framing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar, overload

from fountain import arguments
from fountain.arguments import BufferArg
from fountain.codes import registry
from fountain.codes.base import Code
from fountain.codes.planner import plan_for
from fountain.errors import NotEnoughDataError
from fountain.kernels.xor.buffer_plan import MAX_BUFFERS, BufferPlan

Out = TypeVar("Out", bound=BufferArg)

CACHED_BYTES = 4 << 20
"""Roughly the most that one Codec's plans take."""


class Codec:
    """Makes m repair blocks from k data blocks, and any blocks from any k of those k + m.

    Blocks 0 to k - 1 are the data, and k + m is at most 256. All blocks of one call have one length
    in bytes, which may be any. They have no headers and no checks, so a damaged block or a wrong
    index gives wrong bytes. Threads may share a Codec, and it releases the GIL.

    Each method returns a list of `bytes`. Given `out`, a writable buffer for each result, it fills
    and returns those instead. One may be the given block of its own index, and overlaps no other.
    """

    def __init__(self, k: int, m: int) -> None:
        k = arguments.whole_number(k, "k", 1, MAX_BUFFERS)
        m = arguments.whole_number(m, "m", 0, MAX_BUFFERS - k)
        self._code = registry.from_options("derivative", k, m, components=8)
        # The planner has a cache too, but asking it takes longer than coding small blocks does.
        plan_bytes = 2048 + 24 * k * m
        self._plan = lru_cache(CACHED_BYTES // plan_bytes)(partial(_plan, self._code))

    @property
    def k(self) -> int:
        """The number of data blocks."""
        return self._code.k

    @property
    def m(self) -> int:
        """The number of repair blocks."""
        return self._code.m

    def __repr__(self) -> str:
        return f"Codec({self.k}, {self.m})"

    def __reduce__(self) -> tuple[type[Codec], tuple[int, int]]:
        return type(self), (self.k, self.m)

    @overload
    def encode(self, blocks: Iterable[BufferArg], *, out: None = None) -> list[bytes]: ...
    @overload
    def encode(self, blocks: Iterable[BufferArg], *, out: Iterable[Out]) -> list[Out]: ...
    def encode(self, blocks: Iterable[BufferArg], *, out: Iterable[Out] | None = None) -> list[Any]:
        """Return the m repair blocks of the k data `blocks`, as `bytes` or in `out`."""
        return self._encoder.run(blocks, out)

    @overload
    def decode(self, blocks: Mapping[int, BufferArg], *, out: None = None) -> list[bytes]: ...
    @overload
    def decode(self, blocks: Mapping[int, BufferArg], *, out: Iterable[Out]) -> list[Out]: ...
    def decode(
        self, blocks: Mapping[int, BufferArg], *, out: Iterable[Out] | None = None
    ) -> list[Any]:
        """Return the k data blocks, as `bytes` or in `out`, from k or more `blocks` by index."""
        return self._plan(_indexes_of(blocks)).run_by_index(blocks, out)

    @overload
    def rebuild(
        self, blocks: Mapping[int, BufferArg], indexes: Iterable[int], *, out: None = None
    ) -> list[bytes]: ...
    @overload
    def rebuild(
        self, blocks: Mapping[int, BufferArg], indexes: Iterable[int], *, out: Iterable[Out]
    ) -> list[Out]: ...
    def rebuild(
        self,
        blocks: Mapping[int, BufferArg],
        indexes: Iterable[int],
        *,
        out: Iterable[Out] | None = None,
    ) -> list[Any]:
        """Return the blocks with these `indexes`, as `bytes` or in `out`, from k or more others."""
        want = arguments.whole_numbers(indexes, "indexes")
        return self._plan(_indexes_of(blocks), want).run_by_index(blocks, out)

    @cached_property
    def _encoder(self) -> BufferPlan:
        return _plan(self._code, range(self.k), range(self.k, self.k + self.m))


def _indexes_of(blocks: object) -> frozenset[object]:
    if not isinstance(blocks, (dict, Mapping)):  # naming dict saves time
        raise arguments.wrong_type("blocks", "a dictionary by index", type(blocks).__name__)
    return frozenset(blocks)


def _plan(code: Code, given: Iterable[object], want: Sequence[int] | None = None) -> BufferPlan:
    """Return the plan from the blocks with the given indexes to `want`, by default the data."""
    last = code.k + code.m - 1
    have = sorted(arguments.whole_number(index, "blocks", 0, last) for index in given)
    want = range(code.k) if want is None else want
    for index in want:
        arguments.check_range(index, "indexes", 0, last)
    if len(set(want)) < len(want):
        raise arguments.usage_error("{indexes} names a block twice")
    if len(have) < code.k:
        raise NotEnoughDataError(f"{code.k} blocks are needed, and {len(have)} were given")
    plan = plan_for(code, code.keys(have), code.keys([i for i in want if i not in have]))
    return BufferPlan(plan, tuple(have), tuple(want))
