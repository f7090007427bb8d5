"""Checks and heals a repair file and its copies, with the data that a comparison has located."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import StorageError
from fountain.messages import Message
from fountain.text import show
from fountain.trees.checking.copies import Archive, CopyGroup, open_archive
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport
from fountain.trees.stored.state import OpenReader, StripeId
from fountain.trees.verdict import Outcome, Report, each, with_status


class RepairFileCheck(NamedTuple):
    """What is wrong with a repair file."""

    packets: int = 0
    is_resized: bool = False
    suspect: Collection[StripeId] = ()
    """The stripes with a packet that is wrong under a valid CRC."""

    @property
    def is_damaged(self) -> bool:
        return bool(self.packets or self.is_resized or self.suspect)

    def added_to(self, report: Report, is_healed: bool = False) -> Report:
        status = "mended" if is_healed else "damaged" if self.is_damaged else "intact"
        packets = max(self.packets, len(self.suspect))
        return replace(report, damaged_packets=packets, repair_file_status=status)


def check_repair_file(
    archive: Archive, open_reader: OpenReader, deep: bool, context: Context
) -> RepairFileCheck:
    """Read all of a repair file. With `deep`, also compute its repair blocks anew and compare."""
    packets, is_resized = archive.state.damage()
    if not deep:
        return RepairFileCheck(packets, is_resized)
    wrong = archive.state.find_wrong_packets(open_reader, context)
    return RepairFileCheck(packets + wrong.count, is_resized, wrong.suspect)


def heal(
    archive: Archive, check: RepairFileCheck, open_reader: OpenReader, context: Context
) -> bool:
    """Rewrite a repair file if it is damaged, and return True if that made it whole."""
    if not check.is_damaged:
        return False
    path = show(archive.repair_set.path)
    if not os.path.lexists(archive.repair_set.path):
        context.warn(f"{path} is gone; protect the files again")
        return False
    try:
        return archive.state.heal(open_reader, context, check.suspect)
    except StorageError as error:
        context.warn(Message("{path} was not mended: {why}", path=path, why=error.message))
        return False


def further_copies(
    group: CopyGroup,
    report: ArchiveReport,
    open_reader: OpenReader,
    options: TreeOptions,
    context: Context,
    healing: bool = False,
) -> Iterator[Outcome]:
    """Check the group's other repair files. The tree has its findings in the first one's report."""

    def check_copy(path: str) -> Iterator[Outcome]:
        with open_archive(path, group.lenders, options, context) as copy:
            check = check_repair_file(copy, open_reader, options.deep, context)
            is_healed = healing and heal(copy, check, open_reader, context)
        own = replace(report, repair_file=path, copies=copy.lenders, findings=[], held=[])
        own = with_status(check.added_to(own, is_healed), report.findings)
        yield replace(own, exit_code=int(own.repair_file_status == "damaged" and not own.dry_run))

    return each(check_copy, group.paths[1:])
