"""A state of a repair file, as the verbs use it."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from fountain.context import Context
from fountain.format.repair_file.manifest import Manifest
from fountain.trees.stored.heal_packets import Damage, Healer
from fountain.trees.stored.opened_file import OpenedFile
from fountain.trees.stored.solving import RecoveredBlocks
from fountain.trees.stored.state_data import (
    Assessment,
    Recovery,
    StateData,
    StripeId,
    WrongPackets,
)
from fountain.trees.stored.stripe_passes import OpenReader, ReadsBlocks
from fountain.trees.stored.versions import SegmentData

__all__ = [
    "Assessment",
    "Damage",
    "OpenReader",
    "ReadsBlocks",
    "RecoveredBlocks",
    "Recovery",
    "State",
    "StripeId",
    "WrongPackets",
]


class State(StateData):
    """Recovers the blocks of one state, and heals the repair file from that state's files."""

    def __init__(
        self, file: OpenedFile, manifest: Manifest, segments: Mapping[int, SegmentData]
    ) -> None:
        super().__init__(file.store, manifest, segments)
        self._file = file

    def damage(self) -> Damage:
        """Return what is wrong with the repair file itself. This reads all of it, once."""
        return Healer(self._file, self).damage()

    def heal(
        self,
        open_reader: OpenReader,
        context: Context,
        suspect: Collection[StripeId] = (),
    ) -> bool:
        """Write the repair file's lost packets anew, and return True if every packet could be had.

        Raises StorageError if it cannot be written, or is not a repair file and nothing else.
        """
        return Healer(self._file, self).heal(open_reader, context, suspect)
