"""The limits of the format. docs/limits.md states them for users."""

MAX_CHUNKS = 1 << 17
MIN_PACKET = 128
MAX_PACKET = 16 << 20
MAX_PAYLOAD = MAX_PACKET + (1 << 16)
"""What a reader accepts: room for a recoded block's coefficients."""

MAX_STRIPE = 1 << 30
"""The most bytes in the k + m blocks of a stripe."""

MAX_STRIPES = 1 << 32
MAX_NAME = 1024
MAX_EXTENSIONS = 64
MAX_INNER_SYMBOLS = 128
"""The most data symbols, and the most parity symbols, of an inner code."""
