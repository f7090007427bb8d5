"""Chooses where in a repair file the pieces of each part go."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from fountain.format.repair_file.catalog import ANCHOR_SIZE, CATALOG_PIECES
from fountain.format.repair_file.packets import CATALOG, Part, Placed
from fountain.format.repair_file.runs import BlockRuns

STRETCHES = 8
"""A new file is so many stretches, each with an anchor, free space and a piece of each part."""

_LARGE = 1 << 20
"""From this size on, a part has a piece in every stretch."""
_SPACING = 64 << 10
"""In a file of that size, shorter pieces of a part are at least so far apart."""
_SLACK_FROM, _SLACK_SHARE, _MOST_SLACK = 2 << 20, 32, 1 << 20


def piece_count(part: Part) -> int:
    return STRETCHES if part.stored_size >= _LARGE and part.kind != CATALOG else CATALOG_PIECES


def first_size(stored: int) -> int:
    """Return the size of a new file whose parts take so many bytes."""
    slack = min(stored // _SLACK_SHARE, _MOST_SLACK) if stored >= _SLACK_FROM else 0
    return stored + STRETCHES * (ANCHOR_SIZE + slack // STRETCHES)


def is_outgrown(anchors: Sequence[int], size: int) -> bool:
    """Return True if a file was laid out so small that its first parts lie too close for `size`.

    One bad stretch there would take the anchors, and the manifest that later ones differ from.
    """
    return anchors[-1] < _LARGE <= size // 2


def lay_out(parts: Sequence[Part]) -> tuple[list[int], list[Placed]]:
    """Return the offsets of a new file's anchors, and its parts.

    The free space is for what updates add, whose pieces then lie as far apart as the others.
    """
    stored = sum(part.stored_size for part in parts)
    lead = (first_size(stored) - stored) // STRETCHES
    sizes = [part.piece_sizes(piece_count(part)) for part in parts]
    offsets: list[list[int]] = [[] for _ in parts]
    anchors, end = [], 0
    for stretch in range(STRETCHES):
        anchors.append(end)
        end += lead
        for its_sizes, its_offsets in zip(sizes, offsets, strict=True):
            piece = len(its_offsets)
            if piece * (STRETCHES - 1) // (len(its_sizes) - 1) == stretch:
                its_offsets.append(end)
                end += its_sizes[piece]
    return anchors, list(map(Placed, parts, map(tuple, offsets)))


class Space:
    """The bytes of a file that nothing needs: gaps, and all that follows the last used byte."""

    def __init__(self, used: Iterable[range]) -> None:
        taken = BlockRuns(used)
        self.end = max(run.stop for run in taken)
        self._gaps = list(taken.outside(range(self.end)))

    def take(self, parts: Sequence[Part]) -> list[Placed]:
        """Find room for some parts, as early in the file as their pieces can lie far apart."""
        sizes = [part.piece_sizes(piece_count(part)) for part in parts]
        pieces: list[list[range]] = [[] for _ in parts]
        for number in range(STRETCHES):
            for its_sizes, others in zip(sizes, pieces, strict=True):
                if number < len(its_sizes):
                    others.append(self._take(its_sizes[number], others, len(its_sizes)))
        offsets = (tuple(piece.start for piece in its_pieces) for its_pieces in pieces)
        return list(map(Placed, parts, offsets))

    def _take(self, size: int, others: list[range], count: int) -> range:
        if not size:
            return range(0)
        others = sorted(filter(None, others), key=lambda piece: piece.start)
        spacing = _SPACING if self.end >= _LARGE else self.end // 32
        least = spacing if size < spacing else 0
        far = max(least, self.end // (2 * count))
        roomy = [gap for gap in self._gaps if len(gap) >= size]
        at_starts = (g.start for g in roomy if _clear_of(others, g.start, size, far) == g.start)
        within = (
            at for g in roomy if (at := _clear_of(others, g.start, size, least)) + size <= g.stop
        )
        start = next(at_starts, None) or next(within, None)
        if start is None:
            start = _clear_of(others, self.end, size, least)
            self._gaps.append(range(self.end, start + size))
            self.end = start + size
        at = next(at for at, gap in enumerate(self._gaps) if start in gap)
        gap = self._gaps[at]
        self._gaps[at : at + 1] = filter(
            None, (range(gap.start, start), range(start + size, gap.stop))
        )
        return range(start, start + size)


def _clear_of(pieces: Iterable[range], start: int, size: int, spacing: int) -> int:
    """Return the first offset from `start` at which a piece is so far from these, which rise."""
    for piece in pieces:
        if piece.start - spacing - size < start < piece.stop + spacing:
            start = piece.stop + spacing
    return start
