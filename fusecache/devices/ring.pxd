from fusecache.devices.queued cimport Transfer


cdef class Ring:
    cdef void* uring
    cdef readonly int fd              # readable while completions wait; the ring's own task awaits it
    cdef readonly unsigned in_flight
    cdef object backlog
    cdef object sleep

    cpdef int reap(self) except -1
    cdef add(self, Transfer transfer, int fd, bint may_block)
    cdef bint prepare(self, Transfer transfer, int fd, bint may_block) noexcept
    cdef send(self)


cpdef Ring current_ring()
