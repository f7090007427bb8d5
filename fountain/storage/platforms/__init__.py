"""A module for each operating system, behind the one interface `System`."""

import sys

from fountain.storage.platforms.interface import System


def current(platform: str = sys.platform) -> System:
    """Return the system that `sys.platform` names."""
    if sys.platform == "win32":
        from fountain.storage.platforms.windows import Windows

        return Windows()
    if platform == "linux":
        from fountain.storage.platforms.linux import Linux

        return Linux()
    if platform == "darwin":
        from fountain.storage.platforms.macos import MacOs

        return MacOs()
    from fountain.storage.platforms.posix import Posix

    return Posix()
