"""`encode` and `decode` of a real tree of 50,000 files, against `tar c` and `tar x`."""

import os
import shutil
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ..commands import fresh
from ..harness import Bench, Failed, Unavailable, Usage, size_text
from ..rows import Row, ratio

_FILES = 50_000
_ROOTS = (sys.base_prefix, sys.prefix, "/usr")
_TARGET = 1.3


def run(bench: Bench) -> Iterator[Row]:
    size = copy_real_files(bench.folder / "tree")
    what = f"{_FILES:,} files, {size_text(size)} on {bench.file_system}"

    # tar does not sync what it writes.
    encode = fresh(bench, "chunks", "fountain", "encode", "tree", "--no-sync")
    pack = fresh(bench, "tree.tar", "tar", "cf", "tree.tar", "tree")
    ours, peer = bench.alternate({"ours": encode, "tar": pack}).values()
    yield ratio(f"encode {what}", ours.seconds, "tar c", peer.seconds, at_most=_TARGET)

    def untar() -> Usage:
        bench.clear("restored")
        (bench.folder / "restored").mkdir()
        return bench.run("tar", "xf", "tree.tar", "-C", "restored")

    def against_tar(source: str, label: str) -> Row:
        command = "fountain", "decode", source, "-o", "restored", "--no-sync"
        decode = fresh(bench, "restored", *command)
        peer, ours = bench.alternate({"tar": untar, "ours": decode}).values()
        bench.run("diff", "-r", "--no-dereference", "tree", "restored")
        if _metadata(bench.folder / "tree") != _metadata(bench.folder / "restored"):
            raise Failed("the restored tree has other modes or times")
        return ratio(
            f"decode {what}, {label}", ours.seconds, "tar x", peer.seconds, at_most=_TARGET
        )

    yield against_tar("chunks", "from chunks")
    bench.clear(*(f"chunks/tree.{number:04}.chunk" for number in range(4)))
    yield against_tar("chunks", "4 chunks lost")
    bench.clear("chunks")
    bench.fountain("protect", "tree")
    yield against_tar("tree.repair", "from its repair file")


def copy_real_files(tree: Path) -> int:
    """Copy files and links from this machine's installation, and return their size."""
    roots = [
        root
        for root in dict.fromkeys(_ROOTS)
        if not any(other != root and Path(root).is_relative_to(other) for other in _ROOTS)
    ]
    found = (
        Path(folder, name)
        for root in roots
        for folder, _, names in sorted(os.walk(root))
        for name in sorted(names)
    )
    plain = (path for path in found if path.is_file() and not path.stat().st_mode & 0o6000)
    paths = list(islice((path for path in plain if os.access(path, os.R_OK)), _FILES))
    if len(paths) < _FILES:
        raise Unavailable(f"{', '.join(roots)} have fewer than {_FILES:,} files")
    for path in paths:
        copy = tree / path.relative_to("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(path, copy, follow_symlinks=False)
    return sum(path.lstat().st_size for path in paths)


def _metadata(tree: Path) -> dict[Path, tuple[int, int]]:
    statuses = ((path, path.lstat()) for path in (tree, *tree.rglob("*")))
    return {path.relative_to(tree): (s.st_mode, s.st_mtime_ns) for path, s in statuses}
