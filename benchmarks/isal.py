"""Intel's ISA-L through ctypes. ISAL_LIBRARY names a libisal other than the system's."""

import ctypes
import os
from collections.abc import Callable, Sequence
from ctypes.util import find_library

from .harness import Unavailable


class Isal:
    def __init__(self) -> None:
        path = os.environ.get("ISAL_LIBRARY") or find_library("isal")
        if not path:
            raise Unavailable("install ISA-L (Debian: libisal2), or set ISAL_LIBRARY")
        self._library = ctypes.CDLL(path)

    def has(self, variant: str) -> bool:
        return hasattr(self._library, f"ec_encode_data_{variant}")

    def rows(self, k: int, m: int, have: Sequence[int], want: Sequence[int]) -> bytes:
        """The factors that make the wanted blocks of its Cauchy code from the k that are held."""
        code, inverse = (ctypes.create_string_buffer(n * k) for n in (k + m, k))
        self._library.gf_gen_cauchy1_matrix(code, k + m, k)
        held = ctypes.create_string_buffer(b"".join(code.raw[i * k : i * k + k] for i in have))
        if self._library.gf_invert_matrix(held, inverse, k):
            raise ValueError("these blocks do not determine the data")
        factors = bytearray(len(want) * k)
        for row, block in enumerate(want):
            for i, factor in enumerate(code.raw[block * k : block * k + k]):
                for j, entry in enumerate(inverse.raw[i * k : i * k + k]):
                    factors[row * k + j] ^= self._library.gf_mul(factor, entry) & 0xFF
        return bytes(factors)

    def coder(
        self, variant: str, factors: bytes, inputs: int, memory: memoryview, size: int, stride: int
    ) -> Callable[[], object]:
        """A call that fills the blocks after the first `inputs` of `memory`."""
        outputs = len(factors) // inputs
        tables = ctypes.create_string_buffer(32 * len(factors))
        # Newer releases make tables for the best variant that the CPU has, unless told otherwise.
        name = "ec_init_tables_gfni" if variant.endswith("gfni") else "ec_init_tables_base"
        getattr(self._library, name, self._library.ec_init_tables)(inputs, outputs, factors, tables)
        base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        sources, targets = (
            (ctypes.c_void_p * len(blocks))(*(base + i * stride for i in blocks))
            for blocks in (range(inputs), range(inputs, inputs + outputs))
        )
        function = getattr(self._library, f"ec_encode_data_{variant}")
        return lambda: function(size, inputs, outputs, tables, sources, targets)
