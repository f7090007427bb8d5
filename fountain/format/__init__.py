"""Private: the bytes of format version 1, as docs/format.md specifies them."""
