"""Turns the options of `encode` into a code and a shape of stripe, or says what would work."""

from collections.abc import Sequence
from math import ceil, isfinite
from typing import TYPE_CHECKING, Any, NamedTuple

from ..codes import registry
from ..codes.base import Code
from ..errors import UsageError
from ..format import limits
from ..format.packet import HEADER_SIZE, STREAM, UNEVEN
from ..format.shape import Shape
from .context import Context

if TYPE_CHECKING:
    from ..format.inner import Inner

DEFAULT_K, DEFAULT_M = 10, 4
_CHUNK_PERCENT, _STREAM_PERCENT = 40, 20
STREAM_PACKET = 4096
_STREAM_STRIPE = 16 << 20
_MIN_STREAM_K = 32

# Blocks and symbols are odd multiples of 512: a power of two apart, they collide in the L1 cache.
_LARGEST_BLOCK = 513 * 512
_SYMBOL = 9 * 512
_SMALLEST_LEAN_BLOCK = 25 * 512  # the header is under 0.5% of it
_CHUNK_STRIPE = 16 << 20


class Settings(NamedTuple):
    """The options of `encode`, as docs/api.md describes them."""

    k: int | None = None
    m: int | None = None
    redundancy: float | None = None
    code: str | None = None
    packet_size: int | None = None
    seed: int = 0
    components: int | None = None
    derivatives: Sequence[int] | None = None
    degree: str | None = None
    systematic: bool = True
    weight: int | None = None
    loss: float | None = None
    target: float | None = None
    inner: int | None = None
    inner_code: str | None = None
    symbol_size: int | None = None
    survive: int | None = None
    single: bool = False
    endless: bool = False
    rate: float | None = None
    flush: float | None = None
    force: bool = False
    dry_run: bool = False
    threads: int | None = None

    @property
    def code_options(self) -> dict[str, Any]:
        names = ("seed", "components", "derivatives", "degree", "systematic", "weight")
        return {name: getattr(self, name) for name in names}

    def checked(self, stream: bool) -> "Settings":
        """Refuse what cannot go together, and read a table of degrees once."""
        _within("-k", self.k, 1, limits.MAX_K)
        _within("-m", self.m, 0, 1 << 24 if stream else limits.MAX_CHUNKS - 1)
        _within("-r", self.redundancy, 0, 100_000)
        _within("--packet-size", self.packet_size, limits.MIN_PACKET, limits.MAX_PACKET)
        _within("--inner", self.inner, 0, limits.MAX_INNER_SYMBOLS)
        _within("--symbol-size", self.symbol_size, 8, limits.MAX_PACKET)
        _within("--survive", self.survive, 0, limits.MAX_CHUNKS)
        _within("--rate", self.rate, 1, 1 << 50)
        _within("--flush", self.flush, 0, 1 << 20)
        _within("--loss", self.loss, 0, 1)
        ways = {"-m": self.m, "-r": self.redundancy, "--target": self.target}
        if len(chosen := [flag for flag, value in ways.items() if value is not None]) > 1:
            raise UsageError(f"{' and '.join(chosen)} each set the amount of repair; give one")
        if self.target is not None and self.loss is None:
            raise UsageError("--target needs --loss, the share of packets that are lost")
        if (self.inner_code or self.symbol_size) and not self.inner:
            raise UsageError("--inner-code and --symbol-size need --inner P")
        if stream and (self.inner or self.survive):
            raise UsageError("--inner and --survive are for chunks, not streams; use -r")
        if (not stream or self.single) and (self.endless or self.rate or self.flush is not None):
            raise UsageError("--endless, --rate and --flush are for a stream to a pipe: add -o -")
        if self.endless and (self.flush is not None or self.dry_run):
            raise UsageError("--endless goes with neither --flush nor --dry-run")
        if self.degree is None:
            return self
        from ..codes import degrees

        return self._replace(degree=str(degrees.read(self.degree)))

    def _named_code(self) -> str | None:
        """The code that was asked for, or that another option implies."""
        if self.code is not None:
            return self.code
        if self.degree is not None or not self.systematic:
            return "lt"
        if self.components is not None or self.derivatives is not None:
            return "derivative"
        return "equal-weight" if self.weight is not None else None

    def _m(self, k: int, percent: float, least: int) -> int:
        if self.m is not None:
            return self.m
        if self.redundancy is not None:
            return share(k, self.redundancy)
        return len(self.derivatives) if self.derivatives else max(least, share(k, percent))

    def _m_for_target(self, name: str, k: int, capacity: int, size: int | None) -> int:
        from ..lab.advice import smallest_m

        assert self.loss is not None and self.target is not None
        if size is None:
            raise UsageError("--target is for the whole file, so it needs one of known length")
        stripes = max(1, -(-size // max(capacity, 1)))
        options = self.code_options | {"stripes": stripes, "threads": Context(self.threads).threads}
        return smallest_m(name, k, self.loss, self.target, **options)

    def _components(self, name: str) -> int:
        return (
            registry.design(name, 2, 1, **self.code_options).components
            if name == "derivative"
            else 1
        )

    @property
    def ignores_loss(self) -> bool:
        """Whether a `loss` was given that neither m nor the degrees depend on."""
        adapts = self._named_code() == "lt" and self.degree is None
        return self.loss is not None and self.target is None and not adapts

    def adapted(self, name: str, k: int, m: int) -> "Settings":
        """With the LT degrees that suit `loss`, unless some were given."""
        if name != "lt" or self.loss is None or self.degree is not None:
            return self
        from ..lab.advice import adapt_degree

        return self._replace(degree=adapt_degree(k, m, self.loss, self.systematic))

    def chunk_code(self, record: int, size: int | None) -> Code:
        k = self.k or (2 if self.derivatives else DEFAULT_K)
        m = self._m(k, _CHUNK_PERCENT, DEFAULT_M)
        name = self._named_code()
        if self.target is not None:
            block = self.packet_size - HEADER_SIZE if self.packet_size else _default_block(k + m)
            m = self._m_for_target(name or _default_code(k + 1), k, k * block - record, size)
            if name is None and k < 256 < k + m:
                m = max(257 - k, self._m_for_target("hybrid", k, k * block - record, size))
        if k + m > limits.MAX_CHUNKS:
            raise UsageError(
                f"a set has at most {limits.MAX_CHUNKS:,} chunks; try -m {limits.MAX_CHUNKS - k}"
            )
        name = name or _default_code(k + m)
        settings = self.adapted(name, k, m)
        return registry.design(name, k, m, **settings.code_options)

    def chunk_shape(self, code: Code, record: int) -> Shape:
        """The shape of a full stripe of chunks."""
        block = _default_block(code.k + code.m)
        if self.inner:
            symbol = _whole_words(self.symbol_size or _SYMBOL)
            block = min(block // symbol, limits.MAX_INNER_SYMBOLS) * symbol or block
        block = self.packet_size - HEADER_SIZE if self.packet_size else block
        return _fitting(Shape(code, block - block % code.components, record))

    def inner_for(self, block: int) -> "Inner | None":
        if not self.inner:
            return None
        from ..format.inner import Inner

        smallest = _whole_words(-(-block // limits.MAX_INNER_SYMBOLS))
        symbol = _whole_words(self.symbol_size or max(_SYMBOL, smallest))
        if symbol < smallest:
            raise UsageError(f"a packet has at most 128 symbols; try --symbol-size {smallest}")
        if symbol * self.inner > limits.MAX_PACKET:
            raise UsageError(f"too much parity; try --inner {limits.MAX_PACKET // symbol}")
        name = self.inner_code or "derivative"
        inner = Inner(registry.code_class(name).number, self.inner, symbol)
        counts = registry.repair_counts(name, inner.symbols(block))
        if self.inner not in counts:
            raise UsageError(
                f"the {name} code cannot add {self.inner} to a packet's {inner.symbols(block)} "
                f"symbols; the nearest is --inner {min(max(self.inner, counts[0]), counts[-1])}"
            )
        return inner

    def stream_shape(
        self, record: int, size: int | None, wanted: int | None = None
    ) -> tuple[Shape, "Settings"]:
        """The shape of a full stripe of a stream, and the settings that its other stripes use."""
        name = self._named_code() or "hybrid"
        length = (self.packet_size or STREAM_PACKET) - HEADER_SIZE
        percent = _STREAM_PERCENT if self.redundancy is None else self.redundancy
        k = self.k
        if k is None and self.m is not None and name not in ("hybrid", "lt"):
            k = 2 if self.derivatives else DEFAULT_K
        if k is None:
            wanted = wanted or max(_MIN_STREAM_K, -(-(_STREAM_STRIPE + record) // length))
            wanted = min(
                wanted, limits.MAX_K, max(1, int(limits.MAX_STRIPE / length / (1 + percent / 100)))
            )
            k = registry.stream_k(name, percent, wanted, **self.code_options)
        m = self._m(k, percent, 0)
        if self.target is not None:
            block = length - length % self._components(name)
            if size is not None and not self.derivatives:
                k = min(k, -(-(size + record) // block))
            m = self._m_for_target(name, k, k * block - record, size)
        settings = self.adapted(name, k, m)
        chosen = self.k is not None or self.m is not None
        code = registry.design(
            name, k, m, fit=not chosen and self.degree is None, **settings.code_options
        )
        flags = STREAM | (UNEVEN if self.flush is not None else 0)
        return _fitting(Shape(code, length, record, flags)), settings


def share(k: int, percent: float) -> int:
    """`percent` of k, rounded up, but not because of a float's last digit."""
    return ceil(round(k * percent / 100, 9))


def _within(flag: str, value: float | None, least: int, most: int) -> None:
    if value is not None and not (isfinite(value) and least <= value <= most):
        nearest = most if value > most else least
        raise UsageError(
            f"{flag} takes {least:,} to {most:,}, not {value}; the nearest is {flag} {nearest}"
        )


def _whole_words(size: int) -> int:
    return -(-size // 8) * 8


def _default_code(chunks: int) -> str:
    return "derivative" if chunks <= 256 else "hybrid"


def _default_block(chunks: int) -> int:
    """As large as keeps a stripe small. With thousands of chunks, memory outweighs the headers."""
    block = max(min(_CHUNK_STRIPE // chunks, _LARGEST_BLOCK), _SMALLEST_LEAN_BLOCK)
    return (block // 512 - 1 | 1) * 512


def _fitting(shape: Shape) -> Shape:
    code = shape.code
    if shape.coded_size > limits.MAX_STRIPE:
        largest = limits.MAX_STRIPE // (code.k + code.m) + HEADER_SIZE
        fix = f"--packet-size {largest}" if largest >= limits.MIN_PACKET else "less repair"
        raise UsageError(f"k + m packets may take at most 1 GiB; try {fix}")
    if shape.capacity < 1:
        least = shape.record // code.k + code.components + HEADER_SIZE + 1
        raise UsageError(
            f"{code.k} such packets cannot hold the name and any data; try --packet-size {least}"
        )
    return shape
