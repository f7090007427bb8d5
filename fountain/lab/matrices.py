"""A binary code given by its rows, and the rows of any code as text."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property

from fountain.arguments import usage_error
from fountain.codes import survival
from fountain.codes.base import DATA_TAG, INDEX_MASK, Code, Rows, pack_rows
from fountain.codes.coefficients import members_of

MAX_CELLS = 1 << 22


class GivenCode(Code):
    """The code whose coded packets have these rows, `components` for each.

    A row is a mask, with bit j * components + c for component c of data block j. If the code is
    `systematic`, the k data blocks are sent first, and the rows are the repairs'.
    """

    name = "matrix"
    number = 0
    seeded = False
    extendable = False

    def __init__(
        self,
        k: int,
        masks: Sequence[int],
        components: int = 1,
        systematic: bool = True,
        path: str | None = None,
    ) -> None:
        packets = len(masks) // components
        table = ",".join(f"{mask:x}" for mask in masks).encode()
        m = packets if systematic else packets - k
        super().__init__(k, m, parameter=2 * components + systematic, table=table)
        self.masks = masks
        self.path = path
        self._components = components
        self._systematic = systematic

    @property
    def components(self) -> int:
        return self._components

    @property
    def systematic(self) -> bool:
        return self._systematic

    @property
    def max_packets(self) -> int:
        return self.k + self.m

    @cached_property
    def _coded_rows(self) -> list[array[int]]:
        return [array("I", members_of(mask)) for mask in self.masks]

    def rows(self, keys: Sequence[int]) -> Rows:
        return pack_rows(self._each_row(keys))

    def _each_row(self, keys: Sequence[int]) -> Iterator[Sequence[int]]:
        width = self.components
        first_coded = self.k if self.systematic else 0
        for key in keys:
            index = key & INDEX_MASK
            if index < first_coded or key >> 32 == DATA_TAG:
                for component in range(width):
                    yield (index * width + component,)
            else:
                start = (index - first_coded) * width
                yield from self._coded_rows[start : start + width]

    def tolerance(self) -> int:
        return survival.tolerance(self) if self.components == 1 else 0


def from_columns(m: int, columns: Sequence[int]) -> GivenCode:
    """Return the code whose data blocks have these columns, with the first repair as bit 0."""
    masks = [sum((column >> i & 1) << j for j, column in enumerate(columns)) for i in range(m)]
    return GivenCode(len(columns), masks)


def matrix_lines(code: Code) -> Iterator[str]:
    """Yield the rows of a code's coded packets, over its data, as `matrix_file` reads them."""
    from fountain.codes.mixing import rows_over_data  # start-up time

    indices = range(code.k if code.systematic else 0, code.k + code.m)
    columns = code.k * code.components
    cells = len(indices) * code.components * columns
    if cells > MAX_CELLS:
        raise usage_error(
            "this code's matrix has {cells:,} entries, and at most {most:,} can be shown",
            cells=cells,
            most=MAX_CELLS,
        )
    seed = f", seed {code.seed}" if code.seeded else ""
    yield f"# {code.name}, k = {code.k}, m = {code.m}{seed}"
    if code.components > 1:
        yield f"components = {code.components}"
    if not code.systematic:
        yield "systematic = no"
    for mask in rows_over_data(code, code.keys(indices)):
        yield " ".join(reversed(f"{mask:0{columns}b}"))
