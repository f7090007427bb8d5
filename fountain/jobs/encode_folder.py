"""Opens a folder as the input of `encode`."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from fountain.context import Context
from fountain.folders.packing import FolderInput, PackOptions
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.writing.request import EncodeRequest
from fountain.storage.pipes import Pipe

if TYPE_CHECKING:
    from fountain.sets.finding.stored_sets import PacketSet
    from fountain.storage.exclusions import Selection


def open_folder(
    path: str,
    name: str,
    dest: Sequence[FolderListing] | Pipe,
    request: EncodeRequest,
    context: Context,
) -> tuple[FolderInput, EncodeRequest]:
    """Return a folder as an input, and the request with what the options need to know of it."""
    options = request.options
    outputs: list[str | int]
    if isinstance(dest, Pipe):
        outputs = [] if dest.fd is None else [dest.fd]
    else:
        outputs = [listing.place.path for listing in dest if not listing.place.remote]
    packing = PackOptions(_selection(options.exclude), options.keep_going, outputs)
    folder = FolderInput(path, name, request.set_id, packing, context)
    # An object store chooses the size of its parts from the total.
    is_uploaded = not isinstance(dest, Pipe) and any(listing.place.remote for listing in dest)
    if options.target is not None or options.chunk_size is not None or is_uploaded:
        request = request._replace(size=folder.measure())
    return folder, request._replace(holds_input=partial(_has_same_members, folder, context))


def _selection(patterns: Sequence[str] | None) -> "Selection | None":
    if not patterns:
        return None
    from fountain.format.repair_file.manifest import Rules  # start-up time
    from fountain.storage.exclusions import Selection

    return Selection(Rules(tuple(patterns)))


def _has_same_members(folder: FolderInput, context: Context, stored: "PacketSet") -> bool:
    """Return True if a stored folder's index is the one that the folder would get now."""
    from fountain.sets.reading.stored_folder import stored_index_digest  # start-up time

    return stored_index_digest(stored, context) == folder.index_digest()
