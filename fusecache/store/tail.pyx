"""The index changes that the log does not hold yet, in memory that can outlive the server."""

cdef extern from *:
    """
    #define store_last(place, value) __atomic_store_n(place, value, __ATOMIC_RELEASE)
    """
    void store_last(uint64_t* place, uint64_t value)

TAIL_BYTES = sizeof(Positions) + TAIL_RECORDS * sizeof(Record)


cdef class Tail:
    """A ring of records between two ever growing positions, `committed` and `head`.

    A record states a slot's whole new content, so replaying one twice does no harm.
    """

    def __init__(self, unsigned char[::1] memory not None):
        if memory.shape[0] < TAIL_BYTES:
            raise ValueError("too little memory for the tail")
        self.memory = memory
        self.shared = <Positions*>&memory[0]
        self.records = <Record*>(self.shared + 1)
        self.unpublished = self.shared.head
        self.on_filling = lambda: None

    @property
    def head(self):
        return self.shared.head

    @property
    def committed(self):
        return self.shared.committed

    @committed.setter
    def committed(self, uint64_t position):
        self.shared.committed = position

    cdef void add(self, uint32_t slot, uint64_t word, uint32_t checksum) noexcept:
        if not self.stopped:
            self.records[self.unpublished % TAIL_RECORDS] = Record(word, slot, checksum)
            self.unpublished += 1

    cdef void publish(self) noexcept:
        """Makes the records added since the last call count, all at once, for a server that takes over."""
        if not self.stopped:  # else the memory may be another store's by now
            store_last(&self.shared.head, self.unpublished)

    cpdef bint has_room(self, int64_t records) except -1:
        """Must be asked before each change, with no wait in between."""
        cdef int64_t used = self.shared.head - self.shared.committed
        if self.stopped:
            return True
        if used > self.limit // 2:
            self.on_filling()
        return used + ((self.reserved + records) << self.doubled) <= self.limit

    def uncommitted(self):
        cdef size_t count = min(self.shared.head - self.shared.committed, <uint64_t>TAIL_RECORDS)
        cdef size_t first = self.shared.committed % TAIL_RECORDS
        cdef size_t straight = min(count, TAIL_RECORDS - first)
        cdef char* ring = <char*>self.records
        cdef size_t size = sizeof(Record)
        return ring[first * size:(first + straight) * size] + ring[:(count - straight) * size]
