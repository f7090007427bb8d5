"""Decides whether a file holds one chunk and nothing else. No other file is replaced or deleted."""

from collections import defaultdict

from ..format.description import ChunkLayout
from ..storage.sources import Source
from .catalog import Catalog
from .found import Found, Piece

_MOST_INSERTED = 1 << 16
_SLACK = 256


def sole_files(catalog: Catalog, found: Found) -> dict[Source, int]:
    """The ordinary files that hold just one chunk of the set, whole or damaged, and which."""
    pieces: dict[Source, list[Piece]] = defaultdict(list)
    for piece in found.pieces:
        pieces[piece.source].append(piece)
    described = found.description
    size, digest = found.ending
    tail = described._replace(size=size, digest=digest) if described and size is not None else None
    sole = {}
    for source, held in pieces.items():
        if source.replaceable and len({piece.chunk for piece in held}) == 1:
            layout = held[-1].layout or (
                tail and ChunkLayout(tail.for_chunk(held[0].chunk), held[0].chunk)
            )
            sightings = catalog.sightings.get(source)
            others = sightings.sets() - {found.id} if sightings else set()
            if _is_sole(source, held, layout, others, catalog, found.largest):
                sole[source] = held[0].chunk
    return sole


def _is_sole(
    source: Source,
    held: list[Piece],
    layout: ChunkLayout | None,
    others: set[int],
    catalog: Catalog,
    largest: int,
) -> bool:
    """Damage and foreign bytes look alike, so whatever cannot be explained as damage is foreign."""
    first, last = held[0], held[-1]
    if first.start > 0 and first.head is not None:
        return False
    if last.end < source.size and last.tail is not None:
        return False
    expected = layout.size if layout else last.end
    if others:  # only the file's own content may show through, and only if nothing has moved
        seen = catalog.sightings[source].in_the_open(source.size, lambda i: catalog.sets[i].largest)
        return source.size == expected and not others & seen
    if source.size == expected or (first.head is not None and last.tail is not None):
        return source.size <= expected + max(_MOST_INSERTED, expected // 8)
    if source.path.endswith(".chunk"):
        return source.size <= expected + _MOST_INSERTED
    outside = first.start + source.size - last.end
    return source.size <= expected + _SLACK and outside <= 2 * (largest + _SLACK)
