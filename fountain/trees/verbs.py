"""The verbs that read repair files. Each takes all the files that hold one set id."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from fountain.context import Context
from fountain.errors import FountainError, UsageError
from fountain.messages import Command
from fountain.storage.pipes import Pipe
from fountain.text import counted
from fountain.trees.checking.copies import group_copies, open_archive
from fountain.trees.checking.parts import Splitter
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport
from fountain.trees.stored.repair_set import RepairSet
from fountain.trees.verdict import Outcome, describe, each
from fountain.trees.verify import verify_group


def info(paths: Sequence[str], options: TreeOptions, context: Context) -> Iterator[Outcome]:
    """Describe each repair file, from its summary alone where that can be read."""

    def describe_one(path: str) -> Iterator[Outcome]:
        try:
            with RepairSet([path], options.set_id, scan=False) as repair_set:
                report = describe(ArchiveReport, repair_set, options.ago)
        except FountainError:
            if len(paths) == 1:
                raise
            with open_archive(path, paths, options, context, scan=False, locating=False) as archive:
                report = describe(ArchiveReport, archive.repair_set, options.ago)
        yield report

    return each(describe_one, paths)


def ls(paths: Sequence[str], options: TreeOptions, context: Context) -> Iterator[Outcome]:
    """List the entries of each repair file, without reading the protected data."""
    from fountain.trees.listing import list_archive  # for start-up time

    def list_one(path: str) -> Iterator[Outcome]:
        with open_archive(path, paths, options, context, scan=False, locating=False) as archive:
            yield list_archive(archive, options)

    return each(list_one, paths)


def verify(
    paths: Sequence[str], options: TreeOptions, context: Context, splitter: Splitter | None = None
) -> Iterator[Outcome]:
    """Compare each repair file with its own tree. With `splitter`, others do the reading."""
    groups = group_copies(paths, options)
    return each(lambda group: verify_group(group, options, context, splitter), groups)


def repair(paths: Sequence[str], options: TreeOptions, context: Context) -> Iterator[Outcome]:
    """Restore each repair file's tree and then, unless `only` is given, the repair file."""
    from fountain.trees.repair import repair_group  # for start-up time

    return each(lambda group: repair_group(group, options, context), group_copies(paths, options))


def decode(
    paths: Sequence[str], output: str | Pipe | None, options: TreeOptions, context: Context
) -> Iterator[Outcome]:
    """Rebuild the protected file or tree at `output`. Copies give one result between them."""
    from fountain.trees.decode import decode_group  # for start-up time
    from fountain.trees.decode_inputs import DecodeInput, decode_inputs

    inputs = decode_inputs(paths, options)

    def decode_one(chosen: DecodeInput) -> Iterator[Outcome]:
        if output is None:
            example = Command("decode", chosen.group.paths[0], output="restored/")
            raise UsageError("say where the protected files go, as in {example}", example=example)
        is_folder = isinstance(output, str) and (output.endswith("/") or os.path.isdir(output))
        if len(inputs) > 1 and not is_folder:
            raise UsageError(
                "{sets} would go to one output, which does not end in /",
                sets=counted(len(inputs), "different repair file"),
            )
        search = [*options.search, *chosen.mirrors]
        yield decode_group(chosen.group, output, options._replace(search=search), context)

    return each(decode_one, inputs)
