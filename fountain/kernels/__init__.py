"""Private: the loops, in Cython and C."""
