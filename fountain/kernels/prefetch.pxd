# Asks the CPU to load an address into its cache. The address need not be valid.

cdef extern from *:
    void prefetch "__builtin_prefetch" (const void *address) noexcept nogil
