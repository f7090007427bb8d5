"""What a restored member may be given: its mode, its owner and, from a sender, a link's target."""

import os
import stat

from fountain.storage import access, names
from fountain.storage.access import Owner


class Granted(dict[tuple[int, Owner | None], tuple[int, Owner | None]]):
    """For a stored mode and owner, those that are set. None is the owner that a new file has.

    `fresh` is the status of a new folder that asked for all rights, and so shows the umask.
    """

    def __init__(self, fresh: os.stat_result, untrusted: bool) -> None:
        self._fresh, self._untrusted = fresh, untrusted
        self.drops_set_id = False

    def __missing__(self, key: tuple[int, Owner | None]) -> tuple[int, Owner | None]:
        mode, owner = key
        if self._untrusted:
            mode, owner = mode & self._fresh.st_mode & 0o777, None
        elif stat.S_ISDIR(mode):
            mode &= 0o3777
        else:  # Whoever made the set must not choose whose rights a program runs with.
            self.drops_set_id |= bool(mode & (stat.S_ISUID | stat.S_ISGID))
            mode &= 0o1777
        if owner is None or owner == (self._fresh.st_uid, self._fresh.st_gid):
            self[key] = mode, None
        else:
            self[key] = access.grantable(mode, owner)
        return self[key]


def leads_out(target: bytes, depth: int) -> bool:
    """Return True unless a link `depth` folders below the root is sure to stay within it.

    `..` after a name may come back through another link, so it counts only at the start.
    """
    steps = [step for step in target.split(b"/") if step not in (b"", b".")]
    ups = next((number for number, step in enumerate(steps) if step != b".."), len(steps))
    return target.startswith(b"/") or ups > depth or any(map(names.refusal, steps[ups:]))
