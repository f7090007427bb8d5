"""How many of the places that hold a set's chunks may be lost."""

from collections.abc import Collection, Iterable, Sequence
from itertools import combinations
from math import comb

from fountain.codes.base import Code
from fountain.codes.planner import span_of
from fountain.format.description import is_recoded

_MOST_CASES = 500
"""With more ways than this to lose some places, a bound is used in place of trying each."""


def is_decodable(code: Code, indices: Collection[int]) -> bool:
    """Return True if the chunks with these indices determine the data."""
    if len(indices) < code.k or code.is_mds:
        return len(indices) >= code.k
    return span_of(code, code.keys(sorted(indices))).complete


def spare_places(code: Code, holdings: Iterable[Collection[int]]) -> int:
    """Return how many places may be lost, whichever they are, given the chunks that each holds.

    Recoded chunks do not count, since only reading them shows what they add.
    """
    ordinary = ([chunk for chunk in chunks if not is_recoded(chunk)] for chunks in holdings)
    occupied = [chunks for chunks in ordinary if chunks]
    for lost in range(1, len(occupied)):
        if not _survives(code, occupied, lost):
            return lost - 1
    return max(0, len(occupied) - 1)


def _survives(code: Code, holdings: Sequence[Collection[int]], lost: int) -> bool:
    if comb(len(holdings), lost) <= _MOST_CASES:
        cases = combinations(holdings, len(holdings) - lost)
        return all(is_decodable(code, set().union(*kept)) for kept in cases)
    most_chunks_lost = sum(sorted(map(len, holdings))[-lost:])
    return code.guaranteed_margin(set().union(*holdings)) >= most_chunks_lost
