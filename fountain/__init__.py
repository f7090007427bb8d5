"""Split a file into data and repair chunks, and rebuild it from any sufficient subset."""

__version__ = "1.0.0"
