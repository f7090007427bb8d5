"""Where bytes are kept: local files, pipes and servers. Nothing here knows about sets."""

from fountain.storage.platforms import current

system = current()
"""The operating system. Whatever differs between systems is one of its methods."""
