"""Mutual exclusion over ranges of blocks, granted in the order asked."""

from cpython.mem cimport PyMem_Free, PyMem_Realloc

from fusecache.devices.core cimport Waiter


cdef bint any_overlap(list waiting, uint64_t first, uint64_t end) except -1:
    for other_first, other_end, _ in waiting:
        if <uint64_t>other_first < end and first < <uint64_t>other_end:
            return True
    return False


cdef class RangeLock:
    """Only requests under way hold ranges, so a plain list is the fastest thing to search."""

    def __cinit__(self):
        self.waiting = []

    def __dealloc__(self):
        PyMem_Free(self.spans)

    cpdef bint overlaps(self, uint64_t first, uint64_t end) noexcept:
        cdef size_t at
        for at in range(self.held):
            if self.spans[at].first < end and first < self.spans[at].end:
                return True
        return False

    cpdef bint try_acquire(self, uint64_t first, uint64_t end) except -1:
        if self.overlaps(first, end) or (self.waiting and any_overlap(self.waiting, first, end)):
            return False
        self.take(first, end)
        return True

    async def acquire(self, uint64_t first, uint64_t end):
        if not self.try_acquire(first, end):
            waiter = Waiter()
            self.waiting.append((first, end, waiter))
            await waiter.wait()

    cdef int take(self, uint64_t first, uint64_t end) except -1:
        cdef void* larger
        if self.held == self.capacity:
            larger = PyMem_Realloc(self.spans, (2 * self.capacity + 16) * sizeof(Span))
            if larger == NULL:
                raise MemoryError
            self.spans, self.capacity = <Span*>larger, 2 * self.capacity + 16
        self.spans[self.held] = Span(first, end)
        self.held += 1
        return 0

    cpdef release(self, uint64_t first, uint64_t end):
        cdef size_t at
        cdef list queue = self.waiting
        for at in range(self.held):
            if self.spans[at].first == first and self.spans[at].end == end:
                self.held -= 1
                self.spans[at] = self.spans[self.held]
                break
        if queue:
            self.waiting = []
            for entry in queue:
                if self.try_acquire(entry[0], entry[1]):
                    entry[2].wake()
                else:
                    self.waiting.append(entry)
