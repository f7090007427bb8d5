"""The sparse half of the solver: peeling, and inactivation where peeling stalls.

A row with one active unknown becomes that unknown's pivot, and the unknown leaves every other
row (Luby). When no such row is left, an unknown is set aside as inactive and peeling goes on as
if it were known. In the end every unknown is inactive or follows from earlier ones by its
pivot, and the rows that are not pivots are equations in the inactive unknowns alone.
"""

cimport cpython.array as array
from libc.string cimport memcpy

from fountain.kernels.prefetch cimport prefetch
from fountain.kernels.vector cimport (
    NONE, bytes_of, copy_words, fill, items_of, push, release, reserve
)

from fountain.errors import LimitError

cdef enum:
    MAX_ENTRIES = 1 << 24  # rows and their members together; each costs 9 to 24 bytes
    MAX_UNKNOWNS = 1 << 20
    BUCKET_WORDS = 2 + BUCKET_ROWS


cdef int refuse(const char *reason) except -1 nogil:
    with gil:
        raise LimitError(
            f"this stripe is too costly to solve ({reason.decode()}); "
            "the hybrid code, or a smaller k, stays within the limit"
        )


cdef RowView view_rows(tuple rows, uint32_t unknowns) except *:
    """Check that (starts, members) can be read safely. It must outlive the view."""
    cdef array.array starts, members
    cdef RowView view
    cdef size_t i
    cdef bint bad = False
    starts, members = rows
    view.starts = <uint32_t *>items_of(starts, "I")
    view.members = <uint32_t *>items_of(members, "I")
    if not starts or view.starts[0] or view.starts[len(starts) - 1] != <size_t>len(members):
        raise ValueError("the rows' starts do not match their members")
    view.count = len(starts) - 1
    for i in range(view.count):
        bad |= view.starts[i] > view.starts[i + 1]
    for i in range(<size_t>len(members)):
        bad |= view.members[i] >= unknowns
    if bad:
        raise ValueError("a row is out of order, or names an unknown that does not exist")
    return view


cdef class Peeler:
    """Rows over GF(2), and what peeling makes of them. For one thread at a time."""

    def __cinit__(self, uint32_t unknowns=0):
        if unknowns > MAX_UNKNOWNS:
            refuse("more than 1,048,576 unknowns")
        self.unknowns = unknowns
        fill(&self.starts, 1, 0)
        Peeler.restart(self)

    def __dealloc__(self):
        release(&self.starts)
        release(&self.members)
        release(&self.pivots)
        release(&self.order)
        release(&self.inactive)
        release(&self.tallies)
        release(&self.bucket_memory)
        release(&self.overflow)
        release(&self.ripple)
        release(&self.stalled)

    cdef int reset(self, uint32_t unknowns) except -1 nogil:
        """Forget every row but keep the memory, so that a trial allocates nothing."""
        self.unknowns = unknowns
        self.rows = self.members.size = 0
        self.starts.size = 1
        return self.restart()

    cdef int add_row(self, const uint32_t *members, uint32_t count) except -1 nogil:
        """Store a row, whose members are distinct and below `unknowns`."""
        make_room(self, 1, count)
        memcpy(self.members.at + self.members.size, members, count * sizeof(uint32_t))
        self.members.size += count
        push(&self.starts, self.members.size)
        self.rows += 1
        return 0

    cdef int peel(self) except -1 nogil:
        """Return how many unknowns peeling alone gives. Only new rows cost time."""
        if self.inactive.size:
            self.restart()
        self.advance()
        return self.order.size

    cdef int restart(self) except -1 nogil:
        """Keep the rows and undo all work on them."""
        cdef uint32_t unknown
        fill(&self.pivots, self.unknowns, 0xFF)
        reserve(&self.bucket_memory, BUCKET_WORDS * (self.unknowns + 1))
        self.buckets = <Bucket *>((<size_t>self.bucket_memory.at + 63) // 64 * 64)
        for unknown in range(self.unknowns):
            self.buckets[unknown].count, self.buckets[unknown].next = 0, NONE
        reserve(&self.order, self.unknowns)
        reserve(&self.inactive, self.unknowns)
        self.order.size = self.inactive.size = self.overflow.size = 0
        self.linked = self.ripple.size = self.stalled.size = 0
        return 0

    cdef int advance(self) except -1 nogil:
        """Take in the new rows and peel as far as possible."""
        cdef uint32_t row
        reserve(&self.tallies, 2 * self.rows)
        reserve(&self.ripple, self.rows + 1)
        reserve(&self.stalled, 2 * self.rows + 1)
        reserve(&self.overflow, self.members.size // BUCKET_ROWS * BUCKET_WORDS)
        # Rows of one member go first: they are the data that arrived, and cost a plan nothing.
        for row in range(self.linked, self.rows):
            take_if_single(self, row)
        for row in range(self.linked, self.rows):
            if tallies_of(self)[row].count != USED:
                link(self, row)
        self.linked = self.rows
        drain(self)
        return 0

    cdef int triangulate(self) except -1 nogil:
        """Peel, inactivating as needed, until no unknown is active."""
        cdef uint32_t row, unknown
        self.advance()
        while self.order.size + self.inactive.size < self.unknowns:
            row = lightest_stalled(self)
            if row == NONE:
                break
            break_open(self, row)
        if self.order.size + self.inactive.size < self.unknowns:
            for unknown in range(self.unknowns):
                if self.pivots.at[unknown] == ACTIVE:
                    resolve(self, unknown, INACTIVE)
        return 0

    cdef size_t memory(self) noexcept nogil:
        return (
            bytes_of(&self.starts) + bytes_of(&self.members) + bytes_of(&self.pivots)
            + bytes_of(&self.order) + bytes_of(&self.inactive) + bytes_of(&self.tallies)
            + bytes_of(&self.bucket_memory) + bytes_of(&self.overflow)
            + bytes_of(&self.ripple) + bytes_of(&self.stalled)
        )

    @property
    def nbytes(self):
        return self.memory()

    def add(self, tuple rows):
        """Store (starts, members). The members of each row must be distinct."""
        cdef RowView view = view_rows(rows, self.unknowns)
        cdef size_t i, entries = view.starts[view.count]
        make_room(self, view.count, entries)
        for i in range(view.count):
            push(&self.starts, self.members.size + view.starts[i + 1])
        if entries:
            memcpy(self.members.at + self.members.size, view.members, entries * sizeof(uint32_t))
        self.members.size += entries
        self.rows += view.count

    def peeled(self):
        """Return the unknowns that peeling alone gives, in the order in which it finds them."""
        with nogil:
            self.peel()
        return copy_words(self.order.at, self.order.size).tolist()


cdef inline int make_room(Peeler self, size_t rows, size_t entries) except -1 nogil:
    if self.rows + rows + self.members.size + entries > MAX_ENTRIES:
        refuse("its rows have more than 16,777,216 members")
    reserve(&self.starts, self.starts.size + rows)
    return reserve(&self.members, self.members.size + entries)


cdef inline uint32_t length(Peeler self, uint32_t row) noexcept nogil:
    return self.starts.at[row + 1] - self.starts.at[row]


cdef inline void take_if_single(Peeler self, uint32_t row) noexcept nogil:
    cdef uint32_t unknown
    tallies_of(self)[row].count = 0
    if length(self, row) == 1:
        unknown = self.members.at[self.starts.at[row]]
        if self.pivots.at[unknown] == ACTIVE:
            resolve(self, unknown, row)


cdef inline void link(Peeler self, uint32_t row) noexcept nogil:
    """Enter a row in the list of each of its active members."""
    cdef const uint32_t *members = self.members.at
    cdef const uint32_t *pivots = self.pivots.at
    cdef Bucket *bucket
    cdef uint32_t i, unknown, count = 0, total = 0
    for i in range(self.starts.at[row], self.starts.at[row + 1]):
        unknown = members[i]
        if pivots[unknown] == ACTIVE:
            bucket = self.buckets + unknown
            if bucket.count == BUCKET_ROWS:
                spill(self, bucket)
            bucket.rows[bucket.count] = row
            bucket.count += 1
            total ^= unknown
            count += 1
    tallies_of(self)[row] = Tally(count, total)
    if count == 1:
        push(&self.ripple, row)
    elif count == 2:
        push(&self.stalled, row)


cdef void spill(Peeler self, Bucket *bucket) noexcept nogil:
    memcpy(self.overflow.at + self.overflow.size, bucket, sizeof(Bucket))
    bucket.count, bucket.next = 0, self.overflow.size
    self.overflow.size += BUCKET_WORDS


cdef inline void resolve(Peeler self, uint32_t unknown, uint32_t pivot) noexcept nogil:
    """Take an unknown out of its rows. A shorter row that gives it too replaces `pivot`."""
    cdef const Bucket *bucket = self.buckets + unknown
    cdef Tally *tallies = tallies_of(self)
    cdef uint32_t *ripple = self.ripple.at + self.ripple.size
    cdef uint32_t *stalled = self.stalled.at + self.stalled.size
    cdef uint32_t i, row, count, offered = pivot
    while bucket:
        for i in range(bucket.count):
            row = bucket.rows[i]
            count = tallies[row].count - 1
            tallies[row] = Tally(count, tallies[row].total ^ unknown)
            # Written always and kept sometimes, since these two branches cannot be predicted.
            ripple[0] = stalled[0] = row
            ripple += count == 1
            stalled += count == 2
            if (count | (row == offered) | (offered == INACTIVE)) == 0:
                if length(self, row) < length(self, pivot):
                    pivot = row
        bucket = NULL if bucket.next == NONE else <Bucket *>(self.overflow.at + bucket.next)
    self.ripple.size = ripple - self.ripple.at
    self.stalled.size = stalled - self.stalled.at
    self.pivots.at[unknown] = pivot
    if pivot == INACTIVE:
        push(&self.inactive, unknown)
    else:
        tallies[pivot].count = USED
        push(&self.order, unknown)


cdef void drain(Peeler self) noexcept nogil:
    cdef Tally *tallies = tallies_of(self)
    cdef size_t taken = 0
    cdef uint32_t row
    while taken < self.ripple.size:
        row = self.ripple.at[taken]
        taken += 1
        if taken + 1 < self.ripple.size:
            prefetch(self.buckets + tallies[self.ripple.at[taken]].total)
            prefetch(self.buckets + tallies[self.ripple.at[taken + 1]].total)
        if tallies[row].count == 1:
            resolve(self, tallies[row].total, row)
    self.ripple.size = 0


cdef inline bint is_stalled(uint32_t count) noexcept nogil:
    return count >= 2 and count != USED


cdef uint32_t lightest_stalled(Peeler self) noexcept nogil:
    """Return a row with the fewest active members, or nearly; NONE if no row has any."""
    cdef const Tally *tallies = tallies_of(self)
    cdef uint32_t row, fewest = USED
    while self.stalled.size:
        self.stalled.size -= 1
        row = self.stalled.at[self.stalled.size]
        if is_stalled(tallies[row].count):
            return row
    for row in range(self.rows):
        if tallies[row].count >= 2:
            fewest = min(fewest, tallies[row].count)
    if fewest == USED:
        return NONE
    # All of the lightest are kept, so that a scan is paid for by more than one choice.
    for row in reversed(range(self.rows)):
        if tallies[row].count == fewest:
            push(&self.stalled, row)
    self.stalled.size -= 1
    return self.stalled.at[self.stalled.size]


cdef void break_open(Peeler self, uint32_t row) noexcept nogil:
    """Inactivate all but one of a row's active members, and peel on from there."""
    cdef uint32_t i, unknown
    for i in range(self.starts.at[row], self.starts.at[row + 1]):
        unknown = self.members.at[i]
        if self.pivots.at[unknown] == ACTIVE:
            resolve(self, unknown, INACTIVE)
            if tallies_of(self)[row].count == 1:
                break
    drain(self)
