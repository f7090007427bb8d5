"""Every verb on a real tree of 50,000 files, against cksum, find and tar.

The peers sync nothing, so neither does fountain.
"""

import os
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from ..commands import fresh
from ..harness import Bench, Contender, Failed, Unavailable, Usage, size_text
from ..rows import Row, ratio

_FILES = 50_000
_ROOTS = (sys.base_prefix, sys.prefix, "/usr")


def run(bench: Bench) -> Iterator[Row]:
    size = copy_real_files(bench.folder / "tree")
    setting = f"{_FILES:,} files, {size_text(size)} on {bench.file_system}"

    def beside(
        name: str, peer: Contender, jobs: Mapping[str, tuple[Contender, float]]
    ) -> list[Row]:
        """Return a row for each job, which is given with its target."""
        usage = bench.alternate({name: peer} | {job: ours for job, (ours, _) in jobs.items()})
        return [
            ratio(f"{job}: {setting}", usage[job].seconds, name, usage[name].seconds, at_most=most)
            for job, (_, most) in jobs.items()
        ]

    def untar() -> Usage:
        bench.clear("restored")
        (bench.folder / "restored").mkdir()
        return bench.run("tar", "xf", "tree.tar", "-C", "restored")

    protect = "fountain", "protect", "tree", "--no-sync"
    yield from beside(
        "cksum",
        partial(bench.run, "sh", "-c", "find tree -type f -print0 | xargs -0 cksum"),
        {
            "protect": (fresh(bench, "tree.repair", *protect), 2.5),
            "verify": (partial(bench.fountain, "verify", "tree.repair"), 1.5),
            "scrub": (partial(bench.fountain, "scrub", "tree.repair"), 1.5),
        },
    )
    yield from beside(
        "find",
        partial(bench.run, "find", "tree", "-printf", r"%s %T@\n"),
        {"an update with no change": (partial(bench.run, *protect, "--update"), 2)},
    )
    yield from beside(
        "tar c",
        fresh(bench, "tree.tar", "tar", "cf", "tree.tar", "tree"),
        {"encode": (fresh(bench, "chunks", "fountain", "encode", "tree", "--no-sync"), 1.3)},
    )
    sources: dict[str, Sequence[str | Path]] = {
        "decode of chunks": ["chunks"],
        "decode with 4 chunks lost": sorted((bench.folder / "chunks").iterdir())[4:],
        "decode of the repair file": ["tree.repair"],
    }
    decode = {job: (_checked_decode(bench, *names), 1.3) for job, names in sources.items()}
    yield from beside("tar x", untar, decode)


def _checked_decode(bench: Bench, *sources: str | Path) -> Contender:
    """Return a contender that restores the tree, and checks its first result."""
    decode = fresh(bench, "restored", "fountain", "decode", *sources, "-o", "restored", "--no-sync")
    is_checked = False

    def contender() -> Usage:
        nonlocal is_checked
        usage = decode()
        if not is_checked:
            bench.run("diff", "-r", "--no-dereference", "tree", "restored")
            if _metadata(bench.folder / "tree") != _metadata(bench.folder / "restored"):
                raise Failed("the restored tree has other modes or times")
            is_checked = True
        return usage

    return contender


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
